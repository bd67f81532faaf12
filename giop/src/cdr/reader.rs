use byteorder::{BigEndian, ByteOrder as _, LittleEndian};

use super::{ByteOrder, FIRST_VALUE_TAG, padding};
use crate::DecodeError;
use crate::message::HEADER_SIZE;

/// The one bounds-checked CDR reader. What it returns borrows from the buffer.
///
/// It steps over the two kinds of seam that may fall between any two values: the starts of GIOP
/// 1.1 fragments, and the chunk headers inside a valuetype.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    bytes: &'a [u8],
    position: usize,
    /// The next seam, or the end.
    limit: usize,
    /// Added to `position`, this gives the offset that values are aligned by.
    skew: usize,
    order: ByteOrder,
    /// The fragment starts that lie ahead, none before `position`.
    breaks: &'a [usize],
    /// Inside a chunked value, the end of the current chunk.
    chunk_end: Option<usize>,
}

macro_rules! numbers {
    ($($name:ident $read:ident $idl:literal,)*) => {$(
        #[doc = concat!("Reads an IDL `", $idl, "`.")]
        #[inline]
        pub fn $name(&mut self) -> Result<$name, DecodeError> {
            let bytes = self.primitive(size_of::<$name>())?;
            Ok(match self.order {
                ByteOrder::Big => BigEndian::$read(bytes),
                ByteOrder::Little => LittleEndian::$read(bytes),
            })
        }
    )*};
}

impl<'a> Reader<'a> {
    /// Reads `bytes`, whose first byte is aligned to 8.
    pub fn new(bytes: &'a [u8], order: ByteOrder) -> Self {
        Self::resume(bytes, order, 0, &[])
    }

    /// Reads an encapsulation, which states its own byte order (§9.3.3).
    pub fn encapsulation(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let mut reader = Self::new(bytes, ByteOrder::Big);
        reader.order = match reader.u8()? {
            flag @ (0 | 1) => ByteOrder::from_flag(flag),
            other => return Err(DecodeError::invalid("byte order flag", other)),
        };
        Ok(reader)
    }

    pub(crate) fn resume(
        bytes: &'a [u8],
        order: ByteOrder,
        phase: u8,
        breaks: &'a [usize],
    ) -> Self {
        let limit = breaks.first().copied().unwrap_or(bytes.len());
        Self { bytes, position: 0, limit, skew: phase.into(), order, breaks, chunk_end: None }
    }

    numbers! {
        u16 read_u16 "unsigned short",
        i16 read_i16 "short",
        u32 read_u32 "unsigned long",
        i32 read_i32 "long",
        u64 read_u64 "unsigned long long",
        i64 read_i64 "long long",
        f64 read_f64 "double",
    }

    /// Reads an `octet` or a `char`.
    #[inline]
    pub fn u8(&mut self) -> Result<u8, DecodeError> {
        Ok(self.primitive(1)?[0])
    }

    /// Reads a `boolean`.
    pub fn bool(&mut self) -> Result<bool, DecodeError> {
        Ok(self.u8()? != 0)
    }

    /// Reads the length of a sequence. It is the sender's claim: never allocate from it.
    #[inline]
    pub fn length(&mut self) -> Result<usize, DecodeError> {
        Ok(self.u32()? as usize)
    }

    /// Reads a `sequence<octet>`.
    #[inline]
    pub fn octet_sequence(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = self.length()?;
        self.octets(length)
    }

    /// Reads a `string`, as bytes in the connection's code set, without the terminator.
    #[inline]
    pub fn string(&mut self) -> Result<&'a [u8], DecodeError> {
        match self.octet_sequence()? {
            [text @ .., 0] => Ok(text),
            // Against §9.3.2.7, but some old ORBs send the empty string so.
            [] => Ok(&[]),
            _ => Err(DecodeError::Violation("a string lacks its terminating zero")),
        }
    }

    /// Reads `count` octets.
    #[inline]
    pub fn octets(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        if count > self.limit - self.position {
            return self.octets_across_seam(count);
        }
        Ok(self.take(count))
    }

    /// Reads one primitive of `size` bytes (1, 2, 4, 8 or 16), in the stream's byte order.
    #[inline]
    pub fn primitive(&mut self, size: usize) -> Result<&'a [u8], DecodeError> {
        self.seek(size)?;
        Ok(self.take(size))
    }

    /// Reads as many of `count` primitives as lie before the next seam, and at least one.
    pub fn primitives(&mut self, size: usize, count: usize) -> Result<&'a [u8], DecodeError> {
        self.seek(size)?;
        let available = (self.limit - self.position) / size;
        Ok(self.take(count.min(available) * size))
    }

    /// Reads the long that starts a valuetype. In a chunked value, a nested value starts between
    /// chunks, while a null or an indirection usually lies inside one (§9.3.4.6).
    pub fn value_tag(&mut self) -> Result<u32, DecodeError> {
        if self.chunk_end.is_some_and(|end| self.aligned(4) >= end) {
            self.leave_chunks()?;
            if (1..FIRST_VALUE_TAG).contains(&self.clone().u32()?) {
                self.enter_chunks();
            }
        }
        self.u32()
    }

    /// From here on, data lies in chunks. Does nothing inside one.
    pub fn enter_chunks(&mut self) {
        self.set_chunk_end(self.chunk_end.or(Some(self.position)));
    }

    /// From here on, data lies outside chunks. Only padding may be left of the current one.
    pub fn leave_chunks(&mut self) -> Result<(), DecodeError> {
        if self.chunk_end.is_some_and(|end| self.aligned(4) < end) {
            return Err(DecodeError::Violation("a value holds more state than its type"));
        }
        self.set_chunk_end(None);
        Ok(())
    }

    /// The byte order of the stream.
    pub fn order(&self) -> ByteOrder {
        self.order
    }

    /// How many bytes have been read, padding included.
    pub fn position(&self) -> usize {
        self.position
    }

    /// How many bytes are left.
    pub fn remaining(&self) -> usize {
        self.bytes.len() - self.position
    }

    /// Skips to the next multiple of 8, or to the end where no body follows (§9.4.2.2).
    pub(crate) fn skip_to_body(&mut self) {
        self.position = self.aligned(8).min(self.limit);
    }

    pub(crate) fn phase(&self) -> u8 {
        (self.position.wrapping_add(self.skew) % 8) as u8
    }

    pub(crate) fn breaks(&self) -> &'a [usize] {
        self.breaks
    }

    #[inline]
    fn take(&mut self, count: usize) -> &'a [u8] {
        let start = self.position;
        self.position += count;
        &self.bytes[start..self.position]
    }

    #[inline]
    fn aligned(&self, size: usize) -> usize {
        self.position + padding(self.position.wrapping_add(self.skew), size.min(8))
    }

    /// Moves to where a primitive of `size` bytes starts, and checks that it is all there.
    #[inline]
    fn seek(&mut self, size: usize) -> Result<(), DecodeError> {
        while self.aligned(size) + size > self.limit {
            self.cross_seam(size)?;
        }
        self.position = self.aligned(size);
        Ok(())
    }

    #[cold]
    fn cross_seam(&mut self, size: usize) -> Result<(), DecodeError> {
        // A primitive is never split (§9.4.9), so at most padding lies before the seam.
        if self.aligned(size) < self.limit || self.limit == self.bytes.len() {
            return Err(DecodeError::Truncated);
        }
        self.position = self.limit;
        if self.chunk_end == Some(self.position) {
            return self.open_chunk();
        }
        self.enter_fragment();
        Ok(())
    }

    #[cold]
    fn octets_across_seam(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        self.seek(1)?;
        if count > self.chunk_end.unwrap_or(self.bytes.len()) - self.position {
            return Err(DecodeError::Truncated);
        }
        // Octets need no padding, so they run on unbroken from one fragment into the next.
        let octets = self.take(count);
        while self.limit < self.position {
            self.enter_fragment();
        }
        Ok(octets)
    }

    fn enter_fragment(&mut self) {
        if let Some((start, rest)) = self.breaks.split_first() {
            self.skew = HEADER_SIZE.wrapping_sub(*start);
            self.breaks = rest;
        }
        self.set_chunk_end(self.chunk_end);
    }

    fn open_chunk(&mut self) -> Result<(), DecodeError> {
        self.set_chunk_end(None);
        let length = self.u32()?;
        if length >= FIRST_VALUE_TAG {
            return Err(DecodeError::Violation("a value holds less state than its type"));
        }
        if length as usize > self.remaining() {
            return Err(DecodeError::Truncated);
        }
        self.set_chunk_end(Some(self.position + length as usize));
        Ok(())
    }

    fn set_chunk_end(&mut self, end: Option<usize>) {
        let fragment_end = self.breaks.first().copied().unwrap_or(self.bytes.len());
        self.chunk_end = end;
        self.limit = end.map_or(fragment_end, |end| end.min(fragment_end));
    }
}
