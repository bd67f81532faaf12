//! The one walk of a CDR body by type. What it meets goes to a [`Sink`].

mod cursor;
mod json;
mod key;
mod rewrite;
mod transcode;
mod value;

use orbgate_giop::typecode::{
    Basic, Member, Name, Opaque, Type, TypeCode, TypeId, Types, Union, read_label,
};
use orbgate_giop::{Body, CodeSet, DecodeError, Dialect, Ior, Reader, Version, Writer, text};

pub use cursor::Cursor;
pub(crate) use json::JsonSink;
pub use key::Key;
pub(crate) use key::KeySink;
pub(crate) use rewrite::Rewriter;
pub(crate) use transcode::Transcoder;
pub use transcode::{Typed, begin_value, share_value};
pub use value::{Header, Met};

use crate::Specification;

/// Types with no bytes, such as an empty struct, could keep a walk busy for ever. So it may take
/// only this many steps for each byte that it has read, beyond a first allowance.
const STEPS_PER_BYTE: usize = 16;
const FREE_STEPS: usize = 1 << 16;

pub(crate) type Walked<T = ()> = Result<T, DecodeError>;

/// Takes the values of a body, in order. By default it does nothing with them.
pub(crate) trait Sink {
    /// Whether it takes wide characters as [`Sink::wide_text`].
    const DECODES_TEXT: bool = false;

    /// A value begins. The elements of a sequence or array of primitives come without this.
    fn enter(&mut self) {}

    /// The value that began last ends.
    fn leave(&mut self, _types: &Types, _ty: &Type) -> Walked {
        Ok(())
    }

    /// The next value is this member.
    fn member(&mut self, _name: &str) {}

    /// Primitives of `size` bytes each, in the body's byte order.
    fn primitives(&mut self, _size: usize, _bytes: &[u8]) {}

    /// Values of the type `char`.
    fn chars(&mut self, bytes: &[u8]) {
        self.primitives(1, bytes);
    }

    fn wide_text(&mut self, _text: &str, _is_string: bool) {}

    /// A length or an enumerator.
    fn number(&mut self, _value: u32) {}

    /// A string, and its bound or 0.
    fn string(&mut self, _text: &[u8], _bound: u32) {}

    /// A string that holds a reference.
    fn string_reference(&mut self, text: &[u8], bound: u32, _reference: Ior) {
        self.string(text, bound);
    }

    /// A GIOP 1.2 `wchar` or `wstring`, without its length.
    fn wide(&mut self, _octets: &[u8], _is_string: bool) {}

    fn reference(&mut self, _reference: Ior) {}

    fn type_code(&mut self, _type_code: &TypeCode<'_>) -> Walked {
        Ok(())
    }

    /// The start of a valuetype. A sink that keeps no [`Sink::mirror`] returns its own position.
    fn instance(&mut self, _instance: Instance<'_>) -> usize {
        0
    }

    /// Where to repeat what frames values and is not part of them: tags, chunks, indirections.
    fn mirror(&mut self) -> Option<&mut Writer> {
        None
    }
}

/// Only checks the body.
impl Sink for () {}

/// What stands where a valuetype is expected.
pub(crate) enum Instance<'a> {
    Null,
    /// A value of the type with this repository id.
    New(&'a str),
    /// The value that began at this position of the sink.
    Shared(usize),
}

/// What a walk needs to know beside the body.
#[derive(Clone, Copy)]
pub(crate) struct Rules<'a> {
    pub(crate) specification: &'a Specification,
    pub(crate) dialect: Dialect,
    pub(crate) depth: usize,
    pub(crate) string_references: bool,
}

/// What a walk has met so far.
#[derive(Clone, Copy, Default)]
pub(crate) struct Seen {
    /// References that are not nil.
    pub(crate) references: usize,
    /// Text that another dialect would write differently.
    pub(crate) foreign_text: bool,
    /// What an ORB puts in place of a character that the dialect lacks.
    pub(crate) substitutes: bool,
}

pub(crate) struct Walker<'a, S> {
    pub(crate) reader: Reader<'a>,
    pub(crate) sink: S,
    pub(crate) seen: Seen,
    rules: Rules<'a>,
    depth: usize,
    steps: usize,
    values: value::State<'a>,
}

impl<'a, S: Sink> Walker<'a, S> {
    pub(crate) fn new(body: &'a Body, rules: Rules<'a>, sink: S) -> Self {
        let (reader, seen, values) = (body.reader(), Seen::default(), value::State::default());
        Self { reader, sink, seen, rules, depth: 0, steps: 0, values }
    }

    /// Walks one value of a type of the specification.
    #[inline]
    pub(crate) fn declared(&mut self, ty: TypeId) -> Walked {
        self.walk(self.rules.specification.types(), ty)
    }

    /// Walks the names and values that a context clause adds.
    pub(crate) fn context(&mut self) -> Walked {
        // Some ORBs send nothing in place of an empty list.
        let count = if self.reader.remaining() == 0 { return Ok(()) } else { self.length(0)? };
        (0..count).try_for_each(|_| self.string(0))
    }

    /// Walks the body of a user exception.
    pub(crate) fn user_exception(&mut self) -> Walked {
        let specification = self.rules.specification;
        match specification.by_id.get(self.reader.clone().string()?) {
            Some(ty) if matches!(specification.types[*ty], Type::Exception(..)) => {
                self.declared(*ty)
            }
            _ => Err(DecodeError::Violation("the IDL lacks this exception")),
        }
    }

    /// Leftover bytes mean that the IDL is not the sender's, so nothing that was read is sure.
    #[inline]
    pub(crate) fn finish(&self) -> Walked {
        match self.reader.remaining() {
            0 => Ok(()),
            _ => Err(DecodeError::Violation("the body is longer than the IDL says")),
        }
    }

    fn walk(&mut self, types: &Types, ty: TypeId) -> Walked {
        self.step(1)?;
        let ty = types.resolve(ty);
        self.sink.enter();
        self.content(types, ty)?;
        self.sink.leave(types, ty)
    }

    #[inline]
    fn content(&mut self, types: &Types, ty: &Type) -> Walked {
        match ty {
            Type::Basic(basic) => self.basic(*basic),
            Type::String(bound) => self.string(*bound),
            Type::WString(_) => self.wide(true),
            Type::Fixed(digits, _) => self.primitives(1, usize::from(*digits) / 2 + 1),
            Type::Enum(_, enumerators) => self.enumerator(enumerators.len()),
            Type::Opaque(_, kind) => self.opaque(types, *kind),
            Type::Alias(..) => Err(DecodeError::Violation("a chain of typedefs does not end")),
            Type::Sequence(element, bound) => {
                let count = self.length(*bound)?;
                self.nested(|this| this.elements(types, *element, count))
            }
            Type::Array(element, count) => {
                self.nested(|this| this.elements(types, *element, *count as usize))
            }
            Type::Struct(_, members) => self.nested(|this| this.members(types, members)),
            Type::Exception(name, members) => {
                self.nested(|this| this.exception(types, name, members))
            }
            Type::Union(_, union) => self.nested(|this| this.union(types, union)),
            formal @ (Type::Value(..) | Type::ValueBox(..)) => {
                self.nested(|this| this.value(types, Some(formal)))
            }
        }
    }

    #[inline]
    fn step(&mut self, steps: usize) -> Walked {
        self.steps += steps;
        if self.steps > FREE_STEPS + STEPS_PER_BYTE * self.reader.position() {
            return Err(DecodeError::Violation("the body holds far more values than bytes"));
        }
        Ok(())
    }

    #[inline]
    fn nested(&mut self, walk: impl FnOnce(&mut Self) -> Walked) -> Walked {
        if self.depth >= self.rules.depth {
            return Err(DecodeError::TooDeep);
        }
        self.depth += 1;
        walk(self)?;
        self.depth -= 1;
        Ok(())
    }

    fn basic(&mut self, basic: Basic) -> Walked {
        match (basic, basic.size()) {
            (Basic::Char, _) => self.chars(1),
            (_, Some(size)) => self.primitives(size, 1),
            (Basic::WChar, _) => self.wide(false),
            (Basic::TypeCode, _) => self.type_code().map(drop),
            (Basic::Any, _) => self.any(),
            (Basic::Principal, _) => self.length(0).and_then(|count| self.primitives(1, count)),
            _ => Ok(()),
        }
    }

    fn elements(&mut self, types: &Types, element: TypeId, count: usize) -> Walked {
        match types.resolve(element) {
            Type::Basic(Basic::Char) => self.chars(count),
            Type::Basic(basic) if basic.size().is_some() => {
                self.primitives(basic.size().unwrap_or(1), count)
            }
            _ => (0..count).try_for_each(|_| self.walk(types, element)),
        }
    }

    #[inline]
    fn primitives(&mut self, size: usize, mut count: usize) -> Walked {
        while count > 0 {
            let run = self.reader.primitives(size, count)?;
            self.sink.primitives(size, run);
            count -= run.len() / size;
        }
        Ok(())
    }

    #[inline]
    fn length(&mut self, bound: u32) -> Walked<usize> {
        let length = self.reader.u32()?;
        if bound != 0 && length > bound {
            return Err(DecodeError::invalid("length of a bounded sequence", length));
        }
        self.sink.number(length);
        Ok(length as usize)
    }

    fn enumerator(&mut self, count: usize) -> Walked {
        let position = self.reader.u32()?;
        if position as usize >= count {
            return Err(DecodeError::invalid("enumerator", position));
        }
        self.sink.number(position);
        Ok(())
    }

    fn members(&mut self, types: &Types, members: &[Member]) -> Walked {
        members.iter().try_for_each(|member| self.member(types, member))
    }

    #[inline]
    fn member(&mut self, types: &Types, member: &Member) -> Walked {
        self.sink.member(&member.name);
        self.walk(types, member.ty)
    }

    fn exception(&mut self, types: &Types, name: &Name, members: &[Member]) -> Walked {
        // Inside an any, omniORB before 4.3 leaves the repository id out.
        self.step(name.id.len() / 8)?;
        if self.reader.clone().string().is_ok_and(|id| id == text::to_latin1(&name.id)) {
            self.string(0)?;
        }
        self.members(types, members)
    }

    fn union(&mut self, types: &Types, union: &Union) -> Walked {
        let discriminator = types.resolve(union.discriminator);
        let label =
            read_label(&mut self.reader.clone(), discriminator, self.rules.dialect.version)?;
        self.walk(types, union.discriminator)?;
        self.step(union.cases.len() / 64)?;
        union.select(label).map_or(Ok(()), |member| self.member(types, member))
    }

    #[inline(never)]
    fn any(&mut self) -> Walked {
        let content = self.type_code()?;
        self.nested(|this| this.walk(&content.types, content.root))
    }

    #[inline(never)]
    fn type_code(&mut self) -> Walked<TypeCode<'a>> {
        let depth = self.rules.depth - self.depth;
        let type_code = TypeCode::read(&mut self.reader, self.rules.dialect.version, depth)?;
        let types = &type_code.types;
        self.seen.foreign_text |= types.iter().any(|(_, ty)| has_foreign_text(types, ty));
        self.sink.type_code(&type_code)?;
        Ok(type_code)
    }

    #[inline(never)]
    fn opaque(&mut self, types: &Types, kind: Opaque) -> Walked {
        match kind {
            Opaque::Native | Opaque::LocalInterface => {
                return Err(DecodeError::Violation("a native or local type has no wire form"));
            }
            Opaque::AbstractInterface => {
                let is_reference = self.reader.clone().bool()?;
                self.primitives(1, 1)?;
                if !is_reference {
                    return self.nested(|this| this.value(types, None));
                }
            }
            Opaque::Interface | Opaque::Component | Opaque::Home => {}
        }
        let reference = Ior::read(&mut self.reader)?;
        self.seen.references += usize::from(!reference.is_nil());
        self.sink.reference(reference);
        Ok(())
    }

    fn chars(&mut self, mut count: usize) -> Walked {
        while count > 0 {
            let run = self.reader.primitives(1, count)?;
            self.note_text(run);
            self.sink.chars(run);
            count -= run.len();
        }
        Ok(())
    }

    #[inline]
    fn string(&mut self, bound: u32) -> Walked {
        let text = self.reader.string()?;
        self.note_text(text);
        if self.rules.string_references
            && let Some(reference) = str::from_utf8(text).ok().and_then(|t| t.parse::<Ior>().ok())
        {
            self.seen.references += usize::from(!reference.is_nil());
            self.sink.string_reference(text, bound, reference);
        } else {
            self.sink.string(text, bound);
        }
        Ok(())
    }

    #[inline]
    fn note_text(&mut self, text: &[u8]) {
        self.seen.foreign_text |= !text.is_ascii();
        self.seen.substitutes |= text.contains(&b'?') || text.contains(&0x1a);
    }

    /// §9.3.1.6 and §9.3.2.7: GIOP 1.2 counts octets, and earlier versions count characters.
    fn wide(&mut self, is_string: bool) -> Walked {
        self.seen.foreign_text = true;
        if S::DECODES_TEXT {
            let text = self.rules.dialect.read_wide(is_string, &mut self.reader)?;
            self.sink.wide_text(&text, is_string);
            return Ok(());
        }
        if self.rules.dialect.version < Version::V1_2 {
            let count = if is_string { self.length(0)? } else { 1 };
            let size = if self.rules.dialect.wide() == CodeSet::UCS_4 { 4 } else { 2 };
            return self.primitives(size, count);
        }
        let length = if is_string { self.reader.length()? } else { self.reader.u8()?.into() };
        let octets = self.reader.octets(length)?;
        self.sink.wide(octets, is_string);
        Ok(())
    }
}

/// Whether this part of a TypeCode is written differently in other dialects.
fn has_foreign_text(types: &Types, ty: &Type) -> bool {
    let foreign = |member: &Member| !member.name.is_ascii();
    ty.name().is_some_and(|name| !name.id.is_ascii() || !name.name.is_ascii())
        || match ty {
            Type::Struct(_, members) | Type::Exception(_, members) => members.iter().any(foreign),
            Type::Value(_, value) => value.members.iter().any(foreign),
            Type::Enum(_, enumerators) => !enumerators.iter().all(|name| name.is_ascii()),
            Type::Union(_, union) => {
                *types.resolve(union.discriminator) == Type::Basic(Basic::WChar)
                    || union.cases.iter().any(|case| foreign(&case.member))
            }
            _ => false,
        }
}
