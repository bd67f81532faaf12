//! The admin port, and the commands that use it.

use interop_tests::{Gateway, Process, orbgate};
use orbgate_giop::{Body, Reply};
use serde_json::{Value, json};

use crate::cells::{Origin, call, get, set};
use crate::{IDL, RULES, Stage, config, long, on, string};

const HOSTILE: &str = "<b>\"a\\\n\u{1b}[2J";
const TAMED: &str = "<b>%22a%5C%0A%1B[2J";

#[test]
fn metrics_and_stats_tell_each_operation_and_stay_small_whatever_clients_send() {
    let origin = Origin::start();
    let gateway = Gateway::start(&config(&origin.root, "", RULES), IDL);
    let mut client = gateway.connect();
    let names = [HOSTILE.to_owned(), "x".repeat(5000)]
        .into_iter()
        .chain((0..998).map(|it| format!("op{it}")));
    names.for_each(|name| drop(client.call(on(&gateway.references[0], &name, Body::empty()))));
    (0..4).for_each(|_| assert_eq!(get(&gateway), 0));
    set(&gateway, 1);

    let calls = |interface: &str, operation: &str, outcome: &str| {
        format!(
            r#"{{origin="test",interface="{interface}",operation="{operation}",outcome="{outcome}"}}"#
        )
    };
    for (labels, count) in [
        (calls("T::Cell", "get", "hit"), 3),
        (calls("T::Cell", "set", "write"), 1),
        (calls("", TAMED, "undeclared"), 1),
        (calls("", "(other)", "undeclared"), 1000 - 64),
    ] {
        assert_eq!(gateway.metric(&format!("calls_total{labels}")), count);
        assert_eq!(gateway.metric(&format!("call_seconds_count{labels}")), count);
    }
    assert_eq!(gateway.metric(r#"origin_up{origin="test"}"#), 1);
    let (metrics, stats) = (gateway.http("/metrics"), gateway.output(&["stats"]));
    assert_eq!(metrics.matches("\norbgate_calls_total").count(), 64 + 4);
    assert!(metrics.lines().all(|line| line.len() < 300) && !metrics.contains('\u{1b}'));
    let row = stats.lines().find(|line| line.contains(" get ")).unwrap();
    assert_eq!(
        Vec::from_iter(row.split_whitespace().take(5)),
        ["test", "T::Cell", "get", "4", "75.0%"]
    );
    assert!(row.ends_with("hit 3, miss 1") && stats.contains(TAMED), "{stats}");
}

#[test]
fn tail_shows_the_calls_that_match_and_arguments_only_on_request() {
    let origin = Origin::start();
    let gateway = Gateway::start(&config(&origin.root, "", RULES), IDL);
    let tail = |flags: &[&str]| {
        let tail = Process::start(&mut gateway.command(&[&["tail"], flags].concat()));
        tail.await_log("waiting for calls");
        tail
    };
    let (mut all, mut hits) =
        (tail(&[]), tail(&["--outcome", "h*", "--interface", "T::Cell", "--json"]));
    let mut sayings = tail(&["--operation", "say", "--arguments"]);
    call(&gateway, HOSTILE, Body::empty());
    call(&gateway, "set", long(-1));
    (0..2).for_each(|_| drop(call(&gateway, "say", string(b"secret\x1b\x9b"))));

    assert!(all.hear().ends_with(&format!(" {TAMED} on root")));
    assert!(all.hear().ends_with(" T::Cell::set raised BAD_PARAM on root"));
    let line = all.hear();
    assert!(line.contains(" test miss ") && !line.contains("secret"), "{line}");
    assert!(sayings.hear().ends_with(r#"T::Cell::say {"text":"secret\u001b\u009b"} on root"#));
    let hit: Value = serde_json::from_str(&hits.hear()).unwrap();
    assert_eq!(
        (&hit["operation"], &hit["outcome"], hit.get("arguments")),
        (&json!("say"), &json!("hit"), None)
    );

    let wrong = gateway.command(&["tail", "--outcome", "mis"]).output().unwrap();
    assert!(String::from_utf8_lossy(&wrong.stderr).contains("did you mean `miss`?"));
}

#[test]
fn a_tail_that_does_not_read_misses_lines_and_holds_up_no_call() {
    let mut stage = Stage::new();
    let mut tail = Process::start(&mut stage.gateway.command(&["tail", "--arguments", "--json"]));
    tail.await_log("waiting for calls");
    tail.signal("STOP");
    let large = stage.request("say", string(&[b'a'; 60_000]));
    stage.exchange(large.clone(), Reply::ok(string(b"")));
    (0..400).for_each(|_| drop(stage.client.call(large.clone())));
    tail.signal("CONT");
    let lines = std::iter::repeat_with(|| serde_json::from_str::<Value>(&tail.hear()).unwrap());
    let (shown, last) = lines.enumerate().find(|(_, line)| line.get("missed").is_some()).unwrap();
    assert_eq!(shown as u64 + last["missed"].as_u64().unwrap(), 401);
}

#[test]
fn the_log_is_json_on_request_and_holds_wire_names_as_text() {
    let (origin, mut command) = (Origin::start(), orbgate());
    command.args(["--log", "debug", "--log-format", "json"]);
    let gateway = Gateway::start_with(command, &config(&origin.root, "", RULES), IDL);
    call(&gateway, HOSTILE, Body::empty());
    gateway.process.await_log("undeclared");
    let log = gateway.process.log();
    let mut lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert!(lines.any(|line| line["operation"] == TAMED && line["level"] == "DEBUG"));
}

#[test]
fn another_site_is_refused_by_its_origin_or_by_the_name_that_it_uses() {
    let stage = Stage::new();
    let (own, body) = (&stage.gateway.admin, r#"{"origin":"test"}"#);
    let json = "Content-Type: application/json\r\n";
    for (headers, status) in [
        (format!("Host: {own}\r\n{json}"), 200),
        (
            format!(
                "Host: localhost:1\r\nOrigin: http://localhost:1\r\nSec-Fetch-Site: same-origin\r\n{json}"
            ),
            200,
        ),
        (format!("Host: {own}\r\nOrigin: http://127.0.0.1:1\r\n{json}"), 403),
        (format!("Host: {own}\r\nOrigin: null\r\n{json}"), 403),
        (format!("Host: {own}\r\nSec-Fetch-Site: same-site\r\n{json}"), 403),
        (
            format!(
                "Host: localhost.example.org\r\nOrigin: http://localhost.example.org\r\n{json}"
            ),
            403,
        ),
        (format!("Host: {own}\r\nContent-Type: text/plain\r\n"), 415),
    ] {
        let request = format!(
            "POST /invalidate HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        assert!(
            stage.gateway.send_http(&request).starts_with(&format!("HTTP/1.0 {status}")),
            "{headers}"
        );
    }
}

#[test]
fn with_a_token_only_readiness_and_the_empty_page_are_open() {
    let (origin, folder) = (Origin::start(), tempfile::TempDir::new().unwrap());
    let [right, wrong] = ["right", "wrong"].map(|name| {
        std::fs::write(folder.path().join(name), format!("the-{name}-token-of-this-test\r\n"))
            .unwrap();
        folder.path().join(name).to_str().unwrap().to_owned()
    });
    let tables = config(&origin.root, "", RULES);
    let gateway = Gateway::start(&format!("admin_token_file = {right:?}\n{tables}"), IDL);
    for (path, status) in [
        ("/readyz", 200),
        ("/", 200),
        ("/metrics", 401),
        ("/status", 401),
        ("/advice", 401),
        ("/tail", 401),
    ] {
        assert!(gateway.http(path).starts_with(&format!("HTTP/1.0 {status}")), "{path}");
    }
    gateway.output(&["invalidate", "--origin", "test", "--admin-token-file", &right]);
    for (flags, cause) in
        [(&[][..], "needs a token"), (&["--admin-token-file", &wrong], "the token is wrong")]
    {
        let output = gateway
            .command(&[&["invalidate", "--origin", "test"], flags].concat())
            .output()
            .unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause)
        );
    }

    let open = folder.path().join("open.toml");
    std::fs::write(
        &open,
        format!("admin = '0.0.0.0:9810'\n[[origin]]\nname = 'a'\nref = '{}'", origin.root),
    )
    .unwrap();
    let refusal = orbgate().args(["check", "--config"]).arg(open).output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("not on loopback needs a token"));
}
