//! Hits for calls that were never made before, with unmodified clients.

use std::time::Duration;

use interop_tests::Orb::{JacOrb, OmniOrb};
use interop_tests::{Gateway, Mesh, Orb};

use crate::in_all_pairings;

const RULES: &str = "
    reads = ['get', 'links']
    writes = ['set']
    passes = ['child']
    ship = { reads = ['get', 'links'] }

    [[rule]]
    interface = 'Probe::Cell'
    reads = ['scaled']
    split = { each = 'values' }

    [[rule]]
    interface = 'Probe::Cell'
    reads = ['yearly']
    split = { each = 'stations', range = ['first', 'last'] }";

in_all_pairings!(a_graph_crosses_a_long_line_at_once, only_missing_cells_are_computed);

/// One miss and one shipment are the only exchanges that the client waits for.
fn a_graph_crosses_a_long_line_at_once(client: Orb, server: Orb) {
    let (mut client, server) = (client.probe_client(), server.probe_server());
    let origin = format!("[[origin]]\nname = 'probe'\nref = '{}'\nsettle = '300ms'", server.root);
    let tables = format!(
        "[idl]\nfiles = ['test.idl']\n{origin}\n[[rule]]\ninterface = 'Probe::Cell'{RULES}"
    );
    let mesh = Mesh::plan(2, "2s", None, &tables, include_str!("../../peers/probe.idl"));
    let mesh = mesh.with_far(0, Duration::from_millis(50)).start();
    let [home, holder] = &mesh.nodes[..] else { unreachable!() };

    let start = client.ask(format!("child {} 40/0", holder.ior()));
    assert_eq!(client.ask(format!("walk {start}")), "40 0");
    assert_eq!(["miss", "hit"].map(|it| holder.count(it)), [1, 79]);
    assert_eq!(["get", "links"].map(|it| server.calls(it)), [40, 40]);
    assert_eq!(holder.metric("shipped_used_total"), 79);

    let far = client.ask(format!("child {} 40/27", home.ior()));
    assert_eq!(client.ask(format!("set {far} 5")), "done");
    assert_eq!(client.ask(format!("walk {start}")), "40 5");
    assert_eq!(["get", "links"].map(|it| server.calls(it)), [41, 41]);
}

/// The first calls come from the other ORB, whose cells must serve this one too.
fn only_missing_cells_are_computed(client: Orb, server: Orb) {
    let other = if client == OmniOrb { JacOrb } else { OmniOrb };
    let (mut clients, server) = ([other, client].map(Orb::probe_client), server.probe_server());
    let gateway = Gateway::for_cells(&server.root, "", RULES);
    for (client, command, arguments, cells) in [
        (0, "scaled", "1,2,3,4,5 0", 5),
        (1, "scaled", "7,3,4,5,6 0", 2),
        (1, "scaled", "7,7,1 0", 3),
        (0, "yearly", "1,2 1990 1999 0", 20),
        (1, "yearly", "3,2,1 1995 2004 0", 20),
        (1, "yearly", "1,3 2000 2002 0", 0),
        (1, "yearly", "1,3 2002 2000 0", 0),
        (0, "set", "1", 0),
        (1, "scaled", "3,4 0", 2),
    ] {
        let (client, before) = (&mut clients[client], server.calls("cells"));
        let answer = client.ask(format!("{command} {} {arguments}", gateway.ior()));
        assert_eq!(server.calls("cells") - before, cells, "{command} {arguments}");
        assert_eq!(answer, client.ask(format!("{command} {} {arguments}", server.root)));
    }
}

#[test]
fn what_one_orb_has_read_serves_another_after_a_restart() {
    let (server, folder) = (OmniOrb.probe_server(), tempfile::TempDir::new().unwrap());
    let cache = format!("cache.disk = {{ path = {:?}, size = '8MiB' }}", folder.path().join("it"));
    let rule = "reads = ['scaled']\nconsistency = 'ttl'\nttl = '1h'\nsplit = { each = 'values' }";
    for (orb, values, answer, cells) in
        [(JacOrb, "1,2", "[10, 20]", 2), (OmniOrb, "2,3,1", "[20, 30, 10]", 3)]
    {
        let mut gateway = Gateway::for_cells(&server.root, &cache, rule);
        assert_eq!(orb.probe_client().ask(format!("scaled {} {values} 0", gateway.ior())), answer);
        assert_eq!(server.calls("cells"), cells);
        gateway.process.stop();
    }
}
