//! Membership and elections in etcd.
//!
//! Under `/orbgate/MESH`, `nodes/NAME` holds a node's address, and `homes/ORIGIN` a hash of the
//! home's origins and its name. Each key goes with its node's lease, and the revision that made a
//! home's key is its fence.

mod api;

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use orbgate_giop::Address;
use tracing::{info, warn};

use super::Mesh;
use super::members::Office;
use crate::config;
use api::{Etcd, Record};

/// etcd counts leases in seconds, and with its default timing grants none below two.
const SHORTEST_LIFE: Duration = Duration::from_secs(2);

/// The thread that keeps this node in the mesh. Dropping it leaves the mesh.
pub(crate) struct Campaign(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

struct Candidate {
    mesh: Arc<Mesh>,
    etcd: Etcd,
    folder: String,
    /// `None` for a guest, which only looks.
    address: Option<Address>,
    life: Duration,
    lease: Option<i64>,
    /// For each domain, in how many rounds running its office was vacant.
    vacant: Vec<u32>,
}

impl Campaign {
    pub(super) fn start(
        mesh: Arc<Mesh>,
        settings: &config::Mesh,
        address: Option<Address>,
    ) -> std::io::Result<Self> {
        let urls = settings.etcd.iter().map(|url| url.get_ref().clone()).collect();
        let (life, vacant) = (mesh.lease.max(SHORTEST_LIFE), vec![0; mesh.parts.len()]);
        let (etcd, folder) = (Etcd::new(urls, life / 3), format!("/orbgate/{}", settings.name()));
        let candidate = Candidate { mesh, etcd, folder, address, life, lease: None, vacant };
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::Builder::new().name("orbgate-etcd".to_owned());
        Ok(Self(Some((stop, thread.spawn(move || candidate.run(&stopped))?))))
    }
}

impl Drop for Campaign {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Candidate {
    fn run(mut self, stopped: &mpsc::Receiver<()>) {
        let (mut pause, mut trouble) = (Duration::ZERO, None);
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            // The root cause is the same whichever of etcd's addresses it is met at.
            let result = self.round();
            let cause = result.as_ref().err().map(|error| error.root_cause().to_string());
            match result {
                _ if cause == trouble => {}
                Ok(()) => info!("this node has its place in etcd"),
                Err(error) => warn!("this node has trouble in etcd: {error:#}"),
            }
            trouble = cause;
            pause = (self.mesh.lease / 4).min(self.life / 8);
        }
        (0..self.vacant.len()).for_each(|number| self.mesh.set_office(number, Office::Vacant));
        let _ = self.lease.map(|lease| self.etcd.revoke(lease));
    }

    /// An office is extended only by a round that has kept the lease alive, and after that has heard
    /// from a quorum that the key is still this node's.
    fn round(&mut self) -> Result<()> {
        let lease = self.lease.map_or_else(|| self.etcd.grant(self.life), Ok)?;
        let asked = self.mesh.clock.now();
        self.lease = Some(lease);
        let life = self.etcd.keep_alive(lease)?;
        self.lease = life.and(self.lease);
        // etcd's clock may run faster than this one.
        let until = asked + life.context("its lease there has run out")? * 10 / 11;

        let records = self.etcd.list(&self.folder)?;
        let find = |key: String| records.iter().find(|record| record.key == key);
        let node = |Record { key, value, .. }: &Record| {
            Some((key.strip_prefix("nodes/")?.to_owned(), value.parse().ok()?))
        };
        let own = self.address.clone().map(|at| (self.mesh.name.clone(), at));
        self.mesh.set_nodes(records.iter().filter_map(node).chain(own).collect());
        // Under other names, one server could get two homes. So the oldest home's origins count.
        let layout = format!("{:016x} ", self.mesh.layout);
        let homes = || records.iter().filter(|record| record.key.starts_with("homes/"));
        let may_lead =
            homes().min_by_key(|home| home.created).is_none_or(|it| it.value.starts_with(&layout));
        let mut offices = Vec::new();
        for (number, part) in self.mesh.parts.iter().enumerate() {
            let key = format!("homes/{}", part.name);
            let office = match find(key.clone()) {
                Some(home) if home.lease != lease => {
                    let name = home.value.split_once(' ').map_or("", |(_, name)| name);
                    Office::Theirs(name.to_owned(), home.created)
                }
                Some(home) if may_lead => Office::Ours(home.created, until),
                _ => Office::Vacant,
            };
            self.vacant[number] =
                if let Office::Vacant = office { self.vacant[number] + 1 } else { 0 };
            // The preferred node gets a head start.
            let is_preferred = part.home.as_ref().is_none_or(|home| *home == self.mesh.name);
            offices.extend((self.vacant[number] > if is_preferred { 0 } else { 4 }).then_some(key));
            self.mesh.set_office(number, office);
        }

        let Some(address) = &self.address else { return Ok(()) };
        let own = format!("nodes/{}", self.mesh.name);
        match find(own.clone()) {
            Some(record) if record.lease != lease => {
                anyhow::bail!("another node has its name, or had it a moment ago")
            }
            Some(_) => {}
            None => {
                self.etcd.create(&format!("{}/{own}", self.folder), &address.to_string(), lease)?
            }
        }
        if !may_lead && homes().any(|home| home.lease == lease) {
            self.etcd.revoke(lease)?;
        }
        anyhow::ensure!(
            may_lead,
            "its origins are not those of the mesh's homes, so it cannot be one"
        );
        let value = layout + &self.mesh.name;
        offices
            .iter()
            .try_for_each(|key| self.etcd.create(&format!("{}/{key}", self.folder), &value, lease))
    }
}
