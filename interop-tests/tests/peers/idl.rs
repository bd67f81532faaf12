//! `orbgate idl --operations` beside omniidl.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use interop_tests::{Process, in_repository, orbgate};

const INSTALLED: [&str; 2] = ["/usr/share/idl/omniORB", "/usr/share/idl/omniORB/COS"];

/// Compares the two on a file. Returns how many operations that has, or `None` if omniidl refuses it.
fn compare(file: &Path) -> Option<usize> {
    let includes = INSTALLED.map(|folder| format!("-I{folder}"));
    let mut omniidl = Command::new("omniidl");
    omniidl.arg("-p").arg(in_repository("interop-tests/peers")).arg("-boperations");
    let theirs = omniidl.args(&includes).arg(file).output().expect("omniidl is installed");
    let theirs = theirs.status.success().then(|| String::from_utf8(theirs.stdout).unwrap())?;
    let ours = Process::output(
        orbgate().args(["idl", "--operations", "-D", "__OMNIIDL__"]).args(&includes).arg(file),
    );
    let [ours, theirs] = [&ours, &theirs].map(|text| text.lines().collect::<BTreeSet<_>>());
    assert_eq!(ours, theirs, "{}", file.display());
    Some(ours.len())
}

fn idl_files(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    let paths =
        std::fs::read_dir(folder).expect("the folder exists").map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "idl"))
}

#[test]
fn the_installed_files_have_the_operations_that_omniidl_finds() {
    let accepted: Vec<usize> =
        INSTALLED.iter().flat_map(idl_files).filter_map(|file| compare(&file)).collect();
    println!("{} files, {} operations", accepted.len(), accepted.iter().sum::<usize>());
    assert!(accepted.len() >= 55 && accepted.iter().sum::<usize>() > 1000, "{accepted:?}");
}

#[test]
fn so_do_the_corners_of_the_language() {
    for file in idl_files(in_repository("idl/tests/language")) {
        assert!(compare(&file).is_some_and(|operations| operations > 0), "{}", file.display());
    }
}
