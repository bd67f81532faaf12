//! Valuetypes. Their instances are shared, may form cycles, and never change.
//!
//! Instances that were made together live in one graph. Links inside it are weak and links from
//! outside are strong, so a cycle that a peer sends is freed like any other value.

mod wire;

use std::any::{Any, TypeId};
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::{Arc, OnceLock, Weak};

use orbgate_giop::typecode::{self, Name, Type, ValueModifier};

pub use wire::Factory;
pub(crate) use wire::{Read, Written};

use crate::{Cdr, Described, Encoder, Marshalled, TypeCode};

/// A valuetype, be it abstract or not. Generated code implements it.
pub trait Valuetype: 'static {
    /// Its repository id, and then those of all that it inherits from or supports.
    const IDS: &[&str];

    /// Its TypeCode.
    fn type_code() -> TypeCode;
}

/// The state of an instance of a valuetype.
pub trait State: Valuetype + Cdr + fmt::Debug + Send + Sync {
    /// The valuetype whose state comes first, or else `Self`.
    type Base: State;

    /// That part of the state.
    fn base(&self) -> Option<&Self::Base>;
}

/// Says that an instance can stand where a `T` is expected.
pub trait IsA<T>: State {}

/// The base of all valuetypes.
#[derive(Debug)]
pub enum ValueBase {}

/// Null, which is the default, or an instance of `T` or of a type that derives from it. A clone is
/// the same instance. Two are equal if their states are, and share their parts alike.
pub struct Value<T>(Option<(Link, usize)>, PhantomData<fn() -> T>);

/// The state of an instance.
pub struct Held<T>(Arc<Graph>, usize, PhantomData<fn() -> T>);

type Graph = OnceLock<Vec<Box<dyn Instance>>>;

enum Link {
    Outer(Arc<Graph>),
    Inner(Weak<Graph>),
}

trait Instance: fmt::Debug + Send + Sync {
    fn ids(&self) -> &'static [&'static str];
    fn encode_state(&self, out: &mut Encoder<'_>) -> Marshalled;
    /// The state of the type `wanted`: its own, or that of a base.
    fn part(&self, wanted: TypeId) -> Option<&dyn Any>;
}

impl<S: State> Instance for S {
    fn ids(&self) -> &'static [&'static str] {
        S::IDS
    }

    fn encode_state(&self, out: &mut Encoder<'_>) -> Marshalled {
        self.encode(out)
    }

    fn part(&self, wanted: TypeId) -> Option<&dyn Any> {
        if wanted == TypeId::of::<S>() { Some(self) } else { self.base()?.part(wanted) }
    }
}

impl<T> Value<T> {
    /// A new instance.
    pub fn new(state: impl IsA<T>) -> Self {
        Self::at(Link::Outer(Arc::new(vec![Box::new(state) as _].into())), 0)
    }

    /// Instances that refer to each other. `states` gets a function that gives a link to the one at
    /// a position. Move such a link into a state: its clone would keep the cycle alive for ever.
    pub fn linked<S: IsA<T>>(states: impl FnOnce(&dyn Fn(usize) -> Self) -> Vec<S>) -> Vec<Self> {
        let graph = Arc::new(Graph::new());
        let states = states(&|position| Self::at(Link::Inner(Arc::downgrade(&graph)), position));
        let all = graph.get_or_init(|| states.into_iter().map(|it| Box::new(it) as _).collect());
        (0..all.len()).map(|position| Self::at(Link::Outer(graph.clone()), position)).collect()
    }

    /// Whether there is no instance.
    pub fn is_null(&self) -> bool {
        self.0.is_none()
    }

    /// The state of the instance, if that is of the type `S` or derives from it.
    pub fn get_as<S: State>(&self) -> Option<Held<S>> {
        let (graph, position) = self.place()?;
        graph.get()?.get(position)?.part(TypeId::of::<S>())?;
        Some(Held(graph, position, PhantomData))
    }

    /// Whether both are one instance.
    pub fn is_same<U>(&self, other: &Value<U>) -> bool {
        let places = self.place().zip(other.place());
        places.is_some_and(|(one, other)| Arc::ptr_eq(&one.0, &other.0) && one.1 == other.1)
    }

    fn at(link: Link, position: usize) -> Self {
        Self(Some((link, position)), PhantomData)
    }

    fn place(&self) -> Option<(Arc<Graph>, usize)> {
        match self.0.as_ref()? {
            (Link::Outer(graph), position) => Some((graph.clone(), *position)),
            (Link::Inner(graph), position) => Some((graph.upgrade()?, *position)),
        }
    }
}

impl<T: State> Value<T> {
    /// The state of the instance, unless it is null.
    pub fn get(&self) -> Option<Held<T>> {
        self.get_as()
    }
}

impl<T: State> Deref for Held<T> {
    type Target = T;

    fn deref(&self) -> &T {
        let part = self.0.get().and_then(|all| all[self.1].part(TypeId::of::<T>()));
        part.and_then(<dyn Any>::downcast_ref).expect("`get_as` has found it")
    }
}

impl<T> Clone for Value<T> {
    fn clone(&self) -> Self {
        Self(self.place().map(|(graph, position)| (Link::Outer(graph), position)), PhantomData)
    }
}

impl<T> Default for Value<T> {
    fn default() -> Self {
        Self(None, PhantomData)
    }
}

impl<T: Valuetype> PartialEq for Value<T> {
    fn eq(&self, other: &Self) -> bool {
        self.is_same(other) || crate::any::marshal_alike(self, other)
    }
}

/// A link inside a graph shows only its position, since it may close a cycle.
impl<T> fmt::Debug for Value<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((link, position)) = &self.0 else { return f.write_str("null") };
        if let Link::Outer(graph) = link
            && let Some(state) = graph.get().and_then(|all| all.get(*position))
        {
            return state.fmt(f);
        }
        write!(f, "Value #{position}")
    }
}

impl<T: Valuetype> Described for Value<T> {
    fn type_code() -> TypeCode {
        T::type_code()
    }
}

impl<S: State> IsA<ValueBase> for S {}

impl Valuetype for ValueBase {
    const IDS: &[&str] = &["IDL:omg.org/CORBA/ValueBase:1.0"];

    fn type_code() -> TypeCode {
        let name = Name { id: Self::IDS[0].to_owned(), name: "ValueBase".to_owned() };
        let value =
            typecode::Value { modifier: ValueModifier::ABSTRACT, base: None, members: Vec::new() };
        TypeCode::simple(Type::Value(name, value))
    }
}
