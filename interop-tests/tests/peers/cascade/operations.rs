//! What an operator sees of active objects, and what a stop does to them.

use std::time::Duration;

use interop_tests::active::LockMode::WriteLock;
use interop_tests::active::Ordering::{ByHolder, ByRoot, LocalFirst};
use interop_tests::active::{Cascade, Policies, Tally, policies};
use interop_tests::{Mesh, Process};
use orbgate_stubs::{Interface, Orb};

#[tokio::test]
async fn calls_are_counted_and_shown_without_their_key() {
    let cascade = Cascade::start(&["", ""]);
    let copies = cascade.register(8, Policies { group: "books".into(), ..policies(ByRoot) }).await;
    let node = &cascade.mesh.nodes[1];
    let mut tail = Process::start(&mut node.command(&["tail", "--json", "--arguments"]));
    tail.await_log("waiting for calls");
    copies[1].add(7).await.unwrap();
    let line: serde_json::Value = serde_json::from_str(&tail.hear()).unwrap();
    let shown = ["origin", "interface", "operation", "object", "outcome"].map(|it| &line[it]);
    assert_eq!(shown, ["(active)", "Active::Tally", "add", "owner/books", "update"]);
    assert_eq!(line["arguments"], serde_json::json!({"amount": 7}));

    let reader = cascade.service_for(1, "reader").await;
    let copy = reader.copy_object(copies[0].as_object()).await.unwrap();
    let copy: Tally = Orb::default().stub(copy.ior().clone());
    assert_eq!((copy.total().await, copy.add(1).await.is_err()), (Ok(7), true));
    assert_eq!(["query", "update", "denied"].map(|outcome| node.count(outcome)), [1; 3]);
    assert!(node.output(&["stats"]).contains("Active::Tally"));
    let gauges = |node: usize| {
        ["cascade_objects", "cascade_copies"].map(|name| cascade.mesh.nodes[node].metric(name))
    };
    assert_eq!([gauges(0), gauges(1)], [[1, 0], [0, 1]]);
}

#[tokio::test]
async fn a_node_that_stops_hands_in_its_updates_and_its_lock() {
    for order in [ByHolder, LocalFirst] {
        let mesh = Mesh::plan(2, "4s", None, "", "").with_far(0, Duration::from_millis(400));
        let mut cascade = Cascade::on(mesh, &["longest_hold = '1h'"; 2]);
        let copies = cascade.register(8, Policies { hold_ms: 3_600_000, ..policies(order) }).await;
        for total in 1..=10 {
            assert_eq!(copies[1].add(1).await, Ok(total));
        }
        cascade.mesh.nodes[1].process.signal("TERM");
        cascade.mesh.nodes[1].process.await_success();
        assert_eq!(copies[0].total().await, Ok(10));
        if order == ByHolder {
            cascade.service(0).await.lock(copies[0].as_object(), WriteLock, 1, 0).await.unwrap();
        }
    }
}

#[tokio::test]
async fn updates_that_no_root_has_are_counted_and_their_loss_is_logged() {
    let mut cascade = Cascade::start(&["", "timeout = '1s'"]);
    let copies = cascade.register(8, policies(LocalFirst)).await;
    cascade.mesh.nodes[0].process.kill();
    assert_eq!((copies[1].add(1).await, copies[1].add(1).await), (Ok(1), Ok(2)));
    let node = &cascade.mesh.nodes[1];
    assert_eq!(node.metric("cascade_unsent"), 2);
    node.process.signal("TERM");
    node.process.await_log("2 updates of active objects have not reached their roots");
}

#[tokio::test]
async fn a_new_token_ends_the_references_at_the_restart_that_a_reload_asks_for() {
    let mut cascade = Cascade::start(&[""]);
    let tally = cascade.register(8, policies(ByRoot)).await.remove(0);
    std::fs::write(cascade.token_file("owner"), "another-token-of-the-owner").unwrap();
    cascade.mesh.nodes[0].process.signal("HUP");
    cascade.mesh.nodes[0].process.await_log("`cascade.users` has changed");
    cascade.mesh.restart(0);
    assert_eq!(super::raised(tally.total().await), "NO_PERMISSION 32");
}
