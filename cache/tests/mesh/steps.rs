//! One home and one holder, message by message.

use std::sync::Arc;
use std::time::Duration;

use orbgate_cache::mesh::{Awaited, Domain, HolderId, Progress, Renewal, outlast};
use orbgate_cache::{Scope, Scopes, Time};

const LEASE: Duration = Duration::from_secs(2);

struct Pair {
    home: Domain,
    holder: Domain,
    /// The holder's.
    scopes: Arc<Scopes>,
    now: Time,
}

impl Pair {
    fn new() -> Self {
        let tables = [(); 2].map(|()| Arc::new(Scopes::new(1, 1, 1 << 16)));
        let [home, holder] =
            [0, 1].map(|it| Domain::new(tables[it].clone(), 0, HolderId(it as u64 + 1), LEASE));
        home.lead(1, Time::NEVER, Duration::ZERO, Time::default());
        let [_, scopes] = tables;
        let pair = Self { home, holder, scopes, now: Time::default() + outlast(LEASE) };
        (0..2).for_each(|_| _ = pair.renew());
        pair
    }

    /// Returns whether a lease is granted.
    fn renew(&self) -> bool {
        let grant = self.home.renew(&self.holder.renewal(1), self.now).unwrap();
        self.holder.accept(&grant, self.now);
        grant.is_leased
    }

    fn hold(&self, object: u32, is_strong: bool) -> [Scope; 3] {
        let scopes = [Scope(3 + object), self.scopes.named(0, 0), self.scopes.whole(0, is_strong)];
        let ticket = self.holder.ticket(scopes, is_strong).unwrap();
        self.home.register(&ticket, None, self.now).unwrap();
        scopes
    }

    fn write(&self, scopes: [Scope; 3]) -> Progress {
        self.home.progress(&self.home.revoke(&scopes[..1], Awaited::Strong, self.now), self.now)
    }

    fn waits(&self) -> Progress {
        Progress::Wait(self.now + outlast(LEASE))
    }
}

#[test]
fn every_write_waits_for_a_strong_holder_and_none_for_a_weak_one() {
    let pair = Pair::new();
    let (strong, weak) = (pair.hold(0, true), pair.hold(1, false));
    let stamp = pair.scopes.stamp(&weak, pair.now).unwrap();
    assert_eq!(
        [strong, strong, weak].map(|it| pair.write(it)),
        [pair.waits(), pair.waits(), Progress::Clear]
    );

    let [notice] = &*pair.home.notices(pair.now) else { panic!("one notice has them all") };
    pair.home.delivered(notice, pair.holder.apply(notice).is_some());
    assert_eq!(pair.write(strong), Progress::Clear);
    assert!(!pair.scopes.is_current(&weak, stamp));
}

#[test]
fn a_late_deregistration_does_not_end_a_newer_registration() {
    let pair = Pair::new();
    pair.holder.release(&pair.hold(0, true));
    let late = pair.holder.renewal(1);
    let scopes = pair.hold(0, true);
    pair.home.renew(&late, pair.now);
    assert_eq!(pair.home.holdings(), 3);

    pair.holder.release(&scopes);
    pair.renew();
    assert_eq!((pair.home.holdings(), pair.write(scopes)), (0, Progress::Clear));
}

#[test]
fn the_end_of_a_later_ticket_does_not_end_what_a_shipment_has_registered() {
    let pair = Pair::new();
    let open = pair.holder.open_ticket().unwrap();
    let scopes = pair.hold(0, true);
    pair.home.register(&open.for_entry(scopes, true), None, pair.now).unwrap();
    pair.holder.release(&scopes);
    pair.renew();
    pair.holder.adopt(&open, &scopes);
    pair.holder.close_ticket(&open);
    pair.renew();
    assert_eq!(pair.home.holdings(), 3);

    pair.holder.release(&scopes);
    pair.renew();
    assert_eq!(pair.home.holdings(), 0);
}

#[test]
fn a_holder_that_hears_nothing_gets_no_further_lease() {
    let pair = Pair::new();
    pair.write(pair.hold(0, true));
    let unheard = || pair.home.renew(&pair.holder.renewal(1), pair.now).unwrap().is_leased;
    assert_eq!([unheard(), unheard(), pair.renew(), pair.renew()], [true, false, false, true]);
}

#[test]
fn too_many_unanswered_notices_become_one_for_everything() {
    let pair = Pair::new();
    let untouched = pair.hold(9999, true);
    let stamp = pair.scopes.stamp(&untouched, pair.now).unwrap();
    (0..4097).for_each(|object| _ = pair.write(pair.hold(object, true)));
    assert_eq!((pair.home.holdings(), pair.write(untouched)), (0, pair.waits()));
    assert_eq!(pair.home.notices(pair.now)[0].scopes.len(), 2);
    pair.renew();
    assert!(!pair.scopes.is_current(&untouched, stamp));
}

#[test]
fn the_table_of_holders_is_bounded_and_forgets_the_silent() {
    let mut pair = Pair::new();
    for holder in (10..1033).map(HolderId) {
        pair.home.renew(&Renewal { holder, ..pair.holder.renewal(1) }, pair.now);
    }
    let is_registered = |object: &u32| {
        let ticket = pair.holder.ticket([Scope(3 + object); 3], true).unwrap();
        pair.home.register(&ticket, None, pair.now).is_some()
    };
    assert_eq!((0..5000).filter(is_registered).count(), (4 << 20) / 1024);

    pair.now = pair.now + LEASE * 32;
    pair.home.renew(&Renewal { holder: HolderId(10), ..pair.holder.renewal(1) }, pair.now);
    assert_eq!(pair.home.holdings(), 0);
}

#[test]
fn a_new_home_waits_out_a_lease_and_gives_way_to_a_higher_fence() {
    let pair = Pair::new();
    pair.home.lead(2, Time::NEVER, Duration::ZERO, pair.now);
    assert_eq!(pair.write([Scope(3); 3]), pair.waits());
    assert_eq!(pair.home.renew(&pair.holder.renewal(3), pair.now), None);
    assert_eq!(pair.write([Scope(3); 3]), Progress::Deposed);
    assert!(!pair.home.is_leased(pair.now));
}
