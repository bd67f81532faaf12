//! What the store keeps beside a reply's body.

use std::time::Duration;

use orbgate_cache::{Found, Scope, Scopes, Stamp, Time, Watcher};
use orbgate_giop::{Body, ByteOrder, Reply, ReplyStatus};

use crate::mesh::Mesh;
use crate::rules::Read;

/// What an entry takes beside its key and body, with its share of the store's tables.
pub(super) const OVERHEAD: usize = 256;

/// It has 40 bytes, so that the store's whole record fits an allocation of 128.
pub(in crate::path) struct Entry {
    /// Those of its object, its rule and its origin.
    pub(super) scopes: [Scope; 3],
    pub(super) stamp: Stamp,
    expires: Time,
    /// The first hit with fewer seconds left starts a refresh.
    lead: f32,
    /// That of its scopes at the home.
    pub(super) version: u32,
    pub(super) is_registered: bool,
    /// Whether it may stand in for an origin that fails, and so is of use when it has expired.
    outlives: bool,
    order: ByteOrder,
    is_exception: bool,
}

/// What an entry gives a call.
pub(in crate::path) struct Served {
    pub(in crate::path) reply: Reply,
    pub(in crate::path) expires: Time,
    /// Whether this call is the one to start a refresh.
    pub(super) is_due: bool,
}

impl Entry {
    pub(super) fn new(
        read: &Read,
        reply: &Reply,
        (scopes, stamp): ([Scope; 3], Stamp),
        expires: Time,
        took: Duration,
    ) -> Self {
        // Early enough for a fetch as slow as this one, but never in the first half of its life.
        let lead = |ttl: Duration| (ttl / 4 + took).min(ttl / 2).as_secs_f32();
        Self {
            scopes,
            stamp,
            expires,
            lead: read.ttl.filter(|_| read.refresh).map_or(0.0, lead),
            version: stamp.version(),
            is_registered: false,
            outlives: !read.stale_if_error.is_zero(),
            order: reply.body.order(),
            is_exception: reply.status == ReplyStatus::USER_EXCEPTION,
        }
    }

    /// The reply, if it is current and had not expired at `at`.
    #[inline]
    pub(in crate::path) fn serve(
        found: Found<'_, Self>,
        scopes: &Scopes,
        at: Time,
    ) -> Option<Served> {
        let Self { expires, lead, order, is_exception, .. } = *found.meta;
        if at >= expires || !scopes.is_current(&found.meta.scopes, found.meta.stamp) {
            return None;
        }
        let is_due = lead > 0.0 && expires.since(at).as_secs_f32() <= lead;
        if is_due {
            found.meta.lead = 0.0;
        }
        Some(Served { reply: reply(is_exception, Body::new(found.body(), order)), expires, is_due })
    }

    pub(in crate::path) fn is_dead(&self, scopes: &Scopes, now: Time) -> bool {
        (now >= self.expires && !self.outlives) || !scopes.is_current(&self.scopes, self.stamp)
    }
}

#[inline]
pub(super) fn reply(is_exception: bool, body: Body) -> Reply {
    Reply::new(
        if is_exception { ReplyStatus::USER_EXCEPTION } else { ReplyStatus::NO_EXCEPTION },
        body,
    )
}

/// The neighbours' directories and the registrations at the home follow the store.
impl Watcher<Entry> for Mesh {
    fn added(&self, key: &[u8], entry: &Entry) {
        self.announce(key, true);
        if entry.is_registered {
            self.domain_of(entry.scopes[0]).pin(&entry.scopes);
        }
    }

    fn removed(&self, key: &[u8], entry: &Entry) {
        self.announce(key, false);
        if entry.is_registered {
            self.domain_of(entry.scopes[0]).release(&entry.scopes);
        }
    }
}
