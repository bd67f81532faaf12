use std::sync::Arc;

use orbgate_giop::{
    Body, ByteOrder, Completion, DecodeError, Dialect, Reader, SystemException, text,
};
use orbgate_idl::runtime::Cursor;

use super::{Cdr, DEPTH, Marshalled};
use crate::Idl;
use crate::object::Family;
use crate::value::Read;

/// A union can take one byte on the wire and many in memory. So what a body may come to is this
/// many times its size, beyond a first allowance.
const GROWTH: usize = 64;
const ALLOWANCE: usize = 16 << 20;

/// Where values are read from.
pub struct Decoder<'a> {
    pub(crate) cursor: Cursor<'a>,
    pub(crate) dialect: Dialect,
    pub(crate) values: Read,
    /// It knows the valuetypes.
    pub(crate) idl: Option<&'static Idl>,
    family: Option<&'a Arc<Family>>,
    has_used_family: bool,
    depth: usize,
    room: usize,
}

impl<'a> Decoder<'a> {
    /// Reads all of a body. Also returns whether the result holds on to `family`.
    #[inline]
    pub(crate) fn body<T>(
        (body, dialect): (&'a Body, Dialect),
        (family, idl): (Option<&'a Arc<Family>>, Option<&'static Idl>),
        read: impl FnOnce(&mut Self) -> Marshalled<T>,
    ) -> Marshalled<(T, bool)> {
        let mut from = Self {
            cursor: Cursor::new(body, dialect),
            dialect,
            values: Read::default(),
            idl,
            family,
            has_used_family: false,
            depth: DEPTH,
            room: ALLOWANCE + GROWTH * body.bytes().len(),
        };
        let value = read(&mut from)?;
        from.cursor.finish()?;
        from.values.seal();
        Ok((value, from.has_used_family))
    }

    /// Reads a value.
    #[inline]
    pub fn get<T: Cdr>(&mut self) -> Marshalled<T> {
        T::decode(self)
    }

    /// Reads one of `all`, by its position.
    pub fn enumerator<T: Copy>(&mut self, all: &[T]) -> Marshalled<T> {
        let position = self.reader().u32()?;
        all.get(position as usize).copied().ok_or(DecodeError::invalid("enumerator", position))
    }

    /// Begins an exception. Inside an any, omniORB before 4.3 leaves the repository id out.
    pub fn exception(&mut self, id: &str) {
        let mut ahead = self.reader().clone();
        if ahead.string().is_ok_and(|found| found == text::to_latin1(id)) {
            *self.reader() = ahead;
        }
    }

    /// Skips a user exception that the operation does not list, and returns what stands for it.
    pub fn unlisted(&mut self) -> SystemException {
        *self.reader() = Reader::new(&[], ByteOrder::NATIVE);
        SystemException::new("UNKNOWN", 0x4F4D_0001, Completion::Maybe)
    }

    #[inline]
    pub(crate) fn reader(&mut self) -> &mut Reader<'a> {
        self.cursor.reader()
    }

    /// For the references that are read.
    pub(crate) fn family(&mut self) -> Option<Arc<Family>> {
        self.has_used_family = true;
        self.family.cloned()
    }

    pub(crate) fn depth(&self) -> usize {
        self.depth
    }

    /// Counts memory that is about to be taken. Even what takes none must come to an end.
    #[inline]
    pub(crate) fn spend(&mut self, bytes: usize) -> Marshalled {
        let room = self.room.checked_sub(bytes.max(1));
        self.room =
            room.ok_or(DecodeError::Violation("the values are far larger than their body"))?;
        Ok(())
    }

    #[inline]
    pub(crate) fn nested<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Marshalled<T>,
    ) -> Marshalled<T> {
        self.depth = self.depth.checked_sub(1).ok_or(DecodeError::TooDeep)?;
        read(self).inspect(|_| self.depth += 1)
    }
}
