//! Generates a module for all installed files together, and one for each file of corners.

use std::path::{Path, PathBuf};

use orbgate_idl::Generator;

const INSTALLED: [&str; 2] = ["/usr/share/idl/omniORB", "/usr/share/idl/omniORB/COS"];

fn idl_files(folder: &str) -> Vec<PathBuf> {
    println!("cargo::rerun-if-changed={folder}");
    let entries = std::fs::read_dir(folder).expect("scripts/peers has installed the IDL");
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "idl"));
    paths.sort();
    paths
}

fn generator() -> Generator {
    INSTALLED.into_iter().fold(Generator::default().define("__OMNIIDL__"), Generator::include)
}

fn main() {
    let module = |name: &str, generator: Generator| {
        generator.build(&format!("{name}.rs"));
        format!("/// Generated.\npub mod {name} {{ include!(\"{name}.rs\"); }}\n")
    };
    let mut all = String::new();
    for path in idl_files("../../idl/tests/language") {
        let name = path.file_stem().unwrap().to_string_lossy();
        all += &module(&name, Generator::default().file(&path));
    }
    if std::env::var_os("CARGO_FEATURE_INSTALLED").is_some() {
        let mut files: Vec<PathBuf> = INSTALLED.into_iter().flat_map(idl_files).collect();
        files.retain(|path| generator().file(path).generate().is_ok());
        assert!(files.len() >= 55, "the front end accepts only {files:?}");
        all += &module("omg", files.iter().fold(generator(), Generator::file));
    }
    std::fs::write(Path::new(&std::env::var_os("OUT_DIR").unwrap()).join("all.rs"), all).unwrap();
}
