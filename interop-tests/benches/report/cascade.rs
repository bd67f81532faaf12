//! Active objects with a far root, and what the service costs an ordinary hit.

use std::time::{Duration, Instant};

use interop_tests::active::{Cascade, Mischief, Ordering, Policies, Tally, policies};
use interop_tests::{Link, Mesh, Orb};
use orbgate_giop::Ior;
use orbgate_stubs::Interface;
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use crate::calls::row;
use crate::library::{median, runtime};
use crate::samples::{Samples, interleave};
use crate::table;

const FAR: Duration = Duration::from_millis(100);
const CALLS: usize = 2000;

/// Each of two nodes has this many bursts, of so many updates with this gap.
const BURSTS: u64 = 5;
const UPDATES: usize = 20;
const GAP: Duration = Duration::from_millis(3);
const HOLDS: [(&str, u32); 4] = [("adaptive", 0), ("10 ms", 10), ("100 ms", 100), ("1 s", 1000)];

pub(crate) fn run() {
    let (mesh, runtime) = (Mesh::plan(3, "2s", None, "", "").with_far(0, FAR), runtime());
    let cascade = Cascade::on(mesh, &["domain = 'a'", "domain = 'b'", "domain = 'c'"]);
    let register = |how| runtime.block_on(cascade.register(1024, how));

    table("Case | Against | First | Second | Ratio");
    let copies = register(policies(Ordering::ByRoot));
    let mut profile = copies[0].ior().iiop_profiles().next().unwrap();
    let link = Link::to(profile.address.port, FAR);
    profile.address = link.address.into();
    let remote: Tally =
        orbgate_stubs::Orb::default().stub(Ior::new(&copies[0].ior().type_id, &profile));
    let query = |(tally, calls): (&Tally, _)| {
        [median(&runtime, (calls, 1), async || tally.total().await.unwrap())]
    };
    let [[far], [near]] = interleave(11, |side| query([(&remote, 5), (&copies[1], CALLS)][side]));
    row("A query at the root, p50", "at the local node", "µs", [&far, &near]);

    let wild = register(policies(Ordering::ByRoot)).remove(1);
    let [[beside], [alone]] = interleave(11, |side| {
        let mut spinners = JoinSet::new();
        for wild in std::iter::repeat_n(wild.clone(), if side == 0 { 16 } else { 0 }) {
            spinners.spawn_on(
                async move { wild.stray(Mischief::Spin).await.unwrap_err() },
                runtime.handle(),
            );
        }
        let time = query((&copies[1], CALLS / 10));
        assert!(
            spinners.is_empty()
                || spinners.len() > std::iter::from_fn(|| spinners.try_join_next()).count()
        );
        runtime.block_on(spinners.join_all());
        time
    });
    row("A query beside 16 that loop for ever, p50", "alone", "µs", [&beside, &alone]);
    ordinary_hit();

    table("Lock held for | Mean time of a burst | Against adaptive");
    let objects =
        HOLDS.map(|(_, hold_ms)| register(Policies { hold_ms, ..policies(Ordering::ByHolder) }));
    let mut turns = 0..;
    let times: [[Samples; 1]; 4] = interleave(3, |side| {
        let seed = turns.next().unwrap() / HOLDS.len() as u64;
        let (one, other) = runtime.block_on(async {
            tokio::join!(
                bursts(&objects[side][1], 2 * seed),
                bursts(&objects[side][2], 2 * seed + 1)
            )
        });
        [(one + other).as_secs_f64() * 1e3 / (2 * BURSTS) as f64]
    });
    for ((name, _), [time]) in HOLDS.iter().zip(&times) {
        println!("| {name} | {:.0} ms | {} |", time.median(), time.over(&times[0][0]));
    }
}

/// The time that a writer spends in its bursts. Each begins 0.3 to 1.3 s after the last has ended.
async fn bursts(tally: &Tally, seed: u64) -> Duration {
    let mut spent = Duration::ZERO;
    for burst in 0..BURSTS {
        let pause =
            300 + ((1 + seed * BURSTS + burst).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) % 1000;
        sleep_until((Instant::now() + Duration::from_millis(pause)).into()).await;
        let started = Instant::now();
        for _ in 0..UPDATES {
            tally.add(1).await.unwrap();
            sleep_until((Instant::now() + GAP).into()).await;
        }
        spent += started.elapsed();
    }
    spent
}

fn ordinary_hit() {
    let (server, mut client) = (Orb::OmniOrb.probe_server(), Orb::OmniOrb.probe_client());
    let tables = format!(
        "[idl]\nfiles = ['test.idl']\n[[origin]]\nname = 'it'\nref = '{}'\nsettle = '100ms'
        [[rule]]\ninterface = 'Probe::Cell'\nreads = ['nothing']\nttl = '1h'",
        server.root
    );
    let plan = || Mesh::plan(1, "2s", None, &tables, include_str!("../../peers/probe.idl"));
    let (with, without) = (Cascade::on(plan(), &[""]), plan().start());
    let [[on], [off]] = interleave(61, |side| {
        let node = &[&with.mesh, &without][side].nodes[0];
        let answer = client.ask(format!("measure {} nothing 0 1 {CALLS}", node.ior()));
        [answer.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e3]
    });
    assert_eq!([&with.mesh, &without].map(|mesh| mesh.nodes[0].count("miss")), [1, 1]);
    row("An ordinary hit with `[cascade]`, p50", "without", "µs", [&on, &off]);
}
