//! Marshals values anew, in another byte order, alignment and dialect. Valuetypes lose their chunks.

use orbgate_giop::typecode::{Type, TypeCode, TypeId, Types};
use orbgate_giop::{Body, ByteOrder, DecodeError, Dialect, Ior, Writer, text};

use super::{Instance, Rules, Sink, Walked, Walker};
use crate::Specification;

/// A value that is not chunked, and names one repository id (§9.3.4.1).
const VALUE_TAG: u32 = 0x7FFF_FF02;
const INDIRECTION: u32 = u32::MAX;
/// The walk has kept to its own limit by then.
const TYPE_CODE_DEPTH: usize = 1000;

/// A type that is known only at run time.
#[derive(Clone, Copy)]
pub struct Typed<'t, 's> {
    /// Its table.
    pub types: &'t Types,
    /// Its place there.
    pub root: TypeId,
    /// Where to find the valuetypes that derive from those in it.
    pub derived: Option<&'s Specification>,
}

impl Typed<'_, '_> {
    /// Appends the one value in `body` to `out`.
    pub fn transcode(
        self,
        (body, dialect): (&Body, Dialect),
        (out, to): (&mut Writer, Dialect),
        depth: usize,
    ) -> Walked {
        let specification = self.specification();
        let rules = Rules { specification, dialect, depth, string_references: false };
        let writer = std::mem::replace(out, Writer::new(out.order()));
        let sink = Transcoder::new((body, dialect), writer, to);
        let mut walker = Walker::new(body, rules, sink);
        let walked = walker.walk(self.types, self.root);
        *out = walker.sink.writer;
        walked
    }
}

/// Writes what comes before the state of a value. Returns its position, for [`share_value`].
pub fn begin_value(out: &mut Writer, id: &str) -> usize {
    out.u32(VALUE_TAG);
    let position = out.position() - 4;
    out.string(&text::to_latin1(id));
    position
}

/// Writes an indirection to the value at `position`.
pub fn share_value(out: &mut Writer, position: usize) {
    out.u32(INDIRECTION);
    out.i32(position.wrapping_sub(out.position()) as i32);
}

pub(crate) struct Transcoder {
    pub(crate) writer: Writer,
    order: ByteOrder,
    from: Dialect,
    to: Dialect,
    /// For TypeCodes. Their repeated types are spelled out, so small ones could fill the memory.
    room: usize,
    /// It ends the walk with the value that is being read.
    failure: Option<DecodeError>,
}

impl Transcoder {
    #[inline]
    pub(crate) fn new((body, from): (&Body, Dialect), writer: Writer, to: Dialect) -> Self {
        let room = (16 << 20) + 16 * body.bytes().len();
        Self { writer, order: body.order(), from, to, room, failure: None }
    }

    fn convert(&self, bytes: &[u8]) -> Walked<Vec<u8>> {
        if self.from.narrow() == self.to.narrow() {
            return Ok(bytes.to_vec());
        }
        Ok(self.to.encode_narrow(&self.from.decode_narrow(bytes)?)?.into())
    }
}

impl Sink for Transcoder {
    const DECODES_TEXT: bool = true;

    fn leave(&mut self, _: &Types, _: &Type) -> Walked {
        self.failure.map_or(Ok(()), Err)
    }

    fn primitives(&mut self, size: usize, bytes: &[u8]) {
        if size == 1 || self.order == self.writer.order() {
            return self.writer.primitives(size, bytes);
        }
        let swapped = bytes.chunks_exact(size).flat_map(|each| each.iter().rev().copied());
        self.writer.primitives(size, &Vec::from_iter(swapped));
    }

    fn chars(&mut self, bytes: &[u8]) {
        match self.convert(bytes) {
            Ok(converted) if converted.len() == bytes.len() => self.writer.octets(&converted),
            _ => self.failure = Some(DecodeError::Unconvertible),
        }
    }

    fn number(&mut self, value: u32) {
        self.writer.u32(value);
    }

    fn string(&mut self, text: &[u8], _: u32) {
        match self.convert(text) {
            Ok(converted) => self.writer.string(&converted),
            Err(failure) => self.failure = Some(failure),
        }
    }

    fn wide_text(&mut self, text: &str, is_string: bool) {
        self.failure = self.failure.or(self.to.write_wide(text, is_string, &mut self.writer).err());
    }

    fn reference(&mut self, reference: Ior) {
        reference.write(&mut self.writer);
    }

    fn type_code(&mut self, TypeCode { types, root, .. }: &TypeCode<'_>) -> Walked {
        let start = self.writer.position();
        types.write_type_code(*root, &mut self.writer, self.to.version, TYPE_CODE_DEPTH)?;
        let room = self.room.checked_sub(self.writer.position() - start);
        self.room =
            room.ok_or(DecodeError::Violation("the TypeCodes are too large to spell out"))?;
        Ok(())
    }

    fn instance(&mut self, instance: Instance<'_>) -> usize {
        match instance {
            Instance::New(id) => return begin_value(&mut self.writer, id),
            Instance::Null => self.writer.u32(0),
            Instance::Shared(position) => share_value(&mut self.writer, position),
        }
        0
    }
}
