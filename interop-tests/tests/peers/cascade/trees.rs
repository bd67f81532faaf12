//! Hierarchies.

use std::time::Duration;

use interop_tests::Mesh;
use interop_tests::active::{Cascade, Ordering::ByRoot, eventually, policies};

use super::{all_reach, raised};

#[tokio::test]
async fn a_far_link_carries_an_update_once_and_orphans_attach_again() {
    let domains =
        ["domain = 'a'", "domain = 'b.x'", "domain = 'b.y'", "domain = 'b.y.z'", "domain = 'b.x'"];
    let mut cascade = Cascade::start(&domains);
    let copies = cascade.register(8, policies(ByRoot)).await;
    for (node, parent) in ["", "n0", "n1", "n2", "n1"].into_iter().enumerate() {
        assert_eq!(cascade.place(node, &copies[0]).await.parent, parent, "n{node}");
    }
    assert_eq!(copies[3].add(5).await, Ok(5));
    all_reach(&copies, 5).await;
    assert_eq!(cascade.place(0, &copies[0]).await.children, ["n1"]);

    cascade.mesh.nodes[1].process.kill();
    assert_eq!(copies[0].add(1).await, Ok(6));
    all_reach(&copies[2..], 6).await;
    assert_eq!(cascade.place(2, &copies[0]).await.parent, "n0");
    assert_eq!(copies[4].add(1).await, Ok(7));
    all_reach(&copies[2..], 7).await;
}

#[tokio::test]
async fn among_equal_domains_the_round_trip_decides() {
    for (far, parent) in [(0, "n1"), (1, "n0")] {
        let mesh = Mesh::plan(3, "4s", None, "", "").with_far(far, Duration::from_millis(400));
        let cascade = Cascade::on(mesh, &[""; 3]);
        let copies = cascade.register(8, policies(ByRoot)).await;
        assert_eq!(cascade.place(2, &copies[0]).await.parent, parent);
    }
}

#[tokio::test]
async fn an_inner_node_that_evicts_goes_on_relaying_and_an_idle_leaf_leaves() {
    let inner = "domain = 'b'\nmemory = '1KB'";
    let cascade = Cascade::start(&[
        "domain = 'a'",
        inner,
        "domain = 'b'",
        "domain = 'c'\nidle_time = '200ms'",
    ]);
    let copies = cascade.register(8, policies(ByRoot)).await;
    let place = async |node| cascade.place(node, &copies[0]).await;
    eventually("n1 evicts", async || !place(1).await.has_copy).await;
    eventually("n3 leaves", async || place(3).await.parent.is_empty() && !place(3).await.has_copy)
        .await;
    assert_eq!(copies[0].add(5).await, Ok(5));
    all_reach(&copies[2..3], 5).await;
    assert_eq!((place(2).await.parent, place(1).await.has_copy), ("n1".to_owned(), false));
    assert_eq!((copies[1].total().await, copies[3].total().await), (Ok(5), Ok(5)));
}

#[tokio::test]
async fn the_request_or_the_state_travels_whichever_is_smaller() {
    let cascade = Cascade::start(&["", ""]);
    let (large, small) = (
        cascade.register(100_000, policies(ByRoot)).await,
        cascade.register(8, policies(ByRoot)).await,
    );
    large[0].add(5).await.unwrap();
    small[0].measure(&"é".repeat(50_000)).await.unwrap();
    all_reach(&large, 5).await;
    all_reach(&small, 100_000).await;
    for object in [&large[0], &small[0]] {
        assert!((1..100).contains(&cascade.place(1, object).await.received));
    }
}

#[tokio::test]
async fn with_no_root_queries_go_on_and_ordered_updates_are_refused() {
    let mut cascade = Cascade::start(&["", "timeout = '2s'"]);
    let copies = cascade.register(8, policies(ByRoot)).await;
    copies[1].add(5).await.unwrap();
    cascade.mesh.nodes[0].process.kill();
    eventually("n1 has no parent", async || cascade.place(1, &copies[0]).await.parent.is_empty())
        .await;
    assert_eq!(raised(copies[1].add(1).await), "TRANSIENT 25");
    assert_eq!(copies[1].total().await, Ok(5));
    cascade.mesh.restart(0);
    eventually("n1 has a parent", async || cascade.place(1, &copies[0]).await.parent == "n0").await;
    assert_eq!(copies[1].add(2).await, Ok(7));
}
