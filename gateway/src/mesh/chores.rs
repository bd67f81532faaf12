//! What a node does in the background: renew its leases, and tell its neighbours what it holds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use orbgate_cache::Time;
use orbgate_cache::mesh::Grant;
use orbgate_giop::Address;
use tokio::time::{Instant, sleep, timeout};

use super::members::Office;
use super::node::Lane;
use super::{Campaign, Health, Host, Mesh};
use crate::config;

/// How long changes pile up before they are sent.
const BATCH: Duration = Duration::from_millis(20);
/// A node has at most this many neighbours.
const LINKS: usize = 4;

impl Mesh {
    /// Joins the mesh, in which others reach this node at `address` unless it is a guest. With etcd, it stays a member
    /// until the result is dropped.
    pub(crate) fn start(
        self: &Arc<Self>,
        host: &Arc<impl Host>,
        settings: &config::Mesh,
        address: Option<Address>,
    ) -> std::io::Result<Option<Campaign>> {
        let peers = settings.peers.iter().map(|(name, at)| (name.clone(), at.get_ref().0.clone()));
        self.set_nodes(peers.chain(address.clone().map(|at| (self.name.clone(), at))).collect());
        for (number, part) in self.parts.iter().enumerate() {
            match part.home.clone().filter(|_| settings.etcd.is_empty()) {
                Some(home) if home == self.name => {
                    self.set_office(number, Office::Ours(0, Time::NEVER))
                }
                Some(home) => self.set_office(number, Office::Theirs(home, 0)),
                None => {}
            }
            self.runtime.spawn(self.clone().renew(host.clone(), number));
            if self.is_guest() {
                self.runtime.spawn(self.clone().listen(host.clone(), number));
            }
        }
        for link in (0..LINKS).filter(|_| !self.is_guest()) {
            self.runtime.spawn(self.clone().gossip(host.clone(), link));
        }
        (!settings.etcd.is_empty())
            .then(|| Campaign::start(self.clone(), settings, address))
            .transpose()
    }

    async fn renew(self: Arc<Self>, host: Arc<impl Host>, number: usize) {
        let part = &self.parts[number];
        loop {
            let mut pause = self.lease / 4;
            if let Some(home) = self.home(number) {
                let (asked, renewal) = (Instant::now(), part.domain.renewal(self.fence(number)));
                let renew = ("renew", (self.name.clone(), number as u32, renewal));
                let answer =
                    self.call::<Option<Grant>>(&home, Lane::Coherence, renew, self.lease).await;
                // No invalidation will come from such a home.
                if let Health::Disagrees(_) = home.health() {
                    self.scopes.invalidate(&[self.scopes.whole(number, false)]);
                }
                if let Ok(Some(grant)) = answer {
                    host.clone().invalidated(&part.domain.accept(&grant, self.clock.at(asked)));
                    part.is_home_settled.store(grant.is_settled, Relaxed);
                    part.renewed.notify_waiters();
                    self.searching.note_home(number, asked.elapsed());
                    // The home wants to hear first that its notice has arrived.
                    pause =
                        if grant.is_leased { pause.saturating_sub(asked.elapsed()) } else { BATCH };
                }
            }
            sleep(BATCH).await;
            let _ = timeout(pause.saturating_sub(BATCH), part.has_news.notified()).await;
        }
    }

    /// Keeps one neighbour's directory up to date, and so learns the round trip to it.
    async fn gossip(self: Arc<Self>, host: Arc<impl Host>, link: usize) {
        let mut due = Instant::now();
        loop {
            sleep(BATCH).await;
            let Some(place) = self.routes.lock().neighbours().nth(link) else { continue };
            let is_due = Instant::now() >= due || self.routes.lock().has_news(place);
            let Some(node) = self.node_at(place).filter(|_| is_due) else { continue };
            let (fill, sent) = (host.fill(), Instant::now());
            let gossip = ("gossip", (self.name.clone(), self.routes.lock().update(place, fill)));
            if let Ok(is_used) = self.call(&node, Lane::Directory, gossip, self.lease).await {
                self.routes.lock().answered(place, sent.elapsed(), is_used);
            } else {
                self.routes.lock().failed(place, true);
                sleep(self.lease / 8).await;
            }
            due = Instant::now() + self.lease / 4;
        }
    }
}
