//! The disk tier, across evictions, restarts, crashes and damage.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use interop_tests::{Gateway, Mesh, Talk, orbgate, wait_until};
use orbgate_giop::{Body, Ior, Reply};
use orbgate_orb::{Adapter, Answer, Call, Servant};
use tempfile::TempDir;

use crate::origin::Origin;
use crate::{CELL, IDL, config, long, object, on, on_key};

const RULE: &str = "[[rule]]\ninterface = 'T::Cell'\nreads = ['blob', 'pass']\nwrites = ['set']\n";
const IMMUTABLE: &str = "consistency = 'immutable'";

/// `blob(n)` gives n bytes that tell the object, n, and what was last set.
struct Blobs {
    adapter: Adapter,
    values: Mutex<HashMap<Vec<u8>, i32>>,
    reads: AtomicUsize,
}

impl Servant for Blobs {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        let (key, number) = (request.target.key().unwrap(), request.body.reader().i32().unwrap());
        self.reads.fetch_add(usize::from(request.operation == "blob"), SeqCst);
        Answer::Ready(Reply::ok(match &*request.operation {
            "_is_a" => {
                Body::build(|w| w.bool(request.body.reader().string().unwrap() == CELL.as_bytes()))
            }
            "blob" => self.blob(&key, number),
            "pass" => object(&self.adapter.reference("other", CELL)),
            _ => (self.values.lock().unwrap().insert(key.into(), number), Body::empty()).1,
        }))
    }
}

impl Blobs {
    fn blob(&self, key: &[u8], size: i32) -> Body {
        let value = *self.values.lock().unwrap().get(key).unwrap_or(&0);
        let pattern = [&value.to_be_bytes(), key, &size.to_be_bytes()].concat();
        Body::build(|w| w.octet_sequence(&pattern.repeat(size as usize / pattern.len() + 1)))
    }
}

struct Site {
    origin: Origin<Blobs>,
    folder: TempDir,
}

impl Site {
    fn new() -> Self {
        let (values, reads) = Default::default();
        let origin = Origin::of(CELL, |adapter| Blobs { adapter, values, reads });
        Self { origin, folder: TempDir::new().unwrap() }
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("cache.redb")
    }

    /// Memory holds some ten entries.
    fn config(&self, size: &str, rule: &str) -> String {
        let cache = format!(
            "[cache]\nmemory = '8KiB'\ndisk = {{ path = {:?}, size = '{size}' }}",
            self.file()
        );
        config(&self.origin.root, "settle = '300ms'", &format!("{cache}\n{RULE}{rule}"))
    }

    fn start(&self, rule: &str) -> Gateway {
        Gateway::start(&self.config("16MiB", rule), IDL)
    }

    /// Reads and checks blobs of these sizes. Returns how many of them the origin was asked for.
    #[track_caller]
    fn read(&self, gateway: &Gateway, key: &str, sizes: impl IntoIterator<Item = i32>) -> usize {
        let (mut client, blobs) = (gateway.connect(), &self.origin.servant);
        let before = blobs.reads.load(SeqCst);
        for size in sizes {
            let reply = client.call(on_key(key.to_owned(), "blob", long(size)));
            assert!(reply.body == blobs.blob(key.as_bytes(), size), "{key} {size}: {reply:?}");
        }
        blobs.reads.load(SeqCst) - before
    }
}

fn set(client: &mut Talk, key: &str, value: i32) {
    assert_eq!(client.call(on_key(key.to_owned(), "set", long(value))).system_exception(), None);
}

#[test]
fn what_memory_has_no_room_for_is_served_from_disk_until_a_write() {
    for (policy, mode) in [("gdsrpa", "strong"), ("lru", "strong"), ("gdsrpa", "ttl")] {
        let site = Site::new();
        let config = site.config("16MiB", &format!("consistency = '{mode}'"));
        let gateway = Gateway::start(
            &config.replace("[cache]", &format!("[cache]\npolicy = '{policy}'")),
            IDL,
        );
        assert_eq!(
            ["a", "b", "a", "b"].map(|key| site.read(&gateway, key, 400..600)),
            [200, 200, 0, 0]
        );
        set(&mut gateway.connect(), "a", 1);
        assert_eq!(["a", "b", "a"].map(|key| site.read(&gateway, key, 400..600)), [200, 0, 0]);
    }
}

#[test]
fn only_weak_entries_that_no_write_has_ended_survive_a_restart() {
    for (mode, kept) in [("strong", 50), ("propagate", 50), ("ttl", 0), ("immutable", 0)] {
        let (site, rule) = (Site::new(), format!("consistency = '{mode}'"));
        let mut gateway = site.start(&rule);
        ["a", "b", "c"].iter().for_each(|key| _ = site.read(&gateway, key, 400..450));
        set(&mut gateway.connect(), "a", 1);
        gateway.process.stop();

        gateway = site.start(&rule);
        set(&mut gateway.connect(), "b", 1);
        gateway.process.kill();

        gateway = site.start(&rule);
        assert_eq!(
            ["a", "b", "c"].map(|key| site.read(&gateway, key, 400..450)),
            [50, 50, kept],
            "{mode}"
        );
    }
}

#[test]
fn an_entry_keeps_only_the_life_that_it_had_left() {
    let (site, rule) = (Site::new(), "consistency = 'ttl'\nttl = '2s'");
    let mut gateway = site.start(rule);
    site.read(&gateway, "a", [1]);
    wait_until("a gateway that is always new finds it expired", || {
        gateway.process.stop();
        gateway = site.start(rule);
        site.read(&gateway, "a", [1]) == 1
    });
}

#[test]
fn entries_go_when_their_idl_rule_or_origin_changes_and_else_stay() {
    let report = "[[rule]]\ninterface = 'T::Report'\nreads = ['get']\n[[rule]]";
    let other =
        "[[origin]]\nname = 'x'\nref = 'corbaloc::127.0.0.1:9/x'\nlisten = '127.0.0.1:0'\n[cache]";
    for (old, new, fetched) in [
        ("[[rule]]", report, 0),
        ("[cache]", other, 0),
        ("interface Report", "interface Added {}; interface Report", 0),
        ("8KiB", "1MiB", 0),
        ("sequence<octet> Octets", "sequence<octet, 9999> Octets", 1),
        ("void ping();", "", 1),
        (IMMUTABLE, "consistency = 'ttl'", 1),
        ("['set']", "['set', 'poke']", 1),
        ("name = 'test'", "name = 'another'", 1),
    ] {
        let site = Site::new();
        let config = site.config("16MiB", IMMUTABLE);
        let mut gateway = Gateway::start(&config, IDL);
        site.read(&gateway, "a", [1]);
        gateway.process.stop();
        gateway = Gateway::start(&config.replace(old, new), &IDL.replace(old, new));
        assert_eq!(site.read(&gateway, "a", [1]), fetched, "{new}");
        gateway.process.stop();
        // A write under the other rules might not have reached it.
        assert_eq!(site.read(&Gateway::start(&config, IDL), "a", [1]), fetched, "back from {new}");
    }
}

#[test]
fn no_reference_leads_to_where_the_gateway_was_before() {
    let site = Site::new();
    for _ in 0..2 {
        let mut gateway = site.start(IMMUTABLE);
        let reply =
            gateway.connect().call(on(&gateway.references[0], "pass", object(&Ior::default())));
        assert_eq!(Ior::read(&mut reply.body.reader()).unwrap().addresses(), [gateway.address()]);
        gateway.process.stop();
    }
}

#[test]
fn a_kill_in_the_middle_of_disk_writes_leaves_only_right_answers() {
    let (site, keys) = (Site::new(), ["a", "b", "c", "d", "e", "f", "g"]);
    let mut survivors = 0;
    for round in 0..14 {
        let mut gateway = site.start(IMMUTABLE);
        assert_eq!(gateway.metric("disk_failures_total"), 0, "{}", gateway.process.log());
        survivors +=
            keys.iter().map(|key| 30 - site.read(&gateway, key, 3000..3030)).sum::<usize>();
        let (mut flood, entries) = (gateway.connect(), gateway.metric("disk_entries"));
        (0..600).for_each(|size| flood.ask(on_key(format!("flood {round}"), "blob", long(size))));
        wait_until("the flood reaches the disk", || gateway.metric("disk_entries") != entries);
        if round % 2 == 0 {
            set(&mut gateway.connect(), keys[round % 7], round as i32 + 1);
        }
        gateway.process.kill();
    }
    assert!(survivors > 1000, "{survivors}");
}

#[test]
fn the_file_keeps_within_its_size_and_holds_the_latest_entries() {
    for (size, bytes, sizes) in [
        ("1MiB", 1 << 20, 1..2500),
        ("4MiB", 4 << 20, 7000..9000),
        ("6MB", 6_000_000, 65_000..65_400),
    ] {
        let site = Site::new();
        let mut gateway = Gateway::start(&site.config(size, IMMUTABLE), IDL);
        let mixed = sizes.clone().map(|size| if size % 3 == 0 { size % 5000 } else { size });
        site.read(&gateway, "a", mixed);
        gateway.process.stop();
        let length = site.file().metadata().unwrap().len();
        assert!(
            (bytes / 3..=bytes).contains(&length),
            "{length} of {size}: {}",
            gateway.process.log()
        );
        assert!(!gateway.process.log().contains("WARN"), "{}", gateway.process.log());

        gateway = Gateway::start(&site.config(size, IMMUTABLE), IDL);
        assert!(gateway.metric("disk_entries") > 30);
    }
}

#[test]
fn a_damaged_file_is_set_aside_and_never_gives_a_wrong_answer() {
    let site = Site::new();
    let mut gateway = site.start(IMMUTABLE);
    site.read(&gateway, "a", 400..700);
    set(&mut gateway.connect(), "a", 1);
    site.read(&gateway, "b", 400..700);
    gateway.process.stop();
    let (whole, mut noticed) = (std::fs::read(site.file()).unwrap(), 0);
    let flip = |at: usize| [&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat();
    let flipped = [0, 15, 20, 4099, 8192 + 9, 8192 + 70]
        .into_iter()
        .chain((1..12).map(|part| whole.len() / 12 * part));
    for damaged in
        [whole[..whole.len() / 2].into(), b"notes".into()].into_iter().chain(flipped.map(flip))
    {
        std::fs::write(site.file(), &damaged).unwrap();
        gateway = site.start(IMMUTABLE);
        assert_eq!(site.read(&gateway, "a", 400..420), 20);
        if site.read(&gateway, "b", 400..700) > 0 {
            gateway.process.await_log("starts empty, and its file is now");
            assert!(site.folder.path().join("cache.redb.unusable").exists());
            assert_eq!(site.read(&gateway, "b", 400..700), 0);
            noticed += 1;
        }
        gateway.process.kill();
    }
    assert!(noticed > 6, "{noticed}");
}

#[test]
fn a_file_that_is_damaged_while_it_is_open_means_misses() {
    let site = Site::new();
    for filler in [0, 2] {
        let mut gateway = Gateway::start(&site.config("64MiB", IMMUTABLE), IDL);
        // More than the database keeps in memory.
        site.read(&gateway, "a", 60_000..60_300);
        wait_until("all is written", || gateway.metric("disk_entries") == 300);
        let file = std::fs::File::options().write(true).open(site.file()).unwrap();
        file.write_all_at(&vec![filler; file.metadata().unwrap().len() as usize], 0).unwrap();
        assert!(site.read(&gateway, "a", 60_000..60_300) > 0);
        gateway.process.await_log("is emptied");
        gateway.process.stop();
    }
}

#[test]
fn a_full_disk_means_misses_and_no_stale_entry_later() {
    let (site, mut limited) = (Site::new(), Command::new("sh"));
    limited.args(["-c", "ulimit -f 1000; exec \"$0\" \"$@\""]).arg(orbgate().get_program());
    let mut gateway = Gateway::start_with(limited, &site.config("16MiB", IMMUTABLE), IDL);
    site.read(&gateway, "a", 400..450);
    wait_until("some are written", || gateway.metric("disk_entries") > 0);
    site.read(&gateway, "b", 4000..4500);
    gateway.process.await_log("is emptied, and rests for 30s: I/O error: File too large");
    set(&mut gateway.connect(), "a", 1);
    gateway.process.kill();
    assert_eq!(site.read(&site.start(IMMUTABLE), "a", 400..450), 50);
}

#[test]
fn a_holder_stays_registered_for_what_it_has_on_disk_and_keeps_none_over_a_restart() {
    for rule in ["", IMMUTABLE] {
        let site = Site::new();
        let mut mesh = Mesh::plan(2, "1s", None, &site.config("16MiB", rule), IDL);
        mesh.configs[0] = mesh.configs[0].replace("cache.redb", "home.redb");
        mesh.configs[1] = mesh.configs[1].replace("[cache]", "[cache]\npolicy = 'lru'");
        let mut mesh = mesh.start();
        let [home, holder] = &mesh.nodes[..] else { unreachable!() };
        ["a", "b", "c"].iter().for_each(|key| _ = site.read(holder, key, 400..450));
        let before = holder.count("miss");
        site.read(holder, "b", 400..450);
        assert_eq!(holder.count("miss"), before);

        set(&mut home.connect(), "a", 1);
        let changed = || holder.connect().call(on_key("a", "blob", long(400))).body;
        if rule == IMMUTABLE {
            wait_until("the holder hears of it", || {
                changed() == site.origin.servant.blob(b"a", 400)
            });
        }
        site.read(holder, "a", 400..450);
        mesh.nodes[1].process.stop();
        mesh.restart(1);
        assert_eq!(mesh.nodes[1].metric("disk_entries"), 0);
    }
}

/// Its origin is gone, so only the file can answer. A change that fails this needs a migration.
#[test]
fn a_file_in_format_1_opens_whole() {
    let (folder, fixture) = (
        TempDir::new().unwrap(),
        interop_tests::in_repository("interop-tests/tests/wire/format-1"),
    );
    for file in std::fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    let gateway =
        Gateway::run(orbgate().args(["serve", "--config", "orbgate.toml"]).current_dir(&folder));
    let call = |operation, arguments| {
        gateway.connect().call(on(&gateway.references[0], operation, arguments))
    };
    let longs = |values: &[i32]| Body::build(|w| values.iter().for_each(|value| w.i32(*value)));
    assert_eq!(call("greet", crate::string(b"you")).body.reader().string().unwrap(), b"hello you");
    assert_eq!(call("scaled", longs(&[2, 3, 1, 0])).body, longs(&[2, 30, 10]));
}
