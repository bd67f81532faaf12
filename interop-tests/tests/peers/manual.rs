//! The configurations in the manual are valid, and its links lead somewhere.

use std::fs;
use std::path::PathBuf;

use interop_tests::{in_repository, orbgate};

use crate::tls::Authority;

const IDL: &str = "
    #include \"climate.idl\"
    module Bank {
      interface Account { attribute string owner; long balance(); void deposit(in long cents);
        void withdraw(in long cents); };
      interface Branch { void transfer(in Account from, in Account to); };
    };
    module Plant { interface Node { readonly attribute string name; Node children(); Node find(in long id); }; };";

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(in_repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain([in_repository("README.md")])
        .collect()
}

pub(crate) fn examples(page: &str) -> impl Iterator<Item = &str> {
    page.split("```toml\n").skip(1).map(|rest| rest.split_once("```").unwrap().0)
}

#[test]
fn every_example_passes_check() {
    let (folder, mut count) = (Authority::new(&["gateway"]).0, 0);
    let climate = include_str!("../../../examples/climate/climate.idl");
    let (reference, secret) = ("corbaloc::1.2@127.0.0.1:2809/it", "a-secret-that-is-long-enough");
    for (name, text) in [
        ("bank.idl", IDL),
        ("climate.idl", climate),
        ("bank.ior", reference),
        ("mesh.secret", secret),
        ("admin.token", secret),
        ("shop.token", secret),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    for page in pages() {
        for example in examples(&fs::read_to_string(&page).unwrap()) {
            let rest = [
                ("[idl]", "files = ['bank.idl']"),
                ("[[origin]]", "name = 'it'\nref = 'bank.ior'"),
            ];
            let rest = rest.into_iter().filter(|(head, _)| !example.contains(head));
            let rest: String = rest.map(|(head, keys)| format!("\n{head}\n{keys}")).collect();
            fs::write(folder.path().join("it.toml"), example.to_owned() + &rest).unwrap();
            let output = orbgate()
                .args(["check", "--config", "it.toml"])
                .current_dir(&folder)
                .output()
                .unwrap();
            let error = String::from_utf8(output.stderr).unwrap();
            // The keys of these two are checked before their IDL is missed.
            let lacks_idl = ["tango.idl", "emsSessionFactory.idl"]
                .iter()
                .any(|it| error.contains(&format!("cannot read {it}")));
            assert!(
                lacks_idl || (output.status.success() && error.is_empty()),
                "{page:?}: {error}"
            );
            count += 1;
        }
    }
    assert!(count >= 15, "{count}");
}

#[test]
fn every_link_has_its_file_and_heading() {
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split_once(')').unwrap().0)
            .filter(|it| !it.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{page:?}: {link}");
            let slug = |line: &str| {
                line.trim_start_matches(['#', ' '])
                    .to_lowercase()
                    .replace(' ', "-")
                    .replace(|c: char| !c.is_alphanumeric() && c != '-', "")
            };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && slug(line) == anchor)
            };
            assert!(anchor.is_empty() || has_heading(), "{page:?}: {link}");
        }
    }
}
