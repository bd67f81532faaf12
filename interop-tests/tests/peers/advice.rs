//! The way of a new user with examples/bank: watch, advise, shadow, cache.

use std::process::Command;

use interop_tests::{Gateway, Process, built, in_repository};
use tempfile::TempDir;

pub(crate) const IDL: &str = include_str!("../../../examples/bank/bank.idl");

pub(crate) struct Bank {
    folder: TempDir,
    _server: Process,
}

impl Bank {
    pub(crate) fn open() -> Self {
        let folder = TempDir::new().unwrap();
        let mut server = Process::start(python("server.py").current_dir(&folder));
        server.hear();
        Self { folder, _server: server }
    }

    pub(crate) fn config(&self) -> String {
        let [origin, own] = ["bank.ior", "gateway.ior"].map(|name| self.folder.path().join(name));
        format!(
            "[idl]\nfiles = ['test.idl']\n[[origin]]\nname = 'bank'\nref = {origin:?}\nior_file = {own:?}\n"
        )
    }

    /// The client checks every answer itself.
    pub(crate) fn serve(&self, customers: u32, seed: u32) {
        let flags = [format!("--customers={customers}"), format!("--seed={seed}")];
        Process::output(
            python("client.py").arg("gateway.ior").args(flags).current_dir(&self.folder),
        );
    }
}

fn python(program: &str) -> Command {
    let mut command = Command::new(built("venv/bin/python"));
    command.arg("-B").arg(in_repository("examples/bank").join(program));
    command
}

fn lines<'a>(advice: &'a str, key: &str) -> Vec<&'a str> {
    advice.lines().filter_map(|line| line.strip_prefix(key)?.strip_prefix(" = ")).collect()
}

#[test]
fn advice_on_the_bank_is_right_in_shadow_and_live_and_predicts_the_hit_ratio() {
    let bank = Bank::open();
    let gateway = Gateway::start(&bank.config(), IDL);
    assert!(gateway.output(&["advise"]).contains("No call has been seen"));
    bank.serve(80, 1);
    let first = gateway.output(&["advise"]);
    assert!(lines(&first, "reads").concat().contains("balance"), "{first}");

    bank.serve(420, 2);
    let [advice, in_shadow] =
        [&["advise"][..], &["advise", "--shadow"]].map(|it| gateway.output(it));
    assert_eq!(
        lines(&advice, "reads"),
        [
            r#"["_get_owner", "balance"]"#,
            r#"["credit_limit"]"#,
            r#"["_get_books", "find"]"#,
            r#"["total"]"#
        ],
        "{advice}"
    );
    assert_eq!(lines(&advice, "ignore"), [r#"["caller_pid"]"#]);
    assert_eq!(
        lines(&advice, "invalidates"),
        [r#"["interface:Bank::Ledger"]"#, r#"["arg:payer", "arg:payee"]"#]
    );
    let predicted = advice.split_once("Expected hit ratio: ").unwrap().1.split_once('%').unwrap().0;

    for (seed, rules, hits, reads) in
        [(3, &in_shadow, "/shadow_hits", "/shadow_reads"), (4, &advice, "/hits/calls", "/reads")]
    {
        assert!(gateway.reload(&(bank.config() + rules), IDL));
        bank.serve(500, seed);
        let total = gateway.status()["total"].take();
        let [hits, reads] = [hits, reads].map(|it| total.pointer(it).unwrap().as_f64().unwrap());
        println!("predicted {predicted}%, measured {:.1}%", 100.0 * hits / reads);
        assert!(
            (100.0 * hits / reads - predicted.parse::<f64>().unwrap()).abs() < 5.0,
            "{total}\n{advice}"
        );
        assert_eq!(total["wrong"], 0);
    }
}
