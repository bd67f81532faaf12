//! Types as values.

use std::fmt;
use std::sync::Arc;

use orbgate_giop::typecode::{self, Type, TypeId, Types};
use orbgate_giop::{Body, ByteOrder, Version, Writer};

use crate::cdr::DEPTH;
use crate::{Cdr, Decoder, Encoder, Idl, Marshalled};

/// What a decoded type, member or enumerator may take in memory for each byte on the wire.
const SIZE_PER_BYTE: usize = 24;

/// A type that has a TypeCode, and so fits into an [`Any`](crate::Any).
pub trait Described: Cdr {
    /// Its TypeCode. A typedef is another name for a Rust type, and so has none of its own.
    fn type_code() -> TypeCode;
}

/// A `CORBA::TypeCode`. Two are equal if they say the same, names and typedefs included.
#[derive(Clone)]
pub struct TypeCode {
    table: Table,
    root: TypeId,
    /// It knows the valuetypes that derive from those in the table.
    pub(crate) idl: Option<&'static Idl>,
}

#[derive(Clone)]
enum Table {
    Declared(&'static Types),
    Own(Arc<Types>),
}

impl TypeCode {
    /// The type, and the table that has all those that it refers to.
    pub fn ty(&self) -> (TypeId, &Types) {
        let types = match &self.table {
            Table::Declared(types) => types,
            Table::Own(types) => &**types,
        };
        (self.root, types)
    }

    /// Whether both are one type but for typedefs. Declared types are told by their repository ids.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        self.is_like(other.ty())
    }

    pub(crate) fn is_like(&self, (mut another, theirs): (TypeId, &Types)) -> bool {
        let (mut one, ours) = self.ty();
        for _ in 0..DEPTH {
            (one, another) = match (ours.resolve(one), theirs.resolve(another)) {
                (Type::Sequence(one, n), Type::Sequence(another, m))
                | (Type::Array(one, n), Type::Array(another, m))
                    if n == m =>
                {
                    (*one, *another)
                }
                (Type::Sequence(..) | Type::Array(..), _) => return false,
                // omniORBpy gives `Object` no id.
                (Type::Opaque(a, _), Type::Opaque(b, _)) if a.id.is_empty() != b.id.is_empty() => {
                    return a.name == b.name;
                }
                (one, another) => {
                    let same_kind = std::mem::discriminant(one) == std::mem::discriminant(another);
                    let names = one.name().zip(another.name());
                    return names.map_or(one == another, |(a, b)| same_kind && a.id == b.id);
                }
            };
        }
        false
    }

    pub(crate) fn declared(idl: &'static Idl, root: TypeId) -> Self {
        Self { table: Table::Declared(idl.specification().types()), root, idl: Some(idl) }
    }

    pub(crate) fn simple(ty: Type) -> Self {
        let mut types = Types::default();
        Self { root: types.add(ty), table: Table::Own(Arc::new(types)), idl: None }
    }

    /// The type that `outer` makes of this one.
    pub(crate) fn inside(&self, outer: impl FnOnce(TypeId) -> Type) -> Self {
        // A declared table has all types of its IDL, and one that is read has only what it needs.
        let body = self.to_body();
        let read = body
            .as_ref()
            .ok()
            .map(|it| typecode::TypeCode::read(&mut it.reader(), Version::V1_2, DEPTH));
        let whole = || (self.root, self.ty().1.clone());
        let (root, mut types) =
            read.and_then(Result::ok).map_or_else(whole, |it| (it.root, it.types));
        Self { root: types.add(outer(root)), table: Table::Own(Arc::new(types)), idl: self.idl }
    }

    fn to_body(&self) -> Marshalled<Body> {
        let mut out = Writer::new(ByteOrder::NATIVE);
        self.ty().1.write_type_code(self.root, &mut out, Version::V1_2, DEPTH)?;
        Ok(out.into_body())
    }
}

impl Cdr for TypeCode {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        let (version, depth) = (out.dialect.version, out.depth());
        self.ty().1.write_type_code(self.root, out.writer()?, version, depth)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        let (version, depth, start) =
            (from.dialect.version, from.depth(), from.reader().position());
        let read = typecode::TypeCode::read(from.reader(), version, depth)?;
        let size = from.reader().position() - start;
        from.spend(size * SIZE_PER_BYTE)?;
        Ok(Self { table: Table::Own(Arc::new(read.types)), root: read.root, idl: from.idl })
    }
}

impl PartialEq for TypeCode {
    fn eq(&self, other: &Self) -> bool {
        self.to_body().is_ok_and(|own| other.to_body() == Ok(own))
    }
}

impl fmt::Debug for TypeCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.ty().1.spell(self.root).escape_debug())
    }
}

impl<T: Described> Described for Vec<T> {
    fn type_code() -> TypeCode {
        T::type_code().inside(|element| Type::Sequence(element, 0))
    }
}

impl<T: Described, const N: usize> Described for [T; N] {
    fn type_code() -> TypeCode {
        T::type_code().inside(|element| Type::Array(element, N as u32))
    }
}
