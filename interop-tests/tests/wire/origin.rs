//! An origin on our own ORB, for the tests in which it answers by itself.

use std::sync::Arc;

use orbgate_giop::Ior;
use orbgate_orb::{Adapter, Limits, Servant, Server};
use tokio::runtime::Runtime;

pub(crate) struct Origin<S> {
    /// It answers for every key.
    pub(crate) servant: Arc<S>,
    pub(crate) root: Ior,
    _runtime: Runtime,
}

impl<S: Servant + 'static> Origin<S> {
    /// `servant` gets an adapter to make references with. The root has the key `root`.
    pub(crate) fn of(type_id: &str, servant: impl FnOnce(Adapter) -> S) -> Self {
        let runtime = Runtime::new().unwrap();
        let socket = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let adapter = Adapter::new(socket.local_addr().unwrap().into());
        let (root, servant) =
            (adapter.reference("root", type_id), Arc::new(servant(adapter.clone())));
        let server = Server::new(adapter.with_default(servant.clone()), Limits::default());
        runtime.spawn(server.serve(socket));
        Self { servant, root, _runtime: runtime }
    }
}
