//! Invalidation on request, by the command and by the object.

use interop_tests::{Gateway, Process, orbgate};
use orbgate_giop::{Body, Reply, ReplyStatus};

use crate::cells::{Origin, get, hold};
use crate::{IDL, RULES, Stage, config, failure, long, object, on, on_key, string};

const WEAK: &str = "consistency = 'immutable'";

#[test]
fn each_subject_drops_its_own_entries_and_no_others() {
    let reports = "[[rule]]\ninterface = 'T::Report'\nreads = ['get']";
    let mut stage = Stage::with("", &format!("{RULES}\n{WEAK}\n{reports}"));
    let special = stage.sibling("IDL:T/Special:1.0", "special");
    let report = stage.sibling("IDL:T/Report:1.0", "report");
    let reads = [stage.get(0), on(&special, "get", long(0)), on(&report, "get", long(0))];
    reads.iter().for_each(|read| drop(stage.forwarded(read.clone(), 0)));
    let direct = stage.door.reference("IDL:T/Report:1.0", "report").to_string();
    for (subject, dropped) in [
        (&[&*special.to_string()][..], &[1][..]),
        (&[&direct], &[2]),
        (&[&stage.gateway.urls[0].clone()], &[0]),
        (&["--interface", "T::Cell"], &[0, 1]),
        (&["--interface", "IDL:T/Report:1.0"], &[2]),
        (&["--origin", "test"], &[0, 1, 2]),
    ] {
        assert_eq!(stage.gateway.output(&[&["invalidate"], subject].concat()), "invalidated\n");
        for (position, read) in reads.iter().enumerate() {
            dropped.contains(&position).then(|| stage.forwarded(read.clone(), 0));
            stage.hit(read.clone());
        }
    }
    for (subject, cause) in [
        (&["--interface", "T::Cel"][..], "did you mean `T::Cell`?"),
        (&["--origin", "tset"], "did you mean `test`?"),
        (&["corbaloc::127.0.0.1:1/x"], "leads to none of the origins"),
    ] {
        let output = stage.gateway.command(&[&["invalidate"], subject].concat()).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause)
        );
    }
}

#[test]
fn when_it_returns_at_any_node_no_node_has_even_a_weak_entry_left() {
    let origin = Origin::start();
    let mesh = origin
        .plan("", &format!("{RULES}\n{WEAK}"))
        .with_far(0, std::time::Duration::from_millis(60))
        .start();
    let subjects = [
        ("invalidate_object", object(&origin.root)),
        ("invalidate_interface", string(b"T::Cell")),
        ("invalidate_origin", string(b"test")),
    ];
    for (value, (node, (operation, subject))) in (1..).zip(mesh.nodes.iter().zip(subjects)) {
        mesh.nodes.iter().for_each(|node| hold(node, value - 1));
        origin.poke(value);
        let reply = node.connect().call(on_key("OrbgateControl", operation, subject));
        assert_eq!(reply.status, ReplyStatus::NO_EXCEPTION);
        mesh.nodes.iter().rev().for_each(|node| assert_eq!(get(node), value));
    }
}

#[test]
fn it_waits_out_a_frozen_holder_and_fails_with_no_home() {
    let origin = Origin::start();
    let mut mesh = origin.plan("", &format!("{RULES}\n{WEAK}")).start();
    mesh.nodes.iter().for_each(|node| hold(node, 0));
    mesh.nodes[2].process.signal("STOP");
    origin.poke(1);
    mesh.nodes[1].output(&["invalidate", "--origin", "test"]);
    mesh.nodes[2].process.signal("CONT");
    interop_tests::wait_until("the holder has heard", || get(&mesh.nodes[2]) == 1);

    hold(&mesh.nodes[1], 1);
    mesh.nodes[0].process.kill();
    origin.poke(2);
    let reply = mesh.nodes[1].connect().call(on_key(
        "OrbgateControl",
        "invalidate_origin",
        string(b"test"),
    ));
    assert_eq!((failure(&reply), get(&mesh.nodes[1])), ("TRANSIENT Maybe".to_owned(), 2));
}

#[test]
fn the_object_is_what_its_idl_says_unless_it_is_turned_off() {
    let (origin, folder) = (Origin::start(), tempfile::TempDir::new().unwrap());
    let gateway = Gateway::start(&config(&origin.root, "", RULES), IDL);
    let idl = folder.path().join("control.idl");
    std::fs::write(&idl, gateway.http("/control.idl").split_once("\r\n\r\n").unwrap().1).unwrap();
    let call = |name: &str| {
        let url = format!("corbaloc::{}/OrbgateControl", gateway.address());
        let mut command = orbgate();
        command.args(["call", "--idl"]).arg(&idl).args([&url, "invalidate_origin", name]);
        command
    };
    assert_eq!(Process::output(&mut call("test")), "null\n");
    let unknown = String::from_utf8(call("x").output().unwrap().stdout).unwrap();
    assert!(
        unknown
            .starts_with(r#"{"_exception":"IDL:Orbgate/Unknown:1.0","reason":"there is no origin"#)
    );
    let broken =
        gateway.connect().call(on_key("OrbgateControl", "invalidate_object", Body::empty()));
    assert_eq!(failure(&broken), "MARSHAL No");

    let without =
        Gateway::start(&format!("control = false\n{}", config(&origin.root, "", RULES)), IDL);
    without.connect().call(on_key("OrbgateControl", "invalidate_origin", string(b"test")));
    assert_eq!(origin.calls("invalidate_origin"), 1);
}

#[test]
fn a_list_of_changes_that_cannot_be_read_drops_everything_and_reaches_no_client() {
    let (mut stage, id) = (Stage::new(), orbgate_giop::ContextId(0x4F52_4704));
    let mut reply = Reply::ok(long(7));
    reply.contexts.set(id, &b"\0\0\0\0\0\0\0\x01"[..]);
    stage.forwarded(stage.get(1), 5);
    assert_eq!(stage.exchange(stage.get(2), reply).1.contexts.get(id), None);
    stage.forwarded(stage.get(1), 6);
    stage.forwarded(stage.get(2), 8);
}
