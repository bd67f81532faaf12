//! The simple types of IDL that Rust lacks.

use std::fmt;
use std::str::FromStr;

use orbgate_giop::typecode::{Basic, Type};
use orbgate_giop::{DecodeError, number};

use crate::{Cdr, Decoder, Described, Encoder, Marshalled, TypeCode};

/// A `wchar`. It travels as one unit of UTF-16, so it must lie below U+10000.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WChar(pub char);

/// A `wstring`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WString(pub String);

/// A string or a sequence with a bound, which is checked when it is marshalled.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bounded<T, const BOUND: usize>(pub T);

impl<T, const N: usize> From<T> for Bounded<T, N> {
    fn from(value: T) -> Self {
        Self(value)
    }
}

/// A `fixed`, as a whole number of its last digit: `Fixed::<9, 2>(150)` is 1.50.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fixed<const DIGITS: u16, const SCALE: i16>(pub i128);

/// The bits of a `long double`, which are IEEE binary128 by the standard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LongDouble(pub u128);

/// The names and values that a context clause sends with a call.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Context(pub Vec<(String, String)>);

/// A native type or a local interface. Neither can be marshalled, so it has no values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Native {}

impl Cdr for WChar {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.dialect.write_wide(self.0.encode_utf8(&mut [0; 4]), false, out.writer()?)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        let text = from.dialect.read_wide(false, from.reader())?;
        text.parse().map(Self).map_err(|_| DecodeError::Unconvertible)
    }
}

impl Cdr for WString {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.dialect.write_wide(&self.0, true, out.writer()?)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        from.dialect.read_wide(true, from.reader()).map(Self)
    }
}

impl From<&str> for WString {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

macro_rules! bounded {
    ($($(<$item:ident>)? for $ty:ty: |$it:ident| $length:expr, |$bound:ident| $code:expr;)*) => {$(
        impl<$($item: Cdr,)? const BOUND: usize> Cdr for Bounded<$ty, BOUND> {
            fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
                let $it = &self.0;
                within($length, BOUND).and_then(|()| out.put($it))
            }

            fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
                let $it: $ty = from.get()?;
                within($length, BOUND).map(|()| Self($it))
            }
        }

        impl<$($item: Described,)? const BOUND: usize> Described for Bounded<$ty, BOUND> {
            fn type_code() -> TypeCode {
                let $bound = BOUND as u32;
                $code
            }
        }
    )*};
}

bounded! {
    for String: |it| it.chars().count(), |bound| TypeCode::simple(Type::String(bound));
    for WString: |it| it.0.chars().count(), |bound| TypeCode::simple(Type::WString(bound));
    <T> for Vec<T>: |it| it.len(), |bound| T::type_code().inside(|it| Type::Sequence(it, bound));
}

fn within(length: usize, bound: usize) -> Marshalled {
    let beyond = || DecodeError::invalid("length of a bounded value", length as u64);
    (length <= bound).then_some(()).ok_or_else(beyond)
}

impl<const DIGITS: u16, const SCALE: i16> Fixed<DIGITS, SCALE> {
    const INVALID: DecodeError = DecodeError::Violation("this is no number of its `fixed` type");

    fn pack(self, digits: u16) -> Marshalled<Vec<u8>> {
        number::pack_fixed(&self.0.to_string(), digits, 0).ok_or(Self::INVALID)
    }

    fn unpack(octets: &[u8]) -> Marshalled<Self> {
        octets.last().filter(|last| matches!(*last & 0xF, 0xC | 0xD)).ok_or(Self::INVALID)?;
        number::spell_fixed(octets, 0).parse().map(Self).map_err(|_| Self::INVALID)
    }
}

impl<const DIGITS: u16, const SCALE: i16> Cdr for Fixed<DIGITS, SCALE> {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.primitives(1, &self.pack(DIGITS)?)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        Self::unpack(&u8::decode_all(usize::from(DIGITS) / 2 + 1, from)?)
    }
}

impl<const DIGITS: u16, const SCALE: i16> Described for Fixed<DIGITS, SCALE> {
    fn type_code() -> TypeCode {
        TypeCode::simple(Type::Fixed(DIGITS, SCALE))
    }
}

/// It never rounds.
impl<const DIGITS: u16, const SCALE: i16> FromStr for Fixed<DIGITS, SCALE> {
    type Err = DecodeError;

    fn from_str(text: &str) -> Marshalled<Self> {
        Self::unpack(&number::pack_fixed(text, DIGITS, SCALE).ok_or(Self::INVALID)?)
    }
}

impl<const DIGITS: u16, const SCALE: i16> fmt::Display for Fixed<DIGITS, SCALE> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let octets = self.pack(i128::MAX.ilog10() as u16 + 1).map_err(|_| fmt::Error)?;
        f.write_str(&number::spell_fixed(&octets, SCALE))
    }
}

impl Cdr for LongDouble {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.put(&self.0)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        from.get().map(Self)
    }
}

impl From<f64> for LongDouble {
    fn from(value: f64) -> Self {
        Self(number::quadruple(value))
    }
}

impl LongDouble {
    /// The nearest `double`.
    pub fn to_f64(self) -> f64 {
        number::nearest_double(self.0)
    }

    /// The bits that omniORB on x86 expects: those of the processor's own 80-bit format.
    pub fn from_x87(value: f64) -> Self {
        let bits = number::quadruple(value);
        let whole = u128::from(value != 0.0) << 63;
        Self(bits >> 112 << 64 | whole | bits << 16 >> 65)
    }

    /// The nearest `double`, for the bits that omniORB on x86 sends.
    pub fn x87_to_f64(self) -> f64 {
        number::nearest_double(self.0 >> 64 << 112 | self.0 << 65 >> 16)
    }
}

impl Cdr for Context {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.put(&(2 * self.0.len() as u32))?;
        self.0.iter().flat_map(|(name, value)| [name, value]).try_for_each(|text| out.put(text))
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        // Some ORBs send nothing in place of an empty list.
        let texts: Vec<String> =
            if from.reader().remaining() == 0 { Vec::new() } else { from.get()? };
        Ok(Self(texts.as_chunks().0.iter().cloned().map(|[name, value]| (name, value)).collect()))
    }
}

impl Cdr for Native {
    fn encode(&self, _: &mut Encoder<'_>) -> Marshalled {
        match *self {}
    }

    fn decode(_: &mut Decoder<'_>) -> Marshalled<Self> {
        Err(DecodeError::Violation("a native or local type has no wire form"))
    }
}

macro_rules! described {
    ($($ty:ty = $code:expr,)*) => {$(
        impl Described for $ty {
            fn type_code() -> TypeCode {
                TypeCode::simple($code)
            }
        }
    )*};
}

described! {
    bool = Type::Basic(Basic::Boolean),
    u8 = Type::Basic(Basic::Octet),
    i16 = Type::Basic(Basic::Short),
    u16 = Type::Basic(Basic::UShort),
    i32 = Type::Basic(Basic::Long),
    u32 = Type::Basic(Basic::ULong),
    i64 = Type::Basic(Basic::LongLong),
    u64 = Type::Basic(Basic::ULongLong),
    f32 = Type::Basic(Basic::Float),
    f64 = Type::Basic(Basic::Double),
    char = Type::Basic(Basic::Char),
    String = Type::String(0),
    WChar = Type::Basic(Basic::WChar),
    WString = Type::WString(0),
    LongDouble = Type::Basic(Basic::LongDouble),
    TypeCode = Type::Basic(Basic::TypeCode),
    crate::Any = Type::Basic(Basic::Any),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_double_has_the_bits_of_the_x87_on_request() {
        let bits = LongDouble(0xC000_A000_0000_0000_0000);
        assert_eq!((LongDouble::from_x87(-2.5), bits.x87_to_f64()), (bits, -2.5));
        assert_eq!(LongDouble(u128::MAX << 80 | bits.0).x87_to_f64(), -2.5);
    }
}
