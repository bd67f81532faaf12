//! Request (§9.4.2).

use bytes::Bytes;
use bytestring::ByteString;

use super::{Target, Version};
use crate::{Body, DecodeError, Reader, ServiceContexts, Writer};

wire_enum! {
    /// What the client of a request waits for.
    ResponseFlags(u8) {
        /// Nothing: a oneway.
        NONE = 0,
        /// A receipt, which the server sends before it runs the call. GIOP 1.2 only.
        WITH_SERVER = 1,
        /// The end of the call.
        WITH_TARGET = 3,
    }
}

impl ResponseFlags {
    /// Whether the server must send a reply.
    pub fn expects_reply(self) -> bool {
        self.0 & 1 == 1
    }
}

/// A call of one operation on one object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The GIOP version. 1.2 needs a body that [is aligned](Body::is_aligned).
    pub version: Version,
    /// Pairs the request with its reply, within one connection.
    pub id: u32,
    /// What the client waits for.
    pub response: ResponseFlags,
    /// The object.
    pub target: Target,
    /// The operation's name; for an attribute, `_get_name` or `_set_name`.
    pub operation: ByteString,
    /// The service contexts.
    pub contexts: ServiceContexts,
    /// Who calls, in GIOP 1.0 and 1.1. Nearly always empty. The body follows it with no padding,
    /// so a new one is made [in place of](Writer::in_place_of) the old.
    pub principal: Bytes,
    /// The `in` and `inout` arguments.
    pub body: Body,
}

impl Request {
    /// A call that waits for its reply. The connection that sends it assigns the id.
    pub fn new(version: Version, key: impl Into<Bytes>, operation: &str, body: Body) -> Self {
        Self {
            version,
            id: 0,
            response: ResponseFlags::WITH_TARGET,
            target: Target::Key(key.into()),
            operation: operation.into(),
            contexts: ServiceContexts::default(),
            principal: Bytes::new(),
            body,
        }
    }

    pub(super) fn read(
        version: Version,
        reader: &mut Reader<'_>,
        message: &Bytes,
    ) -> Result<Self, DecodeError> {
        let (id, response, target, operation, contexts, principal);
        if version == Version::V1_2 {
            id = reader.u32()?;
            response = ResponseFlags(reader.u8()?);
            reader.octets(3)?;
            target = Target::read(version, reader, message)?;
            operation = reader.string()?;
            contexts = ServiceContexts::read(reader, message)?;
            principal = Bytes::new();
            reader.skip_to_body();
        } else {
            contexts = ServiceContexts::read(reader, message)?;
            id = reader.u32()?;
            let expected = reader.u8()? & 1 == 1;
            response = if expected { ResponseFlags::WITH_TARGET } else { ResponseFlags::NONE };
            // The three reserved octets of 1.1 lie where 1.0 has padding.
            target = Target::read(version, reader, message)?;
            operation = reader.string()?;
            principal = message.slice_ref(reader.octet_sequence()?);
        }
        let operation = ByteString::try_from(message.slice_ref(operation))
            .map_err(|_| DecodeError::Violation("the operation's name is not text"))?;
        let body = Body::rest(message, reader);
        if !body.bytes().is_empty() && body.phase() % 4 != principal.len() % 4 {
            return Err(DecodeError::Violation("a fragment ends inside the principal"));
        }
        Ok(Self { version, id, response, target, operation, contexts, principal, body })
    }

    pub(crate) fn write_header(&self, writer: &mut Writer, pad: bool) {
        if self.version == Version::V1_2 {
            writer.u32(self.id);
            writer.octets(&[self.response.0, 0, 0, 0]);
            self.target.write(self.version, writer);
            writer.string(self.operation.as_bytes());
            self.contexts.write(writer, pad);
        } else {
            self.contexts.write(writer, pad);
            writer.u32(self.id);
            writer.bool(self.response.expects_reply());
            self.target.write(self.version, writer);
            writer.string(self.operation.as_bytes());
            writer.octet_sequence(&self.principal);
        }
    }
}
