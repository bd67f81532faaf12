//! The type `any`.

use std::fmt;
use std::sync::Arc;

use orbgate_giop::typecode::{Basic, Type, TypeId, Types};
use orbgate_giop::{Body, CodeSets, DecodeError, Dialect, Version, Writer};
use orbgate_idl::runtime::Typed;

use crate::cdr::DEPTH;
use crate::object::Family;
use crate::{Cdr, Decoder, Described, Encoder, Marshalled, TypeCode};

/// It can say all that any other dialect can, but for a `char` beyond ASCII.
const UNICODE: Dialect = Dialect { version: Version::V1_2, code_sets: Some(CodeSets::UNICODE) };

const OTHER_TYPE: DecodeError = DecodeError::Violation("the any holds another type");

/// A value of any type, which can be passed on without knowing that type. The default is empty.
///
/// ```
/// use orbgate_stubs::Any;
///
/// let any = Any::new(&vec![1.5, 2.5])?;
/// assert_eq!(any.get::<Vec<f64>>()?, [1.5, 2.5]);
/// assert!(any.get::<Vec<i64>>().is_err());
/// # Ok::<(), orbgate_stubs::giop::DecodeError>(())
/// ```
#[derive(Clone)]
pub struct Any {
    type_code: TypeCode,
    body: Body,
    dialect: Dialect,
    /// For the references in it.
    family: Option<Arc<Family>>,
}

impl Any {
    /// An any with a copy of `value`. It fails for one that could not be marshalled.
    pub fn new<T: Described>(value: &T) -> Marshalled<Self> {
        let (body, family) = Encoder::body(UNICODE, |out| out.put(value))?;
        Ok(Self { type_code: T::type_code(), body, dialect: UNICODE, family })
    }

    /// The value, if its type [is equivalent](TypeCode::is_equivalent) to `T`.
    pub fn get<T: Described>(&self) -> Marshalled<T> {
        let wanted = T::type_code();
        self.type_code.is_equivalent(&wanted).then_some(()).ok_or(OTHER_TYPE)?;
        let known = (self.family.as_ref(), wanted.idl.or(self.type_code.idl));
        Ok(Decoder::body((&self.body, self.dialect), known, Decoder::get)?.0)
    }

    /// Appends the value alone, if it has this type.
    #[doc(hidden)]
    pub fn write_as(&self, ty: (TypeId, &Types), out: &mut Writer, to: Dialect) -> Marshalled {
        self.type_code.is_like(ty).then_some(()).ok_or(OTHER_TYPE)?;
        typed(&self.type_code).transcode((&self.body, self.dialect), (out, to), DEPTH)
    }

    /// The type of the value.
    pub fn type_code(&self) -> &TypeCode {
        &self.type_code
    }
}

/// Reading the IDL takes time, so that waits until a type has valuetypes.
fn typed(type_code: &TypeCode) -> Typed<'_, 'static> {
    let (root, types) = type_code.ty();
    let is_open =
        |ty: &Type| matches!(ty, Type::Value(..) | Type::Opaque(..) | Type::Basic(Basic::Any));
    let idl = type_code.idl.filter(|_| types.iter().any(|(_, ty)| is_open(ty)));
    Typed { types, root, derived: idl.map(|idl| &**idl.specification()) }
}

impl Cdr for Any {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        out.put(&self.type_code)?;
        out.family = out.family.take().or_else(|| self.family.clone());
        let (to, depth) = (out.dialect, out.depth());
        typed(&self.type_code).transcode((&self.body, self.dialect), (out.writer()?, to), depth)
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        let type_code: TypeCode = from.get()?;
        let depth = from.depth();
        let body = from.cursor.detach(typed(&type_code), depth)?;
        from.spend(body.bytes().len())?;
        Ok(Self { type_code, body, dialect: from.dialect, family: from.family() })
    }
}

impl Default for Any {
    fn default() -> Self {
        let type_code = TypeCode::simple(Type::Basic(Basic::Null));
        Self { type_code, body: Body::empty(), dialect: UNICODE, family: None }
    }
}

impl PartialEq for Any {
    fn eq(&self, other: &Self) -> bool {
        (self.type_code == other.type_code
            && (&self.body, self.dialect) == (&other.body, other.dialect))
            || marshal_alike(self, other)
    }
}

/// How values compare whose structure may be unknown, or have cycles.
pub(crate) fn marshal_alike<T: Cdr>(one: &T, other: &T) -> bool {
    let body = |value: &T| Encoder::body(UNICODE, |out| out.put(value)).map(|(body, _)| body);
    body(one).is_ok_and(|own| body(other) == Ok(own))
}

impl fmt::Debug for Any {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Any").field(&self.type_code).finish_non_exhaustive()
    }
}
