//! The server side: from a request to a method of a servant, and back.

use std::marker::PhantomData;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use orbgate_giop::{Address, Completion, SystemException};
use orbgate_orb::{Adapter, Answer, Call, Servant};

use crate::cdr::exception;
use crate::object::Family;
use crate::{Decoder, Interface, Operation, Orb, Outcome, Wrappers, operation};

const PANICKED: SystemException = SystemException::new("UNKNOWN", 21, Completion::Maybe);

/// The objects of a server, which is what an [`orb::Server`](orbgate_orb::Server) serves. Clones
/// share them.
#[derive(Clone)]
pub struct Objects {
    adapter: Adapter,
    common: Arc<Common>,
}

struct Common {
    /// That of all references that it makes or is given.
    family: Arc<Family>,
    wrappers: Wrappers,
}

/// Says that an `S` can be the servant of an object of this interface. Generated code implements it.
pub trait Serve<S>: Interface {
    /// Calls the method that a request names.
    fn dispatch<'a>(servant: &'a S, call: Incoming<'a>) -> Answer<'a>;
}

/// A request on its way to a servant.
pub struct Incoming<'a> {
    call: Call,
    common: &'a Common,
}

struct Skeleton<I, S> {
    servant: S,
    common: Arc<Common>,
    interface: PhantomData<I>,
}

impl Objects {
    /// Objects whose references send clients to `address`. The server's own calls go by `orb`.
    pub fn new(address: Address, orb: &Orb) -> Self {
        let common = Common { family: orb.family(), wrappers: Wrappers::default() };
        Self { adapter: Adapter::new(address), common: Arc::new(common) }
    }

    /// Makes `servant` the object `key`, in place of any other, and returns its reference.
    pub fn activate<I: Serve<S>, S: Send + Sync + 'static>(
        &self,
        key: impl AsRef<[u8]>,
        servant: S,
    ) -> I {
        let skeleton =
            Skeleton { servant, common: self.common.clone(), interface: PhantomData::<I> };
        self.adapter.activate(Bytes::copy_from_slice(key.as_ref()), I::IDS, skeleton);
        self.reference(key)
    }

    /// Ends an object. Calls that it has begun go on. Returns whether it was active.
    pub fn deactivate(&self, key: impl AsRef<[u8]>) -> bool {
        self.adapter.deactivate(key.as_ref())
    }

    /// The reference for a key, whether or not it is active.
    pub fn reference<I: Interface>(&self, key: impl AsRef<[u8]>) -> I {
        let reference = self.adapter.reference(Bytes::copy_from_slice(key.as_ref()), I::IDS[0]);
        I::unchecked(self.common.family.clone().object(reference))
    }

    /// The wrappers around all of its servants.
    pub fn wrappers(&self) -> &Wrappers {
        &self.common.wrappers
    }
}

impl Servant for Objects {
    fn invoke(&self, call: Call) -> Answer<'_> {
        self.adapter.invoke(call)
    }

    fn locate(&self, key: &[u8]) -> bool {
        self.adapter.locate(key)
    }
}

impl<I: Serve<S>, S: Send + Sync> Servant for Skeleton<I, S> {
    fn invoke(&self, call: Call) -> Answer<'_> {
        I::dispatch(&self.servant, Incoming { call, common: &self.common })
    }
}

impl<'a> Incoming<'a> {
    /// The operation's name on the wire.
    pub fn operation(&self) -> &str {
        &self.call.request.operation
    }

    /// Answers that the object has no such operation.
    pub fn refuse(self) -> Answer<'a> {
        Answer::Ready(SystemException::new("BAD_OPERATION", 0, Completion::No).into())
    }

    /// Unmarshals the arguments, and passes them through the wrappers to `method`.
    pub fn serve<O: Operation, F: Future<Output = Outcome<O>> + Send + 'a>(
        self,
        method: impl Fn(O) -> F + Send + Sync + 'a,
    ) -> Answer<'a> {
        let Self { call: Call { request, dialect, .. }, common } = self;
        let known = (Some(&common.family), O::IDL);
        let arguments = match Decoder::body((&request.body, dialect), known, Decoder::get::<O>) {
            Ok((arguments, _)) => arguments,
            Err(cause) => return Answer::Ready(exception(O::NAME, cause, Completion::No).into()),
        };
        let chain = Some(common.wrappers.chain()).filter(|chain| chain.wraps::<O>());
        let wrapped =
            chain.map(|chain| (Arc::clone(&chain), request.target.key().unwrap_or_default()));
        let work = async move {
            let end = |arguments| -> BoxFuture<'_, Outcome<O>> { Box::pin(method(arguments)) };
            let outcome = match wrapped {
                Some((chain, key)) => chain.run(&key, arguments, &end).await,
                None => method(arguments).await,
            };
            operation::reply::<O>(&outcome, dialect)
        };
        // A panic would end the connection's other calls too, and no cache would learn how.
        Answer::later(AssertUnwindSafe(work).catch_unwind().map(|it| it.unwrap_or(PANICKED.into())))
    }
}
