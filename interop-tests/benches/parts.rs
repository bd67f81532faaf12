//! The steps of a call, each on its own: `cargo bench --bench parts`.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use criterion::Criterion;
use interop_tests::Talk;
use orbgate_cache::{Cost, PolicyName, Store, Time};
use orbgate_giop::{Address, Body, Dialect, IiopProfile, Ior, Message, Request, Version};
use orbgate_idl::{Key, Loader, Part, Plan};

const IDL: &str = "
    struct Query { string name; long long since; sequence<double> levels; };
    typedef sequence<Object> Objects;
    interface Plant { Objects find(in Query query); };";
const DIALECT: Dialect = Dialect { version: Version::V1_2, code_sets: None };

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    messages(&mut criterion);
    store(&mut criterion);
    criterion.final_summary();
}

fn messages(criterion: &mut Criterion) {
    let mut loader = Loader::default();
    loader.text("plant.idl", IDL).unwrap();
    let specification = Arc::new(loader.finish());
    let find = specification.interface("Plant").unwrap().operation("find").unwrap().clone();
    let plan = Plan::new(specification, find, 100, false);

    let query = Body::build(|w| {
        w.string(b"sector-7/magnet/12");
        w.i64(1_700_000_000);
        w.length(4);
        (0..4).for_each(|level| w.f64(level.into()));
    });
    let request = Request::new(Version::V1_2, "an object key", "find", query.clone());
    let message = Bytes::from(Talk::encode(&Message::Request(request)));
    criterion.bench_function("decode", |b| b.iter(|| Message::decode(message.clone()).unwrap()));

    criterion.bench_function("key", |b| {
        b.iter(|| {
            let mut key = Key::default();
            plan.key(black_box(&query), DIALECT, &[], &mut key).unwrap();
            black_box(&key);
        });
    });

    let at = |host: &str| Address { host: host.to_owned(), port: 2809 };
    let found = Body::build(|w| {
        w.length(100);
        for number in 0..100 {
            let profile = IiopProfile::new(Version::V1_2, at("origin"), format!("device {number}"));
            Ior::new("IDL:Device:1.0", &profile).write(w);
        }
    });
    let moved = |old: &Ior| {
        let profile = IiopProfile { address: at("gateway"), ..old.iiop_profiles().next()? };
        Some(Ior::new(&old.type_id, &profile))
    };
    criterion.bench_function("rewrite 100 references", |b| {
        b.iter(|| plan.rewrite(Part::Results, &found, DIALECT, moved).unwrap());
    });
}

fn store(criterion: &mut Criterion) {
    let (cost, now) = (Cost::new(1, Duration::from_millis(1)), Time::default());
    for entries in [1_000_u64, 1_000_000] {
        let store = Store::new(entries as usize, PolicyName::Gdsrpa, 1);
        (0..entries).for_each(|key| _ = store.insert(&key.to_le_bytes(), &[0; 64], (), cost, now));
        let mut keys = (0..).map(|step: u64| (step * 7919 % entries).to_le_bytes());
        criterion.bench_function(&format!("lookup among {entries}"), |b| {
            b.iter(|| store.get(&keys.next()?, now, |found| Some(found.body())));
        });
    }
    for policy in [PolicyName::Gdsrpa, PolicyName::Lru] {
        let (store, mut key) = (Store::new(100_000, policy, 1), 0_u64);
        let mut insert = || {
            key += 1;
            // A clock and a cost that rise, so that each newcomer is admitted and evicts another.
            let time = Duration::from_micros(key);
            store.insert(&key.to_le_bytes(), &[0; 64], (), Cost::new(1, time), now + time)
        };
        (0..100_000).for_each(|_| _ = insert());
        criterion.bench_function(&format!("eviction by {policy}"), |b| b.iter(&mut insert));
    }
}
