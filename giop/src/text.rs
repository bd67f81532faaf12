//! Text as people save it and as calls carry it, and the Latin-1 of repository ids and host names.

use std::borrow::Cow;

use crate::{ByteOrder, CodeSet, DecodeError, Dialect, Reader, Version, Writer};

/// Decodes an IDL, IOR or configuration file, so that all of its usual forms read alike.
///
/// A byte order mark or the zero bytes of UTF-16 decide the encoding. Other files are UTF-8 where
/// that is valid, and else Latin-1, the character set of IDL. Every line ends in `\n`.
pub fn decode_file(bytes: &[u8]) -> String {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => {
            let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
            str::from_utf8(bytes).map_or_else(|_| from_latin1(bytes), str::to_owned)
        }
    };
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let mut text = text.replace("\r\n", "\n").replace('\r', "\n");
    if !text.ends_with('\n') {
        text.push('\n');
    }
    text
}

/// Decodes Latin-1. Any bytes are valid, and [`to_latin1`] gives them back.
pub fn from_latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

/// Encodes Latin-1, with `?` for the characters that it lacks.
pub fn to_latin1(text: &str) -> Vec<u8> {
    text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect()
}

impl Dialect {
    /// The bytes of a `string` or a `char`.
    #[inline]
    pub fn encode_narrow(self, text: &str) -> Result<Cow<'_, [u8]>, DecodeError> {
        match self.narrow() {
            CodeSet::UTF_8 => Ok(text.as_bytes().into()),
            narrow if narrow.extends_ascii() && text.is_ascii() => Ok(text.as_bytes().into()),
            CodeSet::ISO_8859_1 if text.chars().all(|c| c <= '\u{ff}') => {
                Ok(to_latin1(text).into())
            }
            _ => Err(DecodeError::Unconvertible),
        }
    }

    /// The text in the bytes of a `string` or a `char`.
    #[inline]
    pub fn decode_narrow(self, bytes: &[u8]) -> Result<Cow<'_, str>, DecodeError> {
        match (self.narrow(), str::from_utf8(bytes)) {
            (CodeSet::UTF_8, Ok(text)) => Ok(text.into()),
            (narrow, Ok(text)) if narrow.extends_ascii() && text.is_ascii() => Ok(text.into()),
            (CodeSet::ISO_8859_1, _) => Ok(from_latin1(bytes).into()),
            _ => Err(DecodeError::Unconvertible),
        }
    }

    /// Writes a `wstring`, or else a `wchar`, in UTF-16 (§9.3.1.6, §9.3.2.7).
    pub fn write_wide(
        self,
        text: &str,
        is_string: bool,
        out: &mut Writer,
    ) -> Result<(), DecodeError> {
        let mut units: Vec<u16> = text.encode_utf16().collect();
        if !(self.has_utf_16() && (is_string || units.len() == 1)) {
            return Err(DecodeError::Unconvertible);
        }
        if self.version < Version::V1_2 {
            if is_string {
                units.push(0);
                out.length(units.len());
            }
            units.into_iter().for_each(|unit| out.u16(unit));
            return Ok(());
        }
        // Text that begins like a byte order mark needs a real one before it.
        let mark = matches!(units.first(), Some(0xFEFF | 0xFFFE)).then_some(0xFEFF);
        let octets = Vec::from_iter(mark.into_iter().chain(units).flat_map(u16::to_be_bytes));
        if is_string {
            out.length(octets.len())
        } else {
            out.u8(octets.len() as u8)
        }
        out.octets(&octets);
        Ok(())
    }

    /// Reads a `wstring`, or else a `wchar`, in UTF-16.
    pub fn read_wide(self, is_string: bool, from: &mut Reader<'_>) -> Result<String, DecodeError> {
        self.has_utf_16().then_some(()).ok_or(DecodeError::Unconvertible)?;
        let units = if self.version < Version::V1_2 {
            let count = if is_string { from.length()? } else { 1 };
            let mut units = (0..count).map(|_| from.u16()).collect::<Result<Vec<_>, _>>()?;
            units.pop_if(|last| is_string && *last == 0);
            units
        } else {
            let length = if is_string { from.length()? } else { from.u8()?.into() };
            let (order, octets) = without_mark(from.octets(length)?);
            let (pairs, []) = octets.as_chunks() else { return Err(DecodeError::Unconvertible) };
            let unit =
                if order == ByteOrder::Big { u16::from_be_bytes } else { u16::from_le_bytes };
            pairs.iter().copied().map(unit).collect()
        };
        String::from_utf16(&units).map_err(|_| DecodeError::Unconvertible)
    }

    fn has_utf_16(self) -> bool {
        self.version > Version::V1_0 && self.wide() == CodeSet::UTF_16
    }
}

/// The byte order of UTF-16 in GIOP 1.2, and its octets without a mark (§9.3.1.6).
pub fn without_mark(octets: &[u8]) -> (ByteOrder, &[u8]) {
    match octets {
        [0xFF, 0xFE, rest @ ..] => (ByteOrder::Little, rest),
        [0xFE, 0xFF, rest @ ..] | rest => (ByteOrder::Big, rest),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_text_comes_back_even_if_it_begins_like_a_mark() {
        for version in [Version::V1_1, Version::V1_2] {
            let dialect = Dialect { version, code_sets: None };
            for text in ["", "\u{feff}a", "\u{fffe}", "Жук 😀"] {
                let body = crate::Body::build(|w| dialect.write_wide(text, true, w).unwrap());
                assert_eq!(dialect.read_wide(true, &mut body.reader()).unwrap(), text);
            }
        }
    }

    #[test]
    fn every_way_to_save_a_file_reads_alike() {
        let clean = "// é\nmodule M {};\n";
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        let marked = format!("\u{feff}{clean}");
        for saved in [
            marked.clone().into_bytes(),
            to_latin1(clean),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            utf16(clean, u16::to_be_bytes),
            clean.replace('\n', "\r\n").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            clean.trim_end().into(),
            format!("{clean}\u{1a}").into_bytes(),
        ] {
            assert_eq!(decode_file(&saved), clean, "{saved:?}");
        }
    }
}
