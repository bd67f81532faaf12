//! `orbgate call` against real servers.

use interop_tests::{Orb, Process, in_repository, orbgate};
use orbgate_giop::{Body, Ior};

use crate::matrix;

/// Whether it has succeeded, and its output.
fn call(idl: &str, target: &Ior, words: &[&str]) -> (bool, String) {
    let (idl, mut command) = (in_repository("interop-tests/peers").join(idl), orbgate());
    let output = command
        .args(["call", "--idl"])
        .arg(idl)
        .arg(target.to_string())
        .arg("--")
        .args(words)
        .output()
        .unwrap();
    let text = if output.stdout.is_empty() { output.stderr } else { output.stdout };
    (output.status.success(), String::from_utf8(text).unwrap().trim().to_owned())
}

/// omniORBpy makes each sample, and judges what comes back from its JSON.
#[test]
fn every_type_comes_out_as_json_and_goes_back_in_as_the_same_value() {
    let mut process = Process::start(&mut Orb::OmniOrbPy.command("matrix", "oracle", 0));
    let oracle: Ior = process.hear().parse().unwrap();
    let judge = Ior::read(&mut matrix::call(&oracle, "judge", Body::empty()).reader()).unwrap();
    matrix::call(&oracle, "aim", Body::build(|w| judge.write(w)));
    let cases = include_str!("../../peers/cases.def").lines();
    let cases = cases.filter_map(|line| Some(line.strip_prefix("CASE(")?.split_once(',')?.0));
    // omniORBpy lacks the first two, and the others are too long for a command line.
    let others = ["a_long_double", "a_wchar", "large", "large_with_references"];
    let (mut shown, mut wrong) = (String::new(), Vec::new());
    for case in cases.filter(|case| !others.contains(case)) {
        for number in ["0", "1"] {
            let (_, json) = call("matrix.idl", &oracle, &[case, number]);
            let (is_sent, echo) = call("matrix.idl", &judge, &[case, &json]);
            let (_, verdict) = call("matrix.idl", &oracle, &["verdict", case, number]);
            if !(is_sent && verdict.starts_with("\"same")) {
                wrong.push(format!("{case} {number}: {verdict}\n{json}\n{echo}"));
            }
            shown += &format!("{case} {json}\n").replace(&judge.to_string(), "REF");
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    for line in [
        "a_long_long -9223372036854775808",
        r#"a_fixed "-1234567.89""#,
        r#"a_wstring "Жук 世界""#,
        r#"a_struct {"tag":7,"where":"REF","weight":0.1,"label":"odd","rank":-3,"id":1099511627776}"#,
        r#"union_on_char {"_d":"b","where":"REF"}"#,
        r#"any_simple {"type":"double","value":0.5}"#,
        r#""next":{"_same":0}"#,
        r#"{"_type":"IDL:Matrix/Circle:1.0","where":"#,
    ] {
        assert!(shown.contains(line), "no {line} in\n{shown}");
    }
}

#[test]
fn out_parameters_exceptions_and_what_json_lacks() {
    let mut process = Process::start(&mut Orb::OmniOrb.command("matrix", "server", 0));
    let echo: Ior = process.hear().parse().unwrap();
    let mixed =
        r#"{"tag":7,"where":null,"weight":"-Infinity","label":"a\u001b\u009b","rank":-3,"id":1}"#;
    let any = r#"{"type":"sequence<array<fixed<3, 1>, 2>, 4>","value":[["0.5","-12.0"]]}"#;
    for (words, expected) in [
        (&["a_wchar", "Ж"][..], (true, r#""Ж""#.to_owned())),
        (&["a_float", "NaN"], (true, r#""NaN""#.to_owned())),
        (&["any_simple", any], (true, any.to_owned())),
        (
            &["both_ways", mixed],
            (true, format!(r#"{{"_result":{mixed},"kept":{mixed},"copied":{mixed}}}"#)),
        ),
        (
            &["raising", mixed, "null"],
            (
                false,
                format!(
                    r#"{{"_exception":"IDL:Matrix/Carried:1.0","content":{mixed},"extra":null}}"#
                ),
            ),
        ),
        (&["_non_existent"], (true, "false".to_owned())),
    ] {
        assert_eq!(call("matrix.idl", &echo, words), expected);
    }
}

#[test]
fn a_printed_reference_can_be_called_and_a_system_exception_is_json_too() {
    let server = Orb::JacOrb.probe_server();
    let (_, child) = call("probe.idl", &server.root, &["child", "x"]);
    let mut command = orbgate();
    command.args(["call", "--idl"]).arg(in_repository("interop-tests/peers/probe.idl"));
    assert_eq!(Process::output(command.args([&child, "blob", "2"])).matches(',').count(), 1);
    assert_eq!(call("probe.idl", &server.root, &["post", "1"]), (true, "null".to_owned()));
    let lost = r#"{"_exception":"COMM_FAILURE","minor":3,"completed":"maybe"}"#;
    assert_eq!(call("probe.idl", &server.root, &["die"]), (false, lost.to_owned()));
}
