//! What the three applications of CASCADE share: three nodes, and an active object at all of them.

#[path = "support.rs"]
mod support;

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use orbgate::Gateway;
use orbgate_stubs::{Interface, Object, Orb};
use tempfile::TempDir;

pub(crate) use generated::orbgate::Ordering;
use generated::orbgate::{ActiveObject, CachingService, Policies};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/caching.rs"));
}

/// Each with the round trip to it. The first is the root.
pub(crate) const NODES: [(&str, u64); 3] =
    [("asia.haifa", 40), ("europe.paris", 4), ("europe.rome", 4)];

pub(crate) struct Application {
    /// Its C file, in `examples`.
    pub(crate) source: &'static str,
    pub(crate) idl: &'static str,
    pub(crate) interface: &'static str,
    pub(crate) queries: &'static [&'static str],
    pub(crate) order: Ordering,
    pub(crate) state: Vec<u8>,
}

pub(crate) struct Nodes {
    /// The object, at each node.
    copies: Vec<Object>,
    _gateways: Vec<Gateway>,
    folder: TempDir,
}

impl Application {
    /// Compiles it, registers it at the root, and copies it to the others.
    pub(crate) async fn start(self) -> Result<Nodes> {
        let (folder, here) =
            (support::folder(&[("object.idl", self.idl)])?, Path::new(env!("CARGO_MANIFEST_DIR")));
        let (module, token) = (folder.path().join("object.wasm"), support::secret());
        let built = Command::new(here.join("../dist/guest/build"))
            .arg(here.join(self.source))
            .arg(&module)
            .status()?;
        ensure!(built.success(), "cannot build {}", self.source);
        std::fs::write(folder.path().join("demo.token"), &token)?;

        let addresses = support::free_addresses::<6>()?;
        let ((clients, mesh), mut lines) = (addresses.split_at(3), Vec::new());
        for ((name, round_trip), address) in NODES.into_iter().zip(mesh) {
            let line = support::line_to(*address, Duration::from_millis(round_trip)).await?;
            lines.push((name.rsplit('.').next().unwrap_or(name), line));
        }
        let (mut gateways, mut services) = (Vec::new(), Vec::<CachingService>::new());
        for (at, (name, _)) in NODES.into_iter().enumerate() {
            let words = [&lines[..], &[("clients", clients[at]), ("mesh", mesh[at])]].concat();
            gateways.push(support::gateway(&folder, name, include_str!("cascade.toml"), &words)?);
            let url = format!("corbaloc::1.2@{}/OrbgateCaching/{token}", clients[at]);
            services.push(Orb::default().resolve(&url).await?);
        }

        let what = ActiveObject {
            code: std::fs::read(module)?,
            state: self.state,
            idl: self.idl.to_owned(),
            interface_name: self.interface.to_owned(),
            queries: self.queries.iter().map(|&query| query.to_owned()).collect(),
        };
        let (group, readers, writers) = Default::default();
        let how = Policies { order: self.order, hold_ms: 0, group, readers, writers };
        let (object, mut copies) = (services[0].register_object(what, how).await?, Vec::new());
        for (service, (name, _)) in services.iter().zip(NODES) {
            let copy = service.copy_object(&object).await?;
            match &*service.describe(&object).await?.parent {
                "" => println!("{name} is the root."),
                parent => println!("{name} has its copy from {parent}."),
            }
            std::fs::write(folder.path().join(format!("{name}.ior")), copy.ior().to_string())?;
            copies.push(copy);
        }
        Ok(Nodes { copies, _gateways: gateways, folder })
    }
}

impl Nodes {
    /// The object at each node, for one client.
    pub(crate) fn stubs<I: Interface>(&self, orb: &Orb) -> Vec<I> {
        self.copies.iter().map(|copy| orb.stub(copy.ior().clone())).collect()
    }

    pub(crate) async fn stay_if_asked(&self) -> Result<()> {
        support::stay_if_asked(&self.folder).await
    }
}

/// Waits until updates have spread.
pub(crate) async fn until(what: &str, holds: impl AsyncFn() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !holds().await? {
        ensure!(started.elapsed() < Duration::from_secs(30), "it is still not so that {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(())
}
