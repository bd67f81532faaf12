//! The store and its policies, under a clock of the test's own.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use orbgate_cache::{Cost, PolicyName, Store, Time};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

struct Cache {
    store: Store<u8>,
    now: Time,
}

impl Cache {
    fn new(capacity: usize, policy: PolicyName) -> Self {
        Self { store: Store::new(capacity, policy, 1), now: Time::default() }
    }

    /// Reads a key, and offers it on a miss. Returns whether it was a hit.
    fn read(&mut self, key: u32, size: usize, milliseconds: u64) -> bool {
        self.now = self.now + Duration::from_millis(1);
        let (key, cost) = (key.to_le_bytes(), Cost::new(size, Duration::from_millis(milliseconds)));
        let hit = self.store.get(&key, self.now, |_| Some(())).is_some();
        if !hit {
            self.store.insert(&key, b"", 0, cost, self.now);
        }
        hit
    }

    fn holds(&self, key: u32) -> bool {
        self.store.get(&key.to_le_bytes(), self.now, |_| Some(())).is_some()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2809), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_policy_stays_within_its_bytes_and_answers_only_with_the_last_body(
        policy in prop::sample::select(PolicyName::ALL),
        steps in vec((0..4_u8, 0..20_u8, 1..120_usize), 0..200),
    ) {
        let (store, mut last, mut now) = (Store::new(100, policy, 1), HashMap::new(), Time::default());
        for (action, key, size) in steps {
            now = now + Duration::from_millis(1);
            match action {
                0 => _ = (store.remove(&[key]), last.remove(&key)),
                1 => {
                    (0..256).for_each(|_| store.sweep(|meta| *meta == size));
                    last.retain(|_, held| *held != size);
                }
                _ => {
                    let admitted = store.insert(&[key], &vec![key; size], size, Cost::new(size, Duration::from_millis(5)), now);
                    last.remove(&key);
                    last.extend(admitted.then_some((key, size)));
                }
            }
            let held: Vec<_> = (0..20).filter_map(|key| store.get(&[key], now, |found| Some((key, found.body())))).collect();
            for (key, body) in &held {
                prop_assert_eq!(Some(body.to_vec()), last.get(key).map(|size| vec![*key; *size]));
            }
            let (bytes, occupancy) = (held.iter().map(|(_, body)| body.len()).sum(), store.occupancy());
            prop_assert_eq!((occupancy.entries, occupancy.bytes), (held.len(), bytes));
            prop_assert!(bytes <= 100);
        }
    }

    #[test]
    fn lru_and_fifo_are_exact(is_lru: bool, reads in vec(0..30_u32, 0..300)) {
        let mut cache = Cache::new(40, if is_lru { PolicyName::Lru } else { PolicyName::Fifo });
        let (mut queue, size) = (VecDeque::new(), |key| 1 + key as usize % 7);
        for key in reads {
            let position = queue.iter().position(|held| *held == key);
            prop_assert_eq!(cache.read(key, size(key), 1), position.is_some());
            if position.is_none_or(|position| is_lru && queue.remove(position).is_some()) {
                queue.push_back(key);
            }
            while queue.iter().map(|key| size(*key)).sum::<usize>() > 40 {
                queue.pop_front();
            }
        }
    }
}

#[test]
fn each_policy_keeps_what_its_formula_favours() {
    // A dear entry, a popular one and a small one. The store has room for only one.
    let entries = [(0, 100, 1000, 2), (1, 100, 1, 6), (2, 60, 1, 5)];
    for (policy, kept) in [
        (PolicyName::Gdsrpa, 0),
        (PolicyName::Load, 0),
        (PolicyName::Bandwidth, 1),
        (PolicyName::Latency, 2),
    ] {
        let mut cache = Cache::new(100, policy);
        for round in 0..60 {
            for (key, size, cost, _) in entries.into_iter().filter(|(.., often)| round % 6 < *often)
            {
                cache.read(key, size, cost);
            }
        }
        assert!(cache.holds(kept), "{policy}");
    }
}

#[test]
fn gdsrpa_gives_no_room_to_what_is_invalidated_after_every_read() {
    let mut cache = Cache::new(1, PolicyName::Gdsrpa);
    let mut hits = 0;
    for _ in 0..100 {
        for _ in 0..2 {
            cache.read(0, 1, 10);
            cache.store.remove(&0_u32.to_le_bytes());
        }
        hits += u32::from(cache.read(1, 1, 10));
    }
    assert!(hits > 50, "{hits}");
}

#[test]
fn gdsrpa_outlasts_a_scan_and_follows_a_lasting_change() {
    let mut cache = Cache::new(100, PolicyName::Gdsrpa);
    let mut round = |keys: std::ops::Range<u32>| keys.filter(|key| cache.read(*key, 1, 10)).count();
    (0..10).for_each(|_| _ = round(0..100));
    round(1000..1500);
    assert_eq!(round(0..100), 100);
    (0..30).for_each(|_| _ = round(200..300));
    assert_eq!(round(200..300), 100);
}

#[test]
fn gdsrpa_soon_lets_go_of_long_counts_when_other_keys_take_over() {
    let mut cache = Cache::new(1000, PolicyName::Gdsrpa);
    let mut round = |keys: std::ops::Range<u32>| keys.filter(|key| cache.read(*key, 1, 10)).count();
    (0..100).for_each(|_| _ = round(0..1000));
    (0..4).for_each(|_| _ = round(2000..3000));
    let hits = round(2000..3000);
    assert!(hits > 900, "{hits}");
}
