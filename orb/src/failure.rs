//! Why a call got no reply.

use std::sync::Arc;

use orbgate_giop::{Completion, DecodeError, Refusal, SystemException};

/// Why a call got no reply from its server.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// No connection could be made or kept, and the request was not started.
    #[error("{0}")]
    Unreachable(Arc<str>),
    /// The deadline passed. The completion tells whether the request had been sent.
    #[error("no reply came in time")]
    TimedOut(Completion),
    /// The connection broke after the request was sent.
    #[error("the connection broke during the call: {0}")]
    Lost(Arc<str>),
    /// The reply broke a limit.
    #[error("the reply breaks {0}")]
    Refused(Refusal),
    /// The reply could not be decoded.
    #[error("the reply is malformed: {0}")]
    Malformed(DecodeError),
    /// The forwards did not end.
    #[error("the call was forwarded too many times")]
    Forwards,
}

impl Failure {
    /// The system exception that stands for the failure. Its completion says if a retry is safe.
    ///
    /// The minor codes have the vendor id 0, which no ORB uses for its own.
    pub fn exception(&self) -> SystemException {
        match self {
            Self::Unreachable(_) => SystemException::new("TRANSIENT", 1, Completion::No),
            Self::TimedOut(completed) => SystemException::new("TIMEOUT", 2, *completed),
            Self::Lost(_) => SystemException::new("COMM_FAILURE", 3, Completion::Maybe),
            Self::Refused(refusal) => refused(*refusal, Completion::Maybe),
            Self::Malformed(_) => malformed(Completion::Maybe),
            Self::Forwards => SystemException::new("TRANSIENT", 7, Completion::No),
        }
    }
}

pub(crate) fn refused(refusal: Refusal, completed: Completion) -> SystemException {
    match refusal {
        Refusal::MessageSize => SystemException::new("IMP_LIMIT", 4, completed),
        _ => SystemException::new("NO_RESOURCES", 5, completed),
    }
}

pub(crate) fn malformed(completed: Completion) -> SystemException {
    SystemException::new("MARSHAL", 6, completed)
}
