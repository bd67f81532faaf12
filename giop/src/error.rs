//! Why bytes could not be decoded.

/// The bytes are not what their place in the stream requires. Always the sender's fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// A value runs past the end of its message, encapsulation, fragment or chunk.
    #[error("the data ends in the middle of a value")]
    Truncated,
    /// A field holds a value that it cannot have.
    #[error("invalid {what}: {value:#x}")]
    Invalid {
        /// The field.
        what: &'static str,
        /// What it held.
        value: u64,
    },
    /// The data breaks a rule of the protocol.
    #[error("{0}")]
    Violation(&'static str),
    /// Values or TypeCodes nest deeper than the caller allows.
    #[error("values nest deeper than limits.nesting_depth")]
    TooDeep,
    /// Text is not valid in its code set, or cannot be written in it.
    #[error("the text does not fit the code set of the call")]
    Unconvertible,
}

impl DecodeError {
    /// The field `what` cannot hold `value`.
    pub fn invalid(what: &'static str, value: impl Into<u64>) -> Self {
        Self::Invalid { what, value: value.into() }
    }
}
