//! Partial hits. Every reply is compared with that of a direct call.

use std::sync::Mutex;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use interop_tests::{Gateway, Mesh, Talk, wait_until};
use orbgate_giop::{Body, ByteOrder, Completion, Ior, Reply, ReplyStatus, SystemException, Writer};
use orbgate_orb::{Answer, Call, Servant};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::origin::Origin;
use crate::{config, long, on, profile};

const IDL: &str = "
    module S {
      typedef sequence<string> Names;
      struct Cell { octet tag; string text; double value; sequence<short> more; };
      typedef sequence<Cell> Row;
      typedef sequence<Row> Rows;
      struct Report { string unit; Rows table; long long total; };
      exception Bad { long position; };
      interface Sheet {
        Row row(in octet mode, in Names stations, in long first, in long last) raises (Bad);
        Rows grid(in octet mode, in Names stations, in long first, in long last) raises (Bad);
        boolean report(in octet mode, in Names stations, in long first, in long last,
                       out Report it, out short after) raises (Bad);
        void set(in long state);
      };
    };";

/// The modes in which a report's `total` tells its cells, its years, or its first or last station.
const COUNTED: u8 = 1;
const YEARS: u8 = 3;
const HEAD: u8 = 4;
const TAIL: u8 = 5;

fn rules(extra: &str) -> String {
    let rule = |read, split| {
        format!(
            "[[rule]]\ninterface = 'S::Sheet'\nreads = ['{read}']\n{extra}\nsplit = {{ each = 'stations'{split} }}\n"
        )
    };
    let range = ", range = ['first', 'last']";
    let reads = [
        rule("row", ""),
        rule("grid", range),
        rule("report", &format!("{range}, result = 'it.table'")),
    ];
    reads.concat() + "[[rule]]\ninterface = 'S::Sheet'\nwrites = ['set']"
}

#[derive(Clone, Debug, PartialEq)]
struct Asked(&'static str, u8, Vec<String>, i32, i32);

fn asked(operation: &'static str, stations: &str, first: i32, last: i32) -> Asked {
    Asked(operation, 0, stations.split_whitespace().map(str::to_owned).collect(), first, last)
}

/// It refuses the station `bad`, leaves out `gone` and repeated ones, and holds up `slow`.
#[derive(Default)]
struct Sheet {
    state: AtomicI32,
    log: Mutex<Vec<Asked>>,
    gate: tokio::sync::Mutex<()>,
}

impl Servant for Sheet {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        let mut from = request.body.reader();
        let Some(operation) =
            ["row", "grid", "report"].into_iter().find(|it| request.operation == *it)
        else {
            self.state.store(from.i32().unwrap(), SeqCst);
            return Answer::Ready(Reply::ok(Body::empty()));
        };
        let (mode, count) = (from.u8().unwrap(), from.length().unwrap());
        let names =
            (0..count).map(|_| String::from_utf8(from.string().unwrap().into()).unwrap()).collect();
        let asked = Asked(operation, mode, names, from.i32().unwrap(), from.i32().unwrap());
        self.log.lock().unwrap().push(asked.clone());
        Answer::later(async move {
            if asked.2 == ["slow"] {
                drop(self.gate.lock().await);
            }
            self.answer(&asked)
        })
    }
}

impl Sheet {
    fn answer(&self, Asked(operation, mode, names, first, last): &Asked) -> Reply {
        if let Some(position) = names.iter().position(|name| name == "bad") {
            let members = |w: &mut Writer| (w.string(b"IDL:S/Bad:1.0"), w.length(position)).1;
            return Reply::new(ReplyStatus::USER_EXCEPTION, Body::build(members));
        }
        if i64::from(*last) - i64::from(*first) > 70_000 {
            return SystemException::new("IMP_LIMIT", 0, Completion::No).into();
        }
        let is_kept =
            |(at, name): &(usize, &String)| *name != "gone" && !names[..*at].contains(name);
        let names = Vec::from_iter(names.iter().enumerate().filter(is_kept).map(|(_, name)| name));
        let (state, years) = (self.state.load(SeqCst), (*first..=*last).count());
        let cell = |w: &mut Writer, name: &str, year: i32| {
            w.u8(*mode);
            w.string(name.repeat(year as usize % 3).as_bytes());
            w.f64(f64::from(year) + f64::from(state) / 1024.0);
            w.length(name.len() % 3);
            (0..name.len() % 3).for_each(|at| w.u16(at as u16));
        };
        Reply::ok(Body::build(|w| {
            if *operation == "report" {
                w.bool(true);
                w.string(b"kelvin");
            }
            w.length(names.len());
            for name in &names {
                if *operation == "row" {
                    cell(w, name, *first);
                } else {
                    w.length(years);
                    (*first..=*last).for_each(|year| cell(w, name, year));
                }
            }
            if *operation == "report" {
                w.u64(match *mode {
                    COUNTED => names.len() * years,
                    YEARS => years,
                    HEAD => names[0].len(),
                    TAIL => names[names.len() - 1].len(),
                    _ => 0,
                } as u64);
                w.i16(-1);
            }
        }))
    }
}

impl Origin<Sheet> {
    fn sheet() -> Self {
        Self::of("IDL:S/Sheet:1.0", |_| Sheet::default())
    }

    fn gateway(&self, rest: &str) -> Gateway {
        Gateway::start(&config(&self.root, "", rest), IDL)
    }

    /// Makes a call, checks its reply, and returns what the origin was asked for it.
    #[track_caller]
    fn check(&self, gateway: &Gateway, call: &Asked) -> Vec<Asked> {
        let (reply, direct) =
            (send(&gateway.references[0], call).reply(), self.servant.answer(call));
        assert_eq!(
            (reply.status, reply.body.bytes()),
            (direct.status, direct.body.bytes()),
            "{call:?}"
        );
        let mut log = std::mem::take(&mut *self.servant.log.lock().unwrap());
        log.sort_by_key(|it| (it.2.clone(), it.3));
        log
    }
}

/// The arguments are in the other byte order than the origin's replies, on most machines.
fn send(to: &Ior, Asked(operation, mode, names, first, last): &Asked) -> Talk {
    let (mut w, mut talk) = (Writer::new(ByteOrder::Big), Talk::connect(&profile(to).address));
    w.u8(*mode);
    w.length(names.len());
    names.iter().for_each(|name| w.string(name.as_bytes()));
    [*first, *last].into_iter().for_each(|end| w.i32(end));
    talk.ask(on(to, operation, w.into_body()));
    talk
}

fn set(gateway: &Gateway, state: i32) {
    let reply = gateway.connect().call(on(&gateway.references[0], "set", long(state)));
    assert_eq!(reply.system_exception(), None);
}

#[test]
fn the_origin_is_asked_only_for_what_is_missing() {
    let origin = Origin::sheet();
    let gateway = origin.gateway(&rules(""));
    let check = |call| origin.check(&gateway, &call);
    assert_eq!(check(asked("row", "1 2 3 4 5", 0, 0)).len(), 1);
    assert_eq!(check(asked("row", "7 3 4 6 5", 0, 0)), [asked("row", "7 6", 0, 0)]);
    assert_eq!(check(asked("row", "6 1", 0, 0)), []);
    assert_eq!(check(asked("row", "6 1", 1, 0)), [asked("row", "6 1", 1, 0)]);

    check(asked("grid", "a Zürich", 1990, 1999));
    assert_eq!(
        check(asked("grid", "c Zürich d a", 1995, 2004)),
        [asked("grid", "Zürich a", 2000, 2004), asked("grid", "c d", 1995, 2004)]
    );
    assert_eq!(check(asked("grid", "a d", 2001, 2001)), []);
    assert_eq!(["miss", "partial_hit", "hit"].map(|it| gateway.count(it)), [3, 2, 2]);
}

#[test]
fn odd_calls_get_what_the_origin_makes_of_them() {
    let origin = Origin::sheet();
    let gateway = origin.gateway(&rules(""));
    origin.check(&gateway, &asked("grid", "a b", 0, 9));
    for odd in [
        asked("grid", "a b a", 0, 9),
        asked("grid", "", 0, 9),
        asked("grid", "a b", 9, 0),
        asked("grid", "a b", i32::MIN, i32::MAX),
        asked("grid", "a b", i32::MAX, i32::MIN),
        asked("grid", "c", i32::MAX - 1, i32::MAX),
        asked("grid", "bad", 0, 9),
    ] {
        assert_eq!(origin.check(&gateway, &odd), [odd]);
    }
    for name in ["bad", "gone"] {
        let whole = asked("grid", &format!("a b {name}"), 0, 9);
        assert_eq!(origin.check(&gateway, &whole), [whole, asked("grid", name, 0, 9)]);
    }
}

#[test]
fn what_stands_around_the_sequence_is_reused_only_where_replies_have_shown_it_to_be_the_same() {
    let origin = Origin::sheet();
    let mut gateway = origin.gateway(&rules(""));
    origin.check(&gateway, &asked("report", "a b c", 0, 9));
    assert_eq!(origin.check(&gateway, &asked("report", "a b c", 0, 9)), []);
    assert_eq!(
        origin.check(&gateway, &asked("report", "b c d", 0, 9)),
        [asked("report", "d", 0, 9)]
    );
    assert_eq!(origin.check(&gateway, &asked("report", "d a", 0, 9)), []);
    assert_eq!(origin.check(&gateway, &asked("report", "d a", 2, 3)).len(), 1);
    assert_eq!(origin.check(&gateway, &asked("report", "b", 4, 7)), []);

    gateway = origin.gateway(&rules(""));
    for stations in ["a b c", "a b", "b c d", "a", "a"] {
        origin.check(&gateway, &Asked("report", COUNTED, asked("", stations, 0, 0).2, 0, 9));
    }
    gateway.process.await_log("`report` is cached whole from now on");
    assert_eq!(gateway.count("hit"), 1);
}

#[test]
fn one_coincidence_does_not_pass_a_member_off_as_constant() {
    let origin = Origin::sheet();
    for (mode, calls) in [
        (YEARS, [("a", 0, 9), ("a", 10, 19), ("a", 0, 19)]),
        (HEAD, [("a bb ccc", 0, 0), ("a bb", 0, 0), ("bb ccc", 0, 0)]),
        (TAIL, [("a bb ccc", 0, 0), ("bb ccc", 0, 0), ("a bb", 0, 0)]),
        (COUNTED, [("a bb", 1, 3), ("ccc", 1, 6), ("a", 1, 2)]),
    ] {
        let gateway = origin.gateway(&rules(""));
        for (stations, first, last) in calls {
            origin
                .check(&gateway, &Asked("report", mode, asked("", stations, 0, 0).2, first, last));
        }
    }
}

#[test]
fn a_reply_never_mixes_cells_from_before_and_after_a_write() {
    let origin = Origin::sheet();
    let tables = config(&origin.root, "settle = '300ms'", &rules(""));
    let (lone, mesh) =
        (Gateway::start(&tables, IDL), Mesh::plan(3, "1s", None, &tables, IDL).start());
    let [home, holder, other] = &mesh.nodes[..] else { unreachable!() };
    for (state, (reader, writer)) in (1..).zip([(&lone, &lone), (holder, other), (home, holder)]) {
        origin.check(reader, &asked("grid", "a b", 0, 3));
        let (call, gate) = (asked("grid", "a slow b", 0, 3), origin.servant.gate.blocking_lock());
        let mut client = send(&reader.references[0], &call);
        wait_until("the piece is asked for", || !origin.servant.log.lock().unwrap().is_empty());
        set(writer, state);
        drop(gate);
        assert_eq!(client.reply().body, origin.servant.answer(&call).body);
        set(writer, state);
    }
}

#[test]
fn a_home_splits_the_pieces_of_its_holders_again() {
    let origin = Origin::sheet();
    let mesh =
        Mesh::plan(3, "1s", None, &config(&origin.root, "settle = '300ms'", &rules("")), IDL)
            .start();
    origin.check(&mesh.nodes[1], &asked("row", "1 2 3", 0, 0));
    origin.check(&mesh.nodes[2], &asked("row", "4 5", 0, 0));
    assert_eq!(
        origin.check(&mesh.nodes[2], &asked("row", "6 5 3", 0, 0)),
        [asked("row", "6", 0, 0)]
    );
    set(&mesh.nodes[1], 1);
    assert_eq!(
        origin.check(&mesh.nodes[2], &asked("row", "5 3", 0, 0)),
        [asked("row", "5 3", 0, 0)]
    );
}

#[test]
fn stitched_replies_equal_direct_ones() {
    let names = ["a", "bb", "ccc", "dddd", "é", "", "gggggg", "h"];
    let name = prop_oneof![30 => proptest::sample::select(names.to_vec()), 1 => Just("bad"), 1 => Just("gone")];
    let stations = prop_oneof![
        3 => proptest::sample::subsequence(names.to_vec(), 0..8).prop_shuffle(),
        1 => vec(name, 0..5),
    ];
    let operation = proptest::sample::select(vec!["row", "grid", "grid", "report"]);
    let call = (operation, prop_oneof![Just(0), Just(2)], stations, -3..6, -1..7).prop_map(
        |(operation, mode, names, first, more)| {
            Asked(
                operation,
                mode,
                names.into_iter().map(str::to_owned).collect(),
                first,
                first + more,
            )
        },
    );
    let (origin, folder) = (Origin::sheet(), tempfile::TempDir::new().unwrap());
    let small = format!(
        "[cache]\nmemory = '16KiB'\ndisk = {{ path = {:?}, size = '8MiB' }}\n",
        folder.path().join("it")
    );
    for cache in ["", "[cache]\nmemory = '16KiB'\n", &small] {
        let gateway = origin.gateway(&format!("{cache}{}", rules("")));
        let settings = Config {
            cases: 30,
            rng_seed: RngSeed::Fixed(2809),
            failure_persistence: None,
            ..Config::default()
        };
        let run = |(state, calls): (i32, Vec<Asked>)| {
            set(&gateway, state);
            calls.iter().for_each(|call| drop(origin.check(&gateway, call)));
            Ok(())
        };
        TestRunner::new(settings).run(&(0..1000, vec(&call, 20..40)), run).unwrap();
        let counts = ["partial_hit", "hit"].map(|it| gateway.count(it));
        assert!(counts[0] > 50 && counts[1] > 0, "{cache}: {counts:?}");
    }
}

#[test]
fn cells_are_refreshed_and_stand_in_for_an_origin_that_is_down() {
    let origin = Origin::sheet();
    let gateway = origin
        .gateway(&rules("consistency = 'ttl'\nttl = '1s'\nrefresh = true\nstale_if_error = '1h'"));
    let call = asked("grid", "a b", 0, 3);
    origin.check(&gateway, &call);
    wait_until("a refresh comes", || !origin.check(&gateway, &call).is_empty());

    let part = asked("grid", "b", 1, 2);
    let expected = origin.servant.answer(&part).body;
    drop(origin);
    wait_until("the cells have expired", || {
        assert_eq!(send(&gateway.references[0], &part).reply().body, expected);
        gateway.count("stale") > 0
    });
}
