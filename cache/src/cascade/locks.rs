//! The locks on one object, at its root.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Time;
use crate::mesh::outlast;

/// The most locks, and the most that wait. One more is refused until there is room.
const MAX_LOCKS: usize = 1024;

/// What a lock is for. The first three are those of the Concurrency Service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Conflicts with `Write`.
    Read,
    /// Conflicts with `Write` and itself, and can become `Write`.
    Upgrade,
    /// Conflicts with all.
    Write,
    /// The same, for as long as the root takes over an update that has no lock.
    Update,
}

/// A lock that is granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    /// Names the request, so that asking again gets the same lock.
    pub ticket: u64,
    /// Higher than that of every earlier lock.
    pub fence: u64,
    /// What it is for.
    pub mode: Mode,
    /// How long it lasts from when it was asked for.
    pub time: Duration,
}

/// Locks, and a queue that is served in order. A lock whose time is up goes when it is in the way.
#[derive(Debug, Default)]
pub struct Locks {
    held: Vec<(Lock, Time)>,
    /// Each with the time by which it must ask again.
    waiting: VecDeque<(u64, Mode, Time)>,
    fence: u64,
}

impl Mode {
    fn conflicts(self, other: Self) -> bool {
        !matches!(
            (self, other),
            (Self::Read, Self::Read | Self::Upgrade) | (Self::Upgrade, Self::Read)
        )
    }
}

impl Locks {
    /// The table after a restart. Each lock gets its whole time again.
    pub fn restore((fence, locks): (u64, Vec<Lock>), now: Time) -> Self {
        let held = locks.into_iter().map(|lock| (lock, now + outlast(lock.time))).collect();
        Self { held, waiting: VecDeque::new(), fence }
    }

    /// What must be stored before a lock is handed out.
    pub fn to_store(&self) -> (u64, Vec<Lock>) {
        (
            self.fence,
            self.held.iter().map(|(lock, _)| *lock).filter(|it| it.mode != Mode::Update).collect(),
        )
    }

    /// Grants, renews or upgrades the lock of a ticket. Otherwise the ticket keeps its place in the
    /// queue until `patience`. No lock gets shorter, since its holder may not hear of that.
    pub fn acquire(
        &mut self,
        (ticket, mode, time): (u64, Mode, Duration),
        patience: Time,
        now: Time,
    ) -> Option<Lock> {
        self.waiting.retain(|(.., until)| now < *until);
        let (own, place) = (self.get(ticket), self.waiting.iter().position(|it| it.0 == ticket));
        let kept = own.filter(|own| own.mode == mode || own.mode == Mode::Write);
        // Those in the queue may be waiting for the very lock that is to be upgraded.
        let ahead = if own.is_some() { 0 } else { place.unwrap_or(self.waiting.len()) };
        let is_in_the_way = |lock: &Lock| lock.ticket != ticket && lock.mode.conflicts(mode);
        let is_full = own.is_none()
            && self.held.iter().filter(|(_, until)| now < *until).count() >= MAX_LOCKS;
        let must_wait = is_full
            || self.waiting.iter().take(ahead).any(|(_, other, _)| other.conflicts(mode))
            || self.held.iter().any(|(lock, until)| now < *until && is_in_the_way(lock));
        if kept.is_none() && must_wait {
            match place {
                Some(place) => self.waiting[place].2 = patience,
                None if self.waiting.len() < MAX_LOCKS => {
                    self.waiting.push_back((ticket, mode, patience))
                }
                None => {}
            }
            return None;
        }
        let before = self.held.iter().find(|(lock, _)| lock.ticket == ticket).map(|it| it.1);
        let end = if mode == Mode::Update { Time::NEVER } else { now + outlast(time) };
        let time = own.map_or(time, |own| own.time.max(time));
        self.release(ticket);
        let is_crowded = self.held.len() >= MAX_LOCKS;
        self.held.retain(|(lock, until)| now < *until || !(is_crowded || is_in_the_way(lock)));
        self.fence += u64::from(kept.is_none());
        let lock = Lock { time, ..kept.unwrap_or(Lock { ticket, fence: self.fence, mode, time }) };
        self.held.push((lock, end.max(before.unwrap_or(end))));
        Some(lock)
    }

    /// The lock of a ticket, if no other has taken its place.
    pub fn get(&self, ticket: u64) -> Option<Lock> {
        self.held.iter().map(|(lock, _)| *lock).find(|lock| lock.ticket == ticket)
    }

    /// Ends a ticket's lock or its wait.
    pub fn release(&mut self, ticket: u64) {
        self.held.retain(|(lock, _)| lock.ticket != ticket);
        self.waiting.retain(|(waiter, ..)| *waiter != ticket);
    }

    /// Whether an update with this fence may be applied now.
    pub fn may_write(&self, fence: u64) -> bool {
        self.held
            .iter()
            .any(|(it, _)| it.fence == fence && matches!(it.mode, Mode::Write | Mode::Update))
    }

    /// How many wait.
    pub fn waiters(&self, now: Time) -> usize {
        self.waiting.iter().filter(|(.., until)| now < *until).count()
    }

    /// When the table next changes by itself.
    pub fn next_expiry(&self, now: Time) -> Time {
        let ends = self.held.iter().map(|it| it.1).chain(self.waiting.iter().map(|it| it.2));
        ends.filter(|end| now < *end).min().unwrap_or(Time::NEVER)
    }
}
