//! `orbgate simulate`, and by it what the default policy achieves.

use std::process::Command;

use serde_json::Value;

/// Hits: the second `a`, and the last. The write removes `a`, and `big` never fits.
const TRACE: &str = "op,key,size,cost
read,a,10,1.5
read,a,10,1.5
read,big,101,4
read,big,101,4
write,a,10,0
read,a,10,1.5
read,a,10,1.5
";

fn simulate(arguments: &str, trace: &[u8]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("trace.csv"), trace).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbgate"));
    command.arg("simulate").args(arguments.split_whitespace()).current_dir(&folder);
    let output = command.output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    if output.status.success() { Ok(out) } else { Err(error) }
}

fn play(trace: &[u8]) -> Result<String, String> {
    simulate("--trace trace.csv --policy gdsrpa --memory 100 --json", trace)
}

#[test]
fn a_trace_gives_the_same_figures_however_it_was_saved() {
    let report: Value = play(TRACE.as_bytes()).unwrap().parse().unwrap();
    assert_eq!(report["hit_ratio"], 2.0 / 6.0);
    assert!((report["cost_saved"].as_f64().unwrap() - 3.0 / 14.0).abs() < 1e-12);

    let reversed = |line: &str| line.rsplit(',').collect::<Vec<_>>().join("\t") + "\tnote\n";
    for saved in [
        format!("\u{feff}{}", TRACE.trim_end().replace('\n', "\r\n")).into_bytes(),
        format!("\u{feff}{TRACE}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("sep=;\n{}", TRACE.replace(',', ";").replace('.', ",")).into(),
        format!("A title\n\n{},,,\n# the end", TRACE.to_uppercase().replace(',', " , ")).into(),
        TRACE.replace(",a,", ",\"a,\"\"1\"\"\",").into(),
        TRACE.lines().map(reversed).collect::<String>().into(),
    ] {
        assert_eq!(play(&saved), play(TRACE.as_bytes()), "{}", saved.escape_ascii());
    }
}

#[test]
fn a_mistake_in_a_trace_is_named_with_its_line() {
    for (row, cause) in [
        ("get,a,1,1", "line 9: op is \"get\", not read or write"),
        ("read,a,1.024,1", "line 9: size is \"1.024\""),
        ("read,a,-1,1", "line 9: size is \"-1\""),
        ("read,a,1,NaN", "line 9: cost is \"NaN\""),
        ("read,a,1", "line 9: cost is \"\""),
        ("read,a,1,2,5", "line 9: it has more fields than the header"),
        (&format!("read,\"{}", "a".repeat(3 << 20)), "line 9 is longer than 1 MiB"),
    ] {
        let error = play(format!("{TRACE}{row}\n").as_bytes()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert!(play(b"read,a,1,1").unwrap_err().contains("no header `op,key,size,cost`"));
}

#[test]
fn a_printed_workload_plays_as_the_workload_does() {
    let (workload, rest) = ("--workload shift --objects 100 --accesses 3000", "--memory 99KiB");
    let trace = simulate(&format!("{workload} --print-trace"), b"").unwrap();
    let played = simulate(&format!("--trace trace.csv {rest}"), trace.as_bytes());
    assert_eq!(played.unwrap(), simulate(&format!("{workload} {rest}"), b"").unwrap());
}

#[test]
fn gdsrpa_leaves_the_origin_a_share_of_what_lru_does() {
    for (workload, most) in [
        ("hicon", 0.55),
        ("zipf", 0.62),
        ("shift", 0.65),
        ("hicon --equal", 0.80),
        ("zipf --equal", 0.95),
        ("shift --equal", 0.85),
    ] {
        let arguments =
            format!("--workload {workload} --accesses 100000 --policy gdsrpa,lru --json");
        let left =
            |line: &str| 1.0 - line.parse::<Value>().unwrap()["cost_saved"].as_f64().unwrap();
        let left: Vec<f64> = simulate(&arguments, b"").unwrap().lines().map(left).collect();
        assert!(left[0] / left[1] <= most, "{workload}: {left:?}");
    }
}
