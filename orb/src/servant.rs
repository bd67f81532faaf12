//! What answers calls: servants, and the object wrappers around them.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use orbgate_giop::{Dialect, Reply, Request, Version};

use crate::Session;

/// A request that has reached a server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Call {
    /// The request. Its code set context, if it had one, has become part of `dialect`.
    pub request: Request,
    /// How its text is marshalled, and how that of the reply must be.
    pub dialect: Dialect,
    /// The GIOP version of the request that named the code sets, if one has.
    pub agreed_in: Option<Version>,
    /// The connection that it came on.
    pub session: Arc<Session>,
}

impl Call {
    /// A call that has not come over a connection. See [`Session::local`].
    pub fn new(request: Request, dialect: Dialect, session: Arc<Session>) -> Self {
        Self { request, dialect, agreed_in: None, session }
    }
}

/// A reply, now or later. One that is ready needs no allocation.
pub enum Answer<'a, R = Reply> {
    /// The reply.
    Ready(R),
    /// The work that leads to it. It runs in the task of the client's connection.
    Pending(BoxFuture<'a, R>),
}

impl<'a, R: Send + 'a> Answer<'a, R> {
    /// The answer that `future` gives.
    pub fn later(future: impl Future<Output = R> + Send + 'a) -> Self {
        Self::Pending(Box::pin(future))
    }

    /// Waits for the reply.
    pub fn get(self) -> impl Future<Output = R> + Send + 'a {
        Waiting(Some(self))
    }
}

struct Waiting<'a, R>(Option<Answer<'a, R>>);

impl<R> Unpin for Waiting<'_, R> {}

impl<R> Future for Waiting<'_, R> {
    type Output = R;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<R> {
        if let Some(Answer::Pending(future)) = &mut self.0 {
            return future.as_mut().poll(cx);
        }
        match self.0.take() {
            Some(Answer::Ready(reply)) => Poll::Ready(reply),
            _ => Poll::Pending,
        }
    }
}

/// Answers calls. A server takes a `Servant` of [`Call`] and [`Reply`]; inside one, a program may
/// chain servants and wrappers of its own richer types.
pub trait Servant<C = Call, R = Reply>: Send + Sync {
    /// Answers a call. The calls of a connection run concurrently, except that a oneway ends before
    /// the next call starts. The reply to a oneway is dropped.
    fn invoke(&self, call: C) -> Answer<'_, R>;

    /// Whether there is an object with this key, for a LocateRequest.
    fn locate(&self, _key: &[u8]) -> bool {
        true
    }

    /// The servant inside `wrapper`.
    fn wrap<W: Wrapper<C, R>>(self, wrapper: W) -> Wrapped<W, Self>
    where
        Self: Sized,
    {
        Wrapped { wrapper, servant: self }
    }
}

/// An object wrapper: it sees a call before the servant, and answers it or passes it on.
pub trait Wrapper<C = Call, R = Reply>: Send + Sync {
    /// Answers a call, with or without the help of `next`.
    fn invoke<'a>(&'a self, call: C, next: &'a dyn Servant<C, R>) -> Answer<'a, R>;
}

/// A servant inside a wrapper.
#[derive(Debug)]
pub struct Wrapped<W, S> {
    wrapper: W,
    servant: S,
}

impl<C: 'static, R: 'static, W: Wrapper<C, R>, S: Servant<C, R>> Servant<C, R> for Wrapped<W, S> {
    #[inline]
    fn invoke(&self, call: C) -> Answer<'_, R> {
        self.wrapper.invoke(call, &self.servant)
    }

    fn locate(&self, key: &[u8]) -> bool {
        self.servant.locate(key)
    }
}

impl<C, R, S: Servant<C, R> + ?Sized> Servant<C, R> for Arc<S> {
    #[inline]
    fn invoke(&self, call: C) -> Answer<'_, R> {
        (**self).invoke(call)
    }

    fn locate(&self, key: &[u8]) -> bool {
        (**self).locate(key)
    }
}

/// A wrapper that is installed on some operations only.
#[derive(Debug)]
pub struct OnOperations<W> {
    operations: Vec<String>,
    wrapper: W,
}

impl<W> OnOperations<W> {
    /// Lets `wrapper` see the operations with these wire names.
    pub fn new(operations: &[&str], wrapper: W) -> Self {
        Self { operations: operations.iter().map(|name| (*name).to_owned()).collect(), wrapper }
    }
}

impl<W: Wrapper> Wrapper for OnOperations<W> {
    fn invoke<'a>(&'a self, call: Call, next: &'a dyn Servant) -> Answer<'a> {
        match self.operations.iter().any(|name| **name == *call.request.operation) {
            true => self.wrapper.invoke(call, next),
            false => next.invoke(call),
        }
    }
}
