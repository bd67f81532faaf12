//! What the tests and benchmarks share: the built gateway, real peers, and GIOP by hand.
//!
//! Everything listens on free loopback ports, and stops when it is dropped. Any surprise is a panic.

pub mod active;
pub mod cells;
mod gateway;
mod link;
pub mod matrix;
mod mesh;
mod peers;
mod process;
mod talk;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use gateway::{Gateway, orbgate};
pub use link::Link;
pub use mesh::{Etcd, Mesh};
pub use peers::{Orb, ProbeServer, built};
pub use process::Process;
pub use talk::{Door, Talk};

/// How long anything may take before a test gives up. No test passes by waiting this out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A port for a program that must be told one, or must get the same again after a restart.
///
/// It lies below the ports that the system hands out, so that no other socket takes it meanwhile.
pub fn free_port() -> u16 {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || 10_000 + ((std::process::id() * 211 + TAKEN.fetch_add(1, Relaxed)) % 20_000) as u16;
    let mut ports = std::iter::repeat_with(next).take(20_000);
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).expect("a port is free")
}

/// A file of the repository.
pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}
