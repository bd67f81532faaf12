//! Wire enumerations, and the lists of tagged octets that GIOP extends itself with.

use bytes::Bytes;

use crate::{DecodeError, Reader, Writer};

/// Declares a number with named constants, so that unknown values survive a proxy.
macro_rules! wire_enum {
    ($(#[$meta:meta])* $name:ident($repr:ty) {
        $($(#[$doc:meta])* $constant:ident = $value:expr,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(pub $repr);

        impl $name {
            $($(#[$doc])* pub const $constant: Self = Self($value);)*
        }

        impl From<$repr> for $name {
            fn from(value: $repr) -> Self {
                Self(value)
            }
        }

        impl From<$name> for $repr {
            fn from(value: $name) -> Self {
                value.0
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match *self {
                    $(Self::$constant => f.write_str(stringify!($constant)),)*
                    Self(other) => write!(f, "{other:#x}"),
                }
            }
        }
    };
}

/// Real lists hold a handful of items, and a decoded item is five times its least wire size.
const MAX_ITEMS: usize = 1024;

/// A service context, profile or component: octets whose meaning depends on a tag.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tagged<T> {
    /// What the octets are.
    pub tag: T,
    /// Usually an encapsulation.
    pub data: Bytes,
}

impl<T: From<u32> + Into<u32> + Copy> Tagged<T> {
    /// Reads a sequence of items. `keep` turns borrowed octets into owned or shared ones.
    pub(crate) fn read_list<L: FromIterator<Self>>(
        reader: &mut Reader<'_>,
        keep: impl Fn(&[u8]) -> Bytes,
    ) -> Result<L, DecodeError> {
        let count = reader.length()?;
        if count > MAX_ITEMS {
            return Err(DecodeError::invalid("count of tagged items", count as u64));
        }
        (0..count)
            .map(|_| Ok(Self { tag: reader.u32()?.into(), data: keep(reader.octet_sequence()?) }))
            .collect()
    }

    pub(crate) fn write_list(items: &[Self], writer: &mut Writer) {
        writer.length(items.len());
        for item in items {
            writer.u32(item.tag.into());
            writer.octet_sequence(&item.data);
        }
    }
}
