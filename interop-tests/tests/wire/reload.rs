//! SIGHUP and SIGTERM.

use interop_tests::{Gateway, wait_until};
use orbgate_giop::{Body, Message, Reply, Request, ResponseFlags};

use crate::cells::{Origin, get, hold, set};
use crate::{IDL, RULES, Stage, config, long, number, on, on_key, string};

const REPORTS: &str = "[[rule]]\ninterface = 'T::Report'\nreads = ['get']";
const SAYING: &str = "[[rule]]\ninterface = 'T::Cell'\nreads = ['say']";
const GETTING: &str = "[[rule]]\ninterface = 'T::Cell'\nreads = ['get']";
const SETTING: &str =
    "[[rule]]\ninterface = 'T::Cell'\nwrites = ['set']\ninvalidates = ['interface:T::Report']";
const PASSING: &str = "[[rule]]\ninterface = 'T::Cell'\npasses = ['pass']";

#[test]
fn a_reload_keeps_connections_calls_and_entries_but_those_whose_rule_has_changed() {
    let mut stage = Stage::with("", &format!("{GETTING}\n{SAYING}"));
    let say = stage.request("say", string(b"a"));
    stage.forwarded(stage.get(0), 1);
    stage.exchange(say.clone(), Reply::ok(string(b"b")));
    stage.client.ask(stage.get(7));
    let waiting = stage.origin().expect("get");

    assert!(stage.reload(&format!("{SAYING}\nttl = '1h'\n{GETTING}"), IDL));
    assert_eq!(stage.gateway.metric("cache_entries"), 1);
    stage.origin().answer(&waiting, Reply::ok(long(7)));
    assert_eq!(number(&stage.client.reply()), 7);
    assert_eq!([stage.hit(stage.get(0)), stage.hit(stage.get(7))], [1, 7]);
    stage.exchange(say.clone(), Reply::ok(string(b"c")));
    assert_eq!(stage.client.call(say).body, string(b"c"));

    assert!(stage.reload("", IDL));
    (0..2).for_each(|value| drop(stage.forwarded(stage.get(0), value)));
    assert_eq!(stage.gateway.count("hit"), 3);
}

#[test]
fn a_bad_file_changes_nothing_and_a_fixed_setting_is_warned_of() {
    let mut stage = Stage::new();
    stage.forwarded(stage.get(0), 1);
    for (rules, idl, cause) in [
        ("[[rule", IDL, "orbgate.toml:"),
        (&RULES.replace("'get'", "'got'"), IDL, "has no operation `got`"),
        ("", "module T {", "test.idl:"),
    ] {
        assert!(!stage.reload(rules, idl));
        stage.gateway.process.await_log(cause);
        assert_eq!(stage.hit(stage.get(0)), 1);
    }
    assert!(stage.reload(&format!("timeout = '1s'\n{RULES}"), IDL));
    stage.gateway.process.await_log("`origin` has changed, and takes effect only at a restart");
    assert_eq!(stage.hit(stage.get(0)), 1);
}

#[test]
fn new_idl_drops_the_entries_of_the_types_that_it_changes_and_the_answers_to_is_a() {
    let mut stage = Stage::with("", GETTING);
    let plain = on_key("plain", "get", long(0));
    let answer = |stage: &mut Stage, id: &[u8], is_a: bool| {
        let question = stage.origin().expect("_is_a");
        assert_eq!(question.body.reader().string().unwrap(), id);
        stage.origin().answer(&question, Reply::ok(Body::build(|w| w.bool(is_a))));
    };
    let fetch = |stage: &mut Stage| {
        let request = stage.origin().expect("get");
        stage.origin().answer(&request, Reply::ok(long(1)));
        stage.client.reply();
    };
    stage.client.ask(plain.clone());
    answer(&mut stage, b"IDL:T/Cell:1.0", true);
    fetch(&mut stage);

    // `First` takes the number that `Cell` had.
    let idl = format!(
        "interface First {{ long get(in long n); }};\n{}",
        IDL.replace("long code", "short code")
    );
    assert!(
        stage.reload(&format!("{GETTING}\n[[rule]]\ninterface = 'First'\nreads = ['get']"), &idl)
    );
    stage.client.ask(plain);
    answer(&mut stage, b"IDL:First:1.0", false);
    answer(&mut stage, b"IDL:T/Cell:1.0", true);
    fetch(&mut stage);
}

#[test]
fn a_write_under_the_old_rules_keeps_the_new_ones_from_caching_what_it_changes() {
    let mut stage = Stage::with("", &format!("{SETTING}\n{PASSING}"));
    let read = on(&stage.sibling("IDL:T/Report:1.0", "report"), "get", long(0));
    let mut writer = stage.gateway.connect();
    writer.ask(stage.request("set", long(2)));
    let mut origin = stage.door.accept();
    let write = origin.expect("set");

    assert!(stage.reload(&format!("{SETTING}\n{PASSING}\n{REPORTS}"), IDL));
    stage.forwarded(read.clone(), 1);
    origin.answer(&write, Reply::ok(Body::empty()));
    writer.reply();
    wait_until("the new rule caches", || {
        stage.forwarded(read.clone(), 2);
        stage.gateway.count("miss") > 0
    });
    assert_eq!(stage.hit(read), 2);
}

#[test]
fn an_entry_on_disk_does_not_come_back_with_its_rule_after_writes_that_could_not_reach_it() {
    let (origin, folder) = (Origin::start(), tempfile::TempDir::new().unwrap());
    let disk =
        format!("[cache]\ndisk = {{ path = {:?}, size = '8MiB' }}", folder.path().join("it"));
    let cached = config(&origin.root, "", &format!("{disk}\n{GETTING}\nconsistency = 'immutable'"));
    let mut gateway = Gateway::start(&cached, IDL);
    hold(&gateway, 0);
    gateway.process.stop();

    gateway = Gateway::start(&cached, IDL);
    let careless = format!("{disk}\n[[rule]]\ninterface = 'T::Cell'\npasses = ['set']");
    assert!(gateway.reload(&config(&origin.root, "", &careless), IDL));
    set(&gateway, 1);
    assert!(gateway.reload(&cached, IDL));
    hold(&gateway, 1);
}

#[test]
fn a_mesh_reloads_one_node_at_a_time_in_any_order_and_is_never_stale() {
    let (origin, mut value) = (Origin::start(), 0);
    let mesh = origin.plan("", RULES).start();
    for (order, ttl) in [([0, 1, 2], "1h"), ([2, 1, 0], "2h")] {
        mesh.nodes.iter().for_each(|node| hold(node, value));
        for node in order {
            let config = mesh.configs[node].replace(RULES, &format!("{RULES}\nttl = '{ttl}'"));
            assert!(mesh.nodes[node].reload(&config, IDL));
            mesh.nodes.iter().for_each(|node| assert_eq!(get(node), value));
            value += 1;
            set(&mesh.nodes[node], value);
            mesh.nodes.iter().for_each(|node| assert_eq!(get(node), value));
        }
    }
    mesh.nodes.iter().for_each(|node| hold(node, value));
}

#[test]
fn sigterm_finishes_the_calls_in_flight_closes_politely_and_exits_0() {
    let mut stage = Stage::new();
    let mut idle = stage.gateway.connect();
    stage.forwarded(stage.get(0), 1);
    idle.call(stage.get(0));
    stage.client.ask(stage.request("set", long(2)));
    let write = stage.origin().expect("set");

    stage.gateway.process.signal("TERM");
    assert!(matches!(idle.receive(), Some(Message::CloseConnection(_))));
    assert!(stage.gateway.http("/readyz").starts_with("HTTP/1.0 503"));
    // Its client will send this one again, but cannot know that of a oneway.
    stage.client.ask(stage.request("poke", Body::empty()));
    stage.client.ask(Request { response: ResponseFlags::NONE, ..stage.request("post", long(3)) });
    stage.origin().expect_locate(orbgate_giop::LocateStatus::OBJECT_HERE, Body::empty());
    stage.origin().expect("post");
    stage.origin().answer(&write, Reply::ok(Body::empty()));
    assert_eq!(stage.client.reply().system_exception(), None);
    assert!(matches!(stage.client.receive(), Some(Message::CloseConnection(_))));
    stage.gateway.process.await_success();
    assert!(stage.origin().receive().is_none());
}

#[test]
fn oneways_that_have_queued_up_are_all_forwarded_however_long_that_takes() {
    let mut stage = Stage::new();
    let mut post = Request { response: ResponseFlags::NONE, ..stage.request("post", long(1)) };
    post.contexts.set(orbgate_giop::ContextId(7), vec![0; 500]);
    let (bytes, count) = (interop_tests::Talk::encode(&Message::Request(post)), 10_000);
    let mut client = stage.client.stream.try_clone().unwrap();
    let sender =
        std::thread::spawn(move || std::io::Write::write_all(&mut client, &bytes.repeat(count)));
    stage.origin().expect_locate(orbgate_giop::LocateStatus::OBJECT_HERE, Body::empty());
    stage.gateway.process.signal("TERM");
    (0..count).for_each(|_| drop(stage.origin().expect("post")));
    sender.join().unwrap().unwrap();
    stage.gateway.process.await_success();
    assert!(!stage.gateway.process.log().contains("`drain_time` has passed"));
}

#[test]
fn a_call_that_never_ends_holds_up_a_stop_only_for_drain_time() {
    let door = interop_tests::Door::open();
    let tables = config(&door.reference(crate::CELL, "root"), "timeout = '1h'", "");
    let mut gateway = Gateway::start(&format!("drain_time = '100ms'\n{tables}"), IDL);
    let mut client = gateway.connect();
    client.ask(on(&gateway.references[0], "poke", Body::empty()));
    let mut origin = door.accept();
    origin.expect("poke");
    gateway.process.stop();
    gateway.process.await_log("`drain_time` has passed");
    // CloseConnection would claim that the call had not begun.
    assert!(client.receive().is_none());
}
