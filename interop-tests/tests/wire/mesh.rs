//! Several gateways as one cache.

use std::time::Duration;

use interop_tests::{Gateway, Mesh, Talk, wait_until};
use orbgate_giop::{Address, Body, IiopProfile, Ior, Request, ResponseFlags, Version};

use crate::cells::{MESH_CONTEXTS, MOVING, Origin, QUICK, call, get, hold, set};
use crate::{CELL, IDL, RULES, config, failure, long, number, object, on, profile};

#[test]
fn one_fetch_serves_all_nodes_and_a_write_at_any_is_seen_at_all() {
    let origin = Origin::start();
    let mesh = origin.plan("", RULES).start();
    for (round, writer) in (1..).zip(&mesh.nodes) {
        set(writer, round);
        mesh.nodes.iter().for_each(|node| hold(node, round));
        assert_eq!(origin.calls("get"), round as usize);
    }
    call(&mesh.nodes[1], "poke", Body::empty());
    hold(&mesh.nodes[2], 3);
    assert_eq!((origin.calls("get"), origin.calls("set")), (4, 3));
}

#[test]
fn an_evicted_entry_is_deregistered() {
    let origin = Origin::start();
    let mesh = origin.plan("", &format!("{RULES}\nttl = '1s'")).start();
    hold(&mesh.nodes[1], 0);
    assert_eq!(mesh.nodes[0].metric("mesh_holdings{origin=\"test\"}"), 3);
    mesh.nodes[0].await_metric("mesh_holdings{origin=\"test\"}", 0);
}

#[test]
fn a_oneway_is_not_overtaken_by_its_clients_next_read() {
    let origin = Origin::start();
    let mesh = origin.plan("", RULES).start();
    mesh.nodes.iter().for_each(|node| hold(node, 0));
    let (mut client, root) = (mesh.nodes[1].connect(), &mesh.nodes[1].references[0]);
    client.ask(Request { response: ResponseFlags::NONE, ..on(root, "post", long(5)) });
    assert_eq!(number(&client.call(on(root, "get", long(0)))), 5);
    assert_eq!(get(&mesh.nodes[2]), 5);
    let requests = origin.servant.requests.lock().unwrap();
    assert_eq!(
        requests.iter().find(|it| it.operation == "post").unwrap().response,
        ResponseFlags::NONE
    );
}

#[test]
fn no_client_or_origin_sees_or_sends_a_context_of_the_mesh() {
    let origin = Origin::start();
    let mesh = origin.plan("", RULES).start();
    let node = &mesh.nodes[1];
    for (version, operation) in
        [(Version::V1_0, "get"), (Version::V1_1, "set"), (Version::V1_2, "ping")]
    {
        let mut request = Request { version, ..on(&node.references[0], operation, long(1)) };
        MESH_CONTEXTS.into_iter().for_each(|id| request.contexts.set(id, "from the client"));
        let reply = node.connect().call(request);
        assert_eq!((reply.system_exception(), reply.contexts.iter().count()), (None, 0));
    }
    assert!(
        origin.servant.requests.lock().unwrap().iter().all(|it| it.contexts.iter().count() == 0)
    );

    let mut stranger =
        Talk::connect(&Address { host: "127.0.0.1".to_owned(), port: mesh.ports[0] });
    assert_eq!(failure(&stranger.call(on(&origin.root, "set", long(9)))), "NO_PERMISSION No");
    assert_eq!(get(node), 1);
}

#[test]
fn references_lead_to_the_node_that_answers_and_work_at_every_node() {
    let origin = Origin::start();
    let mesh = origin
        .plan("", &RULES.replace("'get',", "'get', 'pass',").replace(", 'pass']", "]"))
        .start();
    for node in &mesh.nodes {
        let reply = call(node, "pass", object(&mesh.nodes[1].references[0]));
        assert_eq!(Ior::read(&mut reply.body.reader()).unwrap(), node.references[0]);
        assert_eq!(profile(&node.references[0]).key, mesh.nodes[0].key());
    }
    for request in origin.servant.requests.lock().unwrap().iter() {
        assert_eq!(Ior::read(&mut request.body.reader()).unwrap(), origin.root);
    }
}

#[test]
fn a_neighbour_answers_without_the_far_home_and_its_copy_is_invalidated_too() {
    let origin = Origin::start();
    let mesh = origin.plan("", RULES).with_far(0, Duration::from_millis(50)).start();
    let ([home, holder, asker], mut key) = ([0, 1, 2].map(|node| &mesh.nodes[node]), 0);
    let at_home = || ["hit", "miss", "shared"].map(|outcome| home.count(outcome));
    // A search has a budget in time, which a busy machine can miss.
    wait_until("a neighbour answers", || {
        key += 1;
        call(holder, "get", long(key));
        let before = (at_home(), origin.calls("get"));
        assert_eq!(number(&call(asker, "get", long(key))), 0);
        let is_copy = asker.count("peer_hit") == 1;
        assert_eq!((at_home(), origin.calls("get")) == before, is_copy);
        is_copy
    });
    asker.await_metric("cache_entries", key as u64);
    set(holder, 7);
    assert_eq!(number(&call(asker, "get", long(key))), 7);
}

#[test]
fn without_its_home_a_node_reads_from_the_origin_and_refuses_writes() {
    let origin = Origin::start();
    let mut mesh = origin.plan("", RULES).start();
    hold(&mesh.nodes[1], 0);
    mesh.nodes[0].process.kill();
    mesh.nodes[1].await_metric("mesh_leased{origin=\"test\"}", 0);
    assert_eq!(failure(&call(&mesh.nodes[1], "set", long(1))), "TRANSIENT No");
    assert_eq!([get(&mesh.nodes[1]), get(&mesh.nodes[1])], [0, 0]);
    assert_eq!(
        (origin.calls("get"), origin.calls("set"), mesh.nodes[1].count("bypass_mesh")),
        (3, 0, 2)
    );

    mesh.restart(0);
    set(&mesh.nodes[1], 2);
    hold(&mesh.nodes[1], 2);
}

#[test]
fn via_home_keeps_a_node_from_dialling_the_origin() {
    let origin = Origin::start();
    let mut mesh = origin.plan("via_home = true", RULES).start();
    call(&mesh.nodes[1], "ping", Body::empty());
    assert_eq!((origin.calls("ping"), mesh.nodes[0].count("pass")), (1, 1));
    mesh.nodes[0].process.kill();
    mesh.nodes[1].await_metric("mesh_node_up{node=\"n0\"}", 0);
    for operation in ["ping", "get"] {
        assert_eq!(failure(&call(&mesh.nodes[1], operation, long(0))), "TRANSIENT No");
    }
}

#[test]
fn a_write_does_not_wait_for_a_ttl_holder_which_learns_of_it_later() {
    let origin = Origin::start();
    let rules = format!("{RULES}\nconsistency = 'ttl'\nttl = '1h'");
    // A write that waited for this lease would run into the origin's timeout.
    let mesh = Mesh::plan(
        3,
        "3s",
        None,
        &config(&origin.root, &format!("{QUICK}\ntimeout = '1500ms'"), &rules),
        IDL,
    )
    .start();
    wait_until("the home takes writes", || {
        call(&mesh.nodes[0], "set", long(0)).system_exception().is_none()
    });
    mesh.nodes.iter().for_each(|node| hold(node, 0));
    mesh.nodes[2].process.signal("STOP");
    set(&mesh.nodes[1], 1);
    assert_eq!(get(&mesh.nodes[1]), 1);
    mesh.nodes[2].process.signal("CONT");
    wait_until("the holder learns of the write", || get(&mesh.nodes[2]) == 1);
}

#[test]
fn propagate_brings_holders_the_new_value_or_after_a_refusal_the_old() {
    let origin = Origin::start();
    let mesh = origin.plan("", &format!("{RULES}\nconsistency = 'propagate'")).start();
    set(&mesh.nodes[0], 1);
    mesh.nodes.iter().for_each(|node| hold(node, 1));
    for (fetches, written, expected) in [(2, 2, 2), (3, -1, 2)] {
        let relayed = || {
            ["hit", "miss", "shared"]
                .map(|outcome| mesh.nodes[0].count(outcome))
                .iter()
                .sum::<u64>()
        };
        let before = relayed();
        assert_eq!(
            call(&mesh.nodes[1], "set", long(written)).system_exception().is_some(),
            written < 0
        );
        // No client has asked, and both holders have their answers from one fetch.
        wait_until("the holders are answered", || relayed() == before + 2);
        assert_eq!(origin.calls("get"), fetches);
        mesh.nodes.iter().for_each(|node| hold(node, expected));
        assert_eq!(origin.calls("get"), fetches);
    }
}

#[test]
fn a_lone_gateway_propagates_too() {
    let origin = Origin::start();
    let gateway = Gateway::start(
        &config(&origin.root, "", &format!("{RULES}\nconsistency = 'propagate'")),
        IDL,
    );
    hold(&gateway, 0);
    set(&gateway, 1);
    wait_until("the entry is fetched again", || origin.calls("get") == 2);
    assert_eq!((get(&gateway), origin.calls("get"), gateway.count("miss")), (1, 2, 1));
}

#[test]
fn a_write_invalidates_objects_that_have_another_home() {
    let (origin, other) = (Origin::start(), Origin::start());
    let mut mesh = origin.beside(&other);
    let (mut client, [first, second]) =
        (mesh.nodes[2].connect(), [0, 1].map(|it| mesh.nodes[2].references[it].clone()));
    let transfer = transfer(&first, &second);

    (0..2).for_each(|_| assert_eq!(number(&client.call(on(&second, "get", long(0)))), 0));
    assert_eq!(other.calls("get"), 1);
    other.servant.values.lock().unwrap().insert("root".into(), 8);
    assert_eq!(client.call(transfer.clone()).system_exception(), None);
    let before = mesh.nodes[2].count("hit");
    wait_until("the other home opens its scope", || {
        assert_eq!(number(&client.call(on(&second, "get", long(0)))), 8);
        mesh.nodes[2].count("hit") > before
    });

    mesh.nodes[1].process.kill();
    assert_eq!(
        (failure(&client.call(transfer)), origin.calls("move")),
        ("TRANSIENT No".to_owned(), 1)
    );
}

#[test]
fn a_node_with_other_rules_says_so_and_shares_nothing_but_still_invalidates() {
    let origin = Origin::start();
    let mut mesh = origin.plan("", RULES);
    mesh.configs[2] =
        mesh.configs[2].replace("writes = ['set', 'post']", "").replace("'ping'", "'set'");
    let mesh = mesh.start();
    mesh.nodes[2].process.await_log("node n0 disagrees with this one on its rules");
    hold(&mesh.nodes[1], 0);
    assert_eq!([get(&mesh.nodes[2]), get(&mesh.nodes[2])], [0, 0]);
    assert_eq!(origin.calls("get"), 3);
    set(&mesh.nodes[2], 4);
    assert_eq!(get(&mesh.nodes[1]), 4);
}

#[test]
fn a_node_with_another_secret_says_so_and_cannot_write() {
    let (origin, secret) = (Origin::start(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&secret, "another secret of some length").unwrap();
    let mut mesh = origin.plan("", RULES);
    mesh.configs[2] =
        mesh.configs[2].replace("secret_file = ", &format!("secret_file = {:?} # ", secret.path()));
    let mesh = mesh.start();
    mesh.nodes[2].process.await_log("node n0 is down: it does not have the same secret");
    assert_eq!(failure(&call(&mesh.nodes[2], "set", long(1))), "TRANSIENT No");
    assert_eq!((get(&mesh.nodes[2]), origin.calls("set")), (0, 0));
}

fn transfer(from: &Ior, to: &Ior) -> Request {
    on(from, "move", Body::build(|w| [from, to].into_iter().for_each(|it| it.write(w))))
}

#[test]
fn an_argument_reaches_entries_that_another_node_holds_behind_a_forward() {
    let origin = Origin::start();
    let at = |key: &'static str| {
        Ior::new(CELL, &IiopProfile { key: key.into(), ..profile(&origin.root) })
    };
    origin.servant.forward.set(at("new place")).unwrap();
    let rules = format!("{RULES}\n{MOVING}");
    let (mesh, lone) =
        (origin.plan("", &rules).start(), Gateway::start(&config(&origin.root, "", &rules), IDL));
    for (value, reader, writer) in [(1, &mesh.nodes[1], &mesh.nodes[2]), (2, &lone, &lone)] {
        let moved =
            Ior::read(&mut call(reader, "pass", object(&at("moved"))).body.reader()).unwrap();
        let read = || number(&reader.connect().call(on(&moved, "get", long(0))));
        // The doubt that a newly learnt forward raises takes a moment to go round.
        wait_until("the entry is held", || read() == value - 1 && reader.count("hit") > 20);
        origin.servant.values.lock().unwrap().insert("new place".into(), value);
        assert_eq!(
            writer.connect().call(transfer(&writer.references[0], &moved)).system_exception(),
            None
        );
        assert_eq!(read(), value);
    }
}

#[test]
fn a_write_that_outlasts_another_homes_restart_ends_what_was_filled_meanwhile() {
    let (origin, other) = (Origin::start(), Origin::start());
    let mut mesh = origin.beside(&other);
    let [first, second] = [0, 1].map(|it| mesh.nodes[2].references[it].clone());
    let (mut writer, mut reader) = (mesh.nodes[2].connect(), mesh.nodes[2].connect());
    let gate = origin.servant.gate.blocking_lock();
    writer.ask(transfer(&first, &second));
    wait_until("the write is under way", || origin.calls("move") == 1);
    mesh.restart(1);
    let mut at_home = mesh.nodes[1].connect();
    wait_until("the new home has filled", || {
        number(&at_home.call(on(&second, "get", long(0)))) == 0 && mesh.nodes[1].count("hit") > 0
    });
    other.servant.values.lock().unwrap().insert("root".into(), 9);
    drop(gate);
    assert_eq!(writer.reply().system_exception(), None);
    for client in [&mut at_home, &mut reader] {
        assert_eq!(number(&client.call(on(&second, "get", long(0)))), 9);
    }
}

#[test]
fn calls_of_every_kind_stay_behind_their_clients_oneways() {
    let origin = Origin::start();
    let mesh =
        origin.plan("", &RULES.replace(", 'post'", "").replace("'ping'", "'ping', 'post'")).start();
    let (mut client, root) = (mesh.nodes[1].connect(), &mesh.nodes[1].references[0]);
    for value in 0..50 {
        client.ask(Request { response: ResponseFlags::NONE, ..on(root, "post", long(value)) });
        client.call(on(root, "set", long(value)));
        client.ask(Request { response: ResponseFlags::NONE, ..on(root, "post", long(value)) });
        client.call(on(root, "ping", Body::empty()));
    }
    let arrived: Vec<_> =
        origin.servant.requests.lock().unwrap().iter().map(|it| it.operation.to_string()).collect();
    assert_eq!(arrived, ["post", "set", "post", "ping"].repeat(50));
}

#[test]
fn a_write_that_went_to_a_frozen_home_ends_when_that_is_found_down() {
    let origin = Origin::start();
    let mesh = origin.plan("timeout = '1h'", RULES).start();
    set(&mesh.nodes[1], 1);
    mesh.nodes[0].process.signal("STOP");
    let ending = failure(&call(&mesh.nodes[1], "set", long(2)));
    assert!(["COMM_FAILURE Maybe", "TRANSIENT No"].contains(&&*ending), "{ending}");
}

#[test]
fn a_node_keeps_no_weak_entry_once_its_home_has_other_rules() {
    let origin = Origin::start();
    let mut mesh = origin.plan("", &format!("{RULES}\nconsistency = 'immutable'")).start();
    hold(&mesh.nodes[1], 0);
    mesh.configs[0] = mesh.configs[0].replace("'ping', ", "");
    mesh.restart(0);
    mesh.nodes[0].process.await_log("node n1 disagrees with this one on its rules");
    set(&mesh.nodes[0], 1);
    wait_until("the old entry is gone", || get(&mesh.nodes[1]) == 1);
    set(&mesh.nodes[0], 2);
    assert_eq!(get(&mesh.nodes[1]), 2);
}

#[test]
fn refresh_brings_a_holder_a_change_behind_the_mesh_with_no_miss() {
    let origin = Origin::start();
    let rules = format!("{RULES}\nconsistency = 'ttl'\nttl = '6s'\nrefresh = true");
    let mesh = origin.plan("", &rules).start();
    let node = &mesh.nodes[1];
    hold(node, 0);
    let not_hits = || node.count("miss") + node.count("peer_hit");
    let before = not_hits();
    origin.servant.values.lock().unwrap().insert("root".into(), 1);
    wait_until("the entry is renewed", || get(node) == 1);
    assert_eq!((not_hits(), origin.calls("get")), (before, 2));
}

#[test]
fn a_node_with_other_idl_says_so_and_shares_nothing() {
    let (origin, more) = (Origin::start(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&more, "interface Extra { void added(); };").unwrap();
    let mut mesh = origin.plan("", RULES);
    mesh.configs[2] =
        mesh.configs[2].replace("'test.idl'", &format!("'test.idl', {:?}", more.path()));
    let mesh = mesh.start();
    mesh.nodes[2].process.await_log("node n0 disagrees with this one on its IDL");
    hold(&mesh.nodes[1], 0);
    assert_eq!([get(&mesh.nodes[2]), get(&mesh.nodes[2])], [0, 0]);
    assert_eq!(origin.calls("get"), 3);
}

#[test]
fn a_read_that_is_forwarded_to_another_origin_is_not_cached() {
    let (origin, other) = (Origin::start(), Origin::start());
    origin.servant.forward.set(other.root.clone()).unwrap();
    let second = format!("[[origin]]\nname = 'other'\nref = '{}'\n{RULES}", other.root);
    let gateway = Gateway::start(&config(&origin.root, "", &second), IDL);
    let moved = Ior::new(CELL, &IiopProfile { key: "moved".into(), ..profile(&origin.root) });
    let moved = Ior::read(&mut call(&gateway, "pass", object(&moved)).body.reader()).unwrap();
    (0..3).for_each(|_| assert_eq!(number(&gateway.connect().call(on(&moved, "get", long(0)))), 0));
    assert_eq!((other.calls("get"), gateway.count("bypass_forward")), (3, 3));
}
