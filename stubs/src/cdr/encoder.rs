use std::sync::Arc;

use orbgate_giop::{Body, ByteOrder, DecodeError, Dialect, Writer, text};
use orbgate_idl::Key;

use super::{Cdr, DEPTH, Marshalled};
use crate::object::Family;
use crate::value::Written;

const NO_KEY: DecodeError = DecodeError::Violation("this value has no key until it is marshalled");

/// Where values are written: a body, or the key of a cache.
pub struct Encoder<'a> {
    target: Target<'a>,
    depth: usize,
    pub(crate) dialect: Dialect,
    pub(crate) values: Written,
    /// That of a reference that was written.
    pub(crate) family: Option<Arc<Family>>,
}

enum Target<'a> {
    Body(Writer),
    /// It gets what [`orbgate_idl::Plan::key`] would make of the body.
    Key(&'a mut Key),
}

impl<'a> Encoder<'a> {
    /// Also returns the family of the references in the body.
    pub(crate) fn body(
        dialect: Dialect,
        write: impl FnOnce(&mut Self) -> Marshalled,
    ) -> Marshalled<(Body, Option<Arc<Family>>)> {
        let mut out = Self::new(Target::Body(Writer::new(ByteOrder::NATIVE)), dialect);
        write(&mut out)?;
        let writer = std::mem::replace(out.writer()?, Writer::new(ByteOrder::NATIVE));
        Ok((writer.into_body(), out.family))
    }

    /// It fails for all but numbers, ASCII text, and what is built from those.
    #[inline]
    pub(crate) fn key(value: &impl Cdr, dialect: Dialect, key: &'a mut Key) -> Marshalled {
        value.encode(&mut Self::new(Target::Key(key), dialect))
    }

    #[inline]
    fn new(target: Target<'a>, dialect: Dialect) -> Self {
        Self { target, depth: DEPTH, dialect, values: Written::default(), family: None }
    }

    /// Writes a value.
    #[inline]
    pub fn put(&mut self, value: &impl Cdr) -> Marshalled {
        value.encode(self)
    }

    /// Writes a union. It fails unless its label is one that selects its member.
    pub fn branch<L: Cdr>(&mut self, label: &L, selects: bool, member: &impl Cdr) -> Marshalled {
        selects.then_some(()).ok_or(DecodeError::Violation("a label selects another member"))?;
        self.put(label).and_then(|()| self.put(member))
    }

    /// Begins an exception.
    pub fn exception(&mut self, id: &str) -> Marshalled {
        self.writer().map(|out| out.string(&text::to_latin1(id)))
    }

    pub(crate) fn writer(&mut self) -> Marshalled<&mut Writer> {
        if let Target::Body(writer) = &mut self.target { Ok(writer) } else { Err(NO_KEY) }
    }

    /// Writes primitives of `size` bytes, which are in this machine's order.
    #[inline]
    pub(crate) fn primitives(&mut self, size: usize, bytes: &[u8]) -> Marshalled {
        match &mut self.target {
            Target::Body(writer) => writer.primitives(size, bytes),
            Target::Key(key) if ByteOrder::NATIVE == ByteOrder::Little => key.push(bytes),
            Target::Key(_) => return Err(NO_KEY),
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn string(&mut self, text: &str) -> Marshalled {
        match &mut self.target {
            _ if text.contains('\0') => {
                return Err(DecodeError::Violation("a string holds a zero"));
            }
            Target::Body(writer) => writer.string(&self.dialect.encode_narrow(text)?),
            Target::Key(key) if text.is_ascii() => key.push_counted(text.as_bytes()),
            Target::Key(_) => return Err(NO_KEY),
        }
        Ok(())
    }

    pub(crate) fn char(&mut self, value: char) -> Marshalled {
        if !value.is_ascii() {
            self.writer()?;
        }
        match *self.dialect.encode_narrow(value.encode_utf8(&mut [0; 4]))? {
            [byte] => self.primitives(1, &[byte]),
            _ => Err(DecodeError::Unconvertible),
        }
    }

    pub(crate) fn depth(&self) -> usize {
        self.depth
    }

    #[inline]
    pub(crate) fn nested(&mut self, write: impl FnOnce(&mut Self) -> Marshalled) -> Marshalled {
        self.depth = self.depth.checked_sub(1).ok_or(DecodeError::TooDeep)?;
        write(self).map(|()| self.depth += 1)
    }
}
