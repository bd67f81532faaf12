//! Nodes with the caching service, and `tally.idl` as an active object. It needs clang.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use orbgate_giop::ObjectUrl;
use orbgate_stubs::{Interface, Orb};
use tempfile::{NamedTempFile, TempDir};

pub use generated::active::*;
pub use generated::orbgate::*;

use crate::{Mesh, PATIENCE, Process, in_repository};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/active.rs"));
}

/// The first owns what [`Cascade::register`] makes.
pub const USERS: [&str; 3] = ["owner", "reader", "writer"];

/// A mesh whose nodes all have the service.
pub struct Cascade {
    /// Its nodes.
    pub mesh: Mesh,
    folder: TempDir,
}

/// Compiles a C file of the repository.
pub fn module(source: &str) -> Vec<u8> {
    let file = NamedTempFile::new().unwrap();
    Process::output(
        Command::new(in_repository("dist/guest/build")).arg(in_repository(source)).arg(file.path()),
    );
    std::fs::read(file.path()).unwrap()
}

/// A tally whose state has this many bytes.
pub fn tally(size: usize) -> ActiveObject {
    static CODE: LazyLock<Vec<u8>> = LazyLock::new(|| module("interop-tests/peers/tally.c"));
    let (idl, queries) =
        (include_str!("../peers/tally.idl").to_owned(), vec!["total".into(), "stray".into()]);
    ActiveObject {
        code: CODE.clone(),
        state: vec![0; size],
        idl,
        interface_name: "Active::Tally".into(),
        queries,
    }
}

/// For an object with a group of its own, which each user may use as its name says.
pub fn policies(order: Ordering) -> Policies {
    let (readers, writers) = (vec!["reader".into()], vec!["writer".into()]);
    Policies { order, hold_ms: 0, group: String::new(), readers, writers }
}

/// Waits until `condition` holds.
pub async fn eventually(what: &str, condition: impl AsyncFn() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

impl Cascade {
    /// Starts a node for each of these settings of `[cascade]`.
    pub fn start(settings: &[&str]) -> Self {
        Self::on(Mesh::plan(settings.len(), "1s", None, "", ""), settings)
    }

    /// The same on a mesh that has not been started.
    pub fn on(mut mesh: Mesh, settings: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let user = |name: &str| {
            std::fs::write(folder.path().join(name), token(name)).unwrap();
            format!("{name} = {:?}", folder.path().join(name))
        };
        let users = USERS.map(user).join(", ");
        for (node, (config, own)) in mesh.configs.iter_mut().zip(settings).enumerate() {
            let store = folder.path().join(format!("{node}.redb"));
            *config += &format!("[cascade]\nstore = {store:?}\nusers = {{ {users} }}\n{own}\n");
        }
        Self { mesh: mesh.start(), folder }
    }

    /// Where a node keeps the objects whose root it is.
    pub fn store(&self, node: usize) -> PathBuf {
        self.folder.path().join(format!("{node}.redb"))
    }

    /// The file with a user's token.
    pub fn token_file(&self, user: &str) -> PathBuf {
        self.folder.path().join(user)
    }

    /// A user's URL of the service at a node.
    pub fn url(&self, node: usize, user: &str) -> String {
        let address = self.mesh.configs[node].split('\'').nth(1).unwrap();
        format!("corbaloc::1.2@{address}/OrbgateCaching/{}", token(user))
    }

    /// The service at a node, for the owner.
    pub async fn service(&self, node: usize) -> CachingService {
        self.service_for(node, USERS[0]).await
    }

    /// The service at a node, for a user.
    pub async fn service_for(&self, node: usize, user: &str) -> CachingService {
        Orb::default().stub(self.url(node, user).parse::<ObjectUrl>().unwrap().ior)
    }

    /// Registers a tally at the first node, and copies it to the others in their order.
    pub async fn register(&self, size: usize, how: Policies) -> Vec<Tally> {
        let object = self.service(0).await.register_object(tally(size), how).await.unwrap();
        let mut copies = Vec::new();
        for node in 0..self.mesh.nodes.len() {
            let copy = self.service(node).await.copy_object(&object).await.unwrap();
            copies.push(Orb::default().stub(copy.ior().clone()));
        }
        copies
    }

    /// A node's place in the tree of an object.
    pub async fn place(&self, node: usize, object: &Tally) -> Place {
        self.service(node).await.describe(object.as_object()).await.unwrap()
    }
}

fn token(user: &str) -> String {
    format!("the-token-of-the-{user}")
}
