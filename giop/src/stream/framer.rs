use bytes::{Buf, BufMut, BytesMut};

use super::assembly::Assembly;
use super::{Refusal, StreamLimits};
use crate::message::{HEADER_SIZE, Header};
use crate::{DecodeError, Malformed, Message, MessageKind, Preamble, Reader, Version};

/// The read buffer of a quiet connection.
const MIN_BUFFER: usize = 2 << 10;
/// The read buffer of a busy one.
const MAX_BUFFER: usize = 64 << 10;
/// A payload with at least this much to come is read straight into its message.
const DIRECT_READ: usize = 16 << 10;

/// What a [`Framer`] found in the stream.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "nearly always a message, and boxing it allocates")]
pub enum Received {
    /// A whole message, its fragments joined.
    Message(Message),
    /// A message that broke a limit. The rest of it is skipped, and the stream goes on.
    Refused(Option<Preamble>, Refusal),
    /// A message that cannot be decoded. Without a preamble, the stream cannot go on.
    Malformed(Malformed),
}

/// Cuts a byte stream into messages, and joins their fragments.
///
/// Read into [`buffer`](Self::buffer), then call [`receive`](Self::receive) until it gives `None`.
#[derive(Debug)]
pub struct Framer {
    limits: StreamLimits,
    input: BytesMut,
    /// The room that the next read gets. It grows while reads fill it.
    read_size: usize,
    state: State,
    /// Messages that wait for a fragment. GIOP 1.1 has one at most, with no id.
    unfinished: Vec<(Option<u32>, Assembly)>,
    /// How many headers have been consumed.
    serial: u64,
}

#[derive(Debug)]
enum State {
    Header,
    Payload(Payload),
    Skip(usize),
}

/// The fragment, or large message, that is arriving.
#[derive(Debug)]
struct Payload {
    id: Option<u32>,
    assembly: Box<Assembly>,
    missing: usize,
    last: bool,
}

#[expect(clippy::large_enum_variant, reason = "as for `Received`")]
enum Step {
    NeedBytes,
    Continue,
    Found(Received),
}

impl Framer {
    /// Messages up to this size are decoded in the read buffer, and are not charged to the budget.
    pub const SMALL_MESSAGE: usize = 16 << 10;

    /// A framer at the start of a stream. It holds no memory until the first read.
    pub fn new(limits: StreamLimits) -> Self {
        Self {
            limits,
            input: BytesMut::new(),
            read_size: MIN_BUFFER,
            state: State::Header,
            unfinished: Vec::new(),
            serial: 0,
        }
    }

    /// Where the next bytes of the stream go.
    pub fn buffer(&mut self) -> impl BufMut + '_ {
        if let State::Payload(payload) = &mut self.state
            && payload.missing >= DIRECT_READ
            && self.input.is_empty()
        {
            let buffer =
                payload.assembly.room(DIRECT_READ, payload.last.then_some(payload.missing));
            let room = buffer.capacity() - buffer.len();
            return buffer.limit(room.min(payload.missing));
        }
        if !self.input.try_reclaim(self.read_size / 2) {
            let mut fresh = BytesMut::with_capacity(self.input.len() + self.read_size);
            fresh.extend_from_slice(&self.input);
            self.input = fresh;
        }
        let room = self.input.capacity() - self.input.len();
        (&mut self.input).limit(room)
    }

    /// The next thing in the stream, or `None` if more bytes are needed.
    pub fn receive(&mut self) -> Option<Received> {
        if self.input.len() >= self.read_size {
            self.read_size = (self.read_size * 4).min(MAX_BUFFER);
        }
        loop {
            let step = match std::mem::replace(&mut self.state, State::Header) {
                State::Header => self.header(),
                State::Payload(payload) => self.payload(payload),
                State::Skip(missing) => Ok(self.skip(missing)),
            };
            match step {
                Ok(Step::Continue) => {}
                Ok(Step::NeedBytes) => return None,
                Ok(Step::Found(received)) => return Some(received),
                Err(cause) => return Some(Received::Malformed(cause.into())),
            }
        }
    }

    /// A number for the oldest message that has begun and not ended. It changes when that ends.
    pub fn oldest_unfinished(&self) -> Option<u64> {
        let current = match &self.state {
            State::Header if self.input.is_empty() => None,
            State::Header => Some(self.serial + 1),
            State::Payload(payload) => Some(payload.assembly.serial),
            State::Skip(_) => Some(self.serial),
        };
        self.unfinished.iter().map(|(_, assembly)| assembly.serial).chain(current).min()
    }

    /// The limit that the next message breaks, while its request id has yet to arrive.
    pub fn pending_refusal(&self) -> Option<Refusal> {
        let State::Header = self.state else { return None };
        self.refusal(Header::decode(&self.input).ok()??)
    }

    /// Whether [`trim`](Self::trim) would free memory.
    pub fn is_grown(&self) -> bool {
        self.read_size > MIN_BUFFER
    }

    /// Gives up the read buffer of a connection that has gone quiet.
    pub fn trim(&mut self) {
        self.input = BytesMut::from(&self.input[..]);
        self.read_size = MIN_BUFFER;
    }

    fn header(&mut self) -> Result<Step, DecodeError> {
        let Some(header) = Header::decode(&self.input)? else { return Ok(Step::NeedBytes) };
        let total = header.size.saturating_add(HEADER_SIZE);
        if header.kind == MessageKind::FRAGMENT {
            return self.fragment(header);
        }
        if let Some(refusal) = self.refusal(header) {
            let preamble = Preamble::peek(header, &self.input[..total.min(self.input.len())]);
            if preamble.is_none() && self.input.len() < total.min(Self::SMALL_MESSAGE) {
                return Ok(Step::NeedBytes);
            }
            self.serial += 1;
            self.state = State::Skip(total);
            return Ok(Step::Found(Received::Refused(preamble, refusal)));
        }
        if header.more_fragments || total > Self::SMALL_MESSAGE {
            return self.first_fragment(header);
        }
        if self.input.len() < total {
            return Ok(Step::NeedBytes);
        }
        self.serial += 1;
        let message = Message::decode_joined(header, &self.input.split_to(total).freeze(), &[]);
        Ok(self.deliver(message))
    }

    fn refusal(&self, header: Header) -> Option<Refusal> {
        if header.size.saturating_add(HEADER_SIZE) > self.limits.message_size {
            return Some(Refusal::MessageSize);
        }
        let crowded = self.unfinished.len() >= self.limits.unfinished_messages;
        (header.more_fragments && crowded).then_some(Refusal::UnfinishedMessages)
    }

    fn first_fragment(&mut self, header: Header) -> Result<Step, DecodeError> {
        let Some(id) = self.fragment_id(header)? else { return Ok(Step::NeedBytes) };
        if header.more_fragments && self.unfinished.iter().any(|(other, _)| *other == id) {
            return Err(DecodeError::Violation("a fragmented message begins twice"));
        }
        self.serial += 1;
        let assembly = Assembly::new(header, self.serial, &self.limits);
        self.begin_payload(id, assembly, header, header.size + HEADER_SIZE)
    }

    fn fragment(&mut self, header: Header) -> Result<Step, DecodeError> {
        let Some(id) = self.fragment_id(header)? else { return Ok(Step::NeedBytes) };
        let id_size = if id.is_some() { 4 } else { 0 };
        let payload = Header { size: header.size - id_size, ..header };
        self.input.advance(HEADER_SIZE + id_size);
        self.serial += 1;
        let Some(index) = self.unfinished.iter().position(|(other, _)| *other == id) else {
            // The rest of a message that was cancelled or refused.
            self.state = State::Skip(payload.size);
            return Ok(Step::Continue);
        };
        let (_, assembly) = self.unfinished.swap_remove(index);
        if assembly.header.order != header.order {
            return Err(DecodeError::Violation("a fragment changes the byte order"));
        }
        self.begin_payload(id, assembly, payload, payload.size)
    }

    /// The request id that pairs GIOP 1.2 fragments. The outer `None`: it has yet to arrive.
    fn fragment_id(&self, header: Header) -> Result<Option<Option<u32>>, DecodeError> {
        if header.version < Version::V1_2 {
            return Ok(Some(None));
        }
        if header.size < 4 {
            return Err(DecodeError::Violation("a fragment lacks its request id"));
        }
        Ok(Reader::new(&self.input[HEADER_SIZE..], header.order).u32().ok().map(Some))
    }

    fn begin_payload(
        &mut self,
        id: Option<u32>,
        mut assembly: Assembly,
        header: Header,
        missing: usize,
    ) -> Result<Step, DecodeError> {
        if let Err(refusal) = assembly.begin_fragment(header.size, &self.limits) {
            self.state = State::Skip(missing);
            return Ok(Step::Found(Received::Refused(assembly.preamble(), refusal)));
        }
        let (assembly, last) = (Box::new(assembly), !header.more_fragments);
        self.state = State::Payload(Payload { id, assembly, missing, last });
        Ok(Step::Continue)
    }

    fn payload(&mut self, mut payload: Payload) -> Result<Step, DecodeError> {
        let buffered = self.input.len().min(payload.missing);
        let room = payload.assembly.room(buffered, payload.last.then_some(payload.missing));
        room.extend_from_slice(&self.input[..buffered]);
        self.input.advance(buffered);

        let (added, charged) = payload.assembly.settle();
        payload.missing -= added;
        if let Err(refusal) = charged {
            self.state = State::Skip(payload.missing);
            return Ok(Step::Found(Received::Refused(payload.assembly.preamble(), refusal)));
        }
        if payload.missing > 0 {
            self.state = State::Payload(payload);
            return Ok(Step::NeedBytes);
        }
        if payload.last {
            return Ok(self.deliver(payload.assembly.finish()));
        }
        self.unfinished.push((payload.id, *payload.assembly));
        Ok(Step::Continue)
    }

    fn skip(&mut self, missing: usize) -> Step {
        let buffered = self.input.len().min(missing);
        self.input.advance(buffered);
        if buffered == missing {
            return Step::Continue;
        }
        self.state = State::Skip(missing - buffered);
        Step::NeedBytes
    }

    fn deliver(&mut self, message: Result<Message, Malformed>) -> Step {
        if let Ok(Message::CancelRequest(_, id)) = message {
            // No more fragments of a cancelled request will come (§9.4.9).
            self.unfinished.retain(|(_, assembly)| assembly.preamble().is_some_and(|p| p.id != id));
        }
        Step::Found(message.map_or_else(Received::Malformed, Received::Message))
    }
}
