//! What a call costs, beside omniORB's and JacORB's servers, HAProxy and bare TCP.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Instant;

use interop_tests::{Gateway, Orb, Process, free_port, wait_until};
use orbgate_giop::{Address, IiopProfile, Ior};

use crate::pipeline::{DEPTH, Pipeline, name};
use crate::samples::{Samples, interleave};
use crate::{chart, table};

const ROUNDS: usize = 31;
const CACHING: &str = "reads = ['nothing', 'blob', 'greet']\nttl = '1h'";
const FORWARDING: &str = "passes = ['*']";

pub(crate) fn run() {
    let (omni, jac) = (Orb::OmniOrb.probe_server(), Orb::JacOrb.probe_server());
    let gateway = |rule| Gateway::for_cells(&omni.root, "cache.memory = '1GiB'", rule);
    let [caching, forwarding, filling, few, many] =
        [CACHING, FORWARDING, CACHING, CACHING, CACHING].map(gateway);
    let [sleepy_caching, sleepy_forwarding] =
        [CACHING, FORWARDING].map(|rule| Gateway::for_cells(&omni.root, "busy_poll = false", rule));
    let (_haproxy, proxied) = haproxy(&omni.root);
    let [hit, forwarded] = [&caching.references[0], &forwarding.references[0]];
    let mut bench = Bench { client: Orb::OmniOrb.probe_client(), ratios: Vec::new() };
    // Java compiles what it has run often.
    bench.measure(&jac.root, "nothing 0 1 50000");

    table("Case | Against | Gateway | Peer | Ratio");
    let small = "nothing 0 1 2000";
    bench.latency("Hit, small", "omniORB", [(hit, small), (&omni.root, small)]);
    let sides = [(&sleepy_caching.references[0], small), (&omni.root, small)];
    bench.latency("Hit, small, no `busy_poll`", "omniORB", sides);
    let medium = "blob 65536 1 1000";
    bench.latency("Hit, 64 KiB", "omniORB", [(hit, medium), (&omni.root, medium)]);
    bench.latency("Hit, small", "JacORB", [(hit, small), (&jac.root, small)]);
    bench.processor([(hit, &caching.process), (&omni.root, &omni.process)]);
    pipelined([hit, &omni.root]);
    bench.latency("Forwarded, small", "HAProxy", [(forwarded, small), (&proxied, small)]);
    let sides = [(&sleepy_forwarding.references[0], small), (&proxied, small)];
    bench.latency("Forwarded, no `busy_poll`", "HAProxy", sides);
    let observing = gateway("passes = ['get']");
    let sides = [(&observing.references[0], small), (&proxied, small)];
    bench.latency("Forwarded and observed", "HAProxy", sides);
    let large = "blob 1048576 1 100";
    bench.latency("Forwarded, 1 MiB", "HAProxy", [(forwarded, large), (&proxied, large)]);
    let new = "greet 0 1 2000";
    bench.latency(
        "Miss that fills",
        "forwarded",
        [(&filling.references[0], new), (forwarded, new)],
    );

    for (gateway, entries) in [(&many, 1_000_000), (&few, 1000)] {
        Pipeline::open(&gateway.references[0]).call_each("greet", (0..entries).map(name));
    }
    let sides =
        [(&many.references[0], "greet 1000000 1 2000"), (&few.references[0], "greet 1000 1 2000")];
    bench.latency("Hit among 1,000,000", "1,000 entries", sides);
    let [[ours], [bare]] = interleave(ROUNDS, |side| match side {
        0 => [bench.measure(hit, small)[0]],
        _ => [bare_round_trip()],
    });
    row("Hit, small, p50", "bare TCP, no ORB", "µs", [&ours, &bare]);

    // What was measured is what the rows say.
    assert_eq!([&caching, &many, &few].map(|it| it.count("miss")), [2, 1_000_000, 1000]);
    assert_eq!(filling.count("miss"), filling.metric("cache_entries"));
    assert_eq!(filling.count("hit") + forwarding.count("hit"), 0);
    chart::bars(
        "calls",
        "The gateway's time as a share of its peer's (lower is better)",
        &bench.ratios,
    );
}

struct Bench {
    client: Process,
    ratios: Vec<(String, f64)>,
}

impl Bench {
    /// The p50 and p99 in microseconds. `load` is "OPERATION SIZE THREADS COUNT".
    fn measure(&mut self, object: &Ior, load: &str) -> [f64; 2] {
        let answer = self.client.ask(format!("measure {object} {load}"));
        let (p50, p99) = answer.split_once(' ').unwrap();
        [p50, p99].map(|time| time.parse::<f64>().expect(&answer) / 1e3)
    }

    fn latency(&mut self, case: &str, peer: &str, sides: [(&Ior, &str); 2]) {
        let [ours, theirs] = interleave(ROUNDS, |side| self.measure(sides[side].0, sides[side].1));
        let ratio = row(&format!("{case}, p50"), peer, "µs", [&ours[0], &theirs[0]]);
        self.ratios.push((format!("{case} / {peer}").replace('`', ""), ratio));
        row(&format!("{case}, p99"), peer, "µs", [&ours[1], &theirs[1]]);
    }

    fn processor(&mut self, sides: [(&Ior, &Process); 2]) {
        let [[ours], [theirs]] = interleave(9, |side| {
            let (object, server) = sides[side];
            let before = processor_time(server);
            self.measure(object, "nothing 0 16 5000");
            [(processor_time(server) - before) / (16.0 * 5000.0)]
        });
        let ratio = row("Hit, CPU a call, 16 threads", "omniORB", "µs", [&ours, &theirs]);
        self.ratios.push(("Hit, CPU / omniORB".to_owned(), ratio));
    }
}

fn pipelined(sides: [&Ior; 2]) {
    let mut clients = sides.map(Pipeline::open);
    let [[ours], [theirs]] = interleave(15, |side| [clients[side].rate("nothing", 0.2) / 1e3]);
    row(&format!("Hits a second, {DEPTH} pipelined"), "omniORB", "thousand", [&ours, &theirs]);
}

pub(crate) fn row(case: &str, peer: &str, unit: &str, [ours, theirs]: [&Samples; 2]) -> f64 {
    let ([one, other], ratio) = ([ours, theirs].map(Samples::median), ours.over(theirs));
    println!("| {case} | {peer} | {one:.1} {unit} | {other:.1} {unit} | {ratio} |");
    ratio.median()
}

/// User and system time in microseconds, of threads that have ended too.
fn processor_time(process: &Process) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.id())).unwrap();
    let fields = stat.rsplit(") ").next().unwrap().split(' ');
    fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap() * 10_000.0).sum()
}

/// HAProxy in TCP mode in front of an object, and the reference that leads through it.
fn haproxy(object: &Ior) -> (Process, Ior) {
    let profile = object.iiop_profiles().next().unwrap();
    let address = Address { host: "127.0.0.1".to_owned(), port: free_port() };
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let timeouts = "timeout connect 5s\ntimeout client 1h\ntimeout server 1h";
    let origin = &profile.address;
    writeln!(file, "global\nmaxconn 100\nlisten orb\nmode tcp\n{timeouts}").unwrap();
    writeln!(file, "bind {address}\nserver origin {origin}").unwrap();
    let process =
        Process::start(Command::new("/usr/sbin/haproxy").args(["-db", "-f"]).arg(file.path()));
    wait_until("HAProxy listens", || TcpStream::connect(("127.0.0.1", address.port)).is_ok());
    (process, Ior::new(&object.type_id, &IiopProfile { address, ..profile }))
}

/// The p50 of 64 bytes there and back between two threads, in microseconds.
fn bare_round_trip() -> f64 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut far = listener.accept().unwrap().0;
    let mut bytes = [0; 64];
    std::thread::spawn(move || {
        while far.read_exact(&mut bytes).is_ok() && far.write_all(&bytes).is_ok() {}
    });
    let time = |_| {
        let started = Instant::now();
        near.write_all(&bytes).and_then(|()| near.read_exact(&mut bytes)).unwrap();
        started.elapsed().as_secs_f64() * 1e6
    };
    (0..2000).map(time).collect::<Samples>().median()
}
