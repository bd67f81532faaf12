//! An origin that is down, hangs or dies, as real clients see it.

use interop_tests::Orb;

use crate::{Chain, in_all_pairings};

in_all_pairings!(an_origin_dies_and_comes_back, an_origin_hangs);

fn an_origin_dies_and_comes_back(client: Orb, server: Orb) {
    let mut chain = Chain::new(client, server);
    assert_eq!(chain.root("set", "1"), "done");
    assert_eq!(chain.root("die", ""), "COMM_FAILURE MAYBE");
    chain.server.process.kill();
    assert_eq!(chain.root("get", ""), "TRANSIENT NO");
    assert_eq!(chain.root("set", "2"), "TRANSIENT NO");

    chain.server.restart();
    assert_eq!(chain.root("get", ""), "0");
    assert_eq!(chain.root("set", "3"), "done");
    assert_eq!((chain.root("get", ""), chain.server.calls("set")), ("3".into(), 1));
}

/// The origin never answers, so any answer at all is the gateway's, at its deadline.
fn an_origin_hangs(client: Orb, server: Orb) {
    let mut chain = Chain::with(client, server.probe_server(), "timeout = '2s'\nsettle = '1h'");
    assert_eq!(chain.root("get_held", ""), "TIMEOUT MAYBE");
    assert_eq!(chain.root("set_held", "4"), "COMM_FAILURE MAYBE");
    assert_eq!(chain.root("get", ""), "0");

    chain.server.release();
    interop_tests::wait_until("the late write is seen", || chain.root("get", "") == "4");
    assert_eq!((chain.server.calls("get_held"), chain.server.calls("set_held")), (1, 1));
}

#[test]
fn an_origin_that_crashed_between_calls_loses_its_entries_once_it_answers_again() {
    let mut chain = Chain::new(interop_tests::Orb::OmniOrb, interop_tests::Orb::OmniOrb);
    chain.root("set", "99");
    assert_eq!(chain.root("get", ""), "99");
    chain.server.restart();
    assert_eq!(chain.root("greet", "again"), "hello again");
    assert_eq!(chain.root("get", ""), "0");
}
