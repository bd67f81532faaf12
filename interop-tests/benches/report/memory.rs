//! The gateway's resident memory: for connections, large replies, entries, and under churn.

use std::time::Instant;

use interop_tests::{Gateway, Orb, Talk, orbgate};
use orbgate_giop::{Body, Ior, Request, Version};

use crate::pipeline::{Pipeline, name};
use crate::samples::interleave;
use crate::table;

const MIB: f64 = (1 << 20) as f64;
const CACHING: &str = "reads = ['nothing', 'blob', 'greet']\nttl = '1h'";

pub(crate) fn run() {
    let origin = Orb::OmniOrb.probe_server();
    table("Case | Resident memory");
    idle_connections(&origin.root);
    entries(&origin.root);
    for (policy, arenas) in [("gdsrpa", None), ("lru", None), ("lru", Some("1"))] {
        churn(&origin.root, policy, arenas);
    }
    table(
        "Forwarded reply | Time | Time a MiB | Against a direct call | Peak memory | Memory a MiB",
    );
    for mebibytes in [10, 25, 50, 100] {
        large_reply(&origin.root, mebibytes);
    }
}

fn idle_connections(origin: &Ior) {
    const CONNECTIONS: usize = 5000;
    for (case, rule) in [("a hit", CACHING), ("a forwarded call", "passes = ['*']")] {
        let gateway = Gateway::for_cells(origin, "", rule);
        let used = |_| {
            let mut talk = gateway.connect();
            let request = Request::new(Version::V1_2, gateway.key(), "nothing", Body::empty());
            assert_eq!(talk.call(request).system_exception(), None);
            talk
        };
        let (_first, before) = (used(0), gateway.process.resident("VmRSS"));
        let _open: Vec<Talk> = (0..CONNECTIONS).map(used).collect();
        let each = (gateway.process.resident("VmRSS") - before) / CONNECTIONS as f64 / 1024.0;
        println!("| Each of {CONNECTIONS} connections, idle after {case} | {each:.1} KiB |");
    }
}

fn entries(origin: &Ior) {
    const ENTRIES: usize = 1_000_000;
    // The rule and the operation, the object, no context, and the length of the name.
    const KEY: usize = 8 + (11 + "Root".len()) + 1 + 4;
    let gateway = Gateway::for_cells(origin, "cache.memory = '256MiB'", CACHING);
    let before = gateway.process.resident("VmRSS");
    // More than fit, so that the history of evicted keys counts too.
    Pipeline::open(&gateway.references[0]).call_each("greet", (ENTRIES..2 * ENTRIES).map(name));
    let (held, own) = (gateway.metric("cache_entries"), KEY + 7 + 4 + "hello 1000000\0".len());
    assert!(held < ENTRIES as u64);
    let each = (gateway.process.resident("VmRSS") - before) / held as f64 - own as f64;
    println!("| Each of {held} entries of a full cache, beyond key and body | {each:.0} bytes |");
}

/// Waves of small and of large entries, each larger than the cache, from two threads in turn.
fn churn(origin: &Ior, policy: &str, arenas: Option<&str>) {
    let settings = format!("cache = {{ memory = '128MiB', policy = '{policy}' }}");
    let mut command = orbgate();
    command.envs(arenas.map(|arenas| ("MALLOC_ARENA_MAX", arenas)));
    let gateway = Gateway::for_cells_with(command, origin, &settings, CACHING);
    let mut clients = [(); 2].map(|()| Pipeline::open(&gateway.references[0]));
    for (wave, longest) in [300, 3000, 30, 1000].into_iter().enumerate() {
        let name =
            |number: usize| format!("{wave} {number} {}", "n".repeat(number * 7919 % longest));
        let names = (0..(160 << 20) / (longest + 300)).map(name);
        let arguments = names.map(|name| Body::build(|w| w.string(name.as_bytes())));
        clients[wave % 2].call_each("greet", arguments);
    }
    let (peak, held) = (gateway.process.resident("VmHWM") / MIB, gateway.metric("cache_bytes"));
    assert!(held > 120 << 20, "the cache is not full");
    let arenas = arenas.map(|arenas| format!(", `MALLOC_ARENA_MAX={arenas}`")).unwrap_or_default();
    println!("| Peak under churn: `memory` 128 MiB, {policy}{arenas} | {peak:.0} MiB |");
}

fn large_reply(origin: &Ior, mebibytes: u32) {
    let gateway = Gateway::for_cells(origin, "", "passes = ['*']");
    let (mut client, size) = (Orb::OmniOrb.probe_client(), (mebibytes << 20).to_string());
    client.ask(format!("blob {} 1", gateway.ior()));
    let before = gateway.process.resident("VmRSS");
    let [[through], [direct]] = interleave(5, |side| {
        let (object, started) = ([&gateway.references[0], origin][side], Instant::now());
        assert_eq!(client.ask(format!("blob {object} {size}")), size);
        [started.elapsed().as_secs_f64() * 1e3]
    });
    let (time, ratio) = (through.median(), through.over(&direct));
    let (peak, size) = ((gateway.process.resident("VmHWM") - before) / MIB, f64::from(mebibytes));
    let (time_each, peak_each) = (time / size, peak / size);
    println!(
        "| {size} MiB | {time:.0} ms | {time_each:.2} ms | {ratio} | {peak:.0} MiB | {peak_each:.2} MiB |"
    );
}
