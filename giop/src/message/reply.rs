//! Reply (§9.4.3).

use bytes::Bytes;

use super::Version;
use crate::{Body, DecodeError, Ior, Reader, ServiceContexts, SystemException, Writer};

wire_enum! {
    /// How a call ended, and so what the body of its reply holds.
    ReplyStatus(u32) {
        /// The result, then the `out` and `inout` arguments.
        NO_EXCEPTION = 0,
        /// The repository id of an exception, then its members.
        USER_EXCEPTION = 1,
        /// A [`SystemException`].
        SYSTEM_EXCEPTION = 2,
        /// A reference to send the call to instead.
        LOCATION_FORWARD = 3,
        /// A reference that replaces the old one for good.
        LOCATION_FORWARD_PERM = 4,
        /// The [`AddressingMode`](crate::AddressingMode) to send the call again with.
        NEEDS_ADDRESSING_MODE = 5,
    }
}

/// The end of a call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    /// The GIOP version. 1.2 needs a body that [is aligned](Body::is_aligned).
    pub version: Version,
    /// The id of the request.
    pub id: u32,
    /// How the call ended.
    pub status: ReplyStatus,
    /// The service contexts.
    pub contexts: ServiceContexts,
    /// What `status` says.
    pub body: Body,
}

impl Reply {
    /// A reply. The connection that sends it sets the version and id to those of the request.
    pub fn new(status: ReplyStatus, body: Body) -> Self {
        Self { version: Version::V1_2, id: 0, status, contexts: ServiceContexts::default(), body }
    }

    /// A normal reply with these results.
    pub fn ok(results: Body) -> Self {
        Self::new(ReplyStatus::NO_EXCEPTION, results)
    }

    /// The system exception that the call ended in, if it did.
    pub fn system_exception(&self) -> Option<SystemException> {
        (self.status == ReplyStatus::SYSTEM_EXCEPTION).then_some(())?;
        SystemException::decode(&self.body).ok()
    }

    /// The reference that the call is sent on to, if the reply is a forward.
    pub fn forward(&self) -> Option<Ior> {
        match self.status {
            ReplyStatus::LOCATION_FORWARD | ReplyStatus::LOCATION_FORWARD_PERM => {
                Ior::read(&mut self.body.reader()).ok()
            }
            _ => None,
        }
    }

    pub(super) fn read(
        version: Version,
        reader: &mut Reader<'_>,
        message: &Bytes,
    ) -> Result<Self, DecodeError> {
        let (id, status, contexts);
        if version == Version::V1_2 {
            (id, status) = (reader.u32()?, ReplyStatus(reader.u32()?));
            contexts = ServiceContexts::read(reader, message)?;
            reader.skip_to_body();
        } else {
            contexts = ServiceContexts::read(reader, message)?;
            (id, status) = (reader.u32()?, ReplyStatus(reader.u32()?));
        }
        Ok(Self { version, id, status, contexts, body: Body::rest(message, reader) })
    }

    pub(crate) fn write_header(&self, writer: &mut Writer, pad: bool) {
        if self.version < Version::V1_2 {
            self.contexts.write(writer, pad);
        }
        writer.u32(self.id);
        writer.u32(self.status.0);
        if self.version == Version::V1_2 {
            self.contexts.write(writer, pad);
        }
    }
}

impl From<SystemException> for Reply {
    fn from(exception: SystemException) -> Self {
        Self::new(ReplyStatus::SYSTEM_EXCEPTION, exception.encode())
    }
}
