//! IDL as it was written, before any name is looked up.

use std::fmt;
use std::rc::Rc;

use orbgate_giop::typecode::{Basic, Opaque, ValueModifier};

use crate::Direction;
use crate::source::Span;

#[derive(Clone, Debug)]
pub(crate) struct Identifier {
    /// Without the underscore that escapes it.
    pub(crate) text: Rc<str>,
    pub(crate) span: Span,
    /// The index of its token, which tells the pragmas that come before it.
    pub(crate) at: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct ScopedName {
    pub(crate) absolute: bool,
    pub(crate) first: Identifier,
    pub(crate) rest: Vec<Identifier>,
}

impl ScopedName {
    pub(crate) fn last(&self) -> &Identifier {
        self.rest.last().unwrap_or(&self.first)
    }
}

impl fmt::Display for ScopedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.absolute { "::" } else { "" }, self.first.text)?;
        self.rest.iter().try_for_each(|part| write!(f, "::{}", part.text))
    }
}

/// Items in braces.
#[derive(Debug)]
pub(crate) struct Block<T> {
    pub(crate) items: Vec<T>,
    /// The index of the closing brace.
    pub(crate) end: usize,
}

#[derive(Debug)]
pub(crate) enum Definition {
    Module(Identifier, Block<Self>),
    Forward(Identifier, Forward),
    Interface(Identifier, Opaque, Vec<ScopedName>, Block<Self>),
    Value(ValueHeader, Block<Self>),
    ValueBox(Identifier, TypeSpec),
    Const(TypeSpec, Identifier, Expression),
    Typedef(Declaration),
    /// A struct, union or enum on its own.
    Type(TypeSpec),
    Native(Identifier),
    Exception(Identifier, Block<Declaration>),
    /// Members of a valuetype, and whether they are public.
    State(bool, Declaration),
    Operation(OperationSpec),
    Attribute(Attribute),
    TypeId(ScopedName, String),
    TypePrefix(ScopedName, String),
    /// What does not bear on the wire: a factory, an import, a stray semicolon.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forward {
    Interface(Opaque),
    Value,
    Struct,
    Union,
}

#[derive(Debug)]
pub(crate) struct ValueHeader {
    pub(crate) name: Identifier,
    pub(crate) modifier: ValueModifier,
    pub(crate) bases: Vec<ScopedName>,
    pub(crate) supports: Vec<ScopedName>,
}

#[derive(Debug)]
pub(crate) struct OperationSpec {
    pub(crate) name: Identifier,
    pub(crate) oneway: bool,
    pub(crate) result: TypeSpec,
    pub(crate) parameters: Vec<(Direction, TypeSpec, Identifier)>,
    pub(crate) raises: Vec<ScopedName>,
    pub(crate) has_context: bool,
}

#[derive(Debug)]
pub(crate) struct Attribute {
    pub(crate) readonly: bool,
    pub(crate) ty: TypeSpec,
    pub(crate) names: Vec<Identifier>,
    pub(crate) get_raises: Vec<ScopedName>,
    pub(crate) set_raises: Vec<ScopedName>,
}

/// A type, and the names that are given it.
#[derive(Debug)]
pub(crate) struct Declaration {
    pub(crate) ty: TypeSpec,
    /// Each with its array dimensions.
    pub(crate) declarators: Vec<(Identifier, Vec<Expression>)>,
}

#[derive(Debug)]
pub(crate) enum TypeSpec {
    Basic(Basic),
    Object,
    ValueBase,
    String(Option<Expression>),
    WString(Option<Expression>),
    /// Digits and scale, which only the type of a constant lacks.
    Fixed(Option<(Expression, Expression)>),
    Sequence(Box<Self>, Option<Expression>),
    Named(ScopedName),
    Struct(Identifier, Block<Declaration>),
    Union(Identifier, Box<Self>, Block<Branch>),
    Enum(Identifier, Vec<Identifier>),
}

#[derive(Debug)]
pub(crate) struct Branch {
    /// `None` is the default.
    pub(crate) labels: Vec<Option<Expression>>,
    pub(crate) member: Declaration,
}

/// An expression in postfix order, so that evaluating a long one takes no recursion.
#[derive(Debug, Default)]
pub(crate) struct Expression(pub(crate) Vec<(Step, Span)>);

impl Expression {
    pub(crate) fn span(&self) -> Span {
        self.0.last().map(|(_, span)| *span).unwrap_or_default()
    }
}

#[derive(Debug)]
pub(crate) enum Step {
    Literal(Literal),
    Name(ScopedName),
    Unary(&'static str),
    Binary(&'static str),
    /// `a ? b : c`, in `#if` only.
    Choice,
}

#[derive(Clone, Debug)]
pub(crate) enum Literal {
    Integer(i128),
    /// A floating-point or fixed-point number.
    Real(f64),
    Boolean(bool),
    Char(char),
    String(std::sync::Arc<str>),
}

#[derive(Debug)]
pub(crate) enum Pragma {
    Prefix(String),
    Id(ScopedName, String),
    Version(ScopedName, String),
}
