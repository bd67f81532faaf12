//! Stock omniNames and nameclt, through a gateway that is set up by flags alone.

use std::process::Command;

use interop_tests::{Door, Gateway, Process, free_port, orbgate, wait_until};
use orbgate_giop::Ior;

#[test]
fn the_naming_service_is_cached_and_stays_right() {
    let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
    let mut names = Command::new("omniNames");
    names.args([
        "-start",
        &port.to_string(),
        "-ORBendPoint",
        &format!("giop:tcp:127.0.0.1:{port}"),
    ]);
    let names = Process::start(
        names.args(["-ignoreport", "-ORBtraceInvocations", "1", "-datadir"]).arg(folder.path()),
    );
    names.await_log("Root context is");

    let ior_file = folder.path().join("gateway.ior");
    let gateway = Gateway::run(
        orbgate()
            .args(["serve", "--origin", &format!("corbaloc::127.0.0.1:{port}/NameService")])
            .args(["--idl", "/usr/share/idl/omniORB/COS/CosNaming.idl"])
            .args(["--cache", "CosNaming::NamingContext::resolve"])
            .args(["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--ior-file"])
            .arg(&ior_file),
    );
    assert!(gateway.http("/readyz").contains("200 OK"));
    assert_eq!(std::fs::read_to_string(ior_file).unwrap().trim(), gateway.ior());

    let nameclt = |service: &str, arguments: &[&str]| {
        let mut command = Command::new("nameclt");
        Process::output(
            command
                .args(["-ORBInitRef", &format!("NameService={service}"), "-advanced"])
                .args(arguments),
        )
    };
    let (ior, url) = (gateway.ior(), format!("corbaloc::{}/NameService", gateway.address()));
    let resolve =
        |service: &str, name| nameclt(service, &["resolve", name]).trim().parse::<Ior>().unwrap();
    let elsewhere = Door::open();
    let [first, second] = ["first", "second"].map(|key| elsewhere.reference("IDL:Thing:1.0", key));

    nameclt(&ior, &["bind", "thing", &first.to_string()]);
    for service in [&ior, &url].repeat(5) {
        assert_eq!(resolve(service, "thing"), first);
    }
    nameclt(&url, &["rebind", "thing", &second.to_string()]);
    wait_until("the log has caught up", || names.log().contains("'rebind'"));
    assert_eq!(names.log().matches("'resolve'").count(), 1, "{}", names.log());
    assert_eq!(resolve(&ior, "thing"), second);

    let context = nameclt(&ior, &["bind_new_context", "folder"]);
    assert_eq!(context.trim().parse::<Ior>().unwrap().addresses(), [gateway.address()]);
    assert_eq!(resolve(&url, "folder").addresses(), [gateway.address()]);
    nameclt(context.trim(), &["bind", "inner", &first.to_string()]);
    assert_eq!(resolve(&ior, "folder/inner"), first);
    nameclt(context.trim(), &["rebind", "inner", &second.to_string()]);
    assert_eq!(resolve(&ior, "folder/inner"), second);

    for service in [&ior, &url].repeat(3) {
        assert_eq!(nameclt(service, &["list"]), "thing\nfolder/\n");
        assert_eq!(nameclt(service, &["list", "folder"]), "inner\n");
    }
    assert_eq!(gateway.process.log().matches("`aliases` or `reach`").count(), 1);

    let by_name = Process::output(
        orbgate().args(["ior", &format!("corbaname::127.0.0.1:{port}#folder/inner")]),
    );
    assert!(by_name.contains("Key: \"second\""), "{by_name}");
}
