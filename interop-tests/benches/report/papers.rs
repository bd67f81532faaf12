//! The experiments of Tari and Hamidjaja and of Roy and Chattopadhyay, end to end: an omniORB server
//! with 5,000 objects behind a delayed link, called directly and through a gateway.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use interop_tests::{Gateway, ProbeServer};
use orbgate_giop::{Body, Ior};
use orbgate_orb::Client;

use crate::policies::{Access, trace};
use crate::{chart, table};

pub(crate) const RULE: &str = "reads = ['blob']\nwrites = ['set']\npasses = ['child']\nttl = '1h'";
const OBJECTS: u64 = 5000;
const ROUND_TRIP: Duration = Duration::from_millis(4);
const WARM_UP: usize = 30_000;
/// How many clients warm a cache up, or collect references.
const CROWD: usize = 32;
/// What each client does while it is timed, as in the first paper, and the fewest for all together.
const TRANSACTION: usize = 200;
const LEAST_TIMED: usize = 1600;

#[derive(Clone, Copy)]
struct Experiment {
    workload: &'static str,
    policy: &'static str,
    /// In percent.
    reads: u32,
    /// In percent of the data.
    cache: u32,
    clients: u32,
}

const USUAL: Experiment =
    Experiment { workload: "hicon", policy: "gdsrpa", reads: 95, cache: 20, clients: 8 };

pub(crate) fn run() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (origin, _link) = ProbeServer::far(ROUND_TRIP);
    let measure = |experiment: Experiment| runtime.block_on(experiment.measure(&origin.root));

    table("Workload | Policy | Direct | Gateway | Saved | Hit ratio");
    for (workload, policy) in
        [("hicon", "gdsrpa"), ("hicon", "lru"), ("hicon", "fifo"), ("uniform", "gdsrpa")]
    {
        println!(
            "| {workload} | {policy} | {} |",
            cells(measure(Experiment { workload, policy, ..USUAL }))
        );
    }
    let sweep = |name: &str, axis: &str, values: &[u32], set: fn(u32) -> Experiment| {
        table(&format!("{axis} | Direct | Gateway | Saved | Hit ratio"));
        let mut lines = [("direct", Vec::new()), ("gateway", Vec::new())];
        for &value in values {
            let figures = measure(set(value));
            println!("| {value} | {} |", cells(figures));
            (0..2).for_each(|side| lines[side].1.push((value.into(), figures[side])));
        }
        chart::lines(name, axis, "Mean access time, ms", &lines);
    };
    sweep("reads", "Reads, %", &[10, 50, 75, 90, 100], |reads| Experiment { reads, ..USUAL });
    sweep("size", "Cache, % of the data", &[2, 6, 10, 20, 50, 100], |cache| Experiment {
        cache,
        ..USUAL
    });
    sweep("clients", "Clients", &[1, 4, 16, 64], |clients| Experiment { clients, ..USUAL });
}

fn cells([direct, through, hits]: [f64; 3]) -> String {
    let saved = (1.0 - through / direct) * 100.0;
    format!("{direct:.2} ms | {through:.2} ms | {saved:.0}% | {:.0}%", hits * 100.0)
}

impl Experiment {
    /// The mean access time in milliseconds, directly and through a warm gateway, and the hit ratio.
    async fn measure(self, origin: &Ior) -> [f64; 3] {
        let Self { workload, policy, reads, cache, clients } = self;
        let timed = (clients as usize * TRANSACTION).max(LEAST_TIMED);
        let (accesses, writes) = (WARM_UP + timed, f64::from(100 - reads) / 100.0);
        let trace =
            trace(&format!("--workload {workload} --accesses {accesses} --writes {writes}"));
        let memory = share_of_data(&trace, cache);
        let settings = format!("cache = {{ policy = '{policy}', memory = {memory} }}");
        let gateway = Gateway::for_cells(origin, &settings, RULE);

        let (warm_up, timed) = trace.split_at(WARM_UP);
        let (direct, through) = ([objects(origin).await], [objects(&gateway.references[0]).await]);
        replay(&through, warm_up, CROWD).await;
        let before = gateway.count("hit");
        let direct = replay(&direct, timed, clients as usize).await;
        let through = replay(&through, timed, clients as usize).await;
        let reads = timed.iter().filter(|access| !access.is_write).count();
        [direct, through, (gateway.count("hit") - before) as f64 / reads as f64]
    }
}

/// So many percent of the size of all objects.
pub(crate) fn share_of_data(trace: &[Access], percent: u32) -> u64 {
    let sizes: std::collections::HashMap<_, _> =
        trace.iter().map(|it| (it.key, u64::from(it.size))).collect();
    sizes.values().sum::<u64>() * OBJECTS / sizes.len() as u64 * u64::from(percent) / 100
}

pub(crate) async fn objects(root: &Ior) -> Vec<Ior> {
    let client = Client::default();
    let root = client.object(root.clone());
    let child = async |number: u64| {
        let reply = root.invoke("child", crate::pipeline::name(number as usize)).await.unwrap();
        Ior::read(&mut reply.body.reader()).unwrap()
    };
    join_all((0..OBJECTS).map(child)).await
}

/// Deals the accesses out to clients with a connection each, and those to the gateways whose
/// references are in `views`. Returns their mean time in ms.
pub(crate) async fn replay(views: &[Vec<Ior>], accesses: &[Access], clients: usize) -> f64 {
    let waiting = RefCell::new(accesses.iter());
    let client = async |number: usize| {
        let objects = &views[number % views.len()];
        let (client, mut total) = (Client::default(), Duration::ZERO);
        client.object(objects[0].clone()).invoke("_non_existent", Body::empty()).await.unwrap();
        while let Some(access) = { waiting.borrow_mut().next() } {
            let object = client.object(objects[access.key as usize].clone());
            let (operation, started) =
                (if access.is_write { "set" } else { "blob" }, Instant::now());
            object.invoke(operation, Body::build(|w| w.u32(access.size))).await.unwrap();
            total += started.elapsed();
        }
        total
    };
    let total: Duration = join_all((0..clients).map(client)).await.into_iter().sum();
    total.as_secs_f64() * 1e3 / accesses.len() as f64
}
