//! What IDL means, and what is said of IDL that is wrong. `language/` is compared with omniidl too.

use std::path::Path;

use orbgate_giop::typecode::Type;
use orbgate_idl::{Limits, Loader, Specification};

fn load(text: &str) -> Result<Specification, String> {
    let mut loader = Loader::default();
    loader.text("test.idl", text).map_err(|error| error.to_string())?;
    Ok(loader.finish())
}

fn load_file(name: &str) -> Specification {
    let mut loader = Loader::default();
    loader.file(&Path::new("tests/language").join(name)).unwrap_or_else(|error| panic!("{error}"));
    loader.finish()
}

fn ids(specification: &Specification) -> Vec<&str> {
    specification.interfaces().iter().map(|interface| &*interface.id).collect()
}

fn operations(specification: &Specification, interface: &str) -> String {
    let operations = specification.interface(interface).unwrap().operations.iter();
    operations.map(|operation| &*operation.name).collect::<Vec<_>>().join(" ")
}

#[test]
fn macros_expand_as_in_c() {
    let expected = "get_height put_height get_width put_width SELF right only JOIN";
    assert_eq!(operations(&load_file("macros.idl"), "Macros"), expected);
}

#[test]
fn a_prefix_ends_with_its_scope_or_its_file() {
    let expected = [
        "IDL:outer.org/Outer/Before:1.0",
        "IDL:Part:1.0",
        "IDL:outer.org/Outer/After:1.0",
        "IDL:inner.org/Brief:1.0",
        "IDL:inner.org/Deep/Full:1.0",
        "IDL:outer.org/Outer/Restored:2.7",
        "LOCAL:anything at all",
        "IDL:whole.org/Whole/Thing:1.0",
        "IDL:outer.org/Last:1.0",
        "IDL:Outer/Reopened:1.0",
    ];
    assert_eq!(ids(&load_file("prefixes.idl")), expected);
}

#[test]
fn inheritance_escapes_and_constants_resolve() {
    let specification = load_file("declarations.idl");
    let expected = "next _get_width _get_height _get_interface _set_interface module oneway _get_described _set_described";
    assert_eq!(operations(&specification, "Shapes::Later"), expected);
    assert!(specification.interface("Shapes::Near").is_none());
    assert!(specification.types().iter().any(|(_, ty)| *ty == Type::String(25)));
    assert!(specification.types().iter().any(|(_, ty)| matches!(ty, Type::Sequence(_, 12))));
}

#[test]
fn later_idl_reads_too() {
    let specification = load(
        r#"#include <orb.idl>
        import ::CORBA;
        @annotation Unit { string name default "m"; };
        module M {
          typeprefix M "example.org";
          @verbatim(text = "(") interface I : CORBA::Policy {
            @key attribute CORBA::StringSeq names getraises (CORBA::PolicyError);
            sequence<sequence<long, 2>> rows(in @optional ::CORBA::TypeCode component, in string factory);
          };
          interface J {}; typeid J "IDL:other:3.0";
        };"#,
    );
    let specification = specification.unwrap();
    assert_eq!(ids(&specification), ["IDL:example.org/M/I:1.0", "IDL:other:3.0"]);
    assert_eq!(
        operations(&specification, "M::I"),
        "_get_policy_type copy destroy _get_names _set_names rows"
    );
}

#[test]
fn a_mistake_is_shown_in_its_line() {
    let error = load("module M {\n  interface I { Acount find(); };\n};").unwrap_err();
    let expected = "`Acount` is not defined
 --> test.idl:2:17
  |
2 |   interface I { Acount find(); };
  |                 ^^^^^^";
    assert_eq!(error, expected);
}

#[test]
fn each_kind_of_mistake_is_named() {
    for (text, cause) in [
        ("interface I {}", "expected `;` after this"),
        ("interface I { void f(long x); };", "expected `in`, `out` or `inout`, found `long`"),
        ("interface I { void f(in long x) };", "expected `;`, found `}`"),
        ("interface I { void f(in long in); };", "a keyword"),
        ("module M { interface I {", "expected `}`"),
        ("interfase I {};", "expected a definition, found `interfase`"),
        ("/* open", "never ends"),
        ("const string s = \"open;", "expected a value"),
        ("#include \"absent.idl\"", "cannot find `absent.idl`"),
        ("#if 1\n", "no #endif"),
        ("#endif", "has no #if"),
        ("#if 1 / 0\n#endif", "divides by zero"),
        ("#if 1\n#else\n#elif 1\n#endif", "after #else"),
        ("#error too old", "#error too old"),
        ("#inclde <a>", "unknown directive"),
        ("#define F(a) a\nF(1, 2)", "takes 1 arguments, not 2"),
        ("#pragma ID Absent \"x\"", "`Absent` is not defined"),
        (
            "interface I {};\n#pragma version I 1.0\n#pragma version I 2.0",
            "already has the version",
        ),
        ("interface I {}; interface I {};", "already defined"),
        ("struct S { long a; short a; };", "already defined"),
        ("interface I { void f(in long a, in long a); };", "already defined"),
        ("interface Thing {}; typedef thing T;", "did you mean `Thing`"),
        ("interface I; interface J : I {};", "must be defined before"),
        ("interface I : I {};", "not defined"),
        ("typedef long L; interface J : L {};", "not an interface"),
        (
            "interface A { void f(); }; interface B { void f(); }; interface C : A, B {};",
            "two operations `f`",
        ),
        (
            "interface A { typedef long T; }; interface B { typedef long T; }; interface C : A, B { T f(); };",
            "inherited from both",
        ),
        ("struct S { S inner; };", "only a sequence can hold it"),
        ("struct S;", "never defined"),
        ("struct S { long a; }; interface I { void f() raises (S); };", "not an exception"),
        ("exception E {}; typedef E T;", "is an exception"),
        ("interface I { oneway long f(); };", "a oneway operation has no result"),
        ("const short s = 70000;", "does not fit"),
        ("const long l = 1 % 0;", "divides by zero"),
        ("const long l = 99999999999999999999;", "at most 64 bits"),
        ("typedef long A[0];", "from 1 to"),
        ("typedef fixed<40, 2> F;", "from 1 to 31"),
        ("union U switch (double) { case 1: long a; };", "switches on"),
        ("union U switch (long) { case 1: long a; case 1: long b; };", "a label twice"),
        ("enum A { a }; enum B { b }; union U switch (A) { case b: long x; };", "does not fit"),
    ] {
        let error = load(text).map(drop).expect_err(text);
        assert!(error.contains(cause) && error.contains("test.idl:"), "{text}\n{error}");
    }
}

#[test]
fn nothing_small_can_become_huge_or_deep() {
    let doubling: String = (0..40).map(|n| format!("#define M{n} M{0} M{0}\n", n + 1)).collect();
    let chain: String = (0..300).map(|n| format!("interface I{} : I{n} {{}};", n + 1)).collect();
    for (text, cause) in [
        (format!("{doubling}M0"), "limits.macro_expansion"),
        (
            format!("#define D(x) x##x\n#define E(x) D(x)\n{}a{}", "E(".repeat(60), ")".repeat(60)),
            "limits.macro_expansion",
        ),
        (format!("#define F(x) x\n{}{}", "F(".repeat(100), ")".repeat(100)), "64 deep"),
        ("module M {".repeat(10_000), "64 levels"),
        (format!("typedef {}", "sequence<".repeat(10_000)), "64 levels"),
        (format!("const long l = {}", "-(".repeat(10_000)), "64 levels"),
        (format!("#if {}\n#endif", "1 ? ".repeat(10_000)), "64 levels"),
        (format!("interface I0 {{}}; {chain}"), "256 bases"),
    ] {
        let mut limits = Limits::default();
        limits.macro_expansion = 200_000;
        let error =
            Loader::with_limits(limits).text("test.idl", &text).expect_err(cause).to_string();
        assert!(error.contains(cause) && error.len() < 1000, "{error}");
    }
    assert!(load(&format!("const long l = 0{};", " + 1".repeat(100_000))).is_ok());
}

#[test]
fn files_are_compiled_apart_and_must_agree() {
    let (folder, mut loader) = (tempfile::tempdir().unwrap(), Loader::default());
    std::fs::write(
        folder.path().join("base.idl"),
        "#pragma once\ninterface Base { void NAME(); };",
    )
    .unwrap();
    std::fs::write(folder.path().join("loop.idl"), "#include \"loop.idl\"").unwrap();
    loader.include(folder.path());
    loader.define("NAME=named");
    loader
        .text("a.idl", "#include <base.idl>\n#include \"base.idl\"\ninterface A : Base {};")
        .unwrap();
    loader.file(Path::new("base.idl")).unwrap();
    assert!(
        loader.text("b.idl", "interface Base {};").unwrap_err().to_string().contains("differently")
    );
    assert!(
        loader
            .file(Path::new("loop.idl"))
            .unwrap_err()
            .to_string()
            .contains("limits.include_depth")
    );

    let specification = loader.finish();
    assert_eq!(
        (ids(&specification), &*operations(&specification, "A")),
        (vec!["IDL:Base:1.0", "IDL:A:1.0"], "named")
    );
}
