//! A gateway under all that can happen to it in a year, in some minutes. Run it by `scripts/soak`.
//!
//! Each cell has one writer, whose values only rise. So a read is right if its value lies between
//! the last write that had ended before it and the last that had begun after.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use interop_tests::{Gateway, Orb, ProbeServer, Process, Talk, orbgate};
use orbgate_giop::{Body, Message, Request, Version};

const IDL: &str = include_str!("../peers/probe.idl");
/// The gateway gets the environment that this gives it.
const UNIT: &str = include_str!("../../dist/orbgate.service");
const CACHED: &str = "[[rule]]\ninterface = 'Probe::Cell'\nreads = ['get', 'greet', 'blob']\nwrites = ['set']\npasses = ['child']";
const CELLS: usize = 8;
const MIB: f64 = (1 << 20) as f64;

#[derive(Default)]
struct Cell {
    reference: String,
    begun: AtomicI32,
    /// The last write that has ended, and the origin's run when it began.
    ended: Mutex<(i32, u64)>,
}

struct Soak {
    gateway: Gateway,
    config: String,
    cells: Vec<Cell>,
    /// It rises before the origin is killed, and again when it is back. A restart makes all cells 0.
    run: AtomicU64,
    is_over: AtomicBool,
    checked: AtomicU64,
    vanished: AtomicU64,
}

fn main() {
    let minutes = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(10).max(4);
    let mut server = Orb::OmniOrb.probe_server();
    let origin = format!("[[origin]]\nname = 'probe'\nref = '{}'\nsettle = '200ms'", server.root);
    let config = format!("cache.memory = '16MiB'\n[idl]\nfiles = ['test.idl']\n{origin}\n");
    let mut program = orbgate();
    program
        .envs(UNIT.lines().filter_map(|line| line.strip_prefix("Environment=")?.split_once('=')));
    let gateway = Gateway::start_with(program, &(config.clone() + CACHED), IDL);
    let mut client = Orb::OmniOrb.probe_client();
    let cell = |name| Cell {
        reference: client.ask(format!("child {} {name}", gateway.ior())),
        ..Cell::default()
    };
    let (cells, (run, is_over, checked, vanished)) =
        ((0..CELLS).map(cell).collect(), Default::default());
    let soak = Soak { gateway, config, cells, run, is_over, checked, vanished };

    let samples = scope(|threads| {
        threads.spawn(|| soak.work(Orb::OmniOrb, 0));
        threads.spawn(|| soak.work(Orb::JacOrb, 1));
        threads.spawn(|| soak.repeat(50, |turn| soak.vanish(turn)));
        threads.spawn(|| soak.repeat(3000, |turn| soak.reload(turn)));
        threads.spawn(|| soak.repeat(2000, |turn| soak.watch(turn)));
        threads.spawn(|| soak.repeat(17_000, |_| soak.restart(&mut server)));
        soak.measure(minutes)
    });
    let [hits, reloads] = [soak.gateway.count("hit"), soak.gateway.metric("reloads_total")];
    let [checked, runs, vanished] =
        [soak.checked, soak.run, soak.vanished].map(AtomicU64::into_inner);
    println!(
        "\n{checked} answers right, {hits} hits, {reloads} reloads, {} restarts, {vanished} clients gone",
        runs / 2
    );
    assert_eq!(soak.gateway.status()["total"]["wrong"], 0);
    // Two minutes fill the cache and the allocator's pools.
    let (early, late) = samples[2..].split_at((minutes - 2) / 2);
    let most =
        |samples: &[[f64; 2]], part: usize| samples.iter().map(|it| it[part]).fold(0.0, f64::max);
    assert!(most(late, 0) < most(early, 0) * 1.1, "memory grows");
    assert!(most(late, 1) < most(early, 1) + 4.0, "descriptors grow");
}

impl Soak {
    /// Ends the soak too if `step` panics.
    fn repeat(&self, pause_ms: u64, mut step: impl FnMut(usize)) {
        struct Ending<'a>(&'a AtomicBool);
        impl Drop for Ending<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let _ending = Ending(&self.is_over);
        for turn in (0..).take_while(|_| !self.is_over.load(SeqCst)) {
            sleep(Duration::from_millis(pause_ms));
            step(turn);
        }
    }

    /// Reads all cells, writes every other one, and churns the cache.
    fn work(&self, orb: Orb, share: usize) {
        let mut client = orb.probe_client();
        self.repeat(0, |turn| {
            let (number, cell) = (turn % CELLS, &self.cells[turn % CELLS]);
            if number % 2 == share && turn % 11 == 0 {
                let (value, run) = (cell.begun.fetch_add(1, SeqCst) + 1, self.run.load(SeqCst));
                if client.ask(format!("set {} {value}", cell.reference)) == "done" {
                    *cell.ended.lock().unwrap() = (value, run);
                }
            }
            let (least, run) = *cell.ended.lock().unwrap();
            let answer = client.ask(format!("get {}", cell.reference));
            let may_be_reset = run % 2 == 1 || run != self.run.load(SeqCst);
            match answer.parse::<i32>() {
                Ok(value) => {
                    let is_right = (least..=cell.begun.load(SeqCst)).contains(&value)
                        || (value == 0 && may_be_reset);
                    assert!(is_right, "{orb:?} has read {value} after a write of {least}");
                    self.checked.fetch_add(1, SeqCst);
                }
                Err(_) => {
                    assert!(may_be_reset, "{orb:?} has got {answer} from an origin that is up")
                }
            }
            let size = (turn * 7919 % 20_000).to_string();
            let answer = client.ask(format!("blob {} {size}", self.gateway.ior()));
            assert!(answer == size || answer.parse::<u32>().is_err(), "{answer} bytes for {size}");
        });
    }

    /// A client goes in the middle of its request, before its reply, or without reading a large one.
    fn vanish(&self, turn: usize) {
        let (size, operation) = ([0, 10, 4 << 20][turn % 3], format!("no_such_{turn}"));
        let operation = if turn % 40 == 1 { &operation } else { "blob" };
        let request = Request::new(
            Version::V1_2,
            self.gateway.key(),
            operation,
            Body::build(|w| w.i32(size)),
        );
        let bytes = Talk::encode(&Message::Request(request));
        self.gateway
            .connect()
            .send_bytes(&bytes[..if size == 0 { bytes.len() / 2 } else { bytes.len() }]);
        if turn.is_multiple_of(20) {
            let mut client = Orb::OmniOrb.probe_client();
            client.ask(format!("gone {}", self.gateway.ior()));
            client.say(&format!("blob {} 1000000", self.gateway.ior()));
        }
        self.vanished.fetch_add(1, SeqCst);
    }

    fn reload(&self, turn: usize) {
        let rules = match turn % 6 {
            0 => format!("{CACHED}\nconsistency = 'propagate'\nverify = 0.05"),
            1 => format!("{CACHED}\nshadow = true"),
            2 => format!("{CACHED}\nttl = '1s'\nrefresh = true"),
            3 => format!("{CACHED}\nmistake = true"),
            4 => String::new(),
            _ => CACHED.to_owned(),
        };
        let idl = format!("interface Turn{} {{ void it(); }};\n{IDL}", turn / 4);
        assert_eq!(self.gateway.reload(&(self.config.clone() + &rules), &idl), turn % 6 != 3);
    }

    fn watch(&self, turn: usize) {
        match turn % 4 {
            0 => drop(self.gateway.output(&["advise"])),
            1 => drop(self.gateway.output(&["stats"])),
            2 => drop(self.gateway.output(&["invalidate", "--interface", "Probe::Cell"])),
            _ => drop(Process::start(&mut self.gateway.command(&["tail", "--arguments"])).hear()),
        }
    }

    /// As docs/operations.md advises, the origin's entries are dropped while it is down.
    fn restart(&self, server: &mut ProbeServer) {
        self.run.fetch_add(1, SeqCst);
        server.process.kill();
        self.gateway.output(&["invalidate", "--origin", "probe"]);
        server.restart();
        (0..CELLS)
            .for_each(|name| drop(server.process.ask(format!("child {} {name}", server.root))));
        self.run.fetch_add(1, SeqCst);
    }

    /// The median memory and descriptors of each minute.
    fn measure(&self, minutes: usize) -> Vec<[f64; 2]> {
        println!("| Minute | Resident memory | Descriptors |\n|---|---|---|");
        let (process, started, mut medians) = (&self.gateway.process, Instant::now(), Vec::new());
        while medians.len() < minutes && !self.is_over.load(SeqCst) {
            let mut samples = [Vec::new(), Vec::new()];
            while started.elapsed().as_secs() < 60 * (medians.len() as u64 + 1)
                && !self.is_over.load(SeqCst)
            {
                samples[0].push(process.resident("VmRSS") / MIB);
                samples[1]
                    .push(std::fs::read_dir(format!("/proc/{}/fd", process.id())).unwrap().count()
                        as f64);
                sleep(Duration::from_millis(230));
            }
            let [memory, descriptors] = samples.map(|mut it| {
                it.sort_by(f64::total_cmp);
                it[it.len() / 2]
            });
            medians.push([memory, descriptors]);
            println!("| {} | {memory:.1} MiB | {descriptors} |", medians.len());
        }
        self.is_over.store(true, SeqCst);
        medians
    }
}
