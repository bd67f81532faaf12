//! Arguments as a cache key: values only, free of byte order, padding and fragments.
//!
//! The types tell where each value ends, and all that varies in length starts with its length. So
//! two keys of one operation are equal only if the values are.

use std::ops::Deref;

use orbgate_giop::typecode::TypeCode;
use orbgate_giop::{ByteOrder, CodeSet, DecodeError, IiopProfile, Ior, Version, Writer, text};
use smallvec::SmallVec;

use super::{Instance, Rules, Sink, Walked};

/// TypeCodes are spelled out in a key, so many small ones could make a huge key.
const MAX_KEY_SIZE: usize = 16 << 20;

/// The bytes of a cache key. One of the usual size needs no allocation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Key(SmallVec<[u8; 256]>);

impl Key {
    /// Appends bytes whose number the reader of the key would know.
    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Appends bytes after their number.
    #[inline]
    pub fn push_counted(&mut self, bytes: &[u8]) {
        self.push(&(bytes.len() as u32).to_le_bytes());
        self.push(bytes);
    }

    /// Keeps the first `length` bytes.
    pub fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

pub(crate) struct KeySink<'a> {
    pub(crate) key: &'a mut Key,
    /// Where the arguments begin in `key`.
    start: usize,
    order: ByteOrder,
    wide: CodeSet,
    depth: usize,
}

impl<'a> KeySink<'a> {
    pub(crate) fn new(key: &'a mut Key, order: ByteOrder, rules: Rules<'_>) -> Self {
        Self { start: key.len(), key, order, wide: rules.dialect.wide(), depth: rules.depth }
    }

    fn push_ordered(&mut self, size: usize, bytes: &[u8], order: ByteOrder) {
        let start = self.key.len();
        self.key.push(bytes);
        if order == ByteOrder::Big && size > 1 {
            self.key.0[start..].chunks_exact_mut(size).for_each(<[u8]>::reverse);
        }
    }
}

impl Sink for KeySink<'_> {
    #[inline]
    fn primitives(&mut self, size: usize, bytes: &[u8]) {
        self.push_ordered(size, bytes, self.order);
    }

    #[inline]
    fn number(&mut self, value: u32) {
        self.key.push(&value.to_le_bytes());
    }

    #[inline]
    fn string(&mut self, text: &[u8], _: u32) {
        self.key.push_counted(text);
    }

    fn wide(&mut self, octets: &[u8], _: bool) {
        let (order, units) = match self.wide {
            CodeSet::UTF_16 => text::without_mark(octets),
            // Other code sets have no mark, and ORBs write them in the order of the stream.
            _ => {
                self.key.push(&[u8::from(self.order == ByteOrder::Big)]);
                (ByteOrder::Little, octets)
            }
        };
        self.number(units.len() as u32);
        self.push_ordered(2, units, order);
    }

    fn reference(&mut self, mut reference: Ior) {
        for profile in &mut reference.profiles {
            if let Ok(iiop) = IiopProfile::decode(profile) {
                *profile = IiopProfile { order: ByteOrder::Big, ..iiop }.encode();
            }
        }
        self.key.push_counted(&Writer::encapsulate(ByteOrder::Big, |w| reference.write(w)));
    }

    fn type_code(&mut self, TypeCode { types, root, .. }: &TypeCode<'_>) -> Walked {
        let mut writer = Writer::new(ByteOrder::Big);
        types.write_type_code(*root, &mut writer, Version::V1_2, self.depth)?;
        self.key.push_counted(writer.into_body().bytes());
        if self.key.len() > MAX_KEY_SIZE {
            return Err(DecodeError::Violation("the TypeCodes are too large for a key"));
        }
        Ok(())
    }

    fn instance(&mut self, instance: Instance<'_>) -> usize {
        let position = self.key.len() - self.start;
        match instance {
            Instance::Null => self.key.push(&[0]),
            Instance::New(id) => {
                self.key.push(&[1]);
                self.key.push_counted(id.as_bytes());
            }
            Instance::Shared(position) => {
                self.key.push(&[2]);
                self.number(position as u32);
            }
        }
        position
    }
}
