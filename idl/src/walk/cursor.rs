//! A walk that generated code leads, since it knows the types.

use std::sync::LazyLock;

use orbgate_giop::{Body, ByteOrder, Dialect, Reader, Writer};

use super::transcode::{Transcoder, Typed};
use super::{Header, Met, Rules, Walked, Walker};
use crate::Specification;

static EMPTY: LazyLock<Specification> = LazyLock::new(Specification::default);

/// A place in a body, and what valuetypes may refer back to from there.
pub struct Cursor<'a>(Walker<'a, Transcoder>);

impl<'a> Cursor<'a> {
    /// At the start of a body.
    #[inline]
    pub fn new(body: &'a Body, dialect: Dialect) -> Self {
        let rules = Rules { specification: &EMPTY, dialect, depth: 0, string_references: false };
        let sink = Transcoder::new((body, dialect), Writer::new(body.order()), dialect);
        Self(Walker::new(body, rules, sink))
    }

    /// For all that is neither a valuetype nor the content of an any.
    #[inline]
    pub fn reader(&mut self) -> &mut Reader<'a> {
        &mut self.0.reader
    }

    /// Reads the start of a valuetype. A new one has `position` in later indirections.
    pub fn begin_value(&mut self, position: usize) -> Walked<Met<'a>> {
        let met = self.0.meet_value()?;
        match met {
            Met::New(header) => self.0.enter_state(header, position),
            _ => self.0.resume_chunks(),
        }
        Ok(met)
    }

    /// Ends a new value, whose state has been read.
    pub fn end_value(&mut self, header: Header<'_>) -> Walked {
        self.0.leave_state(header).map(|()| self.0.resume_chunks())
    }

    /// Copies the next value into a body of its own, in this machine's byte order. No valuetype
    /// can be shared between that and the rest.
    pub fn detach<'t: 'a>(&mut self, typed: Typed<'_, 't>, depth: usize) -> Walked<Body> {
        let (start, walker) = (self.0.reader.position(), &mut self.0);
        (walker.rules.specification, walker.rules.depth) = (typed.specification(), depth);
        walker.sink.writer = Writer::new(ByteOrder::NATIVE);
        walker.begin_output();
        walker.walk(typed.types, typed.root)?;
        walker.end_output(start);
        Ok(std::mem::replace(&mut walker.sink.writer, Writer::new(ByteOrder::NATIVE)).into_body())
    }

    /// Fails if bytes are left.
    #[inline]
    pub fn finish(&self) -> Walked {
        self.0.finish()
    }
}

impl<'s> Typed<'_, 's> {
    pub(super) fn specification(&self) -> &'s Specification {
        self.derived.unwrap_or(&EMPTY)
    }
}
