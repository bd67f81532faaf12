//! A long line on loopback.

#[path = "../../gateway/src/cli/demo/link.rs"]
mod relay;

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

/// A relay that adds a round trip to each exchange with a port.
pub struct Link {
    /// Where it listens.
    pub address: SocketAddr,
    runtime: Option<Runtime>,
}

impl Link {
    /// Opens a link to a port of 127.0.0.1.
    pub fn to(port: u16, round_trip: Duration) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).unwrap();
        let (address, target) = (socket.local_addr().unwrap(), ([127, 0, 0, 1], port).into());
        runtime.spawn(async move {
            relay::relay(TcpListener::from_std(socket)?, target, round_trip).await
        });
        Self { address, runtime: Some(runtime) }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}
