//! Graph shipping beside direct calls, and the two tables of Prabhakar, with real clients.

use std::time::{Duration, Instant};

use interop_tests::{Gateway, Mesh, Orb, ProbeServer, Process};

use crate::samples::{Samples, interleave};
use crate::table;

const ROUND_TRIP: Duration = Duration::from_millis(50);
const LONGEST_WALK: Duration = Duration::from_secs(600);
const SHIP: &str =
    "reads = ['get', 'links']\npasses = ['child']\nship = { reads = ['get', 'links'] }";
const SPLIT: &str = "reads = ['scaled']\npasses = ['child']\nsplit = { each = 'values' }
    [[rule]]\ninterface = 'Probe::Cell'\nreads = ['yearly']
    split = { each = 'stations', range = ['first', 'last'] }";
const CLIENTS: [(&str, Orb); 2] = [("omniORB", Orb::OmniOrb), ("JacORB", Orb::JacOrb)];
const ROUNDS: usize = 3;

pub(crate) fn run() {
    table(
        "Client | Objects | Direct | Mesh | In round trips | Times faster | Lone gateway | Times faster",
    );
    for ((name, orb), objects) in CLIENTS.into_iter().flat_map(|it| [(it, 40), (it, 1000)]) {
        let [direct, mesh, lone] = walks(&mut orb.probe_client(), objects);
        let (round_trips, faster) =
            (mesh / ROUND_TRIP.as_secs_f64(), [direct / mesh, direct / lone]);
        println!(
            "| {name} | {objects} | {direct:.2} s | {mesh:.2} s | {round_trips:.1} | {:.0} | {lone:.2} s | {:.0} |",
            faster[0], faster[1]
        );
    }
    table("Client | Dimensions | Direct | 0% held | 25% | 50% | 75% | 100%");
    for ((name, orb), dimensions) in CLIENTS.into_iter().flat_map(|it| [(it, 1), (it, 2)]) {
        let [direct, rest @ ..] = overlaps(&mut orb.probe_client(), dimensions);
        let shares = rest.map(|it| format!("{:.1}%", it.over(&direct).median() * 100.0));
        println!("| {name} | {dimensions} | {:.3} s | {} |", direct.median(), shares.join(" | "));
    }
}

/// The seconds that a command takes, and its answer.
fn time(client: &mut Process, command: &str) -> (f64, String) {
    let started = Instant::now();
    client.say(command);
    let answer = client.hear_within(LONGEST_WALK);
    (started.elapsed().as_secs_f64(), answer)
}

/// The time of a first walk: directly, through a mesh whose home is at the far end, and through a
/// lone gateway at the near end. The direct one is made once, since the line decides it.
fn walks(client: &mut Process, objects: usize) -> [f64; 3] {
    let (near, (far, _link)) = (Orb::OmniOrb.probe_server(), ProbeServer::far(ROUND_TRIP));
    let mut walk = |root: String| {
        let start = client.ask(format!("child {root} {objects}/0"));
        let (seconds, answer) = time(client, &format!("walk {start}"));
        assert_eq!(answer, format!("{objects} 0"));
        seconds
    };
    walk(near.root.to_string());
    let direct = walk(far.root.to_string());
    let origin = format!("[[origin]]\nname = 'probe'\nref = '{}'\nsettle = '300ms'", near.root);
    let tables = format!(
        "[idl]\nfiles = ['test.idl']\n{origin}\n[[rule]]\ninterface = 'Probe::Cell'\n{SHIP}"
    );
    let [[mesh], [lone]] = interleave(ROUNDS, |side| {
        if side == 1 {
            let gateway = Gateway::for_cells(&far.root, "", SHIP);
            return [walk(gateway.ior())];
        }
        let mesh = Mesh::plan(2, "2s", None, &tables, include_str!("../../peers/probe.idl"));
        let mesh = mesh.with_far(0, ROUND_TRIP).start();
        [walk(mesh.nodes[1].ior())]
    });
    [direct, mesh.median(), lone.median()]
}

/// The time of a call that takes the origin a second: directly, and with 0 to 100% of its cells held.
/// It has 100 values, or 20 stations by 50 years.
fn overlaps(client: &mut Process, dimensions: usize) -> [Samples; 6] {
    let server = Orb::OmniOrb.probe_server();
    let (gateway, mut cells) = (Gateway::for_cells(&server.root, "", SPLIT), 0..);
    let list = |count: usize| Vec::from_iter((0..count).map(|it| it.to_string())).join(",");
    let call = |cell: &str, rows: usize, years: usize| match dimensions {
        1 => format!("scaled {cell} {} 10000", list(rows * years / 10)),
        _ => format!("yearly {cell} {} 1970 {} 1000", list(rows), 1969 + years),
    };
    // So that a JVM has compiled its marshalling.
    (0..300).for_each(|_| drop(client.ask(call(&gateway.ior(), 20, 50))));
    let figures = interleave(ROUNDS, |side| {
        let root = if side == 0 { server.root.to_string() } else { gateway.ior() };
        let cell = client.ask(format!("child {root} {}", cells.next().unwrap()));
        client.ask(format!("gone {cell}"));
        // In two dimensions, 25% is a corner, and what is missing takes two calls.
        if let Some((rows, years)) =
            [(10, 25), (20, 25), (15, 50), (20, 50)].get(side.wrapping_sub(2))
        {
            client.ask(call(&cell, *rows, *years));
        }
        let (seconds, answer) = time(client, &call(&cell, 20, 50));
        assert_eq!(answer.split(',').count(), [100, 1000][dimensions - 1]);
        [seconds]
    });
    figures.map(|[seconds]| seconds)
}
