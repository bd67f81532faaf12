//! Past each limit the refusal names it, and other clients go on.

use std::io::{ErrorKind, Write};
use std::process::Command;

use interop_tests::{Door, Gateway, Talk, orbgate, wait_until};
use orbgate_giop::{Body, Message, Reply, Request, Version};

use crate::{CELL, IDL, RULES, Stage, config, failure, long, number};

fn limited(limits: &str) -> Stage {
    Stage::with("", &format!("{RULES}\n[limits]\n{limits}"))
}

fn octets(count: usize) -> Body {
    Body::build(|w| w.octet_sequence(&vec![7; count]))
}

/// A request whose header claims `size` bytes, with only its first few.
fn claiming(stage: &Stage, size: u32) -> Vec<u8> {
    let mut bytes = Talk::encode(&Message::Request(stage.get(0)));
    bytes[8..12].copy_from_slice(&size.to_ne_bytes());
    bytes
}

#[test]
fn a_message_that_is_too_large_is_refused_and_the_connection_goes_on() {
    let mut stage = limited("message_size = '64KiB'");
    assert_eq!(failure(&stage.client.call(stage.request("big", octets(100_000)))), "IMP_LIMIT No");
    stage.gateway.process.await_log("limits.message_size");
    let (_, reply) = stage.exchange(stage.request("blob", long(0)), Reply::ok(octets(100_000)));
    assert_eq!(failure(&reply), "IMP_LIMIT Maybe");
    stage.forwarded(stage.get(0), 1);
}

#[test]
fn a_declared_length_is_refused_before_its_bytes_come() {
    let mut stage = Stage::new();
    stage.client.send_bytes(&claiming(&stage, u32::MAX));
    assert_eq!(failure(&stage.client.reply()), "IMP_LIMIT No");

    let mut header_only = stage.gateway.connect();
    header_only.send_bytes(&claiming(&stage, u32::MAX)[..12]);
    assert_eq!(header_only.receive(), None);
}

#[test]
fn only_bytes_that_have_come_count_against_the_total() {
    let mut stage = limited("bytes_in_flight = '1MiB'");
    let mut liars = [(); 8].map(|()| stage.gateway.connect());
    liars.iter_mut().for_each(|liar| liar.send_bytes(&claiming(&stage, 200 << 20)));
    stage.write(stage.request("big", octets(700_000)));

    stage.client.ask(stage.request("big", octets(700_000)));
    let held = stage.origin().expect("big");
    let mut other = stage.gateway.connect();
    assert_eq!(failure(&other.call(stage.request("big", octets(700_000)))), "NO_RESOURCES No");
    stage.gateway.process.await_log("limits.bytes_in_flight");
    stage.forwarded(stage.get(0), 1);
    stage.origin().answer(&held, Reply::ok(Body::empty()));
    stage.client.reply();
    stage.write(stage.request("big", octets(700_000)));
}

#[test]
fn values_that_nest_too_deep_are_not_walked() {
    let chain = |links| Body::build(|w| (0..=links).for_each(|link| w.u32((link < links).into())));
    let mut stage = Stage::new();
    stage.forwarded(stage.request("climb", chain(490)), 1);
    assert_eq!(stage.hit(stage.request("climb", chain(490))), 1);
    (2..4).for_each(|value| drop(stage.forwarded(stage.request("climb", chain(200_000)), value)));
    stage.gateway.process.await_log("limits.nesting_depth");

    let mut stage = limited("nesting_depth = 65535");
    stage.forwarded(stage.request("climb", chain(32_000)), 1);
    assert_eq!(stage.hit(stage.request("climb", chain(32_000))), 1);
}

#[test]
fn connections_beyond_the_limit_are_closed_until_one_is_free() {
    let mut stage = limited("connections = 1");
    stage.forwarded(stage.get(0), 1);
    assert_eq!(stage.gateway.connect().receive(), None);
    stage.gateway.process.await_log("limits.connections");
    assert_eq!(stage.hit(stage.get(0)), 1);

    stage.client.send(Message::CloseConnection(Version::V1_2));
    wait_until("a new client is served", || {
        let mut client = stage.gateway.connect();
        client.ask(stage.get(0));
        client.receive().is_some()
    });
}

#[test]
fn calls_beyond_the_limit_wait_in_the_socket() {
    let mut stage = limited("calls_in_flight = 2");
    stage.forwarded(stage.get(9), 9);
    [0, 1, 9].into_iter().for_each(|n| stage.client.ask(stage.get(n)));
    let running = [(); 2].map(|()| stage.origin().expect("get"));
    assert_eq!(number(&stage.gateway.connect().call(stage.get(9))), 9);
    // The hit would have overtaken these, had it been read.
    stage.origin().answer(&running[0], Reply::ok(long(0)));
    assert_eq!([(); 2].map(|()| number(&stage.client.reply())), [0, 9]);
    stage.gateway.process.await_log("limits.calls_in_flight");
}

#[test]
fn a_message_that_is_never_finished_ends_its_connection_and_silence_does_not() {
    let mut stage = limited("message_time = '100ms'");
    let mut slow = stage.gateway.connect();
    slow.send_bytes(&claiming(&stage, 1000));
    assert_eq!(slow.receive(), None);
    stage.gateway.process.await_log("limits.message_time");
    stage.forwarded(stage.get(0), 1);
}

#[test]
fn a_client_that_does_not_read_is_not_read_either_and_holds_up_nobody() {
    let mut stage = Stage::new();
    stage.exchange(stage.request("blob", long(0)), Reply::ok(octets(1 << 20)));
    stage.client.ask(stage.get(0));
    stage.origin().expect("get");
    let mut other = stage.gateway.connect();
    other.ask(stage.get(0));
    wait_until("the other client waits for the same fetch", || {
        stage.gateway.metric("waiting_reads") == 1
    });

    let requests = Talk::encode(&Message::Request(stage.request("blob", long(0)))).repeat(1000);
    stage.client.stream.set_nonblocking(true).unwrap();
    let mut sent = 0;
    loop {
        match stage.client.stream.write(&requests[sent % requests.len()..]) {
            Ok(count) => sent += count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => panic!("{error}"),
        }
        assert!(sent < 200 << 20, "the gateway keeps reading");
    }
    let mut origin = stage.door.accept();
    let fetch = origin.expect("get");
    origin.answer(&fetch, Reply::ok(long(5)));
    assert_eq!(number(&other.reply()), 5);
    assert!(stage.gateway.count("hit") < 100);
}

#[test]
fn running_out_of_descriptors_does_not_stop_the_listener() {
    let (door, mut command) = (Door::open(), Command::new("sh"));
    command.args(["-c", "ulimit -n 64; exec \"$0\" \"$@\""]).arg(orbgate().get_program());
    let gateway = Gateway::start_with(
        command,
        &format!("threads = 1\n{}", config(&door.reference(CELL, "root"), "", RULES)),
        IDL,
    );
    let mut stage = Stage { client: gateway.connect(), gateway, door, origin: None };
    stage.forwarded(stage.get(0), 1);

    let crowd: Vec<Talk> = (0..100).map(|_| stage.gateway.connect()).collect();
    stage.gateway.process.await_log("Too many open files");
    assert_eq!(stage.hit(stage.get(0)), 1);
    drop(crowd);
    assert_eq!(number(&stage.gateway.connect().call(stage.get(0))), 1);
}

#[test]
fn a_malformed_request_gets_an_exception_if_its_id_is_known() {
    let mut stage = Stage::new();
    let mut bytes = Talk::encode(&Message::Request(Request { id: 77, ..stage.get(0) }));
    bytes[24..28].fill(0x7f);
    stage.client.send_bytes(&bytes);
    let reply = stage.client.reply();
    assert_eq!((reply.id, failure(&reply)), (77, "MARSHAL No".into()));
    stage.forwarded(stage.get(0), 1);

    for nonsense in
        [&b"GET / HTTP/1.1\r\n"[..], b"GIOP\x09\x09\0\0\0\0\0\0", b"GIOP\x01\x02\0\x63\0\0\0\0"]
    {
        let mut client = stage.gateway.connect();
        client.send_bytes(nonsense);
        assert!(matches!(
            (client.receive(), client.receive()),
            (Some(Message::MessageError(_)), None)
        ));
    }
}
