//! Interceptors, which read and write the service contexts of every call.

use orbgate_giop::{Reply, Request, SystemException};

use crate::{Answer, Call, Servant, Wrapper};

/// Sees every call of a [`Client`](crate::Client) or a [`Server`](crate::Server).
///
/// Requests pass the interceptors in the order in which they were added, and replies in reverse.
pub trait Interceptor: Send + Sync {
    /// Sees a request before a client sends it, or before a server's servant gets it. An error
    /// ends the call, and only the interceptors before this one see that reply.
    fn request(&self, _request: &mut Request) -> Result<(), SystemException> {
        Ok(())
    }

    /// Sees a reply before a server sends it, or before a client's caller gets it.
    fn reply(&self, _request: &Request, _reply: &mut Reply) {}
}

#[derive(Default)]
pub(crate) struct Interceptors(pub(crate) Vec<Box<dyn Interceptor>>);

impl Interceptors {
    /// Runs `call` between the interceptors.
    pub(crate) async fn around<F: Future<Output = Reply>>(
        &self,
        mut request: Request,
        call: impl FnOnce(Request) -> F,
    ) -> Reply {
        let mut results = self.0.iter().map(|each| each.request(&mut request)).enumerate();
        let refusal = results.find_map(|(passed, result)| Some((passed, result.err()?)));
        let (passed, mut reply) = match refusal {
            Some((passed, exception)) => (passed, exception.into()),
            None => (self.0.len(), call(request.clone()).await),
        };
        self.0[..passed].iter().rev().for_each(|each| each.reply(&request, &mut reply));
        reply
    }
}

impl Wrapper for Interceptors {
    #[inline]
    fn invoke<'a>(&'a self, call: Call, next: &'a dyn Servant) -> Answer<'a> {
        if self.0.is_empty() {
            return next.invoke(call);
        }
        let Call { request, dialect, agreed_in, session } = call;
        let invoke =
            move |request| next.invoke(Call { request, dialect, agreed_in, session }).get();
        Answer::later(self.around(request, invoke))
    }
}
