//! Marshals a body anew, in one piece, with other references in it.

use orbgate_giop::typecode::TypeCode;
use orbgate_giop::{ByteOrder, Ior, Writer};

use super::{Sink, Walked};

pub(crate) struct Rewriter<F> {
    pub(crate) writer: Writer,
    /// Whether any reference was replaced.
    pub(crate) changed: bool,
    replace: F,
}

impl<F: FnMut(&Ior) -> Option<Ior>> Rewriter<F> {
    pub(crate) fn new(writer: Writer, replace: F) -> Self {
        Self { writer, changed: false, replace }
    }

    fn replacement(&mut self, reference: &Ior) -> Option<Ior> {
        if reference.is_nil() { None } else { (self.replace)(reference) }
    }
}

impl<F: FnMut(&Ior) -> Option<Ior>> Sink for Rewriter<F> {
    fn primitives(&mut self, size: usize, bytes: &[u8]) {
        self.writer.primitives(size, bytes);
    }

    fn number(&mut self, value: u32) {
        self.writer.u32(value);
    }

    fn string(&mut self, text: &[u8], _: u32) {
        self.writer.string(text);
    }

    fn string_reference(&mut self, text: &[u8], bound: u32, reference: Ior) {
        let order = if text.get(4..6) == Some(b"00") { ByteOrder::Big } else { ByteOrder::Little };
        let replaced = self.replacement(&reference).map(|other| other.to_string_in(order));
        // The receiver would refuse a string beyond its bound.
        let replaced = replaced.filter(|other| bound == 0 || other.len() <= bound as usize);
        self.changed |= replaced.is_some();
        self.writer.string(replaced.as_ref().map_or(text, String::as_bytes));
    }

    fn wide(&mut self, octets: &[u8], is_string: bool) {
        match is_string {
            true => self.writer.length(octets.len()),
            false => self.writer.u8(octets.len() as u8),
        }
        self.writer.octets(octets);
    }

    fn reference(&mut self, reference: Ior) {
        let replaced = self.replacement(&reference);
        self.changed |= replaced.is_some();
        replaced.unwrap_or(reference).write(&mut self.writer);
    }

    fn type_code(&mut self, type_code: &TypeCode<'_>) -> Walked {
        type_code.copy_to(&mut self.writer);
        Ok(())
    }

    fn mirror(&mut self) -> Option<&mut Writer> {
        Some(&mut self.writer)
    }
}
