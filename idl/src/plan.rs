//! What can be done with the bodies of one operation.

use std::collections::HashSet;
use std::sync::Arc;

use orbgate_giop::typecode::{Basic, Type, TypeId, Types, read_label};
use orbgate_giop::{Body, ByteOrder, DecodeError, Dialect, Ior, Writer};

use crate::walk::{JsonSink, KeySink, Rewriter, Rules, Sink, Transcoder, Walker};
use crate::{Direction, Key, Operation, Specification};

/// An operation's types, prepared for walking its requests and replies.
#[derive(Clone, Debug)]
pub struct Plan {
    specification: Arc<Specification>,
    operation: Arc<Operation>,
    /// What a request holds: each parameter's position in the operation, and its type.
    inputs: Vec<(usize, TypeId)>,
    /// What a reply holds after the result.
    outputs: Vec<(usize, TypeId)>,
    /// For each [`Part`], whether its types leave room for a reference.
    may_hold_references: [bool; 3],
    depth: usize,
    string_references: bool,
}

/// One of the bodies of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The request.
    Arguments,
    /// A normal reply.
    Results,
    /// A reply with a user exception.
    Exception,
}

/// What a body turned out to hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Findings {
    /// Whether it has a reference that is not nil.
    pub references: bool,
    /// Whether an `out` or `inout` parameter of a reply has one.
    pub out_references: bool,
    /// Whether its bytes could mean something else in another [`Dialect`], or could have been
    /// written otherwise for one.
    pub bound_to_dialect: bool,
}

/// The value of a simple argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scalar<'a> {
    /// An integer, a boolean, or the position of an enumerator.
    Number(i128),
    /// A string, in the code set of the call.
    Text(&'a [u8]),
}

impl Plan {
    /// A plan for values that nest at most `depth` deep. With `string_references`, a string that
    /// holds `IOR:` and a reference counts as one.
    pub fn new(
        specification: Arc<Specification>,
        operation: Arc<Operation>,
        depth: usize,
        string_references: bool,
    ) -> Self {
        let except = |direction| {
            let parameters = operation.parameters.iter().enumerate();
            parameters.filter(move |(_, p)| p.direction != direction).map(|(at, p)| (at, p.ty))
        };
        let inputs: Vec<_> = except(Direction::Out).collect();
        let outputs: Vec<_> = except(Direction::In).collect();
        let may_hold_references = [
            inputs.iter().map(|(_, ty)| *ty).collect(),
            outputs.iter().map(|(_, ty)| *ty).chain([operation.result]).collect(),
            operation.raises.clone(),
        ]
        .map(|roots| reaches_reference(specification.types(), roots, string_references));
        Self {
            specification,
            operation,
            inputs,
            outputs,
            may_hold_references,
            depth,
            string_references,
        }
    }

    /// The operation.
    pub fn operation(&self) -> &Operation {
        &self.operation
    }

    /// Whether the types of a part leave room for a reference.
    #[inline]
    pub fn may_hold_references(&self, part: Part) -> bool {
        self.may_hold_references[part as usize]
    }

    /// Whether the type of the parameter at this position leaves room for a reference.
    pub fn parameter_may_hold_references(&self, parameter: usize) -> bool {
        let ty = self.operation.parameters.get(parameter).map(|parameter| parameter.ty);
        reaches_reference(self.specification.types(), Vec::from_iter(ty), self.string_references)
    }

    /// Appends the arguments to `key`, except the parameters at the positions in `ignore`.
    pub fn key(
        &self,
        body: &Body,
        dialect: Dialect,
        ignore: &[usize],
        key: &mut Key,
    ) -> Result<Findings, DecodeError> {
        let rules = self.rules(dialect);
        let mut walker = Walker::new(body, rules, KeySink::new(key, body.order(), rules));
        for (parameter, ty) in &self.inputs {
            let before = (walker.sink.key.len(), walker.seen, walker.reader.position());
            walker.declared(*ty)?;
            if ignore.contains(parameter) {
                walker.sink.key.truncate(before.0);
                walker.seen.foreign_text = before.1.foreign_text;
                // A later argument that shares one of these would lose its content from the key.
                walker.forget_values_since(before.2);
            }
        }
        self.finish_arguments(&mut walker)
    }

    /// Shows `each` the values of a body in the form of a key, so that equal ones have equal bytes.
    /// With each comes the position of its parameter; a result, an exception and a context have none.
    pub fn values(
        &self,
        part: Part,
        body: &Body,
        dialect: Dialect,
        mut each: impl FnMut(Option<usize>, &[u8]),
    ) -> Result<Findings, DecodeError> {
        let (rules, mut key, mut start) = (self.rules(dialect), Key::default(), 0);
        let mut walker = Walker::new(body, rules, KeySink::new(&mut key, body.order(), rules));
        let findings = self.walk_each(part, &mut walker, |sink, parameter| {
            each(parameter, &sink.key[std::mem::replace(&mut start, sink.key.len())..]);
        })?;
        if start < key.len() {
            each(None, &key[start..]);
        }
        Ok(findings)
    }

    /// The values of a body by the names of their parameters. A result is `_result`, even a `void`,
    /// and an exception has its members at the top. Fails if that would take over `room` bytes.
    pub fn to_json(
        &self,
        part: Part,
        body: &Body,
        dialect: Dialect,
        room: usize,
    ) -> Result<serde_json::Map<String, serde_json::Value>, DecodeError> {
        let sink = JsonSink::new(body.order(), dialect, room);
        let (mut walker, mut all) = (Walker::new(body, self.rules(dialect), sink), Vec::new());
        self.walk_each(part, &mut walker, |sink, parameter| match (part, sink.take()) {
            (Part::Exception, serde_json::Value::Object(members)) => all.extend(members),
            (_, value) => {
                let name = parameter.map_or("_result", |at| &self.operation.parameters[at].name);
                all.push((name.to_owned(), value));
            }
        })?;
        Ok(all.into_iter().collect())
    }

    /// Checks a body against its types, and tells what it holds.
    pub fn inspect(
        &self,
        part: Part,
        body: &Body,
        dialect: Dialect,
    ) -> Result<Findings, DecodeError> {
        self.walk(part, &mut Walker::new(body, self.rules(dialect), ()))
    }

    /// The body with each reference that `replace` answers replaced, in one piece. A reply's is
    /// aligned to 8.
    pub fn rewrite(
        &self,
        part: Part,
        body: &Body,
        dialect: Dialect,
        replace: impl FnMut(&Ior) -> Option<Ior>,
    ) -> Result<Body, DecodeError> {
        let rewriter = Rewriter::new(Writer::in_place_of(body), replace);
        let mut walker = Walker::new(body, self.rules(dialect), rewriter);
        self.walk(part, &mut walker)?;
        let Rewriter { writer, changed, .. } = walker.sink;
        Ok(if changed || !body.is_aligned() { writer.into_body() } else { body.clone() })
    }

    /// The same values in another byte order and dialect.
    pub fn transcode(
        &self,
        part: Part,
        (body, dialect): (&Body, Dialect),
        (order, to): (ByteOrder, Dialect),
    ) -> Result<Body, DecodeError> {
        let sink = Transcoder::new((body, dialect), Writer::new(order), to);
        let mut walker = Walker::new(body, self.rules(dialect), sink);
        self.walk(part, &mut walker)?;
        Ok(walker.sink.writer.into_body())
    }

    /// The argument for the parameter at this position: a string, integer, boolean or enum.
    pub fn scalar<'a>(
        &'a self,
        body: &'a Body,
        dialect: Dialect,
        parameter: usize,
    ) -> Result<Scalar<'a>, DecodeError> {
        let mut walker = Walker::new(body, self.rules(dialect), ());
        match self.specification.types().resolve(self.skip_to(parameter, &mut walker)?) {
            Type::String(_) => walker.reader.string().map(Scalar::Text),
            other => read_label(&mut walker.reader, other, dialect.version).map(Scalar::Number),
        }
    }

    /// The references, other than nil, anywhere in the argument for the parameter at this position.
    pub fn references(
        &self,
        body: &Body,
        dialect: Dialect,
        parameter: usize,
    ) -> Result<Vec<Ior>, DecodeError> {
        let mut walker = Walker::new(body, self.rules(dialect), Vec::new());
        let ty = self.skip_to(parameter, &mut walker)?;
        // The argument may share a value with an earlier one, whose references then count too.
        if !walker.has_met_values() {
            walker.sink.clear();
        }
        walker.declared(ty)?;
        Ok(walker.sink)
    }

    /// The references, other than nil, anywhere in a normal reply.
    pub fn returned_references(
        &self,
        body: &Body,
        dialect: Dialect,
    ) -> Result<Vec<Ior>, DecodeError> {
        let mut walker = Walker::new(body, self.rules(dialect), Vec::new());
        self.walk(Part::Results, &mut walker)?;
        Ok(walker.sink)
    }

    pub(crate) fn rules(&self, dialect: Dialect) -> Rules<'_> {
        let Self { depth, string_references, .. } = *self;
        Rules { specification: &self.specification, dialect, depth, string_references }
    }

    /// Walks the arguments before a parameter, and returns its type.
    fn skip_to(
        &self,
        wanted: usize,
        walker: &mut Walker<'_, impl Sink>,
    ) -> Result<TypeId, DecodeError> {
        for (parameter, ty) in &self.inputs {
            if *parameter == wanted {
                return Ok(*ty);
            }
            walker.declared(*ty)?;
        }
        Err(DecodeError::Violation("the request has no such parameter"))
    }

    fn walk(
        &self,
        part: Part,
        walker: &mut Walker<'_, impl Sink>,
    ) -> Result<Findings, DecodeError> {
        self.walk_each(part, walker, |_, _| {})
    }

    /// Calls `done` after each value, with the position of its parameter if it has one.
    fn walk_each<S: Sink>(
        &self,
        part: Part,
        walker: &mut Walker<'_, S>,
        mut done: impl FnMut(&mut S, Option<usize>),
    ) -> Result<Findings, DecodeError> {
        let mut value = |walker: &mut Walker<'_, S>, parameter, ty| {
            walker.declared(ty).map(|()| done(&mut walker.sink, parameter))
        };
        let mut out_references = false;
        match part {
            Part::Arguments => {
                self.inputs.iter().try_for_each(|(at, ty)| value(walker, Some(*at), *ty))?;
                return self.finish_arguments(walker);
            }
            Part::Results => {
                value(walker, None, self.operation.result)?;
                let in_result = walker.seen.references;
                self.outputs.iter().try_for_each(|(at, ty)| value(walker, Some(*at), *ty))?;
                out_references = walker.seen.references > in_result;
            }
            Part::Exception => walker.user_exception().map(|()| done(&mut walker.sink, None))?,
        }
        walker.finish()?;
        let bound_to_dialect = walker.seen.foreign_text || walker.seen.substitutes;
        Ok(Findings { references: walker.seen.references > 0, out_references, bound_to_dialect })
    }

    fn finish_arguments(
        &self,
        walker: &mut Walker<'_, impl Sink>,
    ) -> Result<Findings, DecodeError> {
        if self.operation.has_context {
            walker.context()?;
        }
        walker.finish()?;
        let (references, bound_to_dialect) = (walker.seen.references > 0, walker.seen.foreign_text);
        Ok(Findings { references, out_references: false, bound_to_dialect })
    }
}

/// Collects references.
impl Sink for Vec<Ior> {
    fn reference(&mut self, reference: Ior) {
        self.extend(Some(reference).filter(|reference| !reference.is_nil()));
    }

    fn string_reference(&mut self, _: &[u8], _: u32, reference: Ior) {
        self.reference(reference);
    }
}

fn reaches_reference(types: &Types, mut pending: Vec<TypeId>, strings: bool) -> bool {
    let mut visited = HashSet::new();
    while let Some(id) = pending.pop() {
        if !visited.insert(id) {
            continue;
        }
        match &types[id] {
            // An any may hold anything, and so may a type derived from a valuetype.
            Type::Opaque(..) | Type::Basic(Basic::Any) | Type::Value(..) => return true,
            Type::String(_) if strings => return true,
            Type::Sequence(inner, _) | Type::Array(inner, _) => pending.push(*inner),
            Type::Alias(_, inner) | Type::ValueBox(_, inner) => pending.push(*inner),
            Type::Struct(_, members) | Type::Exception(_, members) => {
                pending.extend(members.iter().map(|member| member.ty));
            }
            Type::Union(_, union) => pending.extend(union.cases.iter().map(|case| case.member.ty)),
            _ => {}
        }
    }
    false
}
