//! Encoding TypeCodes.

use super::{Basic, Member, Type, TypeId, Types, Union, Value, kind};
use crate::{DecodeError, Version, Writer, text};

/// Repeated types are spelled out, so a forged TypeCode could double in size at every level.
const MAX_SIZE: usize = 1 << 20;

/// Writes a union's discriminator, or a label, from its number.
pub fn write_label(writer: &mut Writer, ty: &Type, label: i128, version: Version) {
    match ty {
        Type::Basic(Basic::WChar) if version == Version::V1_2 => {
            writer.octets(&[2, (label >> 8) as u8, label as u8]);
        }
        Type::Basic(Basic::Boolean | Basic::Char | Basic::Octet) => writer.u8(label as u8),
        Type::Basic(Basic::Short | Basic::UShort | Basic::WChar) => writer.u16(label as u16),
        Type::Basic(Basic::LongLong | Basic::ULongLong) => writer.u64(label as u64),
        _ => writer.u32(label as u32),
    }
}

impl Types {
    /// Writes the TypeCode of `id`, nested at most `depth` deep.
    ///
    /// Only recursion becomes an indirection, so equal types give equal bytes however they arrived.
    pub fn write_type_code(
        &self,
        id: TypeId,
        writer: &mut Writer,
        version: Version,
        depth: usize,
    ) -> Result<(), DecodeError> {
        Encoder { types: self, version, depth, enclosing: Vec::new() }.write(id, writer, None)
    }
}

impl Type {
    pub(super) fn write_simple_parameters(&self, writer: &mut Writer) {
        match *self {
            Self::String(bound) | Self::WString(bound) => writer.u32(bound),
            Self::Fixed(digits, scale) => {
                writer.u16(digits);
                writer.i16(scale);
            }
            _ => {}
        }
    }

    fn kind(&self) -> u32 {
        match self {
            Self::Basic(basic) => *basic as u32,
            Self::Opaque(_, opaque) => *opaque as u32,
            Self::String(_) => kind::STRING,
            Self::WString(_) => kind::WSTRING,
            Self::Fixed(..) => kind::FIXED,
            Self::Sequence(..) => kind::SEQUENCE,
            Self::Array(..) => kind::ARRAY,
            Self::Alias(..) => kind::ALIAS,
            Self::Struct(..) => kind::STRUCT,
            Self::Exception(..) => kind::EXCEPTION,
            Self::Union(..) => kind::UNION,
            Self::Enum(..) => kind::ENUM,
            Self::Value(..) => kind::VALUE,
            Self::ValueBox(..) => kind::VALUE_BOX,
        }
    }
}

struct Encoder<'a> {
    types: &'a Types,
    version: Version,
    depth: usize,
    /// The TypeCodes being written, each with its offset from the outermost.
    enclosing: Vec<(TypeId, usize)>,
}

type Written = Result<(), DecodeError>;

impl Encoder<'_> {
    /// `base` is the offset of `writer`'s encapsulation from the outermost TypeCode.
    fn write(&mut self, id: TypeId, writer: &mut Writer, base: Option<usize>) -> Written {
        let ty = &self.types[id];
        let recursion = self.enclosing.iter().find(|(outer, _)| *outer == id).map(|(_, at)| *at);
        writer.u32(if recursion.is_some() { kind::INDIRECTION } else { ty.kind() });
        let start = base.map_or(0, |base| base + writer.position() - 4);
        if start > MAX_SIZE {
            return Err(DecodeError::Violation("a TypeCode is larger than 1 MiB when spelled out"));
        }
        if let Some(target) = recursion {
            writer.i32(target as i32 - (start + 4) as i32);
            return Ok(());
        }
        if let Type::Basic(_) | Type::String(_) | Type::WString(_) | Type::Fixed(..) = ty {
            ty.write_simple_parameters(writer);
            return Ok(());
        }
        if self.enclosing.len() >= self.depth {
            return Err(DecodeError::TooDeep);
        }
        self.enclosing.push((id, start));
        let mut written = Ok(());
        let parameters = Writer::encapsulate(writer.order(), |writer| {
            written = self.complex(ty, writer, Some(start + 8));
        });
        self.enclosing.pop();
        writer.octet_sequence(&parameters);
        written
    }

    fn complex(&mut self, ty: &Type, writer: &mut Writer, base: Option<usize>) -> Written {
        if let Some(name) = ty.name() {
            writer.string(&text::to_latin1(&name.id));
            writer.string(&text::to_latin1(&name.name));
        }
        match ty {
            Type::Sequence(element, length) | Type::Array(element, length) => {
                self.write(*element, writer, base)?;
                writer.u32(*length);
            }
            Type::Alias(_, inner) | Type::ValueBox(_, inner) => self.write(*inner, writer, base)?,
            Type::Struct(_, members) | Type::Exception(_, members) => {
                writer.length(members.len());
                members.iter().try_for_each(|member| self.member(member, writer, base))?;
            }
            Type::Enum(_, enumerators) => {
                writer.length(enumerators.len());
                enumerators.iter().for_each(|name| writer.string(&text::to_latin1(name)));
            }
            Type::Union(_, union) => self.union(union, writer, base)?,
            Type::Value(_, value) => self.value(value, writer, base)?,
            _ => {}
        }
        Ok(())
    }

    fn union(&mut self, union: &Union, writer: &mut Writer, base: Option<usize>) -> Written {
        self.write(union.discriminator, writer, base)?;
        let default = union.cases.iter().position(|case| case.label.is_none());
        writer.i32(default.map_or(-1, |index| index as i32));
        writer.length(union.cases.len());
        for case in &union.cases {
            let discriminator = self.types.resolve(union.discriminator);
            write_label(writer, discriminator, case.label.unwrap_or(0), self.version);
            self.member(&case.member, writer, base)?;
        }
        Ok(())
    }

    fn value(&mut self, value: &Value, writer: &mut Writer, base: Option<usize>) -> Written {
        writer.i16(value.modifier.0);
        match value.base {
            Some(parent) => self.write(parent, writer, base)?,
            None => writer.u32(Basic::Null as u32),
        }
        writer.length(value.members.len());
        for member in &value.members {
            self.member(member, writer, base)?;
            writer.i16(member.public.into());
        }
        Ok(())
    }

    fn member(&mut self, member: &Member, writer: &mut Writer, base: Option<usize>) -> Written {
        writer.string(&text::to_latin1(&member.name));
        self.write(member.ty, writer, base)
    }
}
