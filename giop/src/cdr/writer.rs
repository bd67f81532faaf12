use byteorder::{BigEndian, ByteOrder as _, LittleEndian};
use bytes::{BufMut, Bytes, BytesMut};

use super::{Body, ByteOrder, padding};

/// Marshals CDR values. Padding is always zero.
#[derive(Debug)]
pub struct Writer {
    buffer: BytesMut,
    /// Where in `buffer` alignment counts from.
    start: usize,
    /// How many bytes after `start` only stand for what precedes the body.
    phase: u8,
    order: ByteOrder,
    chunk: Chunk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Chunk {
    /// Not in a chunked value.
    Off,
    /// The next data opens a chunk. Opening late avoids empty chunks, which are illegal.
    Due,
    /// A chunk is open, and its length belongs at this position.
    Open(usize),
}

macro_rules! numbers {
    ($($name:ident $write:ident $idl:literal,)*) => {$(
        #[doc = concat!("Writes an IDL `", $idl, "`.")]
        #[inline]
        pub fn $name(&mut self, value: $name) {
            let mut bytes = [0; size_of::<$name>()];
            match self.order {
                ByteOrder::Big => BigEndian::$write(&mut bytes, value),
                ByteOrder::Little => LittleEndian::$write(&mut bytes, value),
            }
            self.primitives(bytes.len(), &bytes);
        }
    )*};
}

impl Writer {
    /// Starts a stream whose first byte is aligned to 8.
    pub fn new(order: ByteOrder) -> Self {
        Self::append(BytesMut::new(), order)
    }

    /// Starts a body that can be sent in place of `body`, in the same byte order.
    ///
    /// It is aligned to 8, unless it follows a principal. That can end anywhere, and no padding of
    /// the header moves its end by less than 4.
    pub fn in_place_of(body: &Body) -> Self {
        let phase = body.phase() % 4;
        Self { buffer: BytesMut::zeroed(phase), phase: phase as u8, ..Self::new(body.order()) }
    }

    /// Marshals an encapsulation (§9.3.3).
    pub fn encapsulate(order: ByteOrder, write: impl FnOnce(&mut Self)) -> Bytes {
        let mut writer = Self::new(order);
        writer.u8(order.flag());
        write(&mut writer);
        writer.buffer.freeze()
    }

    /// Starts a stream after what `buffer` holds.
    pub(crate) fn append(buffer: BytesMut, order: ByteOrder) -> Self {
        Self { start: buffer.len(), phase: 0, buffer, order, chunk: Chunk::Off }
    }

    numbers! {
        u16 write_u16 "unsigned short",
        i16 write_i16 "short",
        u32 write_u32 "unsigned long",
        i32 write_i32 "long",
        u64 write_u64 "unsigned long long",
        i64 write_i64 "long long",
        f64 write_f64 "double",
    }

    /// Writes an `octet` or a `char`.
    #[inline]
    pub fn u8(&mut self, value: u8) {
        self.octets(&[value]);
    }

    /// Writes a `boolean`.
    pub fn bool(&mut self, value: bool) {
        self.u8(value.into());
    }

    /// Writes the length of a sequence.
    #[inline]
    pub fn length(&mut self, length: usize) {
        self.u32(length as u32);
    }

    /// Writes a `sequence<octet>`.
    pub fn octet_sequence(&mut self, octets: &[u8]) {
        self.length(octets.len());
        self.octets(octets);
    }

    /// Writes a `string` whose bytes are in the connection's code set, and its terminator.
    pub fn string(&mut self, text: &[u8]) {
        self.length(text.len() + 1);
        self.octets(text);
        self.u8(0);
    }

    /// Writes octets as they are.
    #[inline]
    pub fn octets(&mut self, octets: &[u8]) {
        self.primitives(1, octets);
    }

    /// Writes primitives of `size` bytes each that are already in this stream's byte order.
    #[inline]
    pub fn primitives(&mut self, size: usize, bytes: &[u8]) {
        if self.chunk == Chunk::Due {
            self.open_chunk();
        }
        self.align(size.min(8));
        self.buffer.extend_from_slice(bytes);
    }

    /// Makes room for this many more bytes, so that writing them in parts moves nothing.
    pub fn reserve(&mut self, size: usize) {
        self.buffer.reserve(size);
    }

    /// From here on, data goes into chunks (§9.3.4.6). Does nothing inside one.
    pub fn enter_chunks(&mut self) {
        if self.chunk == Chunk::Off {
            self.chunk = Chunk::Due;
        }
    }

    /// Ends the current chunk, if any. From here on, data goes outside chunks.
    pub fn leave_chunks(&mut self) {
        if let Chunk::Open(at) = std::mem::replace(&mut self.chunk, Chunk::Off) {
            self.patch_length(at, self.position() - at - 4);
        }
    }

    /// How many bytes have been written.
    pub fn position(&self) -> usize {
        self.buffer.len() - self.start
    }

    /// The byte order of the stream.
    pub fn order(&self) -> ByteOrder {
        self.order
    }

    /// The finished stream.
    pub fn into_body(self) -> Body {
        Body::at(self.phase, self.buffer.freeze().split_off(self.phase.into()), self.order)
    }

    pub(crate) fn into_buffer(self) -> BytesMut {
        self.buffer
    }

    /// Takes back all that was written after `position`.
    pub(crate) fn rewind(&mut self, position: usize) {
        self.buffer.truncate(self.start + position);
    }

    #[inline]
    pub(crate) fn align(&mut self, alignment: usize) {
        let missing = padding(self.position(), alignment);
        if missing > 0 {
            self.buffer.put_bytes(0, missing);
        }
    }

    /// Fills in a length that was written as a placeholder at `position`.
    pub(crate) fn patch_length(&mut self, position: usize, length: usize) {
        let field = &mut self.buffer[self.start + position..];
        match self.order {
            ByteOrder::Big => BigEndian::write_u32(field, length as u32),
            ByteOrder::Little => LittleEndian::write_u32(field, length as u32),
        }
    }

    #[cold]
    fn open_chunk(&mut self) {
        self.align(4);
        self.chunk = Chunk::Open(self.position());
        self.buffer.put_u32(0);
    }
}
