//! Cutting a body into values that each stand alone, and joining such values again.

use orbgate_giop::typecode::TypeId;
use orbgate_giop::{Body, DecodeError, Dialect, Ior, Writer};

use crate::walk::{KeySink, Rewriter, Walker};
use crate::{Key, Plan};

/// Reads a body value by value. CDR aligns each by its place, so it marshals them anew.
pub struct Cutter<'a>(Walker<'a, Rewriter<Unchanged>>);

type Unchanged = fn(&Ior) -> Option<Ior>;

impl Cutter<'_> {
    /// The next values, as a body of their own. It fails if they share a valuetype with earlier ones.
    pub fn cut(&mut self, types: &[TypeId]) -> Result<Body, DecodeError> {
        let walker = &mut self.0;
        walker.begin_output();
        types.iter().try_for_each(|ty| walker.declared(*ty))?;
        let next = Writer::new(walker.reader.order());
        Ok(std::mem::replace(&mut walker.sink.writer, next).into_body())
    }

    /// The length of the sequence that comes next. Its elements follow.
    pub fn length(&mut self) -> Result<usize, DecodeError> {
        self.0.reader.length()
    }

    /// Checks that nothing is left.
    pub fn finish(self) -> Result<(), DecodeError> {
        self.0.finish()
    }
}

/// For values of any type of the plan's specification.
impl Plan {
    /// A cutter at the start of `body`.
    pub fn cutter<'a>(&'a self, body: &'a Body, dialect: Dialect) -> Cutter<'a> {
        self.copier(body, dialect, Writer::new(body.order()))
    }

    /// Appends `values`, which a [`Cutter`] has cut, to a stream in the same byte order.
    pub fn paste(
        &self,
        types: &[TypeId],
        values: &Body,
        dialect: Dialect,
        out: Writer,
    ) -> Result<Writer, DecodeError> {
        if values.order() != out.order() {
            return Err(DecodeError::Violation("the parts of a body differ in byte order"));
        }
        let Cutter(mut walker) = self.copier(values, dialect, out);
        types.iter().try_for_each(|ty| walker.declared(*ty))?;
        walker.finish()?;
        Ok(walker.sink.writer)
    }

    /// Appends one value to `key`. Returns whether another [`Dialect`] would write it otherwise.
    pub fn key_of(
        &self,
        ty: TypeId,
        value: &Body,
        dialect: Dialect,
        key: &mut Key,
    ) -> Result<bool, DecodeError> {
        let rules = self.rules(dialect);
        let mut walker = Walker::new(value, rules, KeySink::new(key, value.order(), rules));
        walker.declared(ty)?;
        Ok(walker.seen.foreign_text)
    }

    fn copier<'a>(&'a self, body: &'a Body, dialect: Dialect, out: Writer) -> Cutter<'a> {
        Cutter(Walker::new(body, self.rules(dialect), Rewriter::new(out, |_| None)))
    }
}
