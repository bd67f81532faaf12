//! Typed object wrappers, after Roy and Chattopadhyay.

use std::any::{Any, TypeId};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use futures_util::future::BoxFuture;

use crate::{Cache, Operation, Outcome};

/// An object wrapper for one operation. It runs before marshalling on a client, and after
/// unmarshalling on a server.
///
/// ```
/// # include!("../sample/bank.rs");
/// use bank::account::Withdraw;
/// use orbgate_stubs::{Completion, Next, Outcome, SystemException, Wrap, Wrappers, Wrapping};
///
/// struct Limit(i64);
///
/// impl Wrap<Withdraw> for Limit {
///     async fn call(&self, request: Withdraw, next: Next<'_, Withdraw>) -> Outcome<Withdraw> {
///         if request.cents > self.0 {
///             return Err(SystemException::new("NO_PERMISSION", 0, Completion::No).into());
///         }
///         next.call(request).await
///     }
/// }
///
/// # fn main() { let wrappers = Wrappers::default();
/// let limit = wrappers.add(Wrapping::new(Limit(500)).on::<Withdraw>());
/// assert!(wrappers.remove(limit));
/// # }
/// ```
pub trait Wrap<O: Operation>: Send + Sync + 'static {
    /// Answers a call, with or without the help of `next`.
    fn call(&self, request: O, next: Next<'_, O>) -> impl Future<Output = Outcome<O>> + Send;
}

/// The rest of a call: the further wrappers, and then the object.
pub struct Next<'a, O: Operation> {
    layers: &'a [Layer],
    key: &'a [u8],
    end: &'a (dyn Fn(O) -> BoxFuture<'a, Outcome<O>> + Sync),
}

/// A wrapper, and the operations that it is to see.
pub struct Wrapping<W> {
    wrapper: Arc<W>,
    hooks: Vec<(TypeId, Arc<dyn Any + Send + Sync>)>,
}

/// A chain of wrappers. A change holds for the calls that begin after it.
#[derive(Default)]
pub struct Wrappers(ArcSwap<Chain>);

/// Names a wrapper that was added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrapperId(u64);

#[derive(Clone, Default)]
pub(crate) struct Chain {
    /// The outermost comes first.
    layers: Vec<Layer>,
    cache: Option<(WrapperId, Arc<dyn Cache>)>,
}

/// One wrapper on one operation.
#[derive(Clone)]
struct Layer {
    id: WrapperId,
    operation: TypeId,
    /// A `Box<dyn Hook<O>>`.
    hook: Arc<dyn Any + Send + Sync>,
}

/// [`Wrap`] as a trait object.
trait Hook<O: Operation>: Send + Sync {
    fn call<'a>(&'a self, request: O, next: Next<'a, O>) -> BoxFuture<'a, Outcome<O>>;
}

impl<O: Operation, W: Wrap<O>> Hook<O> for Arc<W> {
    fn call<'a>(&'a self, request: O, next: Next<'a, O>) -> BoxFuture<'a, Outcome<O>> {
        Box::pin(W::call(self, request, next))
    }
}

impl<'a, O: Operation> Next<'a, O> {
    /// Passes the call on. A wrapper may do that more than once.
    pub fn call(&self, request: O) -> impl Future<Output = Outcome<O>> + Send + 'a {
        let mut layers = self.layers.iter();
        match layers.find_map(|layer| layer.hook.downcast_ref::<Box<dyn Hook<O>>>()) {
            Some(hook) => hook.call(request, Next { layers: layers.as_slice(), ..*self }),
            None => (self.end)(request),
        }
    }

    /// The key of the object that is called.
    pub fn object_key(&self) -> &'a [u8] {
        self.key
    }
}

impl<W> Wrapping<W> {
    /// A wrapper that sees nothing yet.
    pub fn new(wrapper: W) -> Self {
        Self { wrapper: Arc::new(wrapper), hooks: Vec::new() }
    }

    /// Lets it see the calls of one more operation.
    #[must_use]
    pub fn on<O: Operation>(mut self) -> Self
    where
        W: Wrap<O>,
    {
        let hook: Box<dyn Hook<O>> = Box::new(self.wrapper.clone());
        self.hooks.push((TypeId::of::<O>(), Arc::new(hook)));
        self
    }
}

impl Wrappers {
    /// Puts a wrapper around all that are there.
    pub fn add<W>(&self, wrapping: Wrapping<W>) -> WrapperId {
        let id = WrapperId::new();
        let layer = |(operation, hook)| Layer { id, operation, hook };
        let layers: Vec<Layer> = wrapping.hooks.into_iter().map(layer).collect();
        self.change(|chain| drop(chain.layers.splice(..0, layers.clone())));
        id
    }

    /// Takes a wrapper or a cache away. Returns whether it was there.
    pub fn remove(&self, id: WrapperId) -> bool {
        let before = self.change(|chain| {
            chain.layers.retain(|layer| layer.id != id);
            chain.cache.take_if(|(own, _)| *own == id);
        });
        before.layers.iter().any(|layer| layer.id == id)
            || before.cache.as_ref().is_some_and(|(own, _)| *own == id)
    }

    /// Puts a cache inside all wrappers, in place of any other.
    #[doc(hidden)]
    pub fn set_cache(&self, cache: Arc<dyn Cache>) -> WrapperId {
        let id = WrapperId::new();
        self.change(|chain| chain.cache = Some((id, cache.clone())));
        id
    }

    #[inline]
    pub(crate) fn chain(&self) -> Guard<Arc<Chain>> {
        self.0.load()
    }

    /// Returns the chain as it was.
    fn change(&self, change: impl Fn(&mut Chain)) -> Arc<Chain> {
        self.0.rcu(|before| {
            let mut chain = Chain::clone(before);
            change(&mut chain);
            chain
        })
    }
}

impl WrapperId {
    fn new() -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self(COUNT.fetch_add(1, Relaxed))
    }
}

impl Chain {
    #[inline]
    pub(crate) fn wraps<O: Operation>(&self) -> bool {
        self.layers.iter().any(|layer| layer.operation == TypeId::of::<O>())
    }

    #[inline]
    pub(crate) fn cache(&self) -> Option<&dyn Cache> {
        self.cache.as_ref().map(|(_, cache)| &**cache)
    }

    /// Sends a call through the wrappers of its operation, and on to `end`.
    pub(crate) async fn run<'e, O: Operation>(
        &self,
        key: &[u8],
        request: O,
        end: &(dyn Fn(O) -> BoxFuture<'e, Outcome<O>> + Sync),
    ) -> Outcome<O> {
        let end = |request| -> BoxFuture<'_, Outcome<O>> { end(request) };
        Next { layers: &self.layers, key, end: &end }.call(request).await
    }
}
