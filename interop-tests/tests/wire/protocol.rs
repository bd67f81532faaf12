//! GIOP itself: versions, fragments, addressing, closing, and connections to the origin.

use interop_tests::{Door, Gateway, Talk};
use orbgate_giop::{
    AddressingMode, Body, ByteOrder, CodeSet, CodeSetSupport, CodeSets, Component, ComponentId,
    ContextId, Ior, LocateRequest, LocateStatus, Message, Reply, ReplyStatus, Request,
    ResponseFlags, Target, Version, Writer,
};

use crate::{CELL, IDL, RULES, Stage, config, failure, long, number, on_key, profile};

/// A big-endian message whose content `write` marshals, aligned from the start of its header.
fn raw(minor: u8, kind: u8, more: bool, write: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut writer = Writer::new(ByteOrder::Big);
    writer.octets(&[b'G', b'I', b'O', b'P', 1, minor, u8::from(more) * 2, kind, 0, 0, 0, 0]);
    write(&mut writer);
    let mut bytes = writer.into_body().bytes().to_vec();
    let size = bytes.len() as u32 - 12;
    bytes[8..12].copy_from_slice(&size.to_be_bytes());
    bytes
}

/// The header of a GIOP 1.0 or 1.1 request, with no padding context.
fn old_header(w: &mut Writer, key: &[u8], operation: &str) {
    [0, 1].into_iter().for_each(|long| w.u32(long));
    w.bool(true);
    w.octet_sequence(key);
    w.string(operation.as_bytes());
    w.u32(0);
}

fn doubles(body: &Body) -> Vec<f64> {
    let mut reader = body.reader();
    let numbers = (0..reader.u32().unwrap()).map(|_| reader.f64().unwrap()).collect();
    assert_eq!(reader.remaining(), 0);
    numbers
}

#[test]
fn a_key_of_another_length_does_not_move_a_double() {
    for key in ["k", "four", "eight ch", "twelve chars"] {
        // With no IDL, the body cannot be marshalled anew.
        let door = Door::open();
        let gateway = Gateway::start(
            &format!("[[origin]]\nname = 'o'\nref = '{}'", door.reference(CELL, key)),
            "",
        );
        let mut client = gateway.connect();
        client.send_bytes(&raw(0, 0, false, |w| {
            old_header(w, &gateway.key(), "scale");
            w.f64(0.1);
        }));
        let arrived = door.accept().expect("scale");
        let mut arguments = arrived.body.reader();
        assert_eq!((arguments.f64(), arguments.remaining()), (Ok(0.1), 0), "{key}");
    }
}

#[test]
fn fragments_of_1_1_are_joined_by_type_or_else_passed_on_as_they_came() {
    for (operation, is_joined) in [("many", true), ("not_in_the_idl", false)] {
        let mut stage = Stage::new();
        let key = stage.gateway.key();
        stage.client.send_bytes(&raw(1, 0, true, |w| {
            old_header(w, &key, operation);
            w.u32(3);
            w.f64(0.1);
        }));
        stage.client.send_bytes(&raw(1, 7, true, |w| w.f64(0.2)));
        stage.client.send_bytes(&raw(1, 7, false, |w| w.f64(0.3)));
        let arrived = stage.origin().expect(operation);
        assert_eq!(
            (doubles(&arrived.body), !arrived.body.is_fragmented()),
            (vec![0.1, 0.2, 0.3], is_joined)
        );

        stage.origin().send_bytes(&raw(1, 1, true, |w| {
            [0, arrived.id, 0, 1].into_iter().for_each(|long| w.u32(long))
        }));
        stage.origin().send_bytes(&raw(1, 7, false, |w| w.f64(0.4)));
        let reply = stage.client.reply();
        assert_eq!((doubles(&reply.body), !reply.body.is_fragmented()), (vec![0.4], is_joined));
    }
}

#[test]
fn fragments_of_1_2_may_interleave_and_be_cancelled() {
    let mut stage = Stage::new();
    let halves = [1, 2, 3].map(|id| {
        let mut writer = Writer::new(ByteOrder::Big);
        writer.u32(1);
        writer.f64(id.into());
        let mut first = Talk::encode(&Message::Request(Request {
            id,
            ..stage.request("many", writer.into_body())
        }));
        let rest = first.split_off(first.len() - 8);
        let first = raw(2, 0, true, |w| w.octets(&first[12..]));
        (first, raw(2, 7, false, |w| w.octets(&[&id.to_be_bytes(), &rest[..]].concat())))
    });
    halves.iter().for_each(|(first, _)| stage.client.send_bytes(first));
    stage.client.send(Message::CancelRequest(Version::V1_2, 2));
    halves.iter().rev().for_each(|(_, rest)| stage.client.send_bytes(rest));
    for id in [3, 1] {
        assert_eq!(doubles(&stage.origin().expect("many").body), [f64::from(id)]);
    }
    stage.forwarded(stage.get(0), 5);
}

#[test]
fn replies_go_back_as_they_come_and_a_cancel_harms_nothing() {
    let mut stage = Stage::new();
    for id in [10, 11] {
        stage.client.ask(Request { id, ..stage.get(id as i32) });
    }
    let arrived = [(); 2].map(|()| stage.origin().expect("get"));
    stage.client.send(Message::CancelRequest(Version::V1_2, 10));
    for request in arrived.iter().rev() {
        stage.origin().answer(request, Reply::ok(request.body.clone()));
        let reply = stage.client.reply();
        assert_eq!(number(&reply), reply.id as i32);
    }
}

#[test]
fn oneways_stay_in_order_even_behind_a_question_and_a_close() {
    let mut stage = Stage::new();
    for n in 0..200 {
        stage
            .client
            .ask(Request { response: ResponseFlags::NONE, ..on_key("plain", "post", long(n)) });
    }
    stage.client.send(Message::CloseConnection(Version::V1_2));
    stage.origin().expect_locate(LocateStatus::OBJECT_HERE, Body::empty());
    let question = stage.origin().expect("_is_a");
    stage.origin().answer(&question, Reply::ok(Body::build(|w| w.bool(true))));
    for n in 0..200 {
        let post = stage.origin().expect("post");
        assert_eq!((post.body, post.response), (long(n), ResponseFlags::NONE));
    }
    assert_eq!((stage.client.receive(), stage.origin().receive()), (None, None));
}

#[test]
fn a_call_is_sent_again_after_close_connection_and_never_after_a_mere_close() {
    let mut stage = Stage::new();
    stage.client.ask(stage.request("set", long(1)));
    stage.origin().expect("set");
    stage.origin.take().unwrap().send(Message::CloseConnection(Version::V1_2));
    stage.origin().expect("set");
    stage.origin = None;
    let reply = stage.client.reply();
    assert_eq!(failure(&reply), "COMM_FAILURE Maybe");
    assert_ne!(reply.system_exception().unwrap().minor, 0x4154_0007, "Tango would repeat the call");
    stage.write(stage.request("ping", Body::empty()));

    // An idle connection is read too, so the next call knows that it is over.
    stage.origin().send(Message::CloseConnection(Version::V1_2));
    assert_eq!(stage.origin.take().unwrap().receive(), None);
    stage.write(stage.request("ping", Body::empty()));
}

#[test]
fn an_origin_that_keeps_closing_or_talks_nonsense_gives_an_exception() {
    let mut stage = Stage::new();
    stage.client.ask(stage.get(0));
    for _ in 0..4 {
        let mut origin = stage.door.accept();
        origin.expect("get");
        origin.send(Message::CloseConnection(Version::V1_2));
    }
    assert_eq!(failure(&stage.client.reply()), "TRANSIENT No");

    let message_error = Talk::encode(&Message::MessageError(Version::V1_2));
    for (nonsense, expected) in
        [(&b"HTTP/1.1 400"[..], "MARSHAL Maybe"), (&message_error, "COMM_FAILURE Maybe")]
    {
        stage.client.ask(stage.get(0));
        let mut origin = stage.door.accept();
        origin.expect("get");
        origin.send_bytes(nonsense);
        assert_eq!(failure(&stage.client.reply()), expected);
    }
}

#[test]
fn all_addressing_modes_work_on_both_sides() {
    let mut stage = Stage::new();
    for (n, mode) in
        (0..).zip([AddressingMode::KEY, AddressingMode::PROFILE, AddressingMode::REFERENCE])
    {
        let target = Target::in_mode(mode, stage.gateway.references[0].clone()).unwrap();
        stage.client.send(Message::LocateRequest(LocateRequest {
            version: Version::V1_2,
            id: 1,
            target: target.clone(),
        }));
        assert!(
            matches!(stage.client.receive(), Some(Message::LocateReply(reply)) if reply.status == LocateStatus::OBJECT_HERE)
        );

        stage.client.ask(Request { target, ..stage.get(n) });
        let first = stage.origin().expect("get");
        assert_eq!(first.target, Target::Key("root".into()));
        stage.origin().answer(
            &first,
            Reply::new(ReplyStatus::NEEDS_ADDRESSING_MODE, Body::build(|w| w.u16(mode.0))),
        );
        let second = stage.origin().expect("get");
        assert_eq!(
            Some(&second.target),
            Target::in_mode(mode, stage.door.reference("", "root")).as_ref()
        );
        stage.origin().answer(&second, Reply::ok(long(n)));
        assert_eq!(number(&stage.client.reply()), n);
    }
}

#[test]
fn each_version_and_late_code_sets_get_an_origin_connection_that_begins_with_them() {
    let (mut stage, unicode) = (Stage::new(), CodeSets::UNICODE.encode());
    let mut connections = Vec::new();
    for (version, names_them, announced) in
        [(Version::V1_2, false, false), (Version::V1_0, true, true), (Version::V1_2, false, true)]
    {
        let mut ping = Request { version, ..stage.request("ping", Body::empty()) };
        ping.contexts.set(ContextId::BI_DIR_IIOP, "call me");
        if names_them {
            ping.contexts.set(ContextId::CODE_SETS, unicode.clone());
        }
        for is_first in [true, false] {
            let (arrived, reply) = stage.exchange(ping.clone(), Reply::ok(Body::empty()));
            let contexts: Vec<_> = arrived.contexts.iter().map(|context| &context.data).collect();
            assert_eq!(contexts, Vec::from_iter((announced && is_first).then_some(&unicode)));
            assert_eq!((arrived.version, reply.version), (version, version));
        }
        connections.push(stage.origin.take());
    }
}

#[test]
fn code_sets_that_the_origin_lacks_are_refused_and_not_garbled() {
    let door = Door::open();
    let (mut root, narrow) = (profile(&door.reference(CELL, "root")), vec![CodeSet::ISO_8859_1]);
    let data = CodeSetSupport { narrow, wide: vec![CodeSet::UTF_16] }.encode();
    root.components.push(Component { tag: ComponentId::CODE_SETS, data });
    let gateway = Gateway::start(&config(&Ior::new(CELL, &root), "", RULES), IDL);
    let mut request = on_key(gateway.key(), "get", long(0));
    request.contexts.set(ContextId::CODE_SETS, CodeSets::UNICODE.encode());
    assert_eq!(failure(&gateway.connect().call(request)), "CODESET_INCOMPATIBLE No");
    gateway.process.await_log("`listen` of its own");
}

#[test]
fn a_pool_carries_the_calls_of_all_clients() {
    let stage = Stage::with("pool = 2", RULES);
    let mut clients = [0, 1, 2, 3, 4, 5].map(|n| {
        let mut client = stage.gateway.connect();
        client.ask(stage.get(n));
        client
    });
    for mut origin in [stage.door.accept(), stage.door.accept()] {
        for request in [(); 3].map(|()| origin.expect("get")) {
            origin.answer(&request, Reply::ok(request.body.clone()));
        }
    }
    assert_eq!(clients.each_mut().map(|client| number(&client.reply())), [0, 1, 2, 3, 4, 5]);
    assert!(stage.door.try_accept().is_none());
}

#[test]
fn ipv6_works_on_both_sides() {
    let door = Door::at("::1", 0);
    let config =
        format!("listen = '[::1]:0'\n{}", config(&door.reference(CELL, "root"), "", RULES));
    let gateway = Gateway::start(&config, IDL);
    assert_eq!(gateway.urls, [format!("corbaloc::1.2@[::1]:{}/root", gateway.address().port)]);
    let mut stage = Stage { client: gateway.connect(), gateway, door, origin: None };
    stage.forwarded(stage.get(0), 1);
    assert_eq!(stage.sibling(CELL, "other").addresses(), [stage.gateway.address()]);
}
