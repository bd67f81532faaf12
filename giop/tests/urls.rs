//! References as people write them.

use orbgate_giop::{NameComponent, ObjectUrl};

#[test]
fn each_form_of_corbaloc_means_what_the_specification_says() {
    for (written, meant) in [
        ("corbaloc::host/Key", &["corbaloc::1.0@host:2809/Key"][..]),
        ("  CORBALOC:IIOP:1.1@10.0.0.1:7/a/b%00%2f\r\n", &["corbaloc::1.1@10.0.0.1:7/a/b%00/"]),
        ("corbaloc::[::1]/k", &["corbaloc::1.0@[::1]:2809/k"]),
        ("corbaloc::/k", &["corbaloc::1.0@localhost:2809/k"]),
        ("corbaloc::a:1,iiop:1.2@b:2/k", &["corbaloc::1.0@a:1/k", "corbaloc::1.2@b:2/k"]),
        ("corbaname::host#name", &["corbaloc::1.0@host:2809/NameService"]),
    ] {
        let ObjectUrl { ior, .. } = written.parse().unwrap();
        assert_eq!(
            ior.iiop_profiles().map(|profile| profile.to_corbaloc()).collect::<Vec<_>>(),
            meant
        );
    }
}

#[test]
fn a_name_has_ids_kinds_and_escapes() {
    let ObjectUrl { name, .. } = r"corbaname::host/Other#a.b/c\.d%20e/.kind".parse().unwrap();
    let component = |(id, kind): (&str, &str)| NameComponent { id: id.into(), kind: kind.into() };
    assert_eq!(name, [("a", "b"), ("c.d e", ""), ("", "kind")].map(component));
}

#[test]
fn a_mistake_is_named() {
    for (written, cause) in [
        ("http://host", "starts with IOR:"),
        ("IOR:0", "cut short"),
        ("IOR:zz", "not hexadecimal"),
        ("IOR:00000000000000ff", "damaged"),
        ("corbaloc:host/k", "not an IIOP address"),
        ("corbaloc::host:99999/k", "not an IIOP address"),
        ("corbaloc::1.9@host/k", "not an IIOP address"),
        ("corbaloc::host/%4", "two hex digits"),
        ("corbaname::host#a//b", "not a name"),
    ] {
        let error = written.parse::<ObjectUrl>().unwrap_err().to_string();
        assert!(error.contains(cause), "{written}: {error}");
    }
}
