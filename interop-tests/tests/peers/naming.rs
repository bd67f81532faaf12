//! Stock omniNames and nameclt, through a gateway that is set up by flags alone, and through a mesh.

use std::process::Command;

use interop_tests::{Door, Gateway, Mesh, Process, free_port, orbgate, wait_until};
use orbgate_giop::{Ior, NameComponent, ObjectUrl};
use tempfile::TempDir;

const IDL: &str = "/usr/share/idl/omniORB/COS/CosNaming.idl";

/// omniNames, its port, and its folder.
fn naming_service() -> (Process, u16, TempDir) {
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
    (names, port, folder)
}

fn nameclt(service: &str, arguments: &[&str]) -> String {
    let service = format!("NameService={service}");
    Process::output(
        Command::new("nameclt").args(["-ORBInitRef", &service, "-advanced"]).args(arguments),
    )
}

fn resolve(service: &str, name: &str) -> Ior {
    nameclt(service, &["resolve", name]).trim().parse().unwrap()
}

#[test]
fn the_naming_service_is_cached_and_stays_right() {
    let (names, port, folder) = naming_service();
    let ior_file = folder.path().join("gateway.ior");
    let gateway = Gateway::run(
        orbgate()
            .args(["serve", "--origin", &format!("corbaloc::127.0.0.1:{port}/NameService")])
            .args(["--idl", IDL])
            .args(["--cache", "CosNaming::NamingContext::resolve"])
            .args(["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--ior-file"])
            .arg(&ior_file),
    );
    assert!(gateway.http("/readyz").contains("200 OK"));
    assert_eq!(std::fs::read_to_string(ior_file).unwrap().trim(), gateway.ior());

    let (ior, url) = (gateway.ior(), format!("corbaloc::{}/NameService", gateway.address()));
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

#[test]
fn in_a_mesh_a_rebind_at_one_node_is_seen_at_the_others() {
    let (_names, port, _folder) = naming_service();
    let tables = format!(
        "[idl]\nfiles = ['{IDL}']\n\
         [[origin]]\nname = 'names'\nref = 'corbaloc::127.0.0.1:{port}/NameService'\nsettle = '300ms'\n\
         [[rule]]\ninterface = 'CosNaming::NamingContext'\nreads = ['resolve']"
    );
    let (mesh, elsewhere) = (Mesh::plan(3, "1s", None, &tables, "").start(), Door::open());
    let urls: Vec<_> =
        mesh.nodes.iter().map(|it| format!("corbaloc::{}/NameService", it.address())).collect();
    nameclt(&urls[1], &["bind_new_context", "folder"]);
    for (writer, key) in urls.iter().zip(["first", "second", "third"]) {
        let thing = elsewhere.reference("IDL:Thing:1.0", key);
        nameclt(writer, &["rebind", "folder/thing", &thing.to_string()]);
        for (url, node) in urls.iter().zip(&mesh.nodes) {
            let before = node.count("hit");
            wait_until("the node holds the name", || {
                assert_eq!(resolve(url, "folder/thing"), thing);
                node.count("hit") > before
            });
            assert_eq!(resolve(url, "folder").addresses(), [node.address()]);
        }
    }
    assert_eq!(nameclt(&urls[2], &["list", "folder"]), "thing\n");
}

#[test]
fn the_recipe_of_the_manual_caches_and_follows_a_rebind_in_a_nested_context() {
    let (_names, port, _folder) = naming_service();
    let recipe = crate::manual::examples(include_str!("../../../docs/recipes.md")).next().unwrap();
    let gateway = Gateway::start(&recipe.replace("2809", &port.to_string()), "");
    let (service, door) = (&gateway.urls[0], Door::open());
    nameclt(service, &["bind_new_context", "plant"]);
    for key in ["old", "new"] {
        let reference = door.reference("IDL:Pump:1.0", key);
        nameclt(service, &["rebind", "plant/pump", &reference.to_string()]);
        for _ in 0..2 {
            assert_eq!(resolve(service, "plant/pump"), reference);
            assert_eq!(nameclt(service, &["list", "plant"]), "pump\n");
        }
    }
    assert_eq!(gateway.count("hit"), 4);
}

#[tokio::test]
async fn our_client_binds_lists_and_resolves_what_nameclt_sees() {
    let ((_names, port, _folder), client) = (naming_service(), orbgate_orb::Client::default());
    let service = format!("corbaloc::127.0.0.1:{port}/NameService");
    let naming = client.naming(service.parse::<ObjectUrl>().unwrap().ior);
    let (name, door) = (|text: &str| NameComponent::parse(text).unwrap(), Door::open());
    let [first, second] = ["first", "second"].map(|key| door.reference("IDL:Thing:1.0", key));

    naming.bind(&name("thing.kind"), &first).await.unwrap();
    let refusal = naming.bind(&name("thing.kind"), &second).await.unwrap_err().to_string();
    assert!(refusal.contains("AlreadyBound"), "{refusal}");
    assert_eq!(resolve(&service, "thing.kind"), first);
    for object in [&first, &second] {
        naming.publish(&name("a/b/thing"), object).await.unwrap();
        assert_eq!(resolve(&service, "a/b/thing"), *object);
    }
    let url = format!("corbaname::127.0.0.1:{port}#a/b/thing").parse().unwrap();
    assert_eq!(client.resolve(url).await.unwrap(), second);

    naming.unbind(&name("thing.kind")).await.unwrap();
    assert!(
        naming.resolve(&name("thing.kind")).await.unwrap_err().to_string().contains("NotFound")
    );
    for number in 0..520 {
        naming.bind(&name(&format!("n{number}")), &first).await.unwrap();
    }
    let all = naming.list().await.unwrap();
    assert_eq!(all.len(), nameclt(&service, &["list"]).lines().count());
    assert_eq!(
        Vec::from_iter(all.iter().filter(|it| it.is_context).map(|it| &it.name)),
        [&name("a")]
    );
}

#[test]
fn a_gateway_publishes_its_reference_at_each_start() {
    let ((_names, port, _folder), door) = (naming_service(), Door::open());
    let (service, url) =
        (format!("corbaloc::127.0.0.1:{port}/NameService"), format!("corbaname::127.0.0.1:{port}"));
    nameclt(&service, &["bind", "bank", &door.reference("IDL:Thing:1.0", "it").to_string()]);
    let config =
        format!("[[origin]]\nname = 'it'\nref = '{url}#bank'\npublish = '{url}#cached/bank'");
    for _ in 0..2 {
        let gateway = Gateway::start(&config, "");
        assert_eq!(resolve(&service, "cached/bank"), gateway.references[0]);
    }
}
