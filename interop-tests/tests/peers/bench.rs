//! `orbgate bench` against real servers.

use interop_tests::{Orb, Process, in_repository, orbgate};
use orbgate_giop::{Body, Ior};
use serde_json::Value;

use crate::matrix::call;

fn bench(idl: &str, arguments: &[&str]) -> Result<Value, String> {
    let idl = in_repository("interop-tests/peers").join(idl);
    let output =
        orbgate().args(["bench", "--json", "--idl"]).arg(idl).args(arguments).output().unwrap();
    match output.status.success() {
        true => Ok(serde_json::from_slice(&output.stdout).unwrap()),
        false => Err(String::from_utf8([output.stdout, output.stderr].concat()).unwrap()),
    }
}

#[test]
fn it_reports_the_calls_that_the_server_counts() {
    for orb in [Orb::OmniOrb, Orb::JacOrb] {
        let server = orb.probe_server();
        let root = &server.root.to_string();
        let report = bench("probe.idl", &["-c3", "-p4", "-n500", root, "greet", "Grüße"]).unwrap();
        assert_eq!((report["calls"].as_i64(), server.calls("greet")), (Some(500), 500));
        let latency =
            ["min", "p50", "p99", "max"].map(|it| report["latency_us"][it].as_f64().unwrap());
        assert!(latency.is_sorted() && latency[0] > 0.0, "{report}");

        let report = bench("probe.idl", &["--rate=100", "-n21", root, "set", "-7"]).unwrap();
        assert!(report["calls_per_second"].as_f64().unwrap() <= 100.0, "{report}");
        assert_eq!(call(&server.root, "get", Body::empty()).reader().i32(), Ok(-7));

        let report = bench("probe.idl", &["-n2", root, "evict", "x"]).unwrap();
        assert_eq!(report["user_exceptions"]["IDL:Probe/Moved:1.0"], 2);
        let failed = bench("probe.idl", &["-n1", root, "die"]).unwrap_err();
        assert!(failed.contains(r#""system_exceptions":{"COMM_FAILURE":1}"#), "{failed}");
    }
}

#[test]
fn json_arguments_arrive_as_the_values_that_omniorbpy_makes() {
    let mut process = Process::start(&mut Orb::OmniOrbPy.command("matrix", "oracle", 0));
    let oracle: Ior = process.hear().parse().unwrap();
    let judge = Ior::read(&mut call(&oracle, "judge", Body::empty()).reader()).unwrap();
    call(&oracle, "aim", Body::build(|w| judge.write(w)));
    let send = |case: &str, json: &str| {
        let mixed =
            r#"{"tag":7,"where":REF,"weight":0.1,"label":"odd","rank":-3,"id":1099511627776}"#;
        let json = json.replace("MIXED", mixed).replace("REF", &format!("\"{judge}\""));
        bench("matrix.idl", &["-n1", &judge.to_string(), case, &json])
    };
    for (case, number, json) in [
        ("a_boolean", 0, "true"),
        ("a_char", 0, "a"),
        ("a_long_long", 0, "-9223372036854775808"),
        ("a_float", 1, "-1.5"),
        ("a_double", 1, "1e-300"),
        ("a_fixed", 1, "-1234567.89"),
        ("a_string", 1, "Grüße"),
        ("a_wstring", 0, "Жук 世界"),
        ("an_enum", 1, "blue"),
        ("a_struct", 0, "MIXED"),
        ("bounded", 0, r#"{"word":"12345678","few":[1,2,3,4],"codes":["abc",""]}"#),
        (
            "arrays",
            0,
            r#"{"letters":["a","b","c"],"cells":[[1,2,3],[4,5,6]],"corners":[REF,null],"flags":[true,false]}"#,
        ),
        ("union_on_boolean", 1, r#"{"_d":false}"#),
        ("union_on_char", 0, r#"{"_d":"b","where":REF}"#),
        ("union_on_unsigned_short", 1, r#"{"label":"other"}"#),
        ("union_on_long", 1, r#"{"inner":MIXED}"#),
        ("a_type_code", 0, "Matrix::Tree"),
        ("any_simple", 0, r#"{"type":"Matrix::Echo","value":REF}"#),
        ("any_simple", 1, "0.5"),
        (
            "value_plain",
            0,
            r#"{"where":REF,"weight":1,"next":{"where":REF,"weight":2,"next":null}}"#,
        ),
        ("value_boxed", 0, r#"{"content":MIXED,"name":"one","again":"two"}"#),
        ("abstract_reference", 0, "REF"),
    ] {
        send(case, json).unwrap();
        let sample = Body::build(|w| {
            w.string(case.as_bytes());
            w.i32(number);
        });
        let verdict = call(&oracle, "verdict", sample);
        assert!(verdict.reader().string().unwrap().starts_with(b"same"), "{case}: {verdict:?}");
    }
    for (case, json, cause) in [
        ("a_short", "32768", "in `value`: 32768 is no `short`"),
        ("a_float", "1e39", "is no `float`"),
        ("a_fixed", "0.001", "0.001 is no `fixed<9, 2>`"),
        ("a_struct", r#"{"tags":1}"#, "no member `tags`; did you mean `tag`?"),
        ("bounded", r#"{"word":"","few":[],"codes":["abcd"]}"#, "in element 0: this is longer"),
        ("a_shrot", "1", "no operation `a_shrot`; did you mean `a_short`?"),
    ] {
        let error = send(case, json).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
