//! Types, as IDL declares them and as TypeCodes describe them on the wire (§9.3.5.1).
//!
//! Types may be recursive, so they live in a [`Types`] table and name each other by [`TypeId`].

mod read;
mod write;

use std::ops::Index;

pub use read::{TypeCode, read_label};
pub use write::write_label;

/// A type's place in a [`Types`] table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TypeId(usize);

/// A set of types that may refer to each other.
#[derive(Clone, Debug, Default)]
pub struct Types(Vec<Type>);

impl Types {
    /// Adds a type.
    pub fn add(&mut self, ty: Type) -> TypeId {
        self.0.push(ty);
        TypeId(self.0.len() - 1)
    }

    /// Replaces a type, to complete one that had to be named before it was known.
    pub fn set(&mut self, id: TypeId, ty: Type) {
        self.0[id.0] = ty;
    }

    /// A type, for changing.
    pub fn get_mut(&mut self, id: TypeId) -> &mut Type {
        &mut self.0[id.0]
    }

    /// The type behind any aliases. An alias of itself, which only a forged TypeCode has, stays one.
    #[inline]
    pub fn resolve(&self, id: TypeId) -> &Type {
        let mut ty = &self[id];
        for _ in 0..MAX_ALIASES {
            let Type::Alias(_, target) = ty else { break };
            ty = &self[*target];
        }
        ty
    }

    /// A type as IDL spells it, such as `sequence<long>`. A declared one goes by its repository id.
    pub fn spell(&self, mut id: TypeId) -> String {
        let (mut before, mut after) = (String::new(), String::new());
        let bounded = |name: &str, bound: u32| match bound {
            0 => name.to_owned(),
            _ => format!("{name}<{bound}>"),
        };
        // Only a forged TypeCode has a sequence of itself.
        for _ in 0..MAX_ALIASES {
            let innermost = match &self[id] {
                &Type::Sequence(element, bound) => {
                    let bound = if bound == 0 { String::new() } else { format!(", {bound}") };
                    (before, after, id) =
                        (before + "sequence<", format!("{bound}>{after}"), element);
                    continue;
                }
                &Type::Array(element, length) => {
                    (before, after, id) =
                        (before + "array<", format!(", {length}>{after}"), element);
                    continue;
                }
                Type::Basic(basic) => Basic::NAMED
                    .iter()
                    .filter(|(it, _)| it == basic)
                    .map(|(_, name)| *name)
                    .collect(),
                Type::String(bound) => bounded("string", *bound),
                Type::WString(bound) => bounded("wstring", *bound),
                Type::Fixed(digits, scale) => format!("fixed<{digits}, {scale}>"),
                declared => declared.name().map(|name| name.id.clone()).unwrap_or_default(),
            };
            return before + &innermost + &after;
        }
        before + "..." + &after
    }

    /// All types, in the order in which they were added.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (TypeId, &Type)> {
        self.0.iter().enumerate().map(|(index, ty)| (TypeId(index), ty))
    }
}

/// The longest chain of typedefs that is followed.
const MAX_ALIASES: usize = 64;

impl Index<TypeId> for Types {
    type Output = Type;

    fn index(&self, id: TypeId) -> &Type {
        &self.0[id.0]
    }
}

/// A type with no parameters. The number is its `TCKind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "the names are those of IDL")]
pub enum Basic {
    Null = 0,
    Void = 1,
    Short = 2,
    Long = 3,
    UShort = 4,
    ULong = 5,
    Float = 6,
    Double = 7,
    Boolean = 8,
    Char = 9,
    Octet = 10,
    Any = 11,
    TypeCode = 12,
    Principal = 13,
    LongLong = 23,
    ULongLong = 24,
    LongDouble = 25,
    WChar = 26,
}

impl Basic {
    /// Each of them, with its name in IDL.
    pub const NAMED: [(Self, &str); 18] = [
        (Self::Null, "null"),
        (Self::Void, "void"),
        (Self::Short, "short"),
        (Self::Long, "long"),
        (Self::UShort, "unsigned short"),
        (Self::ULong, "unsigned long"),
        (Self::Float, "float"),
        (Self::Double, "double"),
        (Self::Boolean, "boolean"),
        (Self::Char, "char"),
        (Self::Octet, "octet"),
        (Self::Any, "any"),
        (Self::TypeCode, "TypeCode"),
        (Self::Principal, "Principal"),
        (Self::LongLong, "long long"),
        (Self::ULongLong, "unsigned long long"),
        (Self::LongDouble, "long double"),
        (Self::WChar, "wchar"),
    ];

    /// The size on the wire, for the types that always have the same.
    #[inline]
    pub fn size(self) -> Option<usize> {
        match self {
            Self::Boolean | Self::Char | Self::Octet => Some(1),
            Self::Short | Self::UShort => Some(2),
            Self::Long | Self::ULong | Self::Float => Some(4),
            Self::LongLong | Self::ULongLong | Self::Double => Some(8),
            Self::LongDouble => Some(16),
            _ => None,
        }
    }

    /// The values of an integer type.
    pub fn range(self) -> Option<std::ops::RangeInclusive<i128>> {
        let values = 1_i128 << (self.size()?.min(8) * 8);
        match self {
            Self::Short | Self::Long | Self::LongLong => Some(-values / 2..=values / 2 - 1),
            Self::Octet | Self::UShort | Self::ULong | Self::ULongLong => Some(0..=values - 1),
            _ => None,
        }
    }
}

/// How a declared type is known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Name {
    /// The repository id.
    pub id: String,
    /// The identifier, without its scope.
    pub name: String,
}

/// A member of a struct, exception or valuetype.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The identifier.
    pub name: String,
    /// The type.
    pub ty: TypeId,
    /// False for a private member of a valuetype.
    pub public: bool,
}

/// One label of a union.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Case {
    /// The discriminator's value as a number, or `None` for the default.
    pub label: Option<i128>,
    /// The member that the label selects.
    pub member: Member,
}

/// A discriminated union.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Union {
    /// The type of the labels.
    pub discriminator: TypeId,
    /// A case for each label.
    pub cases: Vec<Case>,
}

impl Union {
    /// The member that `label` selects, if any.
    pub fn select(&self, label: i128) -> Option<&Member> {
        let with = |label| self.cases.iter().find(|case| case.label == label);
        with(Some(label)).or_else(|| with(None)).map(|case| &case.member)
    }
}

wire_enum! {
    /// How a valuetype is marshalled and inherited.
    ValueModifier(i16) {
        /// By its members.
        NONE = 0,
        /// By the application's own code, so nobody else can read it.
        CUSTOM = 1,
        /// Never: only derived types have instances.
        ABSTRACT = 2,
        /// By its members, and a receiver may cut it down to its base.
        TRUNCATABLE = 3,
    }
}

/// A valuetype.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    /// How it is marshalled.
    pub modifier: ValueModifier,
    /// The base whose state comes first.
    pub base: Option<TypeId>,
    /// Its own state.
    pub members: Vec<Member>,
}

/// The kinds of type that a TypeCode knows by name alone. The number is the `TCKind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opaque {
    /// An object reference.
    Interface = 14,
    /// A type of the programming language, which is never marshalled.
    Native = 31,
    /// An object reference or a value.
    AbstractInterface = 32,
    /// An object that is never marshalled.
    LocalInterface = 33,
    /// A reference to a component.
    Component = 34,
    /// A reference to a component's home.
    Home = 35,
}

/// An IDL type. A bound of 0 means none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Type {
    /// A type with no parameters.
    Basic(Basic),
    /// A string and its bound.
    String(u32),
    /// A wide string and its bound.
    WString(u32),
    /// A decimal number: its digits and scale.
    Fixed(u16, i16),
    /// A sequence: its element and bound.
    Sequence(TypeId, u32),
    /// An array: its element and length.
    Array(TypeId, u32),
    /// A typedef.
    Alias(Name, TypeId),
    /// A struct.
    Struct(Name, Vec<Member>),
    /// An exception.
    Exception(Name, Vec<Member>),
    /// A union.
    Union(Name, Union),
    /// An enum and its enumerators.
    Enum(Name, Vec<String>),
    /// A valuetype.
    Value(Name, Value),
    /// A boxed value.
    ValueBox(Name, TypeId),
    /// An interface or a native type.
    Opaque(Name, Opaque),
}

impl Type {
    /// The name of a declared type.
    pub fn name(&self) -> Option<&Name> {
        match self {
            Self::Alias(name, _)
            | Self::Struct(name, _)
            | Self::Exception(name, _)
            | Self::Union(name, _)
            | Self::Enum(name, _)
            | Self::Value(name, _)
            | Self::ValueBox(name, _)
            | Self::Opaque(name, _) => Some(name),
            _ => None,
        }
    }

    /// The name of a declared type, for changing.
    pub fn name_mut(&mut self) -> Option<&mut Name> {
        match self {
            Self::Alias(name, _)
            | Self::Struct(name, _)
            | Self::Exception(name, _)
            | Self::Union(name, _)
            | Self::Enum(name, _)
            | Self::Value(name, _)
            | Self::ValueBox(name, _)
            | Self::Opaque(name, _) => Some(name),
            _ => None,
        }
    }
}

/// The `TCKind` numbers of the types that have parameters.
mod kind {
    pub(super) const STRUCT: u32 = 15;
    pub(super) const UNION: u32 = 16;
    pub(super) const ENUM: u32 = 17;
    pub(super) const STRING: u32 = 18;
    pub(super) const SEQUENCE: u32 = 19;
    pub(super) const ARRAY: u32 = 20;
    pub(super) const ALIAS: u32 = 21;
    pub(super) const EXCEPTION: u32 = 22;
    pub(super) const WSTRING: u32 = 27;
    pub(super) const FIXED: u32 = 28;
    pub(super) const VALUE: u32 = 29;
    pub(super) const VALUE_BOX: u32 = 30;
    pub(super) const EVENT: u32 = 36;
    pub(super) const INDIRECTION: u32 = u32::MAX;
}
