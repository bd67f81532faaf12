//! Decoding TypeCodes.

use super::{Basic, Case, Member, Name, Opaque, Type, TypeId, Types, Union, Value, kind};
use crate::{DecodeError, Reader, Version, Writer, text};

const BASIC: [Basic; 18] = {
    use Basic::*;
    [
        Null, Void, Short, Long, UShort, ULong, Float, Double, Boolean, Char, Octet, Any, TypeCode,
        Principal, LongLong, ULongLong, LongDouble, WChar,
    ]
};

const OPAQUE: [Opaque; 6] = {
    use Opaque::*;
    [Interface, Native, AbstractInterface, LocalInterface, Component, Home]
};

/// The most types, members and enumerators in one TypeCode. Decoded, each takes some twenty times
/// its size on the wire.
const MAX_PARTS: usize = 1 << 16;

/// A TypeCode from the wire.
#[derive(Debug)]
pub struct TypeCode<'a> {
    /// The type and all that it refers to.
    pub types: Types,
    /// The type itself.
    pub root: TypeId,
    kind: u32,
    encapsulation: Option<&'a [u8]>,
}

impl<'a> TypeCode<'a> {
    /// Reads a TypeCode that nests at most `depth` deep.
    pub fn read(
        reader: &mut Reader<'a>,
        version: Version,
        depth: usize,
    ) -> Result<Self, DecodeError> {
        let mut decoder =
            Decoder { types: Types::default(), starts: Vec::new(), version, parts: 0 };
        let kind = reader.u32()?;
        let (root, encapsulation) = decoder.with_kind(kind, reader, 0, depth)?;
        Ok(Self { types: decoder.types, root, kind, encapsulation })
    }

    /// Writes the TypeCode as it was read. Its indirections never leave it, so they stay right.
    pub fn copy_to(&self, writer: &mut Writer) {
        writer.u32(self.kind);
        match (&self.types[self.root], self.encapsulation) {
            (_, Some(encapsulation)) => writer.octet_sequence(encapsulation),
            (ty, None) => ty.write_simple_parameters(writer),
        }
    }
}

/// Reads a union's discriminator, or a label, as a number.
pub fn read_label(
    reader: &mut Reader<'_>,
    ty: &Type,
    version: Version,
) -> Result<i128, DecodeError> {
    Ok(match ty {
        Type::Basic(Basic::Boolean) => reader.bool()?.into(),
        Type::Basic(Basic::Char | Basic::Octet) => reader.u8()?.into(),
        Type::Basic(Basic::Short) => reader.i16()?.into(),
        Type::Basic(Basic::Long) => reader.i32()?.into(),
        Type::Basic(Basic::LongLong) => reader.i64()?.into(),
        Type::Basic(Basic::ULong) | Type::Enum(..) => reader.u32()?.into(),
        Type::Basic(Basic::ULongLong) => reader.u64()?.into(),
        Type::Basic(Basic::WChar) if version == Version::V1_2 => {
            let length = reader.u8()?;
            match *reader.octets(length.into())? {
                [0xFF, 0xFE, low, high] | [0xFE, 0xFF, high, low] | [high, low] => {
                    u16::from_be_bytes([high, low]).into()
                }
                _ => return Err(DecodeError::invalid("length of a UTF-16 label", length)),
            }
        }
        Type::Basic(Basic::UShort | Basic::WChar) => reader.u16()?.into(),
        _ => return Err(DecodeError::Violation("a union's discriminator has an impossible type")),
    })
}

struct Decoder {
    types: Types,
    /// Where each TypeCode so far began, in ascending order: the targets of indirections.
    starts: Vec<(usize, TypeId)>,
    version: Version,
    parts: usize,
}

impl Decoder {
    /// Reads a TypeCode inside an encapsulation that begins at `base` of the outermost stream.
    fn nested(
        &mut self,
        reader: &mut Reader<'_>,
        base: usize,
        depth: usize,
    ) -> Result<TypeId, DecodeError> {
        let kind = reader.u32()?;
        if kind != kind::INDIRECTION {
            return Ok(self.with_kind(kind, reader, base, depth)?.0);
        }
        let offset = reader.i32()?;
        let target = (base + reader.position() - 4).wrapping_add_signed(offset as isize);
        match self.starts.binary_search_by_key(&target, |(start, _)| *start) {
            Ok(index) => Ok(self.starts[index].1),
            Err(_) => Err(DecodeError::Violation("a TypeCode indirection points at no TypeCode")),
        }
    }

    fn with_kind<'a>(
        &mut self,
        kind: u32,
        reader: &mut Reader<'a>,
        base: usize,
        depth: usize,
    ) -> Result<(TypeId, Option<&'a [u8]>), DecodeError> {
        let depth = depth.checked_sub(1).ok_or(DecodeError::TooDeep)?;
        self.count_part()?;
        let start = base + reader.position() - 4;
        let id = self.types.add(Type::Basic(Basic::Void));
        self.starts.push((start, id));

        let mut encapsulation = None;
        let ty = match kind {
            kind::STRING => Type::String(reader.u32()?),
            kind::WSTRING => Type::WString(reader.u32()?),
            kind::FIXED => Type::Fixed(reader.u16()?, reader.i16()?),
            _ if kind > kind::EVENT => return Err(DecodeError::invalid("TypeCode kind", kind)),
            _ => match BASIC.into_iter().find(|basic| *basic as u32 == kind) {
                Some(basic) => Type::Basic(basic),
                None => {
                    let bytes = *encapsulation.insert(reader.octet_sequence()?);
                    // Counted from the kind, as if no seam lay between: that is how it is copied.
                    self.complex(kind, &mut Reader::encapsulation(bytes)?, start + 8, depth)?
                }
            },
        };
        self.types.set(id, ty);
        Ok((id, encapsulation))
    }

    fn complex(
        &mut self,
        kind: u32,
        reader: &mut Reader<'_>,
        base: usize,
        depth: usize,
    ) -> Result<Type, DecodeError> {
        if let kind::SEQUENCE | kind::ARRAY = kind {
            let (element, length) = (self.nested(reader, base, depth)?, reader.u32()?);
            let make = if kind == kind::ARRAY { Type::Array } else { Type::Sequence };
            return Ok(make(element, length));
        }
        let name = Name { id: string(reader)?, name: string(reader)? };
        Ok(match kind {
            kind::ALIAS => Type::Alias(name, self.nested(reader, base, depth)?),
            kind::VALUE_BOX => Type::ValueBox(name, self.nested(reader, base, depth)?),
            kind::STRUCT | kind::EXCEPTION => {
                let members = self.list(reader, |this, reader| this.member(reader, base, depth))?;
                (if kind == kind::STRUCT { Type::Struct } else { Type::Exception })(name, members)
            }
            kind::ENUM => Type::Enum(name, self.list(reader, |_, reader| string(reader))?),
            kind::UNION => Type::Union(name, self.union(reader, base, depth)?),
            kind::VALUE | kind::EVENT => Type::Value(name, self.value(reader, base, depth)?),
            _ => {
                let opaque = OPAQUE.into_iter().find(|opaque| *opaque as u32 == kind);
                Type::Opaque(name, opaque.ok_or(DecodeError::invalid("TypeCode kind", kind))?)
            }
        })
    }

    fn union(
        &mut self,
        reader: &mut Reader<'_>,
        base: usize,
        depth: usize,
    ) -> Result<Union, DecodeError> {
        let discriminator = self.nested(reader, base, depth)?;
        let default = reader.i32()?;
        let mut cases = self.list(reader, |this, reader| {
            let label = read_label(reader, this.types.resolve(discriminator), this.version)?;
            Ok(Case { label: Some(label), member: this.member(reader, base, depth)? })
        })?;
        if let Some(case) = usize::try_from(default).ok().and_then(|index| cases.get_mut(index)) {
            case.label = None;
        }
        Ok(Union { discriminator, cases })
    }

    fn value(
        &mut self,
        reader: &mut Reader<'_>,
        base: usize,
        depth: usize,
    ) -> Result<Value, DecodeError> {
        let modifier = reader.i16()?.into();
        let parent = self.nested(reader, base, depth)?;
        let members = self.list(reader, |this, reader| {
            let member = this.member(reader, base, depth)?;
            Ok(Member { public: reader.i16()? != 0, ..member })
        })?;
        // A base that is still being read stands as `Void`, so only `Null` means none.
        let base = (self.types[parent] != Type::Basic(Basic::Null)).then_some(parent);
        Ok(Value { modifier, base, members })
    }

    fn member(
        &mut self,
        reader: &mut Reader<'_>,
        base: usize,
        depth: usize,
    ) -> Result<Member, DecodeError> {
        Ok(Member { name: string(reader)?, ty: self.nested(reader, base, depth)?, public: true })
    }

    fn list<T>(
        &mut self,
        reader: &mut Reader<'_>,
        mut item: impl FnMut(&mut Self, &mut Reader<'_>) -> Result<T, DecodeError>,
    ) -> Result<Vec<T>, DecodeError> {
        let mut items = Vec::new();
        for _ in 0..reader.length()? {
            self.count_part()?;
            items.push(item(self, reader)?);
        }
        Ok(items)
    }

    fn count_part(&mut self) -> Result<(), DecodeError> {
        self.parts += 1;
        if self.parts > MAX_PARTS {
            return Err(DecodeError::Violation("a TypeCode has more than 65,536 parts"));
        }
        Ok(())
    }
}

fn string(reader: &mut Reader<'_>) -> Result<String, DecodeError> {
    reader.string().map(text::from_latin1)
}
