//! What a node has registered at its home.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::{HolderId, Notice, OpenTicket, Renewal, Term, Ticket};
use crate::Scope;

/// The most deregistrations in one renewal.
const MAX_BATCH: usize = 1 << 16;

/// Its tables are keyed by scope, and so are bounded.
#[derive(Default)]
pub(super) struct Holder {
    pub(super) id: HolderId,
    /// The default until a home has answered.
    pub(super) term: Term,
    answered: u64,
    tickets: u64,
    held: HashMap<Scope, Held>,
    ended: BTreeMap<Scope, u64>,
    /// The numbers of the open tickets.
    pub(super) open: BTreeSet<u64>,
    pub(super) doubted: BTreeSet<Scope>,
    /// Whether it may have weak entries that the home does not know of.
    pub(super) has_strays: bool,
}

#[derive(Default)]
struct Held {
    /// The entries and fetches that rest on the registration.
    pins: usize,
    /// That of the latest ticket.
    number: u64,
}

impl Holder {
    pub(super) fn new(id: HolderId) -> Self {
        Self { id, ..Self::default() }
    }

    pub(super) fn begin_term(&mut self, term: Term) {
        (self.term, self.answered) = (term, 0);
        self.ended.clear();
    }

    pub(super) fn ticket(&mut self, scopes: [Scope; 3], is_strong: bool) -> Ticket {
        self.tickets += 1;
        for scope in scopes {
            let held = self.held.entry(scope).or_default();
            (held.pins, held.number) = (held.pins + 1, self.tickets);
        }
        Ticket { holder: self.id, term: self.term, number: self.tickets, scopes, is_strong }
    }

    pub(super) fn open_ticket(&mut self) -> OpenTicket {
        self.tickets += 1;
        self.open.insert(self.tickets);
        OpenTicket { holder: self.id, term: self.term, number: self.tickets }
    }

    pub(super) fn adopt(&mut self, ticket: &OpenTicket, scope: Scope) {
        // A later ticket may have come and gone, and the home knows the highest number.
        let number = self.ended.remove(&scope).unwrap_or(0).max(ticket.number);
        let held = self.held.entry(scope).or_default();
        (held.pins, held.number) = (held.pins + 1, held.number.max(number));
    }

    pub(super) fn pin(&mut self, scope: Scope) {
        self.held.entry(scope).or_default().pins += 1;
    }

    pub(super) fn release(&mut self, scope: Scope) {
        let Some(held) = self.held.get_mut(&scope) else { return };
        held.pins -= 1;
        if held.pins == 0 {
            self.ended.insert(scope, held.number);
            self.held.remove(&scope);
        }
    }

    pub(super) fn renewal(&mut self, fence: u64) -> Renewal {
        // The end of a later ticket would also end what an open one has registered.
        let oldest = self.open.first().copied().unwrap_or(u64::MAX);
        let due = self.ended.iter().map(|(scope, number)| (*scope, *number));
        let ended: Vec<_> = due.filter(|(_, number)| *number < oldest).take(MAX_BATCH).collect();
        ended.iter().for_each(|(scope, _)| _ = self.ended.remove(scope));
        Renewal {
            holder: self.id,
            fence,
            term: self.term,
            answered: self.answered,
            ended,
            doubted: std::mem::take(&mut self.doubted).into_iter().collect(),
        }
    }

    /// The scopes of a notice that no earlier one has named for the same write.
    pub(super) fn news(&mut self, notice: &Notice) -> Vec<Scope> {
        let known = if notice.term == self.term { self.answered } else { 0 };
        if notice.term == self.term {
            self.answered = known.max(notice.serial());
        }
        notice.scopes.iter().filter(|(_, serial)| *serial > known).map(|(it, _)| *it).collect()
    }
}
