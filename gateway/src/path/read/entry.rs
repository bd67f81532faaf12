//! What the store keeps beside a reply's body.

use std::sync::Arc;
use std::time::Duration;

use bitflags::bitflags;
use bytes::Bytes;
use orbgate_cache::{Found, Scope, Scopes, Stamp, Time, Watcher};
use orbgate_giop::{Body, ByteOrder, Reply, ReplyStatus};
use orbgate_stubs::Local;

use crate::disk::Stored;
use crate::mesh::Mesh;
use crate::rules::Read;

/// What an entry takes beside its key and body, with its share of the store's tables.
pub(super) const OVERHEAD: usize = 256;

/// It has 48 bytes, so that the store's whole record has 128.
pub(in crate::path) struct Entry {
    /// Those of its object, its rule and its origin.
    pub(super) scopes: [Scope; 3],
    pub(super) stamp: Stamp,
    expires: Time,
    /// The first hit with fewer seconds left starts a refresh.
    lead: f32,
    /// That of its scopes at the home.
    pub(super) version: u32,
    pub(super) flags: Flags,
    /// The reply as a value, once a stub in this process has had it.
    local: Option<Arc<Local>>,
}

bitflags! {
    #[derive(Clone, Copy)]
    pub(super) struct Flags: u8 {
        const STRONG = 1;
        const REGISTERED = 1 << 1;
        /// It may stand in for an origin that fails, and so is of use when it has expired.
        const OUTLIVES = 1 << 2;
        const BIG_ENDIAN = 1 << 3;
        const EXCEPTION = 1 << 4;
        const REFERENCES = 1 << 5;
        /// It was shipped, and no client has asked for it yet.
        const UNUSED = 1 << 6;
    }
}

/// Tells whether a value will do for a caller, and makes one that does.
pub(crate) type Factory<'a> = (&'a dyn Fn(&Local) -> bool, &'a dyn Fn(&Body) -> Option<Local>);

/// What an entry gives a call.
pub(in crate::path) struct Served {
    pub(in crate::path) reply: Reply,
    pub(in crate::path) expires: Time,
    /// Whether this call is the one to start a refresh.
    pub(super) is_due: bool,
    /// Whether it is the first to use an entry that was shipped.
    pub(super) was_unused: bool,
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
        let mut flags = Flags::empty();
        flags.set(Flags::STRONG, read.consistency.is_strong());
        flags.set(Flags::OUTLIVES, !read.stale_if_error.is_zero());
        flags.set(Flags::BIG_ENDIAN, reply.body.order() == ByteOrder::Big);
        flags.set(Flags::EXCEPTION, reply.status == ReplyStatus::USER_EXCEPTION);
        Self {
            scopes,
            stamp,
            expires,
            lead: read.ttl.filter(|_| read.refresh).map_or(0.0, lead),
            version: stamp.version(),
            flags,
            local: None,
        }
    }

    /// The reply, if it is current and had not expired at `at`. Unless a client `uses` it, the
    /// entry stays as it is.
    #[inline]
    pub(in crate::path) fn serve(
        found: Found<'_, Self>,
        scopes: &Scopes,
        at: Time,
        uses: bool,
    ) -> Option<Served> {
        let Self { expires, flags, .. } = *found.meta;
        found.meta.is_valid(scopes, at).then_some(())?;
        let is_due = uses && found.meta.is_due(at);
        if is_due {
            found.meta.lead = 0.0;
        }
        let was_unused = uses && found.meta.take_unused();
        let reply = reply(flags.contains(Flags::EXCEPTION), found.meta.body(found.body()));
        Some(Served { reply, expires, is_due, was_unused })
    }

    /// The value of a normal reply, and whether this is its first use. `None` also if a refresh is due.
    #[inline]
    pub(super) fn serve_value(
        found: Found<'_, Self>,
        scopes: &Scopes,
        at: Time,
        (fits, make): Factory<'_>,
    ) -> Option<(Arc<Local>, bool)> {
        let entry = &found.meta;
        (entry.is_valid(scopes, at)
            && !entry.is_due(at)
            && !entry.flags.contains(Flags::EXCEPTION))
        .then_some(())?;
        if !entry.local.as_deref().is_some_and(fits) {
            found.meta.local = Some(Arc::new(make(&entry.body(found.body()))?));
        }
        Some((found.meta.local.clone()?, found.meta.take_unused()))
    }

    #[inline]
    fn is_valid(&self, scopes: &Scopes, at: Time) -> bool {
        at < self.expires && scopes.is_current(&self.scopes, self.stamp)
    }

    #[inline]
    fn is_due(&self, at: Time) -> bool {
        self.lead > 0.0 && self.expires.since(at).as_secs_f32() <= self.lead
    }

    pub(in crate::path) fn is_dead(&self, scopes: &Scopes, now: Time) -> bool {
        (now >= self.expires && !self.flags.contains(Flags::OUTLIVES))
            || !scopes.is_current(&self.scopes, self.stamp)
    }

    /// Its version at the home, if that has registered it.
    pub(super) fn registered(&self) -> Option<u32> {
        self.flags.contains(Flags::REGISTERED).then_some(self.version)
    }

    pub(super) fn register(&mut self, version: u32) {
        (self.flags, self.version) = (self.flags | Flags::REGISTERED, version);
    }

    #[inline]
    pub(super) fn take_unused(&mut self) -> bool {
        let was_unused = self.flags.contains(Flags::UNUSED);
        self.flags.remove(Flags::UNUSED);
        was_unused
    }

    pub(super) fn to_stored(&self, body: Bytes) -> Stored {
        Stored {
            scopes: self.scopes,
            version: self.stamp.version(),
            expires: self.expires,
            is_strong: self.flags.contains(Flags::STRONG),
            has_references: self.flags.contains(Flags::REFERENCES),
            registered: self.registered(),
            is_exception: self.flags.contains(Flags::EXCEPTION),
            is_unused: self.flags.contains(Flags::UNUSED),
            body: self.body(body),
        }
    }

    /// Takes what neither the rule nor the reply tells.
    pub(super) fn restore(&mut self, stored: &Stored) {
        self.flags.set(Flags::REFERENCES, stored.has_references);
        self.flags.set(Flags::UNUSED, stored.is_unused);
        stored.registered.into_iter().for_each(|version| self.register(version));
    }

    #[inline]
    fn body(&self, bytes: Bytes) -> Body {
        let is_big = self.flags.contains(Flags::BIG_ENDIAN);
        Body::new(bytes, if is_big { ByteOrder::Big } else { ByteOrder::Little })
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
        self.fills.mark(entry.scopes[0].0.into(), self.clock.now());
        if entry.registered().is_some() {
            self.domain_of(entry.scopes[0]).pin(&entry.scopes);
        }
    }

    fn removed(&self, key: &[u8], entry: &Entry) {
        self.announce(key, false);
        if entry.registered().is_some() {
            self.domain_of(entry.scopes[0]).release(&entry.scopes);
        }
    }
}
