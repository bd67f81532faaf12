//! Locks, across nodes.

use interop_tests::active::LockMode::{ReadLock, UpgradeLock, WriteLock};
use interop_tests::active::Ordering::{ByHolder, ByRoot};
use interop_tests::active::{Busy, Cascade, LockLost, Policies, policies};
use orbgate::Guarantees;
use orbgate_stubs::Interface;

use super::{all_reach, in_session, raised};

const MINUTE: u32 = 60_000;

#[tokio::test]
async fn modes_conflict_as_in_the_concurrency_service() {
    let cascade = Cascade::start(&["", "", ""]);
    let copies = cascade.register(8, policies(ByRoot)).await;
    let (one, other, object) =
        (cascade.service(1).await, cascade.service(2).await, copies[0].as_object());
    for first in [ReadLock, UpgradeLock, WriteLock] {
        let fence = one.lock(object, first, MINUTE, MINUTE).await.unwrap();
        for second in [ReadLock, UpgradeLock, WriteLock] {
            let is_compatible = matches!(
                (first, second),
                (ReadLock, ReadLock | UpgradeLock) | (UpgradeLock, ReadLock)
            );
            match other.lock(object, second, MINUTE, if is_compatible { MINUTE } else { 0 }).await {
                Ok(later) if is_compatible && later > fence => {
                    other.unlock(object, later).await.unwrap()
                }
                refusal => assert!(
                    !is_compatible && refusal == Err(Busy {}.into()),
                    "{first:?} {second:?} {refusal:?}"
                ),
            }
        }
        one.unlock(object, fence).await.unwrap();
    }

    let (held, reading) = (
        one.lock(object, UpgradeLock, MINUTE, MINUTE).await.unwrap(),
        other.lock(object, ReadLock, MINUTE, MINUTE).await.unwrap(),
    );
    assert_eq!(one.upgrade(object, held, MINUTE, 0).await, Err(Busy {}.into()));
    let (upgraded, unlocked) =
        tokio::join!(one.upgrade(object, held, MINUTE, MINUTE), other.unlock(object, reading));
    assert!(unlocked.is_ok() && upgraded.unwrap() > reading);
}

#[tokio::test]
async fn the_holder_works_with_no_root_and_its_lock_outlives_that() {
    let mut cascade = Cascade::start(&["", "memory = '1KB'", "timeout = '1s'"]);
    let copies = cascade.register(8, policies(ByRoot)).await;
    let ((own, session), service) =
        (in_session(&copies, Guarantees::empty()), cascade.service(1).await);
    copies[0].add(1).await.unwrap();
    let fence = service.lock(copies[0].as_object(), WriteLock, MINUTE, MINUTE).await.unwrap();
    session.under(fence);
    assert!(["TRANSIENT 25", "COMM_FAILURE 3"].contains(&&*raised(copies[2].add(100).await)));

    cascade.mesh.nodes[0].process.kill();
    assert_eq!(
        (own[1].add(1).await, own[1].add(1).await, own[1].total().await),
        (Ok(2), Ok(3), Ok(3))
    );
    cascade.mesh.restart(0);
    assert_eq!(
        cascade.service(0).await.lock(copies[0].as_object(), ReadLock, MINUTE, 0).await,
        Err(Busy {}.into())
    );
    service.unlock(copies[0].as_object(), fence).await.unwrap();
    assert_eq!(copies[0].total().await, Ok(3));
    assert_eq!(raised(own[1].add(1).await), "BAD_INV_ORDER 27");
    all_reach(&copies, 3).await;
}

#[tokio::test]
async fn a_lock_that_is_not_renewed_is_lost_and_its_holder_is_fenced_off() {
    let cascade = Cascade::start(&["", ""]);
    let copies = cascade.register(8, policies(ByRoot)).await;
    let ((own, session), object) =
        (in_session(&copies, Guarantees::empty()), copies[0].as_object());
    let (holder, rival) = (cascade.service(1).await, cascade.service(0).await);
    let fence = holder.lock(object, WriteLock, 100, MINUTE).await.unwrap();
    holder.renew(object, fence, MINUTE).await.unwrap();
    assert_eq!(rival.lock(object, WriteLock, MINUTE, 300).await, Err(Busy {}.into()));
    assert_eq!(
        cascade.service_for(1, "writer").await.unlock(object, fence).await,
        Err(LockLost {}.into())
    );

    holder.renew(object, fence, 1).await.unwrap();
    assert_eq!(rival.lock(object, WriteLock, MINUTE, 300).await, Err(Busy {}.into()));
    holder.unlock(object, fence).await.unwrap();

    let fence = holder.lock(object, WriteLock, 100, MINUTE).await.unwrap();
    assert!(rival.lock(object, WriteLock, MINUTE, MINUTE).await.unwrap() > fence);
    session.under(fence);
    assert_eq!(raised(own[1].add(1).await), "BAD_INV_ORDER 27");
    assert_eq!(holder.renew(object, fence, MINUTE).await, Err(LockLost {}.into()));
    assert_eq!(holder.unlock(object, fence).await, Err(LockLost {}.into()));
    assert_eq!(copies[0].total().await, Ok(0));
}

#[tokio::test]
async fn an_update_that_only_the_root_cannot_run_costs_the_lock() {
    let cascade = Cascade::start(&["object_size = '50KB'", ""]);
    let copies = cascade.register(8, policies(ByRoot)).await;
    let ((own, session), object) =
        (in_session(&copies, Guarantees::empty()), copies[0].as_object());
    let holder = cascade.service(1).await;
    let fence = holder.lock(object, WriteLock, MINUTE, MINUTE).await.unwrap();
    session.under(fence);
    own[1].add(1).await.unwrap();
    own[1].measure(&"a".repeat(60_000)).await.unwrap();
    assert_eq!(holder.unlock(object, fence).await, Err(LockLost {}.into()));
    assert_eq!(copies[0].add(1).await, Ok(2));
    all_reach(&copies, 2).await;
}

#[tokio::test]
async fn a_root_that_was_away_keeps_no_lock_that_nobody_has() {
    let mut cascade = Cascade::start(&["", ""]);
    let copies = cascade.register(8, policies(ByRoot)).await;
    let (service, object) = (cascade.service(1).await, copies[0].as_object());
    cascade.mesh.nodes[0].process.signal("STOP");
    assert_eq!(raised(service.lock(object, WriteLock, 10 * MINUTE, 0).await), "TRANSIENT 25");
    cascade.mesh.nodes[0].process.signal("CONT");
    assert_eq!(copies[0].add(1).await, Ok(1));

    let fence = service.lock(object, WriteLock, 10 * MINUTE, MINUTE).await.unwrap();
    cascade.mesh.nodes[0].process.kill();
    service.unlock(object, fence).await.unwrap();
    cascade.mesh.restart(0);
    assert_eq!(copies[0].add(1).await, Ok(2));
}

#[tokio::test]
async fn nodes_that_take_turns_with_the_lock_give_each_update_its_own_result() {
    let cascade = Cascade::start(&["longest_hold = '50ms'"; 3]);
    for hold_ms in [0, 1] {
        let (copies, mut writers) = (
            cascade.register(8, Policies { hold_ms, ..policies(ByHolder) }).await,
            tokio::task::JoinSet::new(),
        );
        for copy in [copies.clone(), copies.clone()].concat() {
            writers.spawn(async move {
                let mut totals = Vec::new();
                for _ in 0..20 {
                    totals.push(copy.add(1).await.unwrap());
                }
                totals
            });
        }
        let mut totals = writers.join_all().await.concat();
        totals.sort();
        assert_eq!(totals, Vec::from_iter(1..=120));
        all_reach(&copies, 120).await;
    }
}
