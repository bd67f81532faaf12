//! Guarantees for a client that moves. The simulation has them under faults.

use std::time::Duration;

use interop_tests::Mesh;
use interop_tests::active::Ordering::{ByRoot, LocalFirst};
use interop_tests::active::{Cascade, eventually, policies};
use interop_tests::cells::{Cell, Cells};
use orbgate::Guarantees;
use orbgate_stubs::{Interface, Orb};

use super::{all_reach, in_session, raised};

const FAR: Duration = Duration::from_millis(200);

#[tokio::test]
async fn a_node_that_cannot_have_a_session_s_write_refuses_it_and_serves_others() {
    let cascade = Cascade::start(&["", "", "timeout = '1s'"]);
    let copies = cascade.register(8, policies(LocalFirst)).await;
    let (own, session) = in_session(&copies, Guarantees::READ_YOUR_WRITES);
    cascade.mesh.nodes[0].process.signal("STOP");
    assert_eq!((own[1].add(5).await, own[1].total().await), (Ok(5), Ok(5)));
    assert_eq!(
        (raised(own[2].total().await), copies[2].total().await),
        ("TRANSIENT 25".into(), Ok(0))
    );
    session.ask(Guarantees::MONOTONIC_READS);
    assert_eq!(raised(own[2].total().await), "TRANSIENT 25");
    session.ask(Guarantees::MONOTONIC_WRITES);
    assert_eq!((own[2].total().await, raised(own[2].add(1).await)), (Ok(0), "TRANSIENT 25".into()));
    cascade.mesh.nodes[0].process.signal("CONT");
    all_reach(&copies, 5).await;
    assert_eq!(own[2].add(1).await, Ok(6));
}

#[tokio::test]
async fn a_dirty_query_sees_what_the_root_has_yet_to_order() {
    let cascade = Cascade::start(&["", "timeout = '60s'"]);
    let copies = cascade.register(8, policies(ByRoot)).await;
    let (dirty, _) = in_session(&copies, Guarantees::DIRTY);
    cascade.mesh.nodes[0].process.signal("STOP");
    let (added, ()) = tokio::join!(copies[1].add(5), async {
        eventually("the update is known", async || dirty[1].total().await == Ok(5)).await;
        assert_eq!(copies[1].total().await, Ok(0));
        cascade.mesh.nodes[0].process.signal("CONT");
    });
    // If the root is slow to wake, the reply is that to a batch which was sent again.
    assert!(added == Ok(5) || raised(added) == "COMM_FAILURE 3");
    all_reach(&copies, 5).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sessions_hold_on_the_weak_entries_of_an_origin() {
    let cells = Cells::served().await;
    let tables = format!(
        "[idl]\nfiles = ['test.idl']\n[[origin]]\nname = 'it'\nref = '{}'\nsettle = '100ms'
        [[rule]]\ninterface = 'Probe::Cell'\nreads = ['get']\nwrites = ['set']\nconsistency = 'ttl'\nttl = '1h'",
        cells.cell("Root").ior()
    );
    let mesh = Mesh::plan(2, "2s", None, &tables, include_str!("../../../peers/probe.idl"));
    let cascade = Cascade::on(mesh.with_far(0, FAR).with_far(1, FAR), &["", ""]);
    let plain: Vec<Cell> =
        cascade.mesh.nodes.iter().map(|it| Orb::default().stub(it.references[0].clone())).collect();
    let [(writer, _), (reader, _)] = [Guarantees::READ_YOUR_WRITES, Guarantees::MONOTONIC_READS]
        .map(|it| in_session(&plain, it));
    let (far, mut stale) = (&cascade.mesh.nodes[1], 0);
    for value in 1..=4 {
        let hits = far.count("hit");
        eventually("n1 has an entry", async || {
            plain[1].get().await == Ok(value - 1) && far.count("hit") > hits
        })
        .await;
        writer[0].set(value).await.unwrap();
        assert_eq!(reader[0].get().await, Ok(value));
        let seen = tokio::join!(plain[1].get(), writer[1].get(), reader[1].get());
        assert_eq!((seen.1, seen.2), (Ok(value), Ok(value)));
        stale += i32::from(seen.0 != Ok(value));
    }
    assert!(
        stale > 0,
        "a client with no session must have seen an old value, or this shows nothing"
    );

    let (hits, fetches) = (far.count("hit"), cells.calls("get"));
    for _ in 0..20 {
        assert_eq!((writer[1].get().await, reader[1].get().await), (Ok(4), Ok(4)));
    }
    assert!(
        far.count("hit") >= hits + 38 && cells.calls("get") == fetches,
        "a session that stays has hits"
    );
}
