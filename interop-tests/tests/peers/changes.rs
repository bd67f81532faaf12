//! The JacORB interceptor that names what a call has changed.

use interop_tests::{Mesh, Orb, ProbeServer, free_port};

#[test]
fn what_a_jacorb_servant_reports_is_dropped_at_every_node() {
    let mut command = Orb::JacOrb.command("probe", "server", free_port());
    command.env(
        "JAVA_TOOL_OPTIONS",
        "-Dorg.omg.PortableInterceptor.ORBInitializerClass.orbgate.Changes",
    );
    let (server, mut client) = (ProbeServer::start(command), Orb::OmniOrb.probe_client());
    let tables = format!(
        "[idl]\nfiles = ['test.idl']\n[[origin]]\nname = 'probe'\nref = '{}'\nsettle = '100ms'
        [[rule]]\ninterface = 'Probe::Cell'\nreads = ['get']\nwrites = ['poke']\npasses = ['child', 'evict']",
        server.root
    );
    let mesh = Mesh::plan(2, "1s", None, &tables, include_str!("../../peers/probe.idl")).start();
    let roots = Vec::from_iter(mesh.nodes.iter().map(|node| node.ior()));
    let names = roots.iter().flat_map(|root| ["left", "right", "apart"].map(|name| (root, name)));
    let cells =
        Vec::from_iter(names.map(|(root, name)| client.ask(format!("child {root} {name}"))));
    let mut after = |command: String| {
        client.ask(command);
        Vec::from_iter(cells.iter().map(|cell| client.ask(format!("get {cell}")))).join(" ")
    };

    assert_eq!(after(format!("gone {}", roots[0])), "0 0 0 0 0 0");
    assert_eq!(after(format!("poke {} 5", roots[1])), "5 5 0 5 5 0");
    // A pass goes straight to the origin, and this one ends in an exception.
    assert_eq!(after(format!("evict {} left", roots[1])), "-1 5 0 -1 5 0");
    assert_eq!(server.calls("get"), 3 + 2 + 1, "the others have stayed cached");
}
