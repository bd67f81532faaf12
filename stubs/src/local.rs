//! Where a cache joins the calls of stubs, and the object factory that turns its replies into values.

use std::any::{Any, TypeId};
use std::sync::{Arc, OnceLock, Weak};

use futures_util::future::BoxFuture;
use orbgate_giop::{Body, Dialect, Ior, Reply, Request};
use orbgate_idl::Key;

use crate::object::{Family, Target};
use crate::wrapper::Chain;
use crate::{Encoder, Operation};

/// The innermost wrapper of a stub. It makes the calls that it cannot answer itself.
pub trait Cache: Send + Sync {
    /// Whether the object is one of its own.
    fn covers(&self, asked: &Asked<'_>) -> bool;

    /// The value of a reply that it holds. `key` appends the arguments to a key, if it can. `fits`
    /// tells whether a value will do for this caller, and `make` makes one that does.
    fn recall(
        &self,
        asked: &Asked<'_>,
        key: &dyn Fn(&mut Key) -> bool,
        fits: &dyn Fn(&Local) -> bool,
        make: &dyn Fn(&Body) -> Option<Local>,
    ) -> Option<Arc<Local>>;

    /// Makes a call on an object that it covers.
    fn carry(&self, asked: &Asked<'_>, request: Request) -> BoxFuture<'static, Reply>;
}

/// A call, but for its arguments.
pub struct Asked<'a> {
    /// The object.
    pub reference: &'a Ior,
    /// Room for what the cache makes of that.
    pub note: &'a OnceLock<Box<dyn Any + Send + Sync>>,
    /// The operation's name on the wire.
    pub operation: &'a str,
    /// How the caller marshals text.
    pub dialect: Dialect,
    /// Whether the caller makes its own calls over TLS.
    pub needs_tls: bool,
}

/// The results of a call, unmarshalled.
pub struct Local {
    operation: TypeId,
    output: Box<dyn Any + Send + Sync>,
    /// That of the stubs in it, if it has any. They would give another family's caller their wrappers.
    family: Option<Weak<Family>>,
}

impl Target {
    #[inline]
    pub(crate) fn asked<'a>(&'a self, operation: &'a str) -> Asked<'a> {
        let (dialect, needs_tls) = (self.dialect(), self.family.client.has_tls());
        Asked { reference: &self.reference, note: &self.note, operation, dialect, needs_tls }
    }

    /// A hit with no marshalling. An interceptor may add what makes a call its caller's own, and
    /// needs a marshalled request for that.
    #[inline]
    pub(crate) fn recall<O: Operation>(&self, chain: &Chain, request: &O) -> Option<O::Output> {
        let cache = chain.cache().filter(|_| !self.family.client.is_intercepted())?;
        let (asked, operation) = (self.asked(O::NAME), TypeId::of::<O>());
        let key = |key: &mut Key| Encoder::key(request, asked.dialect, key).is_ok();
        let fits = |local: &Local| {
            local.operation == operation
                && local.family.as_ref().is_none_or(|it| it.as_ptr() == Arc::as_ptr(&self.family))
        };
        let make = |body: &Body| {
            let (output, has_stubs) = self.decode::<O, O::Output>(body, |from| from.get()).ok()?;
            let family = has_stubs.then(|| Arc::downgrade(&self.family));
            Some(Local { operation, output: Box::new(output), family })
        };
        cache.recall(&asked, &key, &fits, &make)?.output.downcast_ref().cloned()
    }
}
