//! Operations as types, and how their calls end.

use std::fmt;

use orbgate_giop::{Completion, Dialect, Reply, ReplyStatus, SystemException};

use crate::cdr::exception;
use crate::{Cdr, Decoder, Encoder, Idl, Marshalled};

/// The arguments of one operation. Generated code has such a struct for each.
pub trait Operation: Cdr + Send + Sync + 'static {
    /// Its name on the wire.
    const NAME: &str;
    /// Whether its caller gets no reply.
    const IS_ONEWAY: bool = false;
    /// The IDL that defines it.
    const IDL: Option<&Idl> = None;
    /// Its result or its one `out` parameter, or else a struct of them all.
    type Output: Cdr + Clone + Send + Sync + 'static;
    /// What it can raise.
    type Error: Raised;
}

/// How a call of an operation ends.
pub type Outcome<O> = Result<<O as Operation>::Output, <O as Operation>::Error>;

/// All exceptions of one operation.
pub trait Raised: From<SystemException> + Send + 'static {
    /// The one that this is.
    fn exception(&self) -> Exception<'_>;

    /// Reads the user exception with this repository id.
    fn decode(id: &str, from: &mut Decoder<'_>) -> Marshalled<Self>;
}

/// An exception of either kind.
#[derive(Clone, Copy)]
pub enum Exception<'a> {
    /// One that the IDL declares.
    User(&'a dyn UserException),
    /// One that any call can end in.
    System(&'a SystemException),
}

/// It is public only to stand in [`Exception`].
pub trait UserException: fmt::Display {
    /// Writes it.
    fn encode_raised(&self, out: &mut Encoder<'_>) -> Marshalled;
}

impl<E: Cdr + std::error::Error> UserException for E {
    fn encode_raised(&self, out: &mut Encoder<'_>) -> Marshalled {
        self.encode(out)
    }
}

impl fmt::Display for Exception<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(exception) => exception.fmt(f),
            Self::System(exception) => exception.fmt(f),
        }
    }
}

impl Raised for SystemException {
    fn exception(&self) -> Exception<'_> {
        Exception::System(self)
    }

    fn decode(_: &str, from: &mut Decoder<'_>) -> Marshalled<Self> {
        Ok(from.unlisted())
    }
}

/// The reply that tells an outcome.
pub(crate) fn reply<O: Operation>(outcome: &Outcome<O>, dialect: Dialect) -> Reply {
    let (status, body) = match outcome.as_ref().map_err(Raised::exception) {
        Ok(output) => (ReplyStatus::NO_EXCEPTION, Encoder::body(dialect, |out| out.put(output))),
        Err(Exception::User(raised)) => {
            (ReplyStatus::USER_EXCEPTION, Encoder::body(dialect, |out| raised.encode_raised(out)))
        }
        Err(Exception::System(raised)) => return raised.clone().into(),
    };
    match body {
        Ok((body, _)) => Reply::new(status, body),
        Err(cause) => exception(O::NAME, cause, Completion::Yes).into(),
    }
}

/// Declares an operation that every object has, and that answers yes or no.
macro_rules! question {
    ($name:ident($argument:ty) = $wire:literal) => {
        pub(crate) struct $name(pub(crate) $argument);

        impl Cdr for $name {
            fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
                out.put(&self.0)
            }

            fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
                from.get().map(Self)
            }
        }

        impl Operation for $name {
            const NAME: &str = $wire;
            type Output = bool;
            type Error = SystemException;
        }
    };
}

question!(IsA(String) = "_is_a");
question!(NonExistent(()) = "_non_existent");
