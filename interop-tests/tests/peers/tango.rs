//! A real application, with no IDL.

use std::process::Command;

use interop_tests::{Gateway, Process, free_port, in_repository, wait_until};

#[test]
fn pytango_uses_tangotest_through_the_gateway_as_it_does_directly() {
    let port = free_port();
    let mut device = Command::new("/usr/lib/tango/TangoTest");
    device.args([
        "t",
        "-nodb",
        "-dlist",
        "sys/tg_test/1",
        "-ORBendPoint",
        &format!("giop:tcp:127.0.0.1:{port}"),
    ]);
    let mut device = Process::start(&mut device);
    wait_until("TangoTest is ready", || device.hear().contains("Ready to accept request"));
    let gateway = Gateway::start(
        &format!("[[origin]]\nname = 'tango'\nref = 'corbaloc::127.0.0.1:{port}/sys/tg_test/1'"),
        "",
    );

    let [through, direct] = [gateway.address().port, port].map(|port| {
        let mut client = Command::new("/usr/bin/python3");
        client.arg(in_repository("interop-tests/peers/tango_client.py"));
        Process::output(client.arg(format!("tango://127.0.0.1:{port}/sys/tg_test/1#dbase=no")))
    });
    assert_eq!(through, direct);
    for line in ["command hello 2.5", "write 4711", "image True", "error API_CommandNotFound"] {
        assert!(through.contains(line), "{through}");
    }
    assert!(gateway.count("undeclared") >= 10);
}
