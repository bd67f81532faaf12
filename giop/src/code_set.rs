//! Code set negotiation (§7.10).

use bytes::Bytes;

use crate::{ByteOrder, DecodeError, Reader, Version, Writer};

wire_enum! {
    /// A character encoding, by its number in the OSF registry.
    CodeSet(u32) {
        /// None was chosen.
        NONE = 0,
        /// Latin-1, which applies where nothing was negotiated.
        ISO_8859_1 = 0x0001_0001,
        /// Latin-9.
        ISO_8859_15 = 0x0001_000F,
        /// ASCII.
        ISO_646 = 0x0001_0020,
        /// Two bytes a character, without surrogates.
        UCS_2 = 0x0001_0100,
        /// Four bytes a character.
        UCS_4 = 0x0001_0106,
        /// The fallback for wide characters.
        UTF_16 = 0x0001_0109,
        /// The fallback for narrow characters.
        UTF_8 = 0x0501_0001,
    }
}

impl CodeSet {
    /// Whether bytes below 128 are known to mean what they do in ASCII.
    pub fn extends_ascii(self) -> bool {
        (Self::ISO_8859_1.0..=Self::ISO_8859_15.0).contains(&self.0)
            || matches!(self, Self::ISO_646 | Self::UTF_8)
    }
}

/// The pair of code sets that a client chose for one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CodeSets {
    /// For `char` and `string`.
    pub narrow: CodeSet,
    /// For `wchar` and `wstring`.
    pub wide: CodeSet,
}

impl CodeSets {
    /// UTF-8 and UTF-16.
    pub const UNICODE: Self = Self { narrow: CodeSet::UTF_8, wide: CodeSet::UTF_16 };

    /// Decodes the data of a [`CODE_SETS`](crate::ContextId::CODE_SETS) context.
    pub fn decode(data: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::encapsulation(data)?;
        Ok(Self { narrow: CodeSet(reader.u32()?), wide: CodeSet(reader.u32()?) })
    }

    /// The data of a [`CODE_SETS`](crate::ContextId::CODE_SETS) context.
    pub fn encode(self) -> Bytes {
        Writer::encapsulate(ByteOrder::Big, |writer| {
            writer.u32(self.narrow.0);
            writer.u32(self.wide.0);
        })
    }
}

/// All that decides how text is marshalled in a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dialect {
    /// The GIOP version, which decides the layout of wide characters.
    pub version: Version,
    /// The connection's code sets, if the client has named any.
    pub code_sets: Option<CodeSets>,
}

impl Dialect {
    /// The code set of `char` and `string`.
    pub fn narrow(self) -> CodeSet {
        self.code_sets.map_or(CodeSet::ISO_8859_1, |sets| sets.narrow)
    }

    /// The code set of `wchar` and `wstring`. ORBs that send them unnegotiated use UTF-16.
    pub fn wide(self) -> CodeSet {
        self.code_sets.map_or(CodeSet::UTF_16, |sets| sets.wide)
    }
}

/// The code sets that a server accepts, as its references state them. Native ones come first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CodeSetSupport {
    /// For `char` and `string`.
    pub narrow: Vec<CodeSet>,
    /// For `wchar` and `wstring`.
    pub wide: Vec<CodeSet>,
}

impl CodeSetSupport {
    /// Decodes the data of a [`CODE_SETS`](crate::ComponentId::CODE_SETS) component.
    pub fn decode(data: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::encapsulation(data)?;
        let mut list = || -> Result<Vec<CodeSet>, DecodeError> {
            let mut sets = vec![CodeSet(reader.u32()?)];
            for _ in 0..reader.length()? {
                sets.push(CodeSet(reader.u32()?));
            }
            sets.retain(|set| *set != CodeSet::NONE);
            Ok(sets)
        };
        Ok(Self { narrow: list()?, wide: list()? })
    }

    /// The data of a [`CODE_SETS`](crate::ComponentId::CODE_SETS) component.
    pub fn encode(&self) -> Bytes {
        Writer::encapsulate(ByteOrder::Big, |writer| {
            for sets in [&self.narrow, &self.wide] {
                let (native, others) = sets.split_first().unwrap_or((&CodeSet::NONE, &[]));
                writer.u32(native.0);
                writer.length(others.len());
                others.iter().for_each(|set| writer.u32(set.0));
            }
        })
    }

    /// Whether the server takes text in `chosen`. A side that names no code set objects to none.
    pub fn accepts(&self, chosen: CodeSets) -> bool {
        let takes =
            |sets: &[CodeSet], set| sets.is_empty() || set == CodeSet::NONE || sets.contains(&set);
        takes(&self.narrow, chosen.narrow) && takes(&self.wide, chosen.wide)
    }

    /// Unicode where the server takes it, and otherwise its native code sets.
    pub fn choose(&self) -> CodeSets {
        let pick = |sets: &[CodeSet], wanted| match sets.first() {
            Some(native) if !sets.contains(&wanted) => *native,
            _ => wanted,
        };
        CodeSets {
            narrow: pick(&self.narrow, CodeSet::UTF_8),
            wide: pick(&self.wide, CodeSet::UTF_16),
        }
    }
}
