//! One node's part in the coherence of one domain: a holder, or the home.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::holder::Holder;
use super::home::Home;
use super::{
    Awaited, Barrier, Grant, HolderId, Notice, OpenTicket, Progress, Renewal, Term, Ticket, outlast,
};
use crate::{Scope, Scopes, Time};

/// One node's part in the coherence of one domain of its [`Scopes`].
///
/// A strong entry may be served if [`is_leased`](Self::is_leased) holds, and after that its stamp is
/// current. A fill takes its stamp first, and only then asks for the node's role or a ticket.
pub struct Domain {
    scopes: Arc<Scopes>,
    number: usize,
    lease: Duration,
    /// A [`Time`]. At the home it is the end of its office.
    lease_until: AtomicU64,
    state: Mutex<State>,
}

struct State {
    holder: Holder,
    home: Option<Home>,
    /// How often it has become the home.
    offices: u64,
    has_left: bool,
}

impl Domain {
    /// A holder that has yet to find its home. `id` must be random.
    pub fn new(scopes: Arc<Scopes>, number: usize, id: HolderId, lease: Duration) -> Self {
        let state =
            Mutex::new(State { holder: Holder::new(id), home: None, offices: 0, has_left: false });
        Self { scopes, number, lease, lease_until: AtomicU64::new(0), state }
    }

    /// Whether strong entries may be served to a call that has begun by `now`. It takes no lock.
    #[inline]
    pub fn is_leased(&self, now: Time) -> bool {
        now.0 < self.lease_until.load(SeqCst)
    }

    /// When its lease ends, or at the home its office.
    pub fn lease_end(&self) -> Time {
        Time(self.lease_until.load(SeqCst))
    }

    /// Whether every entry is free of the writes that had reached the home by `moment`, weak ones too.
    /// A grant brings all notices up to the time when it was asked for.
    pub fn has_heard_all(&self, moment: Time, now: Time) -> bool {
        let State { holder, home, .. } = &*self.state.lock();
        match home {
            Some(_) => self.is_leased(now),
            None => !holder.has_strays && moment + self.lease < self.lease_end(),
        }
    }

    /// The term that this node's entries belong to.
    pub fn term(&self) -> Term {
        self.state.lock().holder.term
    }

    /// Whether a scope is one of this domain's.
    pub fn owns(&self, scope: Scope) -> bool {
        self.scopes.domain(scope) == self.number
    }

    fn whole(&self) -> [Scope; 2] {
        [true, false].map(|is_strong| self.scopes.whole(self.number, is_strong))
    }

    fn begin_term(&self, holder: &mut Holder, term: Term) {
        self.lease_until.store(0, SeqCst);
        self.scopes.invalidate(&self.whole());
        holder.begin_term(term);
    }
}

/// As a holder.
impl Domain {
    /// The next renewal. Have one on its way at a time, and note the time before it is sent.
    pub fn renewal(&self, fence: u64) -> Renewal {
        self.state.lock().holder.renewal(fence)
    }

    /// Takes the answer to a renewal that was made at `asked`. Returns what it has invalidated.
    pub fn accept(&self, grant: &Grant, asked: Time) -> Vec<Scope> {
        let State { holder, home: None, has_left: false, .. } = &mut *self.state.lock() else {
            return Vec::new();
        };
        if holder.term != grant.notice.term {
            self.begin_term(holder, grant.notice.term);
        }
        if std::mem::take(&mut holder.has_strays) {
            self.scopes.invalidate(&self.whole()[1..]);
        }
        let applied = self.apply_to(holder, &grant.notice);
        if grant.is_leased && applied.is_some() {
            self.lease_until.fetch_max((asked + self.lease).0, SeqCst);
        }
        applied.unwrap_or_default()
    }

    /// Gives up its lease for good. After this, the home may [`forget`](Self::forget) it.
    pub fn leave(&self) {
        let State { home, has_left, .. } = &mut *self.state.lock();
        if home.is_none() {
            *has_left = true;
            self.lease_until.store(0, SeqCst);
        }
    }

    /// Applies a notice, and returns what it has invalidated. `None` if it is for someone else.
    pub fn apply(&self, notice: &Notice) -> Option<Vec<Scope>> {
        self.apply_to(&mut self.state.lock().holder, notice)
    }

    /// A ticket for a fetch, unless no home is known. It [pins](Self::pin) its scopes.
    pub fn ticket(&self, scopes: [Scope; 3], is_strong: bool) -> Option<Ticket> {
        let State { holder, home, .. } = &mut *self.state.lock();
        (home.is_none() && holder.term != Term::default()).then(|| holder.ticket(scopes, is_strong))
    }

    /// An open ticket, unless no home is known. Begin a [`Watch`](crate::Watch) before it.
    pub fn open_ticket(&self) -> Option<OpenTicket> {
        let State { holder, home, .. } = &mut *self.state.lock();
        (home.is_none() && holder.term != Term::default()).then(|| holder.open_ticket())
    }

    /// [Pins](Self::pin) what the home has registered under a ticket that is still open.
    pub fn adopt(&self, ticket: &OpenTicket, scopes: &[Scope; 3]) {
        let holder = &mut self.state.lock().holder;
        scopes.iter().for_each(|scope| holder.adopt(ticket, *scope));
    }

    /// Ends an open ticket.
    pub fn close_ticket(&self, ticket: &OpenTicket) {
        self.state.lock().holder.open.remove(&ticket.number);
    }

    /// Keeps the registration of a ticket that has not been released, for an entry.
    pub fn pin(&self, scopes: &[Scope; 3]) {
        let holder = &mut self.state.lock().holder;
        scopes.iter().for_each(|scope| holder.pin(*scope));
    }

    /// Ends a ticket or a pin. A later renewal deregisters the scopes that have none left.
    pub fn release(&self, scopes: &[Scope; 3]) {
        let holder = &mut self.state.lock().holder;
        scopes.iter().for_each(|scope| holder.release(*scope));
    }

    /// Notes a weak entry that is kept with no registration. It goes when the home answers again.
    pub fn note_stray(&self) {
        self.state.lock().holder.has_strays = true;
    }

    /// Invalidates a scope here at once, and at the other nodes soon.
    pub fn doubt(&self, scope: Scope, now: Time) {
        self.scopes.invalidate(&[scope]);
        let State { holder, home, .. } = &mut *self.state.lock();
        home.iter_mut().for_each(|home| drop(home.revoke(&[scope], Awaited::Strong, now)));
        if home.as_ref().is_none_or(|home| now >= home.until) {
            holder.doubted.insert(scope);
        }
    }

    fn apply_to(&self, holder: &mut Holder, notice: &Notice) -> Option<Vec<Scope>> {
        let is_ours = notice.scopes.iter().all(|(scope, _)| self.owns(*scope));
        let news = (is_ours && notice.holder == holder.id).then(|| holder.news(notice))?;
        self.scopes.invalidate(&news);
        Some(news)
    }
}

/// As the home.
impl Domain {
    /// Makes this node the home until `until`, or extends its office under the same fence.
    ///
    /// An earlier home may have left leases and writes behind. So a new one lets no write through
    /// for a lease, and no strong entry be filled for `settle`.
    pub fn lead(&self, fence: u64, until: Time, settle: Duration, now: Time) {
        let State { holder, home, offices, .. } = &mut *self.state.lock();
        let mut office = home.take().filter(|home| home.term.fence == fence).unwrap_or_else(|| {
            *offices += 1;
            let term = Term { fence, office: holder.id.0.wrapping_add(*offices) };
            let settled = now + outlast(settle);
            self.scopes.write(self.whole()[..1].to_vec()).settle(settled);
            self.begin_term(holder, term);
            Home::new(term, self.lease, self.whole(), settled, now)
        });
        office.until = until;
        *home = Some(office);
        self.lease_until.store(until.0, SeqCst);
    }

    /// Ends this node's office, if it has one.
    pub fn step_down(&self) {
        let State { holder, home, .. } = &mut *self.state.lock();
        if home.take().is_some() {
            self.begin_term(holder, Term::default());
        }
    }

    /// Whether this node is in office.
    pub fn is_home(&self, now: Time) -> bool {
        self.in_office(now, |_| Some(())).is_some()
    }

    /// Whether it is in office, and has waited out what an earlier home may have left behind.
    pub fn is_settled(&self, now: Time) -> bool {
        self.in_office(now, |home| (now >= home.settled).then_some(())).is_some()
    }

    /// How many registrations it has.
    pub fn holdings(&self) -> usize {
        self.state.lock().home.as_ref().map_or(0, Home::holdings)
    }

    /// Answers a renewal, if in office. Call [`notices`](Self::notices) afterwards.
    pub fn renew(&self, renewal: &Renewal, now: Time) -> Option<Grant> {
        self.in_office(now, |home| {
            if renewal.fence > home.term.fence {
                home.until = now;
                self.lease_until.store(0, SeqCst);
                return None;
            }
            let doubted: Vec<_> =
                renewal.doubted.iter().copied().filter(|it| self.owns(*it)).collect();
            if !doubted.is_empty() {
                self.scopes.invalidate(&doubted);
                home.revoke(&doubted, Awaited::Strong, now);
            }
            Some(home.renew(renewal, now))
        })
    }

    /// Registers a holder, and returns the version of its scopes. A reply that is read after this
    /// may be kept. So may a neighbour's copy, if its version is `wanted`.
    pub fn register(&self, ticket: &Ticket, wanted: Option<u32>, now: Time) -> Option<u32> {
        ticket.scopes.iter().all(|scope| self.owns(*scope)).then_some(())?;
        self.in_office(now, |home| {
            let version = self.scopes.stamp(&ticket.scopes, now)?.version();
            (wanted.is_none_or(|it| it == version) && home.register(ticket)).then_some(version)
        })
    }

    /// Whether a holder is registered for a scope.
    pub fn is_registered(&self, holder: HolderId, scope: Scope) -> bool {
        self.state.lock().home.as_ref().is_some_and(|home| home.is_registered(holder, scope))
    }

    /// Begins the invalidation for a write that has closed `scopes`. Call
    /// [`notices`](Self::notices) afterwards.
    pub fn revoke(&self, scopes: &[Scope], awaited: Awaited, now: Time) -> Barrier {
        self.in_office(now, |home| Some(home.revoke(scopes, awaited, now))).unwrap_or_default()
    }

    /// Whether a write may go to the origin.
    pub fn progress(&self, barrier: &Barrier, now: Time) -> Progress {
        let state = self.state.lock();
        state.home.as_ref().map_or(Progress::Deposed, |home| home.progress(barrier, now))
    }

    /// The notices to send now. Report each as [`delivered`](Self::delivered) or not.
    pub fn notices(&self, now: Time) -> Vec<Notice> {
        self.state.lock().home.as_mut().map_or_else(Vec::new, |home| home.notices(now))
    }

    /// Notes how a notice ended. Call [`notices`](Self::notices) afterwards.
    pub fn delivered(&self, notice: &Notice, is_answered: bool) {
        self.state.lock().home.iter_mut().for_each(|home| home.delivered(notice, is_answered));
    }

    /// All that a holder has not answered, for one that asks for its notices because it cannot be called.
    pub fn unanswered(&self, holder: HolderId) -> Option<Notice> {
        self.state.lock().home.as_ref()?.unanswered(holder)
    }

    /// Ends the registrations of a holder that has [left](Self::leave), so that no write waits for it.
    pub fn forget(&self, holder: HolderId) {
        self.state.lock().home.iter_mut().for_each(|home| home.forget(holder));
    }

    fn in_office<T>(&self, now: Time, act: impl FnOnce(&mut Home) -> Option<T>) -> Option<T> {
        self.state.lock().home.as_mut().filter(|home| now < home.until).and_then(act)
    }
}
