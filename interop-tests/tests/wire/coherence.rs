//! What is kept, for how long, and what ends it.

use interop_tests::{Door, Gateway, wait_until};
use orbgate_giop::{
    Body, Completion, ContextId, LocateStatus, Reply, ReplyStatus, Request, ResponseFlags,
    SystemException,
};

use crate::{CELL, IDL, RULES, Stage, config, failure, long, number, on, on_key};

fn timed(settings: &str) -> String {
    format!("[[rule]]\ninterface = 'T::Cell'\nreads = ['get']\nwrites = ['set']\n{settings}")
}

#[test]
fn a_reply_that_a_write_overlapped_is_not_kept() {
    let mut stage = Stage::new();
    stage.client.ask(stage.get(0));
    let slow = stage.origin().expect("get");
    stage.write(stage.request("set", long(1)));
    stage.origin().answer(&slow, Reply::ok(long(0)));
    assert_eq!(number(&stage.client.reply()), 0);
    stage.forwarded(stage.get(0), 1);
    assert_eq!(stage.hit(stage.get(0)), 1);
}

#[test]
fn nothing_is_served_or_kept_while_a_write_runs() {
    let mut stage = Stage::new();
    stage.forwarded(stage.get(0), 0);
    stage.client.ask(stage.request("set", long(1)));
    let write = stage.origin().expect("set");
    stage.forwarded(stage.get(0), 0);
    stage.forwarded(stage.get(0), 0);
    stage.origin().answer(&write, Reply::ok(Body::empty()));
    stage.client.reply();
    stage.forwarded(stage.get(0), 1);
    assert_eq!(stage.gateway.count("bypass_writing"), 2);
}

#[test]
fn a_write_whose_client_has_gone_still_closes_its_scope_until_it_ends() {
    let (mut stage, write) = (Stage::new(), |stage: &Stage| stage.request("set", long(1)));
    stage.forwarded(stage.get(0), 0);
    stage.gateway.connect().ask(write(&stage));
    let mut other = stage.door.accept();
    let write = other.expect("set");
    stage.forwarded(stage.get(0), 0);
    other.answer(&write, Reply::ok(Body::empty()));
    assert_eq!(other.receive(), None);
    stage.forwarded(stage.get(0), 1);
    assert_eq!(stage.hit(stage.get(0)), 1);
}

#[test]
fn a_write_whose_end_is_not_seen_keeps_its_scope_closed() {
    let maybe = SystemException::new("UNKNOWN", 0, Completion::Maybe);
    type Ending<'a> = &'a dyn Fn(&mut Stage, Request);
    let writes: [Ending<'_>; 4] = [
        &|stage, write| drop(stage.exchange(write, maybe.clone().into())),
        &|stage, write| stage.write(Request { response: ResponseFlags::WITH_SERVER, ..write }),
        &|stage, mut write| {
            write.contexts.set(ContextId::TRANSACTION, "open");
            stage.write(write);
        },
        &|stage, write| {
            stage.client.ask(write);
            stage.origin().expect("set");
            stage.origin = None;
            assert_eq!(failure(&stage.client.reply()), "COMM_FAILURE Maybe");
        },
    ];
    for write in writes {
        let mut stage = Stage::with("settle = '1h'", RULES);
        let request = stage.request("set", long(1));
        write(&mut stage, request);
        (0..3).for_each(|value| drop(stage.forwarded(stage.get(0), value)));
    }
}

#[test]
fn a_scope_opens_when_it_has_settled() {
    let mut stage = Stage::with("settle = '50ms'", RULES);
    stage.client.ask(Request { response: ResponseFlags::NONE, ..stage.request("post", long(1)) });
    stage.origin().expect_locate(LocateStatus::OBJECT_HERE, Body::empty());
    stage.origin().expect("post");
    wait_until("a reply is kept", || {
        stage.forwarded(stage.get(0), 1);
        stage.gateway.count("miss") == 1
    });
    assert_eq!(stage.hit(stage.get(0)), 1);
}

#[test]
fn invalidates_reaches_arguments_and_interfaces_and_nothing_else() {
    let rules = format!(
        "{RULES}
        [[rule]]
        interface = 'T::Cell'
        writes = ['move']
        invalidates = ['arg:from', 'arg:to', 'interface:T::Report']
        [[rule]]
        interface = 'T::Report'
        reads = ['get']
        consistency = 'immutable'"
    );
    let mut stage = Stage::with("", &rules);
    let [from, to, other] = ["from", "to", "other"].map(|key| stage.sibling(CELL, key));
    let report = stage.sibling("IDL:T/Report:1.0", "report");
    for each in [&from, &to, &other, &report] {
        stage.forwarded(on(each, "get", long(0)), 1);
    }
    // One is the gateway's reference, and one the origin's own.
    let arguments = Body::build(|w| {
        [&from, &stage.door.reference(CELL, "to")].iter().for_each(|each| each.write(w))
    });
    stage.write(stage.request("move", arguments));
    for each in [&from, &to, &report] {
        stage.forwarded(on(each, "get", long(0)), 2);
    }
    assert_eq!(stage.hit(on(&other, "get", long(0))), 1);

    // Arguments that cannot be read may have named anything.
    stage.write(stage.request("move", long(-1)));
    stage.forwarded(on(&other, "get", long(0)), 3);
}

#[test]
fn an_undeclared_operation_drops_its_targets_entries_and_only_the_strong_ones_of_others() {
    for mode in ["consistency = 'ttl'", "consistency = 'immutable'"] {
        let mut stage = Stage::with("", &timed(&format!("{mode}\npasses = ['pass']")));
        let other = stage.sibling(CELL, "other");
        stage.forwarded(stage.get(0), 1);
        stage.forwarded(on(&other, "get", long(0)), 2);
        stage.write(stage.request("not_in_the_idl", Body::empty()));
        stage.forwarded(stage.get(0), 3);
        assert_eq!(stage.hit(on(&other, "get", long(0))), 2);
    }
}

#[test]
fn probes_and_passes_reach_the_origin_and_drop_nothing() {
    let mut stage =
        Stage::with("", "[[rule]]\ninterface = 'T::Cell'\nreads = ['*']\npasses = ['ping']");
    stage.forwarded(stage.get(0), 1);
    for _ in 0..2 {
        stage.write(stage.request("ping", Body::empty()));
        for probe in [
            stage.request("_non_existent", Body::empty()),
            stage.request("_is_a", crate::string(b"x")),
        ] {
            stage.exchange(probe, Reply::ok(Body::build(|w| w.bool(false))));
        }
    }
    assert_eq!(stage.hit(stage.get(0)), 1);
}

#[test]
fn an_entry_expires_and_its_memory_is_freed() {
    for mode in ["strong", "ttl"] {
        let mut stage = Stage::with("", &timed(&format!("consistency = '{mode}'\nttl = '100ms'")));
        stage.forwarded(stage.get(0), 1);
        wait_until("the entry is swept", || stage.gateway.metric("cache_bytes") == 0);
        stage.forwarded(stage.get(0), 2);
    }
}

#[test]
fn a_popular_entry_is_refreshed_on_a_connection_of_its_own() {
    let mut stage = Stage::with("", &timed("consistency = 'ttl'\nttl = '6s'\nrefresh = true"));
    stage.forwarded(stage.get(0), 1);
    let mut background = None;
    wait_until("a refresh begins", || {
        assert_eq!(stage.hit(stage.get(0)), 1);
        background = stage.door.try_accept();
        background.is_some()
    });
    let mut background = background.unwrap();
    let refresh = background.expect("get");
    background.answer(&refresh, Reply::ok(long(2)));
    wait_until("the new value is served", || stage.hit(stage.get(0)) == 2);
    assert_eq!(stage.gateway.count("miss"), 1);
}

#[test]
fn an_expired_entry_stands_in_for_a_failed_origin_unless_a_write_came() {
    let mut stage =
        Stage::with("", &timed("consistency = 'ttl'\nttl = '1ns'\nstale_if_error = '1h'"));
    let raise = |name| Reply::from(SystemException::new(name, 0, Completion::No));
    stage.forwarded(stage.get(0), 1);
    assert_eq!(number(&stage.exchange(stage.get(0), raise("TRANSIENT")).1), 1);
    assert_eq!(
        failure(&stage.exchange(stage.get(0), raise("NO_PERMISSION")).1),
        "NO_PERMISSION No"
    );
    stage.write(stage.request("set", long(2)));
    assert_eq!(failure(&stage.exchange(stage.get(0), raise("TRANSIENT")).1), "TRANSIENT No");

    stage.forwarded(stage.get(0), 2);
    stage.door = Door::open();
    stage.origin = None;
    assert_eq!((stage.hit(stage.get(0)), stage.gateway.count("stale")), (2, 2));
}

#[test]
fn entries_go_when_their_object_or_its_server_is_found_gone() {
    let mut stage = Stage::new();
    stage.forwarded(stage.get(0), 1);
    stage
        .exchange(stage.get(1), SystemException::new("OBJECT_NOT_EXIST", 0, Completion::No).into());
    stage.forwarded(stage.get(0), 2);

    stage.client.ask(stage.get(1));
    stage.origin().expect("get");
    stage.origin = None;
    assert_eq!(failure(&stage.client.reply()), "COMM_FAILURE Maybe");
    stage.forwarded(stage.get(0), 3);
}

#[test]
fn those_who_wait_for_a_reply_that_cannot_be_shared_fetch_their_own() {
    let mut stage = Stage::new();
    let with_iterator = |value, stage: &Stage| {
        Reply::ok(Body::build(|w| {
            w.i32(value);
            stage.door.reference(CELL, "iterator").write(w);
        }))
    };
    (0..2).for_each(|_| stage.client.ask(stage.request("list", Body::empty())));
    wait_until("the second waits", || stage.gateway.metric("waiting_reads") == 1);
    for value in [1, 2] {
        let (fetch, reply) = (stage.origin().expect("list"), with_iterator(value, &stage));
        stage.origin().answer(&fetch, reply);
        assert_eq!(number(&stage.client.reply()), value);
    }

    // A complete batch has no iterator.
    let complete = Body::build(|w| {
        w.i32(3);
        orbgate_giop::Ior::default().write(w);
    });
    stage.exchange(
        stage.request("list", Body::empty()),
        Reply::new(ReplyStatus::NO_EXCEPTION, complete),
    );
    assert_eq!(stage.hit(stage.request("list", Body::empty())), 3);
}

#[test]
fn origins_are_apart_unless_they_share_a_server() {
    let (one, two) = (Door::open(), Door::open());
    let more = [("far", two.reference(CELL, "root")), ("near", one.reference(CELL, "admin"))].map(
        |(name, root)| {
            format!("[[origin]]\nname = '{name}'\nref = '{root}'\nlisten = '127.0.0.1:0'\n")
        },
    );
    let gateway = Gateway::start(&config(&one.reference(CELL, "root"), &more.concat(), RULES), IDL);
    let mut stages = [(0, one), (1, two)].map(|(at, door)| {
        let client = interop_tests::Talk::connect(&gateway.references[at].addresses()[0]);
        (client, door)
    });
    let mut origins = [0, 1].map(|at| {
        let (client, door) = &mut stages[at];
        client.ask(on(&gateway.references[at], "get", long(0)));
        let mut origin = door.accept();
        let request = origin.expect("get");
        origin.answer(&request, Reply::ok(long(at as i32)));
        assert_eq!(number(&client.reply()), at as i32);
        origin
    });

    // A plain key goes to the first origin of its listener.
    let mut near = interop_tests::Talk::connect(&gateway.references[2].addresses()[0]);
    near.ask(on_key("admin", "not_in_the_idl", Body::empty()));
    let mut shared_server = stages[0].1.accept();
    let request = shared_server.expect("not_in_the_idl");
    shared_server.answer(&request, Reply::ok(Body::empty()));
    near.reply();
    assert_eq!(number(&stages[1].0.call(on(&gateway.references[1], "get", long(0)))), 1);
    stages[0].0.ask(on(&gateway.references[0], "get", long(0)));
    origins[0].expect("get");
}
