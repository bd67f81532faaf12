//! The status page, in headless Chromium.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use interop_tests::{Gateway, Mesh, Process};
use orbgate_giop::{Body, Request, Version};

use crate::advice::{Bank, IDL};

/// The document after some seconds of its own time.
fn browse(url: &str) -> String {
    let (profile, mut chromium) = (tempfile::tempdir().unwrap(), Command::new("chromium"));
    chromium.args(["--headless", "--disable-gpu", "--no-first-run", "--no-proxy-server"]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    // Its sandbox does not run as root.
    chromium.args((profile.path().metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    Process::output(chromium.args(["--virtual-time-budget=3500", "--dump-dom", url]))
}

#[test]
fn the_page_shows_operations_charts_the_mesh_and_advice_and_wire_names_as_text() {
    let bank = Bank::open();
    let rule = "settle = '300ms'\n[[rule]]\ninterface = 'Bank::Branch'\nreads = ['find']";
    let mut mesh = Mesh::plan(2, "2s", None, &(bank.config() + rule), IDL);
    mesh.configs[0] = mesh.configs[0].replace("gateway.ior", "home.ior");
    let mesh = mesh.start();
    let holder = &mesh.nodes[1];
    bank.serve(100, 1);
    let hostile = "<img/src=x/onerror=document.body.remove()>";
    holder.connect().call(Request::new(Version::V1_2, holder.key(), hostile, Body::empty()));

    let page = browse(&format!("http://{}/", holder.admin));
    for shown in [
        "<main>",
        r#">Bank::Branch</td><td class="">find</td>"#,
        "&lt;img/src=x/onerror=document.body.remove()&gt;",
        r#"<path class="hits""#,
        ">this node<",
        ">neighbour<",
        " s left<",
        "# Expected hit ratio: ",
    ] {
        assert!(page.contains(shown), "no {shown} in {page}");
    }
    assert!(!page.contains("<img"), "{page}");
}

#[test]
fn the_page_asks_for_a_token_and_shows_nothing_without() {
    let (bank, token) = (Bank::open(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&token, "the-token-of-this-test").unwrap();
    let gateway =
        Gateway::start(&format!("admin_token_file = {:?}\n{}", token.path(), bank.config()), IDL);
    let page = browse(&format!("http://{}/", gateway.admin));
    assert!(
        page.contains(r#"<form id="login">"#) && page.contains(r#"<main hidden="">"#),
        "{page}"
    );
}

#[test]
fn a_page_of_another_site_can_neither_read_nor_invalidate() {
    let bank = Bank::open();
    let gateway = Gateway::start(&bank.config(), IDL);
    let script = r#"<body><script>
        const post = { method: "POST", body: '{"origin":"bank"}', headers: { "Content-Type": "application/json" } };
        const tries = [fetch(PORT + "/status"), fetch(PORT + "/invalidate", post), fetch(PORT + "/invalidate", { ...post, mode: "no-cors" })];
        Promise.allSettled(tries).then((all) => (document.body.textContent = all.map((it) => it.value?.type ?? "refused")));
        </script>"#;
    let page = script.replace("PORT", &format!("'http://{}'", gateway.admin));
    let site = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", site.local_addr().unwrap());
    let server = std::thread::spawn(move || {
        // A browser may open a connection that it does not use.
        let is_used = |stream: &std::net::TcpStream| {
            BufReader::new(stream).lines().map_while(Result::ok).any(|it| it.is_empty())
        };
        let mut stream = site.incoming().map(Result::unwrap).find(is_used).unwrap();
        write!(stream, "HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n{page}").unwrap();
    });
    let page = browse(&url);
    server.join().unwrap();
    assert!(page.contains("<body>refused,refused,"), "{page}");
    gateway.output(&["invalidate", "--interface", "Bank::Account"]);
    gateway.process.await_log("invalidated interface");
    assert!(!gateway.process.log().contains("invalidated origin"));
}
