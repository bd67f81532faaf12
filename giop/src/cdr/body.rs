use std::sync::Arc;

use bytes::Bytes;

use super::{ByteOrder, Reader, Writer};

/// Marshalled arguments or results, with all that is needed to read or resend them.
///
/// CDR aligns values from the start of the message, so the bytes mean something only together
/// with the place where they began.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Body {
    bytes: Bytes,
    order: ByteOrder,
    /// The offset of the first byte in its message, modulo 8.
    phase: u8,
    /// Where GIOP 1.1 fragments began. Alignment restarts at each.
    breaks: Option<Arc<[usize]>>,
}

impl Body {
    /// A body whose first byte is aligned to 8.
    pub fn new(bytes: Bytes, order: ByteOrder) -> Self {
        Self::at(0, bytes, order)
    }

    pub(super) fn at(phase: u8, bytes: Bytes, order: ByteOrder) -> Self {
        Self { bytes, order, phase, breaks: None }
    }

    /// The body of a call with no arguments or results.
    pub fn empty() -> Self {
        Self::new(Bytes::new(), ByteOrder::NATIVE)
    }

    /// Marshals a body in this machine's byte order.
    pub fn build(write: impl FnOnce(&mut Writer)) -> Self {
        let mut writer = Writer::new(ByteOrder::NATIVE);
        write(&mut writer);
        writer.into_body()
    }

    /// What `reader` has not yet read of `message`.
    pub(crate) fn rest(message: &Bytes, reader: &Reader<'_>) -> Self {
        let start = reader.position();
        let breaks = reader.breaks();
        Self {
            bytes: message.slice(start..),
            order: reader.order(),
            phase: reader.phase(),
            breaks: (!breaks.is_empty()).then(|| breaks.iter().map(|at| at - start).collect()),
        }
    }

    /// A reader at the first byte.
    pub fn reader(&self) -> Reader<'_> {
        Reader::resume(&self.bytes, self.order, self.phase, self.breaks())
    }

    /// The marshalled bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The byte order of the values.
    pub fn order(&self) -> ByteOrder {
        self.order
    }

    /// Whether the body arrived in GIOP 1.1 fragments. Unless it is marshalled anew by type, it
    /// leaves in the same fragments, because joining them would move its 8-byte values.
    pub fn is_fragmented(&self) -> bool {
        self.breaks.is_some()
    }

    /// Whether the body is in one piece and aligned to 8, and so fits any GIOP version.
    pub fn is_aligned(&self) -> bool {
        self.bytes.is_empty() || (self.phase == 0 && !self.is_fragmented())
    }

    pub(crate) fn phase(&self) -> usize {
        self.phase.into()
    }

    pub(crate) fn breaks(&self) -> &[usize] {
        self.breaks.as_deref().unwrap_or_default()
    }
}
