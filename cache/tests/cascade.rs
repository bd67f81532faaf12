//! Trees, locks and holding times, step by step.

use std::time::Duration;

use orbgate_cache::Time;
use orbgate_cache::cascade::Mode::{Read, Update, Upgrade, Write};
use orbgate_cache::cascade::{Holding, Locks, Mode, Tree};

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn at(count: u64) -> Time {
    Time::default() + ms(count)
}

/// Asks for 100 ms, and would ask again within 50. Returns the fence.
fn ask(locks: &mut Locks, ticket: u64, mode: Mode, now: u64) -> Option<u64> {
    locks.acquire((ticket, mode, ms(100)), at(now + 50), at(now)).map(|lock| lock.fence)
}

#[test]
fn a_node_gets_older_members_by_how_much_of_its_domain_they_share() {
    let mut tree = Tree::new("root", "eu.de");
    for (node, domain) in
        [("paris", "eu.fr.paris"), ("boston", "us.ma"), ("lyon", "eu.fr.lyon"), ("rome", "eu.it")]
    {
        tree.join(node, domain, None, at(100));
    }
    let rank = tree.join("new", "eu.fr.paris", None, at(200));
    assert_eq!(
        tree.parents("eu.fr.paris", rank, at(0)),
        [&["paris"][..], &["lyon"], &["root", "rome"]]
    );
    assert_eq!(
        tree.parents("eu.fr.paris", 1, at(0)),
        [["root"]],
        "paris must not get its own child"
    );
    tree.part("paris");
    assert_eq!(tree.parents("eu.fr.paris", rank, at(0))[0], ["lyon"]);
    assert_eq!(tree.parents("eu.fr.paris", rank, at(100)), [["root"]]);
}

#[test]
fn conflicts_are_those_of_the_concurrency_service() {
    let granted = [Read, Upgrade, Write].map(|held| {
        [Read, Upgrade, Write, Update].map(|wanted| {
            let mut locks = Locks::default();
            ask(&mut locks, 1, held, 0);
            ask(&mut locks, 2, wanted, 0).is_some()
        })
    });
    assert_eq!(granted, [[true, true, false, false], [true, false, false, false], [false; 4]]);
}

#[test]
fn the_queue_is_served_in_order_but_an_upgrade_goes_first() {
    let mut locks = Locks::default();
    assert_eq!([ask(&mut locks, 1, Upgrade, 0), ask(&mut locks, 2, Read, 0)], [Some(1), Some(2)]);
    assert_eq!([3, 1].map(|ticket| ask(&mut locks, ticket, Write, 0)), [None, None]);
    assert_eq!(ask(&mut locks, 4, Read, 0), None, "a reader does not overtake a writer");
    locks.release(2);
    assert_eq!(ask(&mut locks, 1, Write, 0), Some(3));
    locks.release(1);
    assert_eq!(ask(&mut locks, 4, Read, 40), None);
    assert_eq!(ask(&mut locks, 4, Read, 50), Some(4), "the writer has not asked again");
}

#[test]
fn a_lock_lasts_while_it_is_renewed_and_is_then_fenced_out_even_after_a_restart() {
    let mut locks = Locks::default();
    assert_eq!([0, 90].map(|now| ask(&mut locks, 1, Write, now)), [Some(1); 2]);
    assert_eq!(ask(&mut locks, 2, Write, 199), None);
    let mut locks = Locks::restore(locks.to_store(), at(1000));
    assert_eq!(ask(&mut locks, 2, Write, 1109), None);
    assert!(locks.may_write(1));
    assert_eq!(ask(&mut locks, 2, Write, 1110), Some(2));
    assert!(!locks.may_write(1) && locks.get(1).is_none());
}

#[test]
fn a_hold_grows_with_updates_shrinks_with_waiters_and_has_a_maximum() {
    let mut holding = Holding::new(None, ms(1000), ms(80), at(0));
    assert_eq!([0, 1, 2].map(|waiters| holding.end(waiters)), [at(120), at(40), at(20)]);
    (1..=30).for_each(|step| holding.note_update(at(step * 10)));
    assert_eq!([0, 1, 3].map(|waiters| holding.end(waiters)), [at(420), at(340), at(250)]);
    (31..=99).for_each(|step| holding.note_update(at(step * 10)));
    assert_eq!(holding.end(0), at(1000));
    assert_eq!(Holding::new(Some(ms(5000)), ms(1000), ms(80), at(0)).end(9), at(1000));
}
