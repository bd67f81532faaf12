//! Objects that have moved.

use interop_tests::{Door, Talk};
use orbgate_giop::{
    Body, IiopProfile, Ior, LocateStatus, Reply, ReplyStatus, Request, ResponseFlags, Version,
};

use crate::{CELL, RULES, Stage, failure, long, number, object, on, profile};

fn forward(to: &Ior) -> Reply {
    Reply::new(ReplyStatus::LOCATION_FORWARD, object(to))
}

/// A stage whose origin may forward to a second server.
fn with_second_server() -> (Stage, Door) {
    let second = Door::open();
    (Stage::with(&format!("reach = ['{}']", second.address()), RULES), second)
}

#[track_caller]
fn answer(origin: &mut Talk, operation: &str, key: &str, reply: Reply) {
    let request = origin.expect(operation);
    assert_eq!(request.target.key().unwrap(), key);
    origin.answer(&request, reply);
}

#[test]
fn a_forward_is_followed_inside_and_a_write_by_either_way_ends_the_entries_of_both() {
    for status in [ReplyStatus::LOCATION_FORWARD, ReplyStatus::LOCATION_FORWARD_PERM] {
        let (mut stage, second) = with_second_server();
        let target = second.reference(CELL, "moved");
        let direct = stage.outward(&target);
        stage.client.ask(on(&direct, "get", long(0)));
        let mut server = second.accept();
        answer(&mut server, "get", "moved", Reply::ok(long(1)));
        stage.client.reply();

        stage.client.ask(stage.request("set", long(2)));
        answer(stage.origin(), "set", "root", Reply::new(status, object(&target)));
        answer(&mut server, "set", "moved", Reply::ok(Body::empty()));
        assert_eq!(stage.client.reply().status, ReplyStatus::NO_EXCEPTION);

        for value in [2, 3] {
            for read in [stage.get(0), on(&direct, "get", long(0))] {
                stage.client.ask(read.clone());
                answer(&mut server, "get", "moved", Reply::ok(long(value)));
                assert_eq!([number(&stage.client.reply()), stage.hit(read)], [value; 2]);
            }
            stage.client.ask(on(&direct, "set", long(value + 1)));
            answer(&mut server, "set", "moved", Reply::ok(Body::empty()));
            stage.client.reply();
        }
    }
}

#[test]
fn a_call_falls_back_to_the_first_address_only_if_it_cannot_have_run() {
    let (mut stage, second) = with_second_server();
    let target = second.reference(CELL, "moved");
    stage.client.ask(stage.request("set", long(1)));
    answer(stage.origin(), "set", "root", forward(&target));
    second.accept().expect("set");
    assert_eq!(failure(&stage.client.reply()), "COMM_FAILURE Maybe");

    drop(second);
    stage.client.ask(stage.request("ping", Body::empty()));
    answer(stage.origin(), "ping", "root", forward(&target));
    answer(stage.origin(), "ping", "root", forward(&target));
    assert_eq!(failure(&stage.client.reply()), "TRANSIENT No");
    stage.write(stage.request("ping", Body::empty()));
}

#[test]
fn a_loop_of_forwards_ends() {
    let mut stage = Stage::new();
    let itself = stage.door.reference(CELL, "root");
    stage.client.ask(stage.get(0));
    (0..9).for_each(|_| answer(stage.origin(), "get", "root", forward(&itself)));
    assert_eq!(failure(&stage.client.reply()), "TRANSIENT No");
}

#[test]
fn a_forward_out_of_reach_is_the_clients_to_follow() {
    let (mut stage, elsewhere) = (Stage::new(), Door::open());
    let target = elsewhere.reference(CELL, "moved");
    assert_eq!(stage.exchange(stage.get(0), forward(&target)).1.forward(), Some(target));
    assert!(elsewhere.try_accept().is_none());
    stage.gateway.process.await_log("`aliases` or `reach`");
}

#[test]
fn a_forward_to_an_older_version_is_handed_on_as_a_reference_to_the_gateway() {
    let mut stage = Stage::new();
    let old = Ior::new(CELL, &IiopProfile::new(Version::V1_0, stage.door.address(), "old"));
    let handed = profile(&stage.exchange(stage.get(0), forward(&old)).1.forward().unwrap());
    assert_eq!((handed.version, handed.address), (Version::V1_0, stage.gateway.address()));
}

#[test]
fn a_oneway_finds_an_object_that_has_moved() {
    let (mut stage, second) = with_second_server();
    stage.client.ask(Request { response: ResponseFlags::NONE, ..stage.request("post", long(1)) });
    let target = object(&second.reference(CELL, "moved"));
    stage.origin().expect_locate(LocateStatus::OBJECT_FORWARD, target);
    let mut server = second.accept();
    server.expect_locate(LocateStatus::OBJECT_HERE, Body::empty());
    assert_eq!(server.expect("post").target.key().unwrap(), "moved");
}
