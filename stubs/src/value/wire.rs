//! Valuetypes in CDR (§9.3.4). They are read with or without chunks, and written without.

use std::collections::BTreeMap;
use std::sync::Arc;

use orbgate_giop::{DecodeError, text};
use orbgate_idl::runtime::{Header, Met, begin_value, share_value};

use super::{Graph, Instance, Link, State, Value, ValueBase, Valuetype};
use crate::{Cdr, Decoder, Encoder, Marshalled};

type Ids = &'static [&'static str];

/// How to read the instances of one valuetype.
#[derive(Debug)]
pub struct Factory {
    pub(crate) ids: Ids,
    decode: fn(&mut Decoder<'_>) -> Marshalled<Box<dyn Instance>>,
}

/// Where each instance was written, by its graph and its position there.
#[derive(Default)]
pub(crate) struct Written(BTreeMap<(*const Graph, usize), usize>);

/// The instances of one body, which become one graph.
#[derive(Default)]
pub(crate) struct Read {
    graph: Option<Arc<Graph>>,
    /// The ids of each, and its state once that is whole.
    all: Vec<(Ids, Option<Box<dyn Instance>>)>,
    /// How many are being read.
    open: usize,
}

impl Factory {
    /// That of `S`.
    pub const fn of<S: State>() -> Self {
        Self { ids: S::IDS, decode: decode_state::<S> }
    }
}

fn decode_state<S: State>(from: &mut Decoder<'_>) -> Marshalled<Box<dyn Instance>> {
    from.spend(size_of::<S>())?;
    Ok(Box::new(from.get::<S>()?))
}

impl Read {
    /// Call it when the body has been read.
    #[inline]
    pub(crate) fn seal(self) {
        if let Some(graph) = self.graph {
            graph.get_or_init(|| self.all.into_iter().filter_map(|(_, state)| state).collect());
        }
    }
}

impl<T: Valuetype> Cdr for Value<T> {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        if self.is_null() {
            return out.writer().map(|out| out.u32(0));
        }
        let dangling = DecodeError::Violation("a link between values leads nowhere");
        let (graph, position) = self.place().ok_or(dangling)?;
        let instance = graph.get().and_then(|all| all.get(position)).ok_or(dangling)?;
        let identity = (Arc::as_ptr(&graph), position);
        if let Some(&written) = out.values.0.get(&identity) {
            return out.writer().map(|out| share_value(out, written));
        }
        let written = begin_value(out.writer()?, instance.ids()[0]);
        out.values.0.insert(identity, written);
        out.nested(|out| instance.encode_state(out))
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        let next = from.values.all.len();
        let position = match from.cursor.begin_value(next)? {
            Met::Null => return Ok(Self::default()),
            Met::Shared(position) => position,
            Met::New(header) => {
                from.nested(|from| instance(header, T::IDS[0], from)).map(|()| next)?
            }
        };
        let Read { graph, all, open } = &mut from.values;
        let is_a = |ids: &[&str]| T::IDS == ValueBase::IDS || ids.contains(&T::IDS[0]);
        if !all.get(position).is_some_and(|(ids, _)| is_a(ids)) {
            return Err(DecodeError::Violation("a value is not of the type that is expected"));
        }
        let graph = graph.get_or_insert_default();
        let link =
            if *open > 0 { Link::Inner(Arc::downgrade(graph)) } else { Link::Outer(graph.clone()) };
        Ok(Self::at(link, position))
    }
}

fn instance(header: Header<'_>, formal: &str, from: &mut Decoder<'_>) -> Marshalled {
    let id = header.id.map(text::from_latin1);
    let factory = from.idl.and_then(|idl| idl.factory(id.as_deref().unwrap_or(formal)));
    let factory = factory.ok_or(DecodeError::Violation("the IDL lacks this valuetype"))?;
    let position = from.values.all.len();
    from.values.all.push((factory.ids, None));
    from.values.open += 1;
    let state = (factory.decode)(from)?;
    from.values.all[position].1 = Some(state);
    from.values.open -= 1;
    from.cursor.end_value(header)
}
