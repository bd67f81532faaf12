//! The Common Data Representation (§9.3).

mod body;
mod reader;
mod writer;

pub use body::Body;
pub use reader::Reader;
pub use writer::Writer;

/// The order of the bytes in a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ByteOrder {
    /// Most significant byte first.
    Big,
    /// Least significant byte first.
    Little,
}

impl ByteOrder {
    /// This machine's order.
    pub const NATIVE: Self = if cfg!(target_endian = "big") { Self::Big } else { Self::Little };

    pub(crate) fn from_flag(flags: u8) -> Self {
        if flags & 1 == 0 { Self::Big } else { Self::Little }
    }

    pub(crate) fn flag(self) -> u8 {
        u8::from(self == Self::Little)
    }
}

/// Longs from here up start a value; smaller positive ones are chunk lengths (§9.3.4.1).
const FIRST_VALUE_TAG: u32 = 0x7fff_ff00;

/// The padding that brings `offset` to a multiple of `alignment`, a power of two.
fn padding(offset: usize, alignment: usize) -> usize {
    offset.wrapping_neg() & (alignment - 1)
}
