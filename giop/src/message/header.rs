//! The twelve bytes that start every message (§9.4.1).

use std::fmt;

use crate::{ByteOrder, DecodeError, Reader, Writer};

pub(crate) const HEADER_SIZE: usize = 12;

const MAGIC: &[u8] = b"GIOP";
const MORE_FRAGMENTS: u8 = 2;
const SIZE_OFFSET: usize = 8;

/// A version of GIOP, or of the IIOP profile that offers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    /// No fragments, code sets or wide characters.
    V1_0,
    /// Fragments, one message at a time.
    V1_1,
    /// Interleaved fragments, addressing modes, and bodies aligned to 8.
    V1_2,
}

impl Version {
    /// The version with these numbers.
    pub fn new(major: u8, minor: u8) -> Result<Self, DecodeError> {
        match (major, minor) {
            (1, 0) => Ok(Self::V1_0),
            (1, 1) => Ok(Self::V1_1),
            (1, 2) => Ok(Self::V1_2),
            _ => Err(DecodeError::invalid("GIOP version", u16::from_be_bytes([major, minor]))),
        }
    }

    /// The number after the dot.
    pub fn minor(self) -> u8 {
        self as u8
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "1.{}", self.minor())
    }
}

wire_enum! {
    /// The type field of a message header.
    MessageKind(u8) {
        /// See [`Request`](crate::Request).
        REQUEST = 0,
        /// See [`Reply`](crate::Reply).
        REPLY = 1,
        /// See [`Message::CancelRequest`](crate::Message::CancelRequest).
        CANCEL_REQUEST = 2,
        /// See [`LocateRequest`](crate::LocateRequest).
        LOCATE_REQUEST = 3,
        /// See [`LocateReply`](crate::LocateReply).
        LOCATE_REPLY = 4,
        /// See [`Message::CloseConnection`](crate::Message::CloseConnection).
        CLOSE_CONNECTION = 5,
        /// See [`Message::MessageError`](crate::Message::MessageError).
        MESSAGE_ERROR = 6,
        /// The continuation of an earlier message.
        FRAGMENT = 7,
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) version: Version,
    pub(crate) order: ByteOrder,
    pub(crate) more_fragments: bool,
    pub(crate) kind: MessageKind,
    /// The bytes that follow the header.
    pub(crate) size: usize,
}

impl Header {
    /// Decodes the header at the start of `bytes`; `None` while it is incomplete.
    #[inline]
    pub(crate) fn decode(bytes: &[u8]) -> Result<Option<Self>, DecodeError> {
        if !bytes.starts_with(MAGIC) && !MAGIC.starts_with(bytes) {
            return Err(DecodeError::Violation("the data does not start with \"GIOP\""));
        }
        let Some(&[_, _, _, _, major, minor, flags, kind, ref size @ ..]) =
            bytes.first_chunk::<HEADER_SIZE>()
        else {
            return Ok(None);
        };
        let (version, order) = (Version::new(major, minor)?, ByteOrder::from_flag(flags));
        let (kind, more_fragments) = (MessageKind(kind), flags & MORE_FRAGMENTS != 0);
        if kind.0 > MessageKind::FRAGMENT.0 {
            return Err(DecodeError::invalid("message type", kind.0));
        }
        if version == Version::V1_0 && (more_fragments || kind == MessageKind::FRAGMENT) {
            return Err(DecodeError::Violation("GIOP 1.0 has no fragments"));
        }
        let size = Reader::new(size, order).length()?;
        Ok(Some(Self { version, order, more_fragments, kind, size }))
    }

    /// Starts a message. [`Header::finish`] fills in its size.
    pub(crate) fn begin(writer: &mut Writer, version: Version, kind: MessageKind, more: bool) {
        let flags = writer.order().flag() | if more { MORE_FRAGMENTS } else { 0 };
        writer.octets(&[b'G', b'I', b'O', b'P', 1, version.minor(), flags, kind.0, 0, 0, 0, 0]);
    }

    /// Ends a message of which `unwritten` more bytes follow.
    pub(crate) fn finish(writer: &mut Writer, unwritten: usize) {
        writer.patch_length(SIZE_OFFSET, writer.position() - HEADER_SIZE + unwritten);
    }
}
