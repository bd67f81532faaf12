//! What must hold in the histories of random worlds, and in some that are staged.

use super::*;

const EACH: [Guarantees; 4] = [
    Guarantees::READ_YOUR_WRITES,
    Guarantees::MONOTONIC_READS,
    Guarantees::MONOTONIC_WRITES,
    Guarantees::WRITES_FOLLOW_READS,
];

fn simulate(seed: u64, ordering: Ordering, guarantees: Guarantees) -> History {
    in_world(seed, RUN, Policy { ordering, hold: Duration::ZERO }, async |net, objects| {
        let mut clients = JoinSet::new();
        clients.spawn(net.clone().trouble());
        (0..3).for_each(|_| _ = clients.spawn(net.clone().session(objects, guarantees)));
        (0..2)
            .filter(|_| ordering != Ordering::LocalFirst && seed % 2 == 1)
            .for_each(|_| _ = clients.spawn(net.clone().locker(objects)));
        clients.join_all().await;
        sleep(LEASE * 25).await;
        for place in 0..DOMAINS.len() {
            let read = async |objects| {
                net.call(place, objects, None, &mut Token::default()).await.expect("all is calm")
            };
            let lists = [read(objects).await, read([objects[1], objects[0]]).await];
            net.history.lock().ends.push(lists);
        }
        std::mem::take(&mut *net.history.lock())
    })
}

impl History {
    fn breaks(&self, guarantee: Guarantees) -> bool {
        let kind = usize::from(
            guarantee.intersects(Guarantees::MONOTONIC_READS | Guarantees::WRITES_FOLLOW_READS),
        );
        let has_all = |list: &[u64], past: &List| past.iter().all(|number| list.contains(number));
        if guarantee.intersects(Guarantees::READ_YOUR_WRITES | Guarantees::MONOTONIC_READS) {
            return !self.queries.iter().all(|(list, past)| has_all(list, &past[kind]));
        }
        let mut lists = self.queries.iter().map(|(list, _)| list).chain([&self.ends[0][0]]);
        lists.any(|list| {
            let before =
                |number: &u64| list.iter().position(|it| it == number).map(|at| &list[..at]);
            self.updates
                .iter()
                .any(|(number, past)| before(number).is_some_and(|it| !has_all(it, &past[kind])))
        })
    }

    /// What holds whatever a session asks for.
    fn check(&self, ordering: Ordering, seed: u64) {
        let (end, at) = (&self.ends[0][0], format!("seed {seed}, {ordering:?}"));
        assert!(
            self.ends.iter().flatten().all(|list| list == end),
            "{at}: copies or grouped objects differ"
        );
        assert_eq!(BTreeSet::from_iter(end).len(), end.len(), "{at}: an update was applied twice");
        if ordering == Ordering::ByRoot {
            assert!(!self.has_forgotten, "{at}: a query lacks an update of its own node");
            assert!(
                self.updates.iter().all(|(number, _)| end.contains(number)),
                "{at}: an update is lost"
            );
            assert!(
                seed % 2 == 1 || self.queries.iter().all(|(list, _)| end.starts_with(list)),
                "{at}: not one order"
            );
        }
        assert!(
            self.readings.iter().all(|list| end.starts_with(list)),
            "{at}: a read lock has shown what never came to be"
        );
        let mut sections = self.sections.clone();
        sections.sort();
        assert!(
            sections.is_sorted_by(|one, other| one.1.len() < other.1.len()),
            "{at}: fences do not rise"
        );
        for (_, read, written) in &sections {
            assert!(
                end.starts_with(&[&read[..], written].concat()),
                "{at}: a lock did not exclude others"
            );
        }
    }
}

/// `CASCADE_SEEDS` sets how many worlds there are for each guarantee and ordering.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("CASCADE_SEEDS").map_or(8, |seeds| seeds.parse().unwrap())
}

#[test]
fn each_guarantee_holds_under_faults_when_it_is_asked_for() {
    let mut events = BTreeMap::<_, u64>::new();
    for ordering in [Ordering::ByRoot, Ordering::ByHolder, Ordering::LocalFirst] {
        for (guarantee, seed) in EACH.into_iter().flat_map(|it| seeds().map(move |seed| (it, seed)))
        {
            let seed = seed + 1_000_000 * u64::from(guarantee.bits());
            let history = simulate(seed, ordering, guarantee);
            assert!(!history.breaks(guarantee), "seed {seed}, {ordering:?}, {guarantee:?}");
            history.check(ordering, seed);
            let counts = [
                ("query", history.queries.len()),
                ("update", history.updates.len()),
                ("lock", history.sections.len()),
            ];
            for (event, count) in
                history.events.into_iter().chain(counts.map(|(event, count)| (event, count as u64)))
            {
                *events.entry(event).or_default() += count;
            }
        }
    }
    println!("{events:#?}");
    // A world in which nothing happens, or nothing goes wrong, would prove nothing.
    assert!(events.len() == 8 && events.values().all(|count| *count >= seeds().end), "{events:#?}");
}

#[test]
fn each_is_broken_when_it_is_not_asked_for() {
    for guarantee in EACH {
        let breaks = |seed: &u64| {
            simulate(*seed, Ordering::LocalFirst, Guarantees::empty()).breaks(guarantee)
        };
        println!(
            "{guarantee:?} is broken at seed {}",
            (0..100).find(breaks).expect("it is never broken")
        );
    }
}

#[test]
fn a_seed_always_gives_the_same_history() {
    let [one, other] = [(); 2].map(|()| simulate(7, Ordering::ByHolder, Guarantees::CAUSAL));
    assert!(one == other);
}

#[test]
fn with_no_fault_no_writer_waits_for_a_lock_to_run_out() {
    for (seed, hold) in seeds().zip([0, 1].map(Duration::from_millis).into_iter().cycle()) {
        let policy = Policy { ordering: Ordering::ByHolder, hold };
        in_world(seed, Duration::ZERO, policy, async |net, objects| {
            let writer = async |place| {
                for number in 0..20 {
                    let mut token = Token::default();
                    let call =
                        timeout(LEASE * 2, net.call(place, objects, Some(number), &mut token));
                    assert!(matches!(call.await, Ok(Some(_))), "seed {seed}");
                }
            };
            futures_util::future::join_all([2, 2, 4].map(writer)).await;
        });
    }
}

const BY_ROOT: Policy = Policy { ordering: Ordering::ByRoot, hold: Duration::ZERO };

/// Node 2 is cut off and appends 1 under its lock. When that has run out, the root appends 2.
async fn lose_a_lock(net: &Net, objects: [Position; 2]) {
    let fence = net.lock(2, objects, Mode::Write).await.unwrap();
    net.cut_off(2);
    net.call(2, objects, Some(1), &mut Token { fence, ..Token::default() }).await.unwrap();
    net.call(0, objects, Some(2), &mut Token::default()).await.unwrap();
}

#[test]
fn a_lock_that_has_made_way_for_an_update_does_not_come_back_with_its_root() {
    in_world(1, RUN, BY_ROOT, async |net, objects| {
        lose_a_lock(net, objects).await;
        net.restart(0);
        net.broken.lock().clear();
        sleep(RUN).await;
        assert_eq!(net.call(0, objects, None, &mut Token::default()).await, Some(vec![2]));
    });
}

#[test]
fn an_update_does_not_outlive_one_under_a_lost_lock_that_its_session_has_seen() {
    in_world(1, RUN, BY_ROOT, async |net, objects| {
        lose_a_lock(net, objects).await;
        let mut token = Token { guarantees: Guarantees::WRITES_FOLLOW_READS, ..Token::default() };
        assert_eq!(net.call(2, objects, None, &mut token).await, Some(vec![1]));
        net.broken.lock().clear();
        assert_eq!(net.call(2, objects, Some(3), &mut token).await, None);
        sleep(RUN).await;
        assert_eq!(net.call(0, objects, None, &mut Token::default()).await, Some(vec![2]));
    });
}

#[test]
fn a_read_lock_shows_no_update_under_a_write_lock_that_it_has_ended() {
    in_world(1, RUN, BY_ROOT, async |net, objects| {
        net.call(1, objects, None, &mut Token::default()).await.unwrap();
        let fence = net.lock(2, objects, Mode::Write).await.unwrap();
        assert_eq!(net.nodes.lock()[2].place(&name()).parent, "1");
        net.cut_off(1);
        net.call(2, objects, Some(1), &mut Token { fence, ..Token::default() }).await.unwrap();
        let fence = net.lock(2, objects, Mode::Read).await.unwrap();
        let mut token = Token { fence, ..Token::default() };
        assert_eq!(net.call(2, objects, None, &mut token).await, Some(vec![]));
    });
}

#[test]
fn a_call_that_waits_never_reaches_a_group_that_is_made_anew() {
    in_world(1, RUN, BY_ROOT, async |net, objects| {
        let mut token = Token { guarantees: Guarantees::CAUSAL, ..Token::default() };
        net.call(4, objects, None, &mut token).await.unwrap();
        net.cut_off(4);
        net.call(0, objects, Some(1), &mut token).await.unwrap();
        let (root, mut anew) = (net.nodes.lock()[0].clone(), objects);
        let replace = async {
            for object in objects {
                root.unregister(&name(), object).await.unwrap();
            }
            for object in &mut anew {
                *object = root.register(&name(), BY_ROOT, Default::default()).await.unwrap();
            }
            net.broken.lock().clear();
        };
        assert_eq!(tokio::join!(net.call(4, objects, Some(2), &mut token), replace).0, None);
        assert_eq!(net.call(4, anew, None, &mut token).await, Some(vec![]));
    });
}

#[test]
fn claims_on_one_lock_may_overlap() {
    for seed in seeds() {
        in_world(seed, Duration::ZERO, BY_ROOT, async |net, objects| {
            let fence = net.lock(2, objects, Mode::Upgrade).await.unwrap();
            let node = net.nodes.lock()[2].clone();
            let (record, _) = node.open(&name(), objects[1]).await.unwrap();
            let claim = |upgrades| node.renew((&record, "user"), (fence, upgrades), [RUN; 2]);
            let (one, _, other) = tokio::join!(claim(true), claim(false), claim(true));
            let fence = one.unwrap();
            assert_eq!(other.unwrap(), fence);
            net.call(2, objects, Some(1), &mut Token { fence, ..Token::default() }).await.unwrap();
            node.unlock((&record, "user"), fence).await.unwrap();
        });
    }
}
