//! The commands, as a user types them.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

const IDL: &str = include_str!("../src/cli/demo/bank.idl");
const START: &str = "[idl]\nfiles = ['bank.idl']\n[[origin]]\nname = 'bank'\nref = 'bank.ior'\n";
const ACCOUNT: &str = "[[rule]]\ninterface = 'Bank::Account'\n";

/// The output of a command that succeeds, or the error of one that fails.
fn orbgate(folder: &Path, arguments: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbgate"));
    let output = command.args(arguments.split(' ')).current_dir(folder).output().unwrap();
    let [out, error] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(!error.contains("panicked"), "{error}");
    if output.status.success() { Ok(out) } else { Err(error) }
}

/// A folder whose `site/` has a configuration and the files that it names.
fn site(config: &str, save: fn(&str) -> Vec<u8>) -> TempDir {
    let folder = TempDir::new().unwrap();
    std::fs::create_dir(folder.path().join("site")).unwrap();
    for (name, text) in [
        ("orbgate.toml", config),
        ("bank.idl", IDL),
        ("bank.ior", "corbaloc::1.2@127.0.0.1:9/Bank\n"),
    ] {
        std::fs::write(folder.path().join("site").join(name), save(text)).unwrap();
    }
    folder
}

fn check(config: &str) -> Result<String, String> {
    orbgate(site(config, |text| text.into()).path(), "check --config site/orbgate.toml")
}

#[test]
fn the_demo_shows_one_fetch_and_a_fresh_balance() {
    let output = orbgate(Path::new("."), "demo").unwrap();
    let calls = output.lines().find(|line| line.contains("calls at the bank")).unwrap();
    assert_eq!(calls.split_whitespace().skip(4).collect::<Vec<_>>(), ["50", "1"]);
    assert!(output.contains("balance() = 10250"), "{output}");
}

#[test]
fn check_tells_what_is_cached_however_the_files_were_saved() {
    let expected = "The configuration is valid.
Origin bank is at 127.0.0.1:9.
Caches:
  Bank::Account::_get_owner  (strong, for at most 1m)
  Bank::Account::balance  (strong, for at most 1m)
  Bank::Branch::find  (strong, for at most 1m)
";
    let ways: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.trim_end().replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| {
            text.replace("exception", "// Gr\0\nexception")
                .bytes()
                .map(|byte| if byte == 0 { 0xfc } else { byte })
                .collect()
        },
    ];
    for save in ways {
        let folder = site(include_str!("../src/cli/demo/orbgate.toml"), save);
        assert_eq!(orbgate(folder.path(), "check --config site/orbgate.toml").unwrap(), expected);
    }
}

#[test]
fn an_unknown_key_is_shown_with_its_line_and_the_nearest_name() {
    let expected = "error: unknown key `raeds`; did you mean `reads`?
 --> site/orbgate.toml:8:1
  |
8 | raeds = ['balance']
  | ^^^^^
";
    assert_eq!(check(&format!("{START}{ACCOUNT}raeds = ['balance']")).unwrap_err(), expected);
}

#[test]
fn each_mistake_in_a_configuration_is_named_and_placed() {
    let (reads, branch) =
        (format!("{ACCOUNT}reads = ['balance']\n"), "[[rule]]\ninterface = 'Bank::Branch'\n");
    for (rest, cause) in [
        (
            "[[rule]]\ninterface = 'Account'\nreads = ['balance']".to_owned(),
            "did you mean `Bank::Account`?",
        ),
        (format!("{ACCOUNT}reads = ['owner']"), "did you mean `_get_owner`?"),
        (format!("{ACCOUNT}reads = ['_set_*']"), "has no operation `_set_*`"),
        (ACCOUNT.to_owned(), "no `reads`, `writes`, `passes` or `deny`"),
        (format!("{reads}writes = ['balance']"), "in two of"),
        (format!("{reads}consistency = 'strang'"), "did you mean `strong`?"),
        (format!("{reads}ttl = 60"), "not a time such as"),
        (format!("{reads}ttl = '0s'"), "above zero"),
        (format!("{reads}ttl = '1s'\nconsistency = 'immutable'"), "never expires"),
        (format!("{reads}stale_if_error = '1s'"), "needs consistency = \"ttl\""),
        (format!("{reads}invalidates = ['arg:x']"), "needs `writes`"),
        (format!("{branch}reads = ['find']\nignore = ['nam']"), "did you mean `name`?"),
        (format!("{branch}reads = ['find']\nwhen = {{ name = 3 }}"), "no value for `name`"),
        (
            format!("{branch}reads = ['find']\nwrites = ['transfer']\nwhen = {{ name = 'a' }}"),
            "`transfer` has no in parameter `name`",
        ),
        (
            format!("{branch}reads = ['find']\nexceptions = ['NoAccount']"),
            "did you mean `NoSuchAccount`?",
        ),
        (format!("{branch}writes = ['transfer']\ninvalidates = ['from']"), "arg:PARAMETER"),
        (
            format!("{branch}writes = ['transfer']\ninvalidates = ['arg:form']"),
            "did you mean `from`?",
        ),
        (
            format!("{branch}writes = ['transfer']\ninvalidates = ['arg:cents']"),
            "holds no object reference",
        ),
        (
            format!("{branch}writes = ['transfer']\ninvalidates = ['interface:Report']"),
            "no interface `Report`",
        ),
        (
            "[mesh]\nnode = 'a'\nsecret_file = 'bank.idl'\npeers = { a = '127.0.0.1:9' }
            [cascade]\nguest_memory = '1KiB'"
                .to_owned(),
            "must be above `object_size`",
        ),
        ("[cache]\nmemory = 'much'".to_owned(), "not a size"),
        ("[cache]\npolicy = 'arc'".to_owned(), "no policy `arc`"),
        ("[limits]\nconnections = 0".to_owned(), "a number above 0"),
        (format!("{reads}verify = 2"), "from 0 to 1"),
        (format!("{reads}verify = nan"), "from 0 to 1"),
        (format!("{ACCOUNT}writes = ['deposit']\nverify = 0.5"), "needs `reads`"),
        (format!("{reads}shadow = true\ndeny = ['deposit']"), "has no `deny`"),
        (format!("{ACCOUNT}writes = ['*']\n{ACCOUNT}deny = ['deposit']"), "never applies"),
        ("tls = { ca = 'absent.pem' }".to_owned(), "cannot read site/absent.pem"),
        ("tls = { ca = 'bank.idl' }".to_owned(), "holds no certificate"),
        ("tls = { ca = 'bank.idl', key = 'bank.idl' }".to_owned(), "go together"),
        ("[tls]\ncert = 'bank.idl'\nkey = 'bank.idl'".to_owned(), "holds no private key"),
        ("reach = ['10.0.0.0/99']".to_owned(), "not a network"),
        ("aliases = ['host']".to_owned(), "not an address"),
        ("ior_file = './bank.ior'".to_owned(), "written over this file"),
        ("[[origin]]\nname = 'bank'\nref = 'bank.ior'".to_owned(), "another origin has this name"),
        ("[[origin]]\nname = 'b'\nref = 'absent.ior'".to_owned(), "cannot read site/absent.ior"),
        ("[[origin]]\nname = 'b'\nref = 'IOR:0'".to_owned(), "cut short"),
        ("[[origin]]\nname = 'b'".to_owned(), "missing field `ref`"),
    ] {
        let error = check(&format!("{START}{rest}")).expect_err(&rest);
        assert!(error.contains(cause) && error.contains("site/orbgate.toml:"), "{rest}\n{error}");
    }
}

#[test]
fn check_refuses_what_cannot_be_split_or_shipped() {
    let idl = "typedef sequence<long> Row; typedef sequence<Row> Rows; struct Box { Row values; long n; };
        interface I { Row row(in Row ids, in long a, in long b, in string s); Box boxed(in Row ids);
          Rows rows(in Row ids, in long a, in long b); void filled(in Row ids, out Box it);
          Row contextual(in Row ids) context(\"x\"); long size(); long other(); };";
    let each =
        |read: &str, rest: &str| format!("reads = ['{read}']\nsplit = {{ each = 'ids'{rest} }}");
    let ship = |rest: &str| format!("reads = ['size', 'row']\nship = {{ reads = {rest} }}");
    for (rule, expected) in [
        (each("row", ""), Ok("I::row  (strong, for at most 1m, split by ids)")),
        (each("rows", ", range = ['a', 'b']"), Ok("split by ids and a..b)")),
        (each("boxed", ", result = 'values'"), Ok("split by ids in values)")),
        (each("filled", ", result = 'it.values'"), Ok("split by ids in it.values)")),
        (ship("['s*']"), Ok("I::size  (strong, for at most 1m, shipped)")),
        (each("size", ""), Err("none of this rule's reads has an in parameter `ids`")),
        (each("row", "").replace("ids", "s"), Err("`s` of `row` is not a sequence")),
        (each("row", ", range = ['a', 'b']"), Err("a sequence of sequences")),
        (each("row", ", range = ['a', 's']"), Err("`s` of `row` is not an integer")),
        (each("rows", ", range = ['a', 'a']"), Err("has another part")),
        (each("rows", ", range = ['a', 'c']"), Err("no in parameter `c`")),
        (each("rows", ", range = ['a']"), Err("two parameters")),
        (each("rows", ", range = ['a', 'b']") + "\nwhen = { a = 1 }", Err("a `when` matches")),
        (each("row", "") + "\nignore = ['ids']", Err("has another part")),
        (each("boxed", ""), Err("name it with `result`")),
        (each("boxed", ", result = 'value'"), Err("did you mean `values`?")),
        (each("boxed", ", result = 'n'"), Err("no sequence")),
        (each("contextual", ""), Err("context clause")),
        (each("row", ", with = 'mine'"), Err("no other key")),
        ("reads = ['row']\nsplit = {}".to_owned(), Err("needs `each`")),
        (ship("['row']"), Err("takes arguments")),
        (ship("['other']"), Err("no rule makes `other` one")),
        (ship("['sise']"), Err("did you mean `size`?")),
        (ship("[]"), Err("needs `reads`")),
        (ship("['size'], objects = 0"), Err("from 1 to 65535")),
        (
            "reads = ['size']\n[cache]\ndisk = { path = 'x', size = 99 }".to_owned(),
            Err("at least 1MB"),
        ),
    ] {
        let folder = site(&format!("{START}[[rule]]\ninterface = 'I'\n{rule}"), |text| text.into());
        std::fs::write(folder.path().join("site/bank.idl"), idl).unwrap();
        match (orbgate(folder.path(), "check --config site/orbgate.toml"), expected) {
            (Ok(text), Ok(part)) | (Err(text), Err(part)) if text.contains(part) => {}
            (found, _) => panic!("{rule}\n{found:?}"),
        }
    }
}

#[test]
fn serve_names_what_keeps_it_from_starting() {
    let (folder, taken) =
        (site("", |text| text.into()), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let serve = "serve --origin file://site/bank.ior";
    for (arguments, cause) in [
        (format!("{serve} --listen {}", taken.local_addr().unwrap()), "cannot listen on"),
        (
            format!("{serve} --listen 127.0.0.1:0 --ior-file absent/gateway.ior"),
            "cannot write absent/gateway.ior",
        ),
        (format!("{serve} --cache balance"), "Module::Interface::operation"),
        (format!("{serve} --cache Bank::Account::balance"), "name the IDL with --idl"),
        (
            format!("{serve} -I site --idl bank.idl --cache Bank::Account::balanse"),
            "did you mean `balance`?",
        ),
        (format!("{serve} --config site/orbgate.toml"), "cannot be used with"),
        ("serve --config site/orbgate.toml".to_owned(), "no [[origin]]"),
    ] {
        let error = orbgate(folder.path(), &arguments).expect_err(&arguments);
        assert!(error.contains(cause), "{arguments}\n{error}");
    }
}

#[test]
fn idl_and_ior_print_what_they_read() {
    let folder = site("", |text| text.into());
    let operations =
        orbgate(folder.path(), "idl --operations -D deposit=pay site/bank.idl").unwrap();
    assert!(operations.starts_with(
        "IDL:Bank/Account:1.0 _get_owner\nIDL:Bank/Account:1.0 balance\nIDL:Bank/Account:1.0 pay\n"
    ));
    let reference = orbgate(folder.path(), "ior site/bank.ior").unwrap();
    assert!(reference.contains("IIOP 1.2 at 127.0.0.1:9\n  Key: \"Bank\""), "{reference}");
}

#[test]
fn check_warns_of_a_rule_that_never_decides_and_names_the_base_that_has_a_rule() {
    let rules = "[[rule]]\ninterface = 'Base'\nreads = ['get']\n[[rule]]\ninterface = 'Cell'\nwrites = ['get']";
    let folder = site(&format!("{START}{rules}"), |text| text.into());
    let idl = "interface Cell; interface Base { long get(); }; interface Cell : Base {};";
    std::fs::write(folder.path().join("site/bank.idl"), idl).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbgate"));
    let output = command
        .args(["check", "--config", "site/orbgate.toml"])
        .current_dir(&folder)
        .output()
        .unwrap();
    let [out, log] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(out.contains("  Base::get  (strong"), "{out}");
    assert!(log.contains("rule 1 decides `get` first") && log.contains("orbgate.toml:11"), "{log}");
}

#[test]
fn check_names_a_mistake_in_a_mesh() {
    let peers = "peers = { a = '127.0.0.1:7', b = '127.0.0.1:8' }";
    let mesh =
        |rest: &str| check(&format!("{START}[mesh]\nnode = 'a'\nsecret_file = 'bank.ior'\n{rest}"));
    assert!(mesh(peers).is_ok());
    for (result, cause) in [
        (mesh(""), "either `peers` or `etcd`"),
        (mesh(&peers.replace("a =", "aa =")), "no such node; did you mean `aa`?"),
        (mesh(&peers.replace('8', "7")), "an address and port of its own"),
        (mesh("etcd = ['http://127.0.0.1:7']"), "a mesh needs `listen`"),
        (mesh("etcd = ['127.0.0.1:7']"), "http://HOST:PORT"),
        (mesh(&format!("{peers}\nlease = '1ms'")), "between 100ms and 10m"),
        (
            check(&format!("{START}[mesh]\nnode = 'a'\nsecret_file = '/dev/null'\n{peers}")),
            "16 to 4096 bytes",
        ),
        (check(&format!("{START}home = 'a'")), "`home` needs a [mesh]"),
    ] {
        assert!(result.as_ref().is_err_and(|error| error.contains(cause)), "{cause}: {result:?}");
    }
}

#[test]
fn serve_takes_a_file_or_flags_but_not_both() {
    for flag in ["--idl bank.idl", "-I folder", "-D NAME"] {
        let error =
            orbgate(Path::new("."), &format!("serve --config absent.toml {flag}")).unwrap_err();
        assert!(error.contains("cannot be used with"), "{error}");
    }
}

#[test]
fn every_command_has_examples_and_completions() {
    let run = |arguments: &str| orbgate(Path::new("."), arguments).unwrap();
    let (help, completions) = (run("--help"), run("completions bash"));
    let list =
        help.split_once("Commands:\n").unwrap().1.lines().take_while(|line| !line.is_empty());
    let commands = Vec::from_iter(list.filter_map(|line| line.split_whitespace().next()));
    assert!(commands.len() > 12, "{help}");
    for command in commands.into_iter().filter(|command| *command != "help") {
        assert!(
            run(&format!("{command} --help")).contains(&format!("  orbgate {command}")),
            "{command}"
        );
        assert!(completions.contains(&format!("orbgate,{command})")), "{command}");
    }
}

#[test]
fn check_refuses_an_origin_whose_references_could_not_offer_tls() {
    let origin = "[[origin]]\nname = 'it'\nref = 'corbaloc::127.0.0.1:9/it'";
    let error = check(&format!("{origin}\n[tls]\ncert = 'a.pem'\nkey = 'a.key'")).unwrap_err();
    assert!(error.contains("IIOP 1.0 cannot offer TLS"), "{error}");
}

#[test]
fn publish_needs_a_name_and_not_that_of_an_origin() {
    let url = "corbaname::127.0.0.1:9#bank";
    let origin = |publish| format!("[[origin]]\nname = 'it'\nref = '{url}'\npublish = '{publish}'");
    assert!(check(&origin(url)).unwrap_err().contains("would take the name"));
    assert!(check(&origin("corbaloc::127.0.0.1:9/x")).unwrap_err().contains("corbaname::HOST"));
}
