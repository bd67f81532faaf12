//! Generated stubs: an uncached call beside omniORB's, and a hit in the caller's process.

use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};

use interop_tests::cells::{Cell, Cells, IDL};
use interop_tests::{Orb, ProbeServer};
use orbgate::{ClientCache, Config};
use orbgate_stubs::Interface;
use orbgate_stubs::orb::{Client, Limits, Server};
use tokio::runtime::{Builder, Runtime};

use crate::calls::row;
use crate::samples::{Samples, interleave};
use crate::table;

/// With this argument, the benchmark is its own server.
pub(crate) const SERVER: &str = "serve-cells";
const ROUNDS: usize = 31;
const CALLS: usize = 2000;
const BLOB: i32 = 65536;
/// Without busy polling, and with it.
const WINDOWS: [Duration; 2] = [Duration::ZERO, Duration::from_micros(100)];

pub(crate) fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

pub(crate) fn serve() {
    runtime().block_on(async {
        for window in WINDOWS {
            let (cells, listener) = Cells::new().await;
            println!("{}", cells.cell("Root").ior());
            let server = Server::new(cells.objects.clone(), Limits::default());
            tokio::spawn(server.busy_poll(window).serve(listener));
        }
        std::future::pending::<()>().await;
    });
}

pub(crate) fn run() {
    let mut own = Command::new(std::env::current_exe().unwrap());
    own.arg(SERVER);
    let (mut ours, theirs) = (ProbeServer::start(own), Orb::OmniOrb.probe_server());
    let (mut omni, runtime) = (Orb::OmniOrb.probe_client(), runtime());
    let [direct, cached]: [Cell; 2] =
        [(); 2].map(|()| orbgate_stubs::Orb::default().stub(ours.root.clone()));
    let polling = orbgate_stubs::Orb::new(Client::default().busy_poll(WINDOWS[1]));
    let polling: Cell = polling.stub(ours.process.hear().parse().unwrap());
    let rule = "interface = 'Probe::Cell'\nreads = ['get', 'greet']\nttl = '1h'";
    let settings = format!("[[origin]]\nname = 'it'\nref = '{}'\n[[rule]]\n{rule}", ours.root);
    let cache =
        ClientCache::start(&Config::parse(&settings, "it.toml").unwrap().idl(&IDL)).unwrap();
    cache.attach(&cached);

    table("Case | Against | Ours | Peer | Ratio");
    for (case, operation, size) in [("small", "nothing", 0), ("64 KiB", "blob", BLOB)] {
        let cells = [&direct, &polling];
        let [[plain], [polled], [other]] =
            interleave(ROUNDS, |side| match (cells.get(side), size) {
                (Some(cell), 0) => {
                    [median(&runtime, (CALLS, 1), async || cell.nothing().await.unwrap())]
                }
                (Some(cell), _) => {
                    [median(&runtime, (CALLS, 1), async || cell.blob(size).await.unwrap())]
                }
                _ => {
                    let answer =
                        omni.ask(format!("measure {} {operation} {size} 1 {CALLS}", theirs.root));
                    [answer.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e3]
                }
            });
        row(&format!("Uncached, {case}, p50"), "omniORB", "µs", [&plain, &other]);
        row("The same with `busy_poll`", "omniORB", "µs", [&polled, &other]);
    }

    table("Case | Against | Uncached | Hit | Ratio");
    // Reading the clock takes a good part of a hit, so hits are timed a hundred at once.
    let sides = [(&direct, 1), (&cached, 100)];
    let [[call], [hit]] = interleave(ROUNDS, |side| {
        let (cell, batch) = sides[side];
        [median(&runtime, (CALLS, batch), async || cell.get().await.unwrap()) * 1e3]
    });
    row("`long get()`, p50", "a hit", "ns", [&call, &hit]);
    let [[call], [hit]] = interleave(ROUNDS, |side| {
        let (cell, batch) = sides[side];
        [median(&runtime, (CALLS, batch), async || cell.greet(black_box("alice")).await.unwrap())
            * 1e3]
    });
    row("`string greet(in string)`, p50", "a hit", "ns", [&call, &hit]);
    assert_eq!(
        (cache.count("miss"), cache.count("hit") + 2),
        (2, 2 * 100 * (CALLS * (ROUNDS + 1)) as u64)
    );
}

/// The p50 of a call in microseconds, from so many batches of so many calls.
pub(crate) fn median<T>(
    runtime: &Runtime,
    (batches, batch): (usize, u32),
    call: impl AsyncFn() -> T,
) -> f64 {
    runtime.block_on(async {
        let mut times = Vec::with_capacity(batches);
        for _ in 0..batches {
            let started = Instant::now();
            for _ in 0..batch {
                black_box(call().await);
            }
            times.push(started.elapsed().as_secs_f64() * 1e6 / f64::from(batch));
        }
        Samples::from_iter(times).median()
    })
}
