//! A message that is too large for the read buffer, or arrives in fragments (§9.4.9).

use bytes::{Bytes, BytesMut};

use super::{Charge, Refusal, StreamLimits};
use crate::message::{HEADER_SIZE, Header};
use crate::{Malformed, Message, Preamble, Version};

/// Below this size a buffer grows eightfold, so that few bytes are ever moved; above, twofold.
const FAST_GROWTH_LIMIT: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Assembly {
    /// The header of the first fragment.
    pub(super) header: Header,
    /// Tells this message from the others on the connection.
    pub(super) serial: u64,
    /// That header, then the payloads of all fragments.
    bytes: BytesMut,
    breaks: Vec<usize>,
    /// What the fragments so far have declared, with their headers.
    declared: usize,
    /// How much of `bytes` is covered by `charge`.
    charged: usize,
    charge: Charge,
}

/// A finished message, which stays charged for as long as any part of it is held.
struct Charged {
    bytes: BytesMut,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Assembly {
    pub(super) fn new(header: Header, serial: u64, limits: &StreamLimits) -> Self {
        Self {
            header,
            serial,
            bytes: BytesMut::new(),
            breaks: Vec::new(),
            declared: 0,
            charged: 0,
            charge: limits.budget.charge(),
        }
    }

    /// Notes that a fragment with `size` bytes of payload begins.
    pub(super) fn begin_fragment(
        &mut self,
        size: usize,
        limits: &StreamLimits,
    ) -> Result<(), Refusal> {
        self.declared = self.declared.saturating_add(size).saturating_add(HEADER_SIZE);
        if self.declared > limits.message_size {
            return Err(Refusal::MessageSize);
        }
        if self.header.version == Version::V1_1 && !self.bytes.is_empty() && size > 0 {
            self.breaks.push(self.bytes.len());
            return self.charge.grow(size_of::<usize>()).then_some(()).ok_or(Refusal::Budget);
        }
        Ok(())
    }

    /// The buffer, with room for more. It grows by what has arrived, never by what was declared;
    /// `rest`, all that is still to come, only stops it from growing too far.
    pub(super) fn room(&mut self, least: usize, rest: Option<usize>) -> &mut BytesMut {
        let held = self.bytes.len();
        if self.bytes.capacity() - held < least {
            let step = if held < FAST_GROWTH_LIMIT { (held + least) * 7 } else { held };
            let mut bytes = Vec::from(std::mem::take(&mut self.bytes));
            bytes.reserve_exact(step.min(rest.unwrap_or(usize::MAX)).max(least));
            self.bytes = Bytes::from(bytes).into();
        }
        &mut self.bytes
    }

    /// Charges the bytes that were added since the last call, and says how many they are.
    pub(super) fn settle(&mut self) -> (usize, Result<(), Refusal>) {
        let added = self.bytes.len() - std::mem::replace(&mut self.charged, self.bytes.len());
        (added, self.charge.grow(added).then_some(()).ok_or(Refusal::Budget))
    }

    pub(super) fn preamble(&self) -> Option<Preamble> {
        Preamble::peek(self.header, &self.bytes)
    }

    pub(super) fn finish(self) -> Result<Message, Malformed> {
        let bytes = Bytes::from_owner(Charged { bytes: self.bytes, _charge: self.charge });
        Message::decode_joined(self.header, &bytes, &self.breaks)
    }
}
