//! LocateRequest and LocateReply (§9.4.5, §9.4.6).

use bytes::Bytes;

use super::{Target, Version};
use crate::{Body, DecodeError, Reader, Writer};

/// Asks whether the server takes calls for an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocateRequest {
    /// The GIOP version.
    pub version: Version,
    /// Pairs the request with its reply, within one connection.
    pub id: u32,
    /// The object.
    pub target: Target,
}

wire_enum! {
    /// Where an object is, and so what the body of a [`LocateReply`] holds.
    LocateStatus(u32) {
        /// Nowhere. No body.
        UNKNOWN_OBJECT = 0,
        /// At this server. No body.
        OBJECT_HERE = 1,
        /// At the reference in the body.
        OBJECT_FORWARD = 2,
        /// At the reference in the body, for good.
        OBJECT_FORWARD_PERM = 3,
        /// The body is a system exception.
        SYSTEM_EXCEPTION = 4,
        /// The body is the addressing mode to ask again with.
        NEEDS_ADDRESSING_MODE = 5,
    }
}

/// Answers a [`LocateRequest`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocateReply {
    /// The GIOP version.
    pub version: Version,
    /// The id of the request.
    pub id: u32,
    /// Where the object is.
    pub status: LocateStatus,
    /// What `status` says. It follows the header with no padding, in every version.
    pub body: Body,
}

impl LocateRequest {
    pub(super) fn read(
        version: Version,
        reader: &mut Reader<'_>,
        message: &Bytes,
    ) -> Result<Self, DecodeError> {
        Ok(Self { version, id: reader.u32()?, target: Target::read(version, reader, message)? })
    }

    pub(crate) fn write_header(&self, writer: &mut Writer) {
        writer.u32(self.id);
        self.target.write(self.version, writer);
    }
}

impl LocateReply {
    pub(super) fn read(
        version: Version,
        reader: &mut Reader<'_>,
        message: &Bytes,
    ) -> Result<Self, DecodeError> {
        let (id, status) = (reader.u32()?, LocateStatus(reader.u32()?));
        Ok(Self { version, id, status, body: Body::rest(message, reader) })
    }

    pub(crate) fn write_header(&self, writer: &mut Writer) {
        writer.u32(self.id);
        writer.u32(self.status.0);
    }
}
