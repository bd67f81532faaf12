//! What the store keeps beside a reply's body.

use std::time::Duration;

use orbgate_cache::{Found, Scope, Scopes, Stamp, Time};
use orbgate_giop::{Body, ByteOrder, Reply, ReplyStatus};

use crate::rules::Read;

/// What an entry takes beside its key and body, with its share of the store's tables.
pub(super) const OVERHEAD: usize = 256;

pub(super) struct Entry {
    /// Those of its object, its rule and its origin.
    scopes: [Scope; 3],
    stamp: Stamp,
    expires: Time,
    /// For how many seconds after that it may stand in for an origin that fails. Seconds take half
    /// the room of a `Time`, which keeps the store's whole record within 120 bytes.
    grace: f32,
    /// The first hit with fewer seconds left starts a refresh.
    lead: f32,
    order: ByteOrder,
    is_exception: bool,
}

/// How old an entry may be.
#[derive(Clone, Copy)]
pub(super) enum Age {
    Fresh,
    Stale,
}

impl Entry {
    /// The reply may show the state of any moment of its fetch, so its age counts from the start.
    pub(super) fn new(
        read: &Read,
        reply: &Reply,
        (scopes, stamp): ([Scope; 3], Stamp),
        started: Time,
        took: Duration,
    ) -> Self {
        let expires = read.ttl.map_or(Time::NEVER, |ttl| started + ttl);
        // Early enough for a fetch as slow as this one, but never in the first half of its life.
        let lead = |ttl: Duration| (ttl / 4 + took).min(ttl / 2).as_secs_f32();
        Self {
            scopes,
            stamp,
            expires,
            grace: read.stale_if_error.as_secs_f32(),
            lead: read.ttl.filter(|_| read.refresh).map_or(0.0, lead),
            order: reply.body.order(),
            is_exception: reply.status == ReplyStatus::USER_EXCEPTION,
        }
    }

    /// The reply, if it may be served, and whether its caller is the one to start a refresh.
    #[inline]
    pub(super) fn serve(
        found: Found<'_, Self>,
        scopes: &Scopes,
        now: Time,
        age: Age,
    ) -> Option<(Reply, bool)> {
        let entry = &mut *found.meta;
        let limit = match age {
            Age::Fresh => entry.expires,
            Age::Stale => entry.kept_until(),
        };
        if now >= limit || !scopes.is_current(&entry.scopes, entry.stamp) {
            return None;
        }
        let is_due = entry.lead > 0.0 && entry.expires.since(now).as_secs_f32() <= entry.lead;
        if is_due {
            entry.lead = 0.0;
        }
        let status = if entry.is_exception {
            ReplyStatus::USER_EXCEPTION
        } else {
            ReplyStatus::NO_EXCEPTION
        };
        let order = entry.order;
        Some((Reply::new(status, Body::new(found.body(), order)), is_due))
    }

    pub(super) fn is_dead(&self, scopes: &Scopes, now: Time) -> bool {
        now >= self.kept_until() || !scopes.is_current(&self.scopes, self.stamp)
    }

    fn kept_until(&self) -> Time {
        self.expires + Duration::from_secs_f32(self.grace)
    }
}
