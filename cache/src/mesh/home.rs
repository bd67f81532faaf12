//! What a home knows of its holders, and when a write may go to the origin.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::{Grant, HolderId, Notice, Renewal, Term, Ticket, outlast};
use crate::{Scope, Time};

/// Registrations of all holders together, at some 30 bytes each. One beyond a holder's share is
/// refused, and the reply is then not kept.
const MAX_HOLDINGS: usize = 4 << 20;
/// With more unanswered scopes than this, a holder is told to drop everything instead.
const MAX_UNANSWERED: usize = 4096;
/// Notices that are on their way to one holder. The next takes along all that has piled up.
const MAX_IN_FLIGHT: u8 = 4;
/// After this many leases of silence a holder is forgotten. If it returns, it drops everything.
const PATIENCE: u32 = 30;

pub(super) struct Home {
    pub(super) term: Term,
    /// Until then no other node can have been elected.
    pub(super) until: Time,
    /// By then the leases of an earlier home have run out.
    first_write: Time,
    /// And by then its writes have taken effect, if they ever will.
    pub(super) settled: Time,
    lease: Duration,
    /// The two scopes that stand for the whole domain.
    whole: [Scope; 2],
    serial: u64,
    holders: BTreeMap<HolderId, Member>,
}

#[derive(Default)]
struct Member {
    lease_until: Time,
    held: HashMap<Scope, Mark>,
    unanswered: BTreeMap<Scope, Mark>,
    answered: u64,
    /// The serial numbers of the last notice that was sent on its own, and with a grant.
    sent: u64,
    granted: u64,
    in_flight: u8,
}

/// The number of a registration or the serial number of a write, and whether writes wait for it.
#[derive(Clone, Copy, Default)]
struct Mark {
    number: u64,
    is_strong: bool,
}

/// What one write waits for.
#[derive(Debug, Default)]
pub struct Barrier {
    term: Term,
    /// Who must answer which serial number, unless the lease that it had then ends first.
    waits: Vec<(HolderId, u64, Time)>,
}

/// Whose answers a [`Barrier`] waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    /// Those of the holders of strong entries, as for a write.
    Strong,
    /// Those of all holders.
    All,
}

/// How far a write has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// It may go to the origin now.
    Clear,
    /// Ask again when a holder has answered, or at this time.
    Wait(Time),
    /// This node is not the home any more, so the write must not be sent.
    Deposed,
}

impl Mark {
    fn raise(&mut self, number: u64, is_strong: bool) {
        *self = Self { number: self.number.max(number), is_strong: self.is_strong || is_strong };
    }
}

impl Member {
    fn drop_everything(&mut self, whole: [Scope; 2], serial: u64) {
        self.held = HashMap::default();
        self.unanswered =
            whole.map(|scope| (scope, Mark { number: serial, is_strong: true })).into();
    }

    fn answer(&mut self, serial: u64) {
        self.answered = self.answered.max(serial);
        self.unanswered.retain(|_, mark| mark.number > serial);
    }

    fn notice(&self, holder: HolderId, term: Term) -> Notice {
        let scopes = self.unanswered.iter().map(|(scope, mark)| (*scope, mark.number)).collect();
        Notice { holder, term, scopes }
    }
}

impl Home {
    pub(super) fn new(
        term: Term,
        lease: Duration,
        whole: [Scope; 2],
        settled: Time,
        now: Time,
    ) -> Self {
        let (first_write, holders) = (now + outlast(lease), BTreeMap::new());
        Self { term, until: now, first_write, settled, lease, whole, serial: 0, holders }
    }

    pub(super) fn holdings(&self) -> usize {
        self.holders.values().map(|member| member.held.len()).sum()
    }

    pub(super) fn is_registered(&self, holder: HolderId, scope: Scope) -> bool {
        self.holders.get(&holder).is_some_and(|member| member.held.contains_key(&scope))
    }

    pub(super) fn renew(&mut self, renewal: &Renewal, now: Time) -> Grant {
        let member = self.holders.entry(renewal.holder).or_insert_with(|| {
            self.serial += 1;
            let mut member = Member { lease_until: now, ..Member::default() };
            member.drop_everything(self.whole, self.serial);
            member
        });
        if renewal.term == self.term {
            member.answer(renewal.answered);
            for (scope, number) in &renewal.ended {
                if member.held.get(scope).is_some_and(|mark| mark.number <= *number) {
                    member.held.remove(scope);
                }
            }
        }
        let notice = member.notice(renewal.holder, self.term);
        // A holder that hears nothing must not keep every write waiting for one more lease.
        let is_leased = member.answered >= member.granted;
        if is_leased {
            (member.lease_until, member.granted) = (now + outlast(self.lease), notice.serial());
        }
        self.holders
            .retain(|id, it| *id == renewal.holder || now < it.lease_until + self.lease * PATIENCE);
        Grant { notice, is_leased, is_settled: now >= self.settled }
    }

    pub(super) fn register(&mut self, ticket: &Ticket) -> bool {
        let share = MAX_HOLDINGS / self.holders.len().max(1);
        let member = self.holders.get_mut(&ticket.holder).filter(|_| ticket.term == self.term);
        let Some(Member { held, .. }) = member else { return false };
        if held.len() >= share && !ticket.scopes.iter().all(|scope| held.contains_key(scope)) {
            return false;
        }
        for scope in ticket.scopes {
            held.entry(scope).or_default().raise(ticket.number, ticket.is_strong);
        }
        true
    }

    /// Ends the registrations for some scopes, and queues the notices.
    pub(super) fn revoke(&mut self, scopes: &[Scope], awaited: Awaited, now: Time) -> Barrier {
        self.serial += 1;
        let mut waits = Vec::new();
        for (id, member) in &mut self.holders {
            for scope in scopes {
                if let Some(Mark { is_strong, .. }) = member.held.remove(scope) {
                    member.unanswered.entry(*scope).or_default().raise(self.serial, is_strong);
                }
            }
            if member.unanswered.len() > MAX_UNANSWERED {
                member.drop_everything(self.whole, self.serial);
            }
            // An earlier write may have ended the registration, and still lack its answer.
            let marks =
                scopes.iter().chain(&self.whole[..1]).filter_map(|it| member.unanswered.get(it));
            let marks = marks.filter(|mark| mark.is_strong || awaited == Awaited::All);
            let serial = marks.map(|mark| mark.number).max();
            waits.extend(serial.map(|serial| (*id, serial, member.lease_until)));
        }
        waits.retain(|(.., until)| now < *until);
        Barrier { term: self.term, waits }
    }

    pub(super) fn progress(&self, barrier: &Barrier, now: Time) -> Progress {
        if barrier.term != self.term || now >= self.until {
            return Progress::Deposed;
        }
        let owes = |id, serial| self.holders.get(id).is_some_and(|it| it.answered < serial);
        let open = barrier.waits.iter().filter(|(id, serial, _)| owes(id, *serial));
        let until = open.map(|(.., until)| *until).fold(self.first_write, Time::max);
        if now < until { Progress::Wait(until) } else { Progress::Clear }
    }

    /// A holder with no lease gets none: its next grant has them all.
    pub(super) fn notices(&mut self, now: Time) -> Vec<Notice> {
        let due = |(id, member): (&HolderId, &mut Member)| {
            let is_ready = now < member.lease_until && member.in_flight < MAX_IN_FLIGHT;
            let has_news = || member.unanswered.values().any(|mark| mark.number > member.sent);
            let notice = (is_ready && has_news()).then(|| member.notice(*id, self.term))?;
            (member.sent, member.in_flight) = (notice.serial(), member.in_flight + 1);
            Some(notice)
        };
        self.holders.iter_mut().filter_map(due).collect()
    }

    pub(super) fn unanswered(&self, holder: HolderId) -> Option<Notice> {
        let member = self.holders.get(&holder).filter(|member| !member.unanswered.is_empty());
        Some(member?.notice(holder, self.term))
    }

    pub(super) fn forget(&mut self, holder: HolderId) {
        self.holders.remove(&holder);
    }

    pub(super) fn delivered(&mut self, notice: &Notice, is_answered: bool) {
        let member = self.holders.get_mut(&notice.holder).filter(|_| notice.term == self.term);
        if let Some(member) = member {
            member.in_flight = member.in_flight.saturating_sub(1);
            member.answer(if is_answered { notice.serial() } else { 0 });
        }
    }
}
