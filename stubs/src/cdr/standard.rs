//! The types of IDL that Rust has.

use orbgate_giop::{ByteOrder, DecodeError};

use super::{Cdr, Decoder, Encoder, Marshalled};

macro_rules! numbers {
    ($($ty:ty),*) => {$(
        impl Cdr for $ty {
            #[inline]
            fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
                out.primitives(size_of::<Self>(), &self.to_ne_bytes())
            }

            #[inline]
            fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
                let (order, bytes) = (from.reader().order(), from.reader().primitive(size_of::<Self>())?);
                let bytes = bytes.try_into().map_err(|_| DecodeError::Truncated)?;
                Ok(if order == ByteOrder::Big { Self::from_be_bytes(bytes) } else { Self::from_le_bytes(bytes) })
            }

            fn encode_all(all: &[Self], out: &mut Encoder<'_>) -> Marshalled {
                if let Ok(writer) = out.writer() {
                    writer.reserve(size_of_val(all) + size_of::<Self>());
                }
                let mut block = [[0; size_of::<Self>()]; 256];
                all.chunks(block.len()).try_for_each(|run| {
                    block.iter_mut().zip(run).for_each(|(bytes, it)| *bytes = it.to_ne_bytes());
                    out.primitives(size_of::<Self>(), block[..run.len()].as_flattened())
                })
            }

            fn decode_all(count: usize, from: &mut Decoder<'_>) -> Marshalled<Vec<Self>> {
                let (mut all, from) = (Vec::new(), from.reader());
                while all.len() < count {
                    let run = from.primitives(size_of::<Self>(), count - all.len())?.as_chunks().0.iter();
                    match from.order() {
                        ByteOrder::Big => all.extend(run.map(|it| Self::from_be_bytes(*it))),
                        ByteOrder::Little => all.extend(run.map(|it| Self::from_le_bytes(*it))),
                    }
                }
                Ok(all)
            }
        }
    )*};
}

numbers!(u8, i16, u16, i32, u32, i64, u64, u128, f32, f64);

impl Cdr for () {
    fn encode(&self, _: &mut Encoder<'_>) -> Marshalled {
        Ok(())
    }

    fn decode(_: &mut Decoder<'_>) -> Marshalled<Self> {
        Ok(())
    }
}

impl Cdr for bool {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.put(&u8::from(*self))
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        from.reader().bool()
    }
}

impl Cdr for char {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.char(*self)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        let text = from.dialect.decode_narrow(from.reader().primitive(1)?)?;
        text.chars().next().ok_or(DecodeError::Unconvertible)
    }
}

impl Cdr for String {
    #[inline]
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.string(self)
    }

    #[inline]
    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        Ok(from.dialect.decode_narrow(from.reader().string()?)?.into_owned())
    }
}

impl<T: Cdr> Cdr for Vec<T> {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        let length = u32::try_from(self.len());
        out.put(
            &length.map_err(|_| DecodeError::invalid("length of a sequence", self.len() as u64))?,
        )?;
        T::encode_all(self, out)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        T::decode_all(from.reader().length()?, from)
    }
}

impl<T: Cdr, const N: usize> Cdr for [T; N] {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        T::encode_all(self, out)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        T::decode_all(N, from)?.try_into().map_err(|_| DecodeError::Truncated)
    }
}
