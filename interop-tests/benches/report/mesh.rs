//! Nine gateways as a mesh and on their own, what a hit costs in a mesh, and how soon writes resume.

use std::time::{Duration, Instant};

use interop_tests::{Etcd, Gateway, Mesh, Orb, ProbeServer, wait_until};
use orbgate_giop::{IiopProfile, Ior};

use crate::papers::{self, RULE, objects, replay};
use crate::pipeline::Pipeline;
use crate::policies::{Access, trace};
use crate::samples::interleave;
use crate::table;

const IDL: &str = include_str!("../../peers/probe.idl");
const NODES: usize = 9;
const ROUND_TRIP: Duration = Duration::from_millis(20);
const WARM_UP: usize = 90_000;
const TIMED: usize = 9000;

pub(crate) fn run() {
    table(
        "Cache a node | Gateways | Mean access | Origin reads | Peer hits | Time saved | Origin calls left",
    );
    for percent in [10, 20] {
        cooperation(percent);
    }
    table("In a mesh | Ratio");
    hit();
    table("Under etcd, with a lease of 2 s | Time");
    failover();
}

fn tables(origin: &Ior, settings: &str, rule: &str) -> String {
    let origin = format!("[[origin]]\nname = 'probe'\nref = '{origin}'\nhome = 'n0'");
    format!(
        "{settings}\n[idl]\nfiles = ['test.idl']\n{origin}\n[[rule]]\ninterface = 'Probe::Cell'\n{rule}"
    )
}

fn cooperation(percent: u32) {
    let (origin, _link) = ProbeServer::far(ROUND_TRIP);
    let trace = trace(&format!("--workload hicon --accesses {}", WARM_UP + TIMED));
    let settings = format!("cache.memory = {}", papers::share_of_data(&trace, percent));
    let alone: Vec<_> =
        (0..NODES).map(|_| Gateway::for_cells(&origin.root, &settings, RULE)).collect();
    let alone = play(&alone, &trace);
    let mesh = Mesh::plan(NODES, "2s", None, &tables(&origin.root, &settings, RULE), IDL).start();
    let mesh = play(&mesh.nodes, &trace);

    let writes = trace[WARM_UP..].iter().filter(|access| access.is_write).count() as f64;
    let (saved, left) =
        ((1.0 - mesh[0] / alone[0]) * 100.0, (mesh[1] + writes) / (alone[1] + writes));
    for (name, [time, reads, copies], gain) in [
        ("independent", alone, " |".to_owned()),
        ("mesh", mesh, format!("{saved:.0}% | {left:.2}")),
    ] {
        println!(
            "| {percent}% of the data | {name} | {time:.2} ms | {reads} | {copies} | {gain} |"
        );
    }
}

/// The mean access time in milliseconds, the reads that reached the origin, and the peer hits.
fn play(gateways: &[Gateway], trace: &[Access]) -> [f64; 3] {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let known = runtime.block_on(objects(&gateways[0].references[0]));
    let at = |gateway: &Gateway| {
        let moved = |it: &Ior| {
            Ior::new(
                &it.type_id,
                &IiopProfile { address: gateway.address(), ..it.iiop_profiles().next().unwrap() },
            )
        };
        known.iter().map(moved).collect::<Vec<_>>()
    };
    let views: Vec<_> = gateways.iter().map(at).collect();
    let counts = || {
        // In a mesh, only the home's misses reach the origin. A read that bypasses does from any node.
        let reaches_origin =
            |node: &&Gateway| !node.http("/metrics").contains("mesh_home{origin=\"probe\"} 0");
        let misses = gateways.iter().filter(reaches_origin).map(|it| it.count("miss"));
        let bypasses =
            gateways.iter().map(|it| it.count("bypass_mesh") + it.count("bypass_writing"));
        [misses.chain(bypasses).sum::<u64>(), gateways.iter().map(|it| it.count("peer_hit")).sum()]
    };
    runtime.block_on(replay(&views, &trace[..WARM_UP], 3 * NODES));
    let before = counts();
    let time = runtime.block_on(replay(&views, &trace[WARM_UP..], NODES));
    let after = counts();
    [time, (after[0] - before[0]) as f64, (after[1] - before[1]) as f64]
}

fn hit() {
    let (origin, rule) = (Orb::OmniOrb.probe_server(), "reads = ['nothing']\nttl = '1h'");
    let mesh = Mesh::plan(3, "2s", None, &tables(&origin.root, "", rule), IDL).start();
    let alone = Gateway::for_cells(&origin.root, "threads = 1", rule);
    let (sides, mut client) = ([&mesh.nodes[1], &alone], Orb::OmniOrb.probe_client());
    let mut pipelines = sides.map(|side| Pipeline::open(&side.references[0]));
    let [ours, theirs] = interleave(31, |side| {
        let answer = client.ask(format!("measure {} nothing 0 1 2000", sides[side].ior()));
        [
            answer.split(' ').next().unwrap().parse().unwrap(),
            1.0 / pipelines[side].rate("nothing", 0.05),
        ]
    });
    assert_eq!(sides.map(|side| side.count("miss") + side.count("bypass_mesh")), [1, 1]);
    println!(
        "| A strong hit at a holder against one at a lone gateway, p50 | {} |",
        ours[0].over(&theirs[0])
    );
    println!("| The same, pipelined, time a call | {} |", ours[1].over(&theirs[1]));
}

fn failover() {
    let (origin, etcd, mut client) =
        (Orb::OmniOrb.probe_server(), Etcd::start(), Orb::OmniOrb.probe_client());
    let tables = tables(&origin.root, "", "reads = ['get']\nwrites = ['set']");
    let mut mesh = Mesh::plan(3, "2s", Some(&etcd), &tables, IDL).start();
    mesh.nodes[0].await_metric("mesh_home{origin=\"probe\"}", 1);
    let root = mesh.nodes[1].ior();
    assert_eq!(client.ask(format!("set {root} 1")), "done");

    let killed = Instant::now();
    mesh.nodes[0].process.kill();
    wait_until("writes resume", || client.ask(format!("set {root} 2")) == "done");
    println!(
        "| From the home's death to the next write | {:.1} s |",
        killed.elapsed().as_secs_f64()
    );
    wait_until("hits resume", || {
        client.ask(format!("get {root}")) == "2" && mesh.nodes[1].count("hit") > 0
    });
    println!(
        "| To the next strong hit, with `settle` at 5 s | {:.1} s |",
        killed.elapsed().as_secs_f64()
    );
}
