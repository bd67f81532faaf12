//! Guests: holders with no listener. Each keeps a request waiting at its home, whose reply is the
//! next notice. So notices come over the connection that the guest has opened.

use std::collections::HashMap;
use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::future::join_all;
use orbgate_cache::mesh::{HolderId, Notice, Term};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::node::Lane;
use super::{Host, Mesh};

/// The requests that wait, by guest and domain.
#[derive(Default)]
pub(super) struct Guests(Mutex<HashMap<(HolderId, usize), oneshot::Sender<()>>>);

impl Guests {
    pub(super) fn wake(&self, holder: HolderId, number: usize) {
        self.0.lock().remove(&(holder, number));
    }
}

impl Mesh {
    pub(super) fn is_guest(&self) -> bool {
        self.name.is_empty()
    }

    /// As a guest: applies the home's notices. Each request answers the notice before it.
    pub(super) async fn listen(self: Arc<Self>, host: Arc<impl Host>, number: usize) {
        let mut applied =
            Notice { holder: self.sealer.id, term: Term::default(), scopes: Vec::new() };
        loop {
            let listen = ("listen", (number as u32, applied.clone()));
            let answer = match self.home(number) {
                Some(home) => self.call(&home, Lane::Notices, listen, self.lease * 2).await.ok(),
                None => None,
            };
            let apply = |notice: Notice| Some((self.domain(number).apply(&notice)?, notice));
            match answer.map(|notice: Option<Notice>| notice.map(apply)) {
                Some(Some(Some((scopes, notice)))) => {
                    host.clone().invalidated(&scopes);
                    applied = notice;
                }
                Some(None) => applied.scopes.clear(),
                _ => sleep(self.lease / 8).await,
            }
        }
    }

    /// At the home: takes a guest's answer, and waits half a lease for its next notice.
    pub(super) async fn next_notice(
        self: &Arc<Self>,
        (number, applied): (u32, Notice),
    ) -> Option<Notice> {
        let (place, domain) =
            ((applied.holder, number as usize), &self.parts.get(number as usize)?.domain);
        if !applied.scopes.is_empty() {
            domain.delivered(&applied, true);
            self.send_notices(place.1);
        }
        let (waker, woken) = oneshot::channel();
        self.guests.0.lock().insert(place, waker);
        if domain.unanswered(place.0).is_none() {
            let _ = timeout(self.lease / 2, woken).await;
        }
        self.guests.wake(place.0, place.1);
        domain.unanswered(place.0)
    }

    /// Gives this node's leases back, so that no write waits for them.
    pub(crate) async fn leave(&self) {
        let leave = async |number: usize| {
            self.domain(number).leave();
            let (home, leave) = (self.home(number)?, ("leave", (number as u32, self.sealer.id)));
            self.call::<()>(&home, Lane::Coherence, leave, self.lease).await.ok()
        };
        let _ = timeout(self.lease, join_all((0..self.parts.len()).map(leave))).await;
    }
}
