//! The GIOP messages (§9.4). The eighth, Fragment, ends in the [`Framer`](crate::Framer).

mod header;
mod locate;
mod reply;
mod request;
mod target;

use bytes::Bytes;

pub(crate) use header::{HEADER_SIZE, Header};
pub use header::{MessageKind, Version};
pub use locate::{LocateReply, LocateRequest, LocateStatus};
pub use reply::{Reply, ReplyStatus};
pub use request::{Request, ResponseFlags};
pub use target::{AddressingMode, Target};

use crate::{DecodeError, Reader, ServiceContexts};

/// A whole message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A call.
    Request(Request),
    /// The end of a call.
    Reply(Reply),
    /// The client no longer waits for the reply with this request id.
    CancelRequest(Version, u32),
    /// The client asks where an object is.
    LocateRequest(LocateRequest),
    /// The server says where an object is.
    LocateReply(LocateReply),
    /// The sender closes, and has not started any call that it left unanswered.
    CloseConnection(Version),
    /// The sender could not understand a message.
    MessageError(Version),
}

/// What the first bytes of a message say: enough to answer one that cannot be read whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preamble {
    /// The GIOP version.
    pub version: Version,
    /// The kind of message.
    pub kind: MessageKind,
    /// The request id.
    pub id: u32,
    /// Whether the sender waits for an answer.
    pub expects_reply: bool,
}

/// A message that cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct Malformed {
    /// Which call it belongs to. If that is known, the connection can go on.
    pub preamble: Option<Preamble>,
    /// What is wrong with it.
    pub cause: DecodeError,
}

impl From<DecodeError> for Malformed {
    fn from(cause: DecodeError) -> Self {
        Self { preamble: None, cause }
    }
}

impl Message {
    /// Decodes one unfragmented message, header included. Its parts share `bytes`.
    pub fn decode(bytes: Bytes) -> Result<Self, Malformed> {
        let header = Header::decode(&bytes)?.ok_or(DecodeError::Truncated)?;
        if header.more_fragments || bytes.len() - HEADER_SIZE != header.size {
            return Err(DecodeError::Violation("the bytes are not one whole message").into());
        }
        Self::decode_joined(header, &bytes, &[])
    }

    /// Decodes a message whose fragments have been joined. `breaks` are where 1.1 fragments began.
    pub(crate) fn decode_joined(
        header: Header,
        bytes: &Bytes,
        breaks: &[usize],
    ) -> Result<Self, Malformed> {
        Self::read(header, bytes, breaks)
            .map_err(|cause| Malformed { preamble: Preamble::peek(header, bytes), cause })
    }

    fn read(header: Header, bytes: &Bytes, breaks: &[usize]) -> Result<Self, DecodeError> {
        let reader = &mut Reader::resume(bytes, header.order, 0, breaks);
        reader.octets(HEADER_SIZE)?;
        let version = header.version;
        Ok(match header.kind {
            MessageKind::REQUEST => Self::Request(Request::read(version, reader, bytes)?),
            MessageKind::REPLY => Self::Reply(Reply::read(version, reader, bytes)?),
            MessageKind::CANCEL_REQUEST => Self::CancelRequest(version, reader.u32()?),
            MessageKind::LOCATE_REQUEST => {
                Self::LocateRequest(LocateRequest::read(version, reader, bytes)?)
            }
            MessageKind::LOCATE_REPLY => {
                Self::LocateReply(LocateReply::read(version, reader, bytes)?)
            }
            MessageKind::CLOSE_CONNECTION => Self::CloseConnection(version),
            MessageKind::MESSAGE_ERROR => Self::MessageError(version),
            other => return Err(DecodeError::invalid("message type", other.0)),
        })
    }
}

impl Preamble {
    /// Reads the start of a message, header included; `None` if the id is not in `start`.
    pub(crate) fn peek(header: Header, start: &[u8]) -> Option<Self> {
        let Header { version, kind, .. } = header;
        let mut reader = Reader::new(start, header.order);
        reader.octets(HEADER_SIZE).ok()?;
        if version < Version::V1_2 && matches!(kind, MessageKind::REQUEST | MessageKind::REPLY) {
            ServiceContexts::skip(&mut reader).ok()?;
        }
        let id = reader.u32().ok()?;
        let expects_reply = match kind {
            MessageKind::REQUEST => reader.u8().ok()? & 1 == 1,
            other => other == MessageKind::LOCATE_REQUEST,
        };
        Some(Self { version, kind, id, expects_reply })
    }
}
