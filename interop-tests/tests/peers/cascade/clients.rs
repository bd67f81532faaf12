//! omniORB and JacORB, with two of the examples.

use std::time::Duration;

use interop_tests::active::{Cascade, module};
use interop_tests::{Mesh, Orb, Process};

fn run(orb: Orb, program: &str, source: &str, cascade: &Cascade) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, module(&format!("examples/{source}.c"))).unwrap();
    let mut command = orb.program(program);
    command.arg(file.path()).arg(interop_tests::in_repository(&format!("examples/{source}.idl")));
    command.env(
        "JAVA_TOOL_OPTIONS",
        "-Dorg.omg.PortableInterceptor.ORBInitializerClass.orbgate.Session",
    );
    Process::output(command.args([0, 1].map(|node| cascade.url(node, "owner"))))
}

#[test]
fn omniorb_registers_a_hall_and_buys_tickets() {
    let said =
        run(Orb::OmniOrbPy, "tickets_client.py", "tickets/tickets", &Cascade::start(&["", ""]));
    let lines = [
        "free 0",
        "taken by Zoë",
        "aborted at 1",
        "free 1",
        "buyers Zoë Ann Bob",
        "free -1",
        "gone",
    ];
    assert_eq!(Vec::from_iter(said.lines()), lines);
}

#[test]
fn jacorb_keeps_its_session_on_a_bulletin_board() {
    let mesh = Mesh::plan(2, "4s", None, "", "").with_far(0, Duration::from_millis(600));
    let said = run(Orb::JacOrb, "BoardPeer", "bulletin-board/board", &Cascade::on(mesh, &["", ""]));
    assert_eq!(
        Vec::from_iter(said.lines()),
        [
            "with a session: Grüße, a reply",
            "with none: Grüße, a reply",
            "in the end: Grüße, a reply, later"
        ]
    );
}
