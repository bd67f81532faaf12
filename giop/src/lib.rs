//! The CORBA wire format: CDR, GIOP 1.0 to 1.2, object references and TypeCodes.
//!
//! Nothing here touches a socket or a clock. Bytes go into a [`Framer`] and messages come out;
//! messages go into an [`Outbox`] and bytes come out. Decoded messages share the buffer they
//! arrived in. Section numbers refer to CORBA 3.3, Part 2.
//!
//! ```
//! use orbgate_giop::{Body, Message, Outbox, Request, Version};
//! use bytes::Buf;
//!
//! let body = Body::build(|w| w.string(b"alice"));
//! let mut outbox = Outbox::default();
//! outbox.request(&Request::new(Version::V1_2, "Bank", "open", body));
//!
//! let wire = outbox.copy_to_bytes(outbox.remaining());
//! let Message::Request(request) = Message::decode(wire)? else { unreachable!() };
//! assert_eq!(request.body.reader().string()?, b"alice");
//! # Ok::<(), orbgate_giop::Malformed>(())
//! ```

#[macro_use]
mod tagged;

mod cdr;
mod code_set;
mod context;
mod error;
mod exception;
mod ior;
mod message;
pub mod number;
mod stream;
pub mod text;
pub mod typecode;

pub use cdr::{Body, ByteOrder, Reader, Writer};
pub use code_set::{CodeSet, CodeSetSupport, CodeSets, Dialect};
pub use context::{ContextId, ServiceContext, ServiceContexts};
pub use error::DecodeError;
pub use exception::{Completion, SystemException};
pub use ior::{
    Address, Component, ComponentId, IiopProfile, Ior, NameComponent, ObjectUrl, Profile,
    ProfileId, UrlError,
};
pub use message::{
    AddressingMode, LocateReply, LocateRequest, LocateStatus, Malformed, Message, MessageKind,
    Preamble, Reply, ReplyStatus, Request, ResponseFlags, Target, Version,
};
pub use stream::{Budget, Charge, Framer, Outbox, Received, Refusal, StreamLimits};
pub use tagged::Tagged;
