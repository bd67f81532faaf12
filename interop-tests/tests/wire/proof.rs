//! `shadow` and `verify`.

use interop_tests::{Gateway, wait_until};
use orbgate_giop::{Body, ByteOrder, Completion, Reply, SystemException, Writer};

use crate::cells::{Origin, get, hold, set};
use crate::{IDL, RULES, Stage, config, long};

fn shadow_counts(gateway: &Gateway) -> [u64; 3] {
    ["shadow_miss", "shadow_hit", "shadow_wrong"].map(|it| gateway.count(it))
}

fn checks(gateway: &Gateway) -> [u64; 2] {
    ["verified", "wrong"].map(|it| gateway.status()["total"][it].as_u64().unwrap())
}

#[test]
fn a_shadow_rule_forwards_every_call_and_counts_what_a_cache_would_have_done() {
    let mut stage = Stage::with("", &format!("{RULES}\nshadow = true"));
    for (value, counts) in [(1, [1, 0, 0]), (1, [1, 1, 0]), (2, [1, 1, 1]), (2, [1, 1, 2])] {
        stage.forwarded(stage.get(0), value);
        assert_eq!(shadow_counts(&stage.gateway), counts);
    }
    stage.gateway.process.await_log("a shadow entry would have been wrong");
    stage.write(stage.request("set", long(3)));
    stage.forwarded(stage.get(0), 3);

    let mut other_order = Writer::new(ByteOrder::Big);
    other_order.i32(3);
    stage.exchange(stage.get(0), Reply::ok(other_order.into_body()));
    stage.exchange(stage.get(0), SystemException::new("TRANSIENT", 0, Completion::No).into());
    assert_eq!((shadow_counts(&stage.gateway), stage.gateway.count("hit")), ([2, 3, 2], 0));
}

#[test]
fn a_write_that_overlaps_a_shadow_hit_does_not_make_it_wrong() {
    let mut stage = Stage::with("", &format!("{RULES}\nshadow = true"));
    stage.forwarded(stage.get(0), 1);
    stage.client.ask(stage.get(0));
    let read = stage.origin().expect("get");
    stage.write(stage.request("set", long(2)));
    stage.origin().answer(&read, Reply::ok(long(2)));
    stage.client.reply();
    assert_eq!(shadow_counts(&stage.gateway), [1, 1, 0]);
}

#[test]
fn an_entry_that_shadow_has_found_wrong_is_not_served_when_the_rule_goes_live() {
    let mut stage = Stage::with("", &format!("{RULES}\nshadow = true"));
    [1, 2].into_iter().for_each(|value| drop(stage.forwarded(stage.get(0), value)));
    assert!(stage.reload(RULES, IDL));
    stage.forwarded(stage.get(0), 2);
    assert_eq!(stage.hit(stage.get(0)), 2);
}

#[test]
fn verify_answers_first_then_drops_and_reports_what_was_wrong() {
    let mut stage = Stage::with("", &format!("{RULES}\nverify = 1.0"));
    stage.forwarded(stage.get(0), 1);
    assert_eq!(stage.hit(stage.get(0)), 1);
    let mut background = stage.door.accept();
    let check = background.expect("get");
    background.answer(&check, Reply::ok(long(1)));
    wait_until("the hit is verified", || checks(&stage.gateway) == [1, 0]);

    // A write in between excuses any difference.
    assert_eq!(stage.hit(stage.get(0)), 1);
    let check = background.expect("get");
    stage.exchange(stage.request("set", long(2)), Reply::ok(Body::empty()));
    background.answer(&check, Reply::ok(long(2)));
    stage.forwarded(stage.get(0), 2);

    assert_eq!(stage.hit(stage.get(0)), 2);
    let check = background.expect("get");
    background.answer(&check, Reply::ok(long(3)));
    wait_until("the mismatch counts", || checks(&stage.gateway) == [2, 1]);
    stage.gateway.process.await_log("a hit was wrong");
    stage.forwarded(stage.get(0), 3);
    let labels = r#"{origin="test",interface="T::Cell",operation="get"}"#;
    assert_eq!(stage.gateway.metric(&format!("mismatches_total{labels}")), 1);
}

#[test]
fn verify_checks_its_share() {
    let origin = Origin::start();
    let gateway = Gateway::start(&config(&origin.root, "", &format!("{RULES}\nverify = 0.2")), IDL);
    let (mut client, read) = (gateway.connect(), crate::on(&gateway.references[0], "get", long(0)));
    (0..2000).for_each(|_| drop(client.call(read.clone())));
    // These bounds are eight standard deviations away.
    wait_until("the checks have come", || checks(&gateway)[0] > 250);
    assert!(origin.calls("get") < 550 && gateway.count("hit") == 1999);
}

#[test]
fn in_a_mesh_a_check_passes_the_cache_of_the_home_and_a_mismatch_reaches_all_nodes() {
    let origin = Origin::start();
    let mesh = origin.plan("via_home = true", &format!("{RULES}\nverify = 1.0")).start();
    mesh.nodes.iter().for_each(|node| hold(node, 0));
    origin.poke(5);
    wait_until("a holder notices", || get(&mesh.nodes[1]) == 5);
    assert!(mesh.nodes.iter().any(|node| checks(node)[1] > 0));
    wait_until("all entries have gone", || mesh.nodes[2].metric("cache_entries") == 0);
}

#[test]
fn a_holder_counts_its_own_shadow_hits_and_hears_of_writes() {
    let origin = Origin::start();
    let mesh = origin.plan("", &format!("{RULES}\nshadow = true")).start();
    let [_, holder, other] = &mesh.nodes[..] else { unreachable!() };
    assert_eq!([get(other), get(holder), get(holder)], [0; 3]);
    set(other, 1);
    assert_eq!([get(holder), get(holder)], [1; 2]);
    assert_eq!((shadow_counts(holder), origin.calls("get")), ([2, 2, 0], 5));
}
