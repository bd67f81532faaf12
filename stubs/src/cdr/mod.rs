//! Marshalling by Rust type.

mod decoder;
mod encoder;
mod standard;

use orbgate_giop::{Completion, DecodeError, SystemException};

pub use decoder::Decoder;
pub use encoder::Encoder;

/// How deep values may nest. They are marshalled on the caller's stack, which may have 2 MiB.
pub(crate) const DEPTH: usize = 200;

/// The result of marshalling, in either direction.
pub type Marshalled<T = ()> = Result<T, DecodeError>;

/// A type that has a form in CDR. Generated code implements it.
pub trait Cdr: Sized {
    /// Writes the value.
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled;

    /// Reads a value.
    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self>;

    /// Writes the elements of a sequence or an array.
    fn encode_all(all: &[Self], out: &mut Encoder<'_>) -> Marshalled {
        out.nested(|out| all.iter().try_for_each(|item| item.encode(out)))
    }

    /// Reads the elements of a sequence or an array.
    fn decode_all(count: usize, from: &mut Decoder<'_>) -> Marshalled<Vec<Self>> {
        let item = |from: &mut Decoder<'_>| from.spend(size_of::<Self>()).and_then(|()| from.get());
        from.nested(|from| (0..count).map(|_| item(from)).collect())
    }
}

/// The exception for a value that cannot be marshalled. It has no room for the cause, so that is logged.
#[cold]
pub fn exception(operation: &str, cause: DecodeError, completed: Completion) -> SystemException {
    tracing::debug!(operation, "a value cannot be marshalled: {cause}");
    match cause {
        DecodeError::Unconvertible => SystemException::new("DATA_CONVERSION", 19, completed),
        _ => SystemException::new("MARSHAL", 6, completed),
    }
}
