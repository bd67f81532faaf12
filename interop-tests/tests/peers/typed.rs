//! Generated stubs and servants in the type matrix, as clients and as servers of real ORBs.

use std::collections::BTreeMap;

use interop_tests::Orb::{JacOrb, OmniOrb, OmniOrbPy};
use interop_tests::matrix::*;
use interop_tests::{Orb, Process, cells};
use orbgate::{ClientCache, Config};
use orbgate_giop::{Ior, Version};
use orbgate_stubs::{
    self as stubs, Abstract, Any, Bounded, Context, Described, Interface, Object, Objects, Value,
};

use crate::matrix::{VERSIONS, in_version};

/// Whether a case fails for a fault of the peer. docs/interoperability.md gives the reasons.
fn fails(case: &str, peer: Orb, is_server: bool, version: Version) -> bool {
    match case {
        "a_wchar" | "a_wstring" => {
            version == Version::V1_0 || (version == Version::V1_1 && peer == OmniOrb)
        }
        "a_string" => peer == JacOrb && is_server && version == Version::V1_0,
        "a_long_double" | "union_on_long_long" | "union_on_unsigned_long_long" => peer == JacOrb,
        "any_value" | "abstract_value" => peer == JacOrb,
        "value_chunked_nested" | "each_truncatable" => peer == JacOrb && !is_server,
        "any_exception" => peer == OmniOrb,
        "own_exception" => (peer == OmniOrb) == is_server,
        _ => false,
    }
}

fn start(orb: Orb, mode: &str) -> (Process, Ior) {
    let mut process = Process::start(&mut orb.command("matrix", mode, 0));
    let reference = process.hear().parse().unwrap();
    (process, reference)
}

async fn trial(echo: Ior) -> (Process, Trial) {
    let ((process, oracle), orb) = (start(OmniOrbPy, "oracle"), stubs::Orb::default());
    let (oracle, echo): (Oracle, Echo) = (orb.stub(oracle), orb.stub(echo));
    oracle.aim(&echo).await.unwrap();
    (process, Trial { judge: oracle.judge().await.unwrap(), oracle, echo })
}

async fn mirror() -> Ior {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let objects = Objects::new(listener.local_addr().unwrap().into(), &stubs::Orb::default());
    cells::serve(objects.clone(), listener);
    objects.activate::<Echo, _>("echo", Mirror).ior().clone()
}

async fn run(peer: Orb, echo: Ior, is_server: bool) {
    let ((_oracle, mut trial), mut surprises) = (trial(echo.clone()).await, BTreeMap::new());
    for version in VERSIONS {
        trial.echo = stubs::Orb::default().stub(in_version(&echo, version));
        let mut client =
            (!is_server).then(|| Process::start(&mut peer.command("matrix", "client", 0)));
        for (case, number) in CASES.iter().flat_map(|case| [(case, 0), (case, 1)]) {
            let [oracle, echo, judge] = [trial.oracle.ior(), trial.echo.ior(), trial.judge.ior()];
            let mut verdict = match &mut client {
                Some(client) => client.ask(format!("{case} {number} {oracle} {echo} {judge}")),
                None => trial
                    .run(case, number)
                    .await
                    .map_or_else(|it| it.to_string(), |()| "done".into()),
            };
            if verdict == "done" {
                verdict = trial.oracle.verdict(case, number).await.unwrap();
            }
            let failures: &mut Vec<_> = surprises.entry((*case, version)).or_default();
            failures.extend((!["same", "same own"].contains(&&*verdict)).then_some(verdict));
        }
    }
    surprises.retain(|(case, version), it| it.is_empty() == fails(case, peer, is_server, *version));
    assert!(surprises.is_empty(), "{surprises:#?}");
}

#[tokio::test]
async fn stubs_call_omniorb() {
    let (_server, echo) = start(OmniOrb, "server");
    run(OmniOrb, echo, true).await;
}

#[tokio::test]
async fn stubs_call_jacorb() {
    let (_server, echo) = start(JacOrb, "server");
    run(JacOrb, echo, true).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn omniorb_calls_servants() {
    run(OmniOrb, mirror().await, false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn jacorb_calls_servants() {
    run(JacOrb, mirror().await, false).await;
}

#[tokio::test]
async fn a_client_cache_gives_each_case_its_own_value() {
    let (_oracle, trial) = trial(mirror().await).await;
    let settings = format!(
        "[[origin]]\nname = 'echo'\nref = '{}'\n[[rule]]\ninterface = 'Matrix::Echo'\nreads = ['*']
        exceptions = ['Carried']\nout_references = true",
        trial.echo.ior()
    );
    let cache =
        ClientCache::start(&Config::parse(&settings, "it.toml").unwrap().idl(&IDL)).unwrap();
    cache.attach(&trial.echo).unwrap();
    for case in CASES {
        for number in [0, 1, 0, 1, 0, 1] {
            trial.run(case, number).await.unwrap();
            let verdict = trial.oracle.verdict(case, number).await.unwrap();
            assert!(["same", "same own"].contains(&&*verdict), "{case} {number}: {verdict}");
        }
    }
    assert!(cache.count("hit") >= 4 * CASES.len() as u64);
    cache.close().await;
}

/// An echo would not notice a mistake that is made in both directions.
#[tokio::test]
async fn values_from_another_orb_are_those_that_rust_would_write() {
    let (_oracle, Trial { oracle, echo, judge }) = trial(mirror().await).await;
    let place: Object = oracle.a_reference(0).await.unwrap();
    assert_eq!(place.narrow::<Echo>().await, Ok(Some(echo.clone())));
    assert_eq!(place.narrow::<Oracle>().await, Ok(None));
    let mixed = Mixed {
        tag: 7,
        where_: place.clone(),
        weight: 0.1,
        label: "odd".into(),
        rank: -3,
        id: 1 << 40,
    };

    assert_eq!(oracle.a_long_long(0).await, Ok(i64::MIN));
    assert_eq!(oracle.a_float(1).await, Ok(-1.5));
    assert_eq!(oracle.a_fixed(1).await, Ok("-1234567.89".parse().unwrap()));
    assert_eq!(oracle.a_fixed(0).await.unwrap().to_string(), "1234567.89");
    assert_eq!(oracle.a_string(1).await.unwrap(), "Grüße");
    assert_eq!(oracle.a_wstring(0).await, Ok("Жук 世界".into()));
    assert_eq!(oracle.an_enum(1).await, Ok(Colour::Blue));
    assert_eq!(oracle.a_struct(0).await, Ok(mixed.clone()));
    assert_eq!(oracle.bounded(0).await.unwrap().few, Bounded(vec![1, 2, 3, 4]));
    assert_eq!(oracle.arrays(0).await.unwrap().cells, [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]);
    assert_eq!(oracle.large(0).await.unwrap().numbers[4999], 4999.0 / 3.0);
    assert_eq!(oracle.union_on_boolean(1).await, Ok(OnBoolean::Other(false)));
    assert_eq!(oracle.union_on_char(0).await, Ok(OnChar::Where('b', place.clone())));
    assert_eq!(oracle.union_on_long(1).await, Ok(OnLong::Inner(mixed.clone())));
    assert!(oracle.a_type_code(0).await.unwrap().is_equivalent(&Tree::type_code()));
    let twice = oracle.a_type_code(1).await.unwrap();
    assert!(twice.is_equivalent(&Twice::type_code()) && !twice.is_equivalent(&Tree::type_code()));
    assert_eq!(oracle.any_simple(0).await.unwrap().get(), Ok(echo.clone()));
    assert_eq!(oracle.any_exception(0).await.unwrap().get::<Carried>().unwrap().content, mixed);
    assert_eq!(oracle.value_boxed(0).await.unwrap().again.get().unwrap().value, "two");
    assert_eq!(oracle.abstract_reference(0).await, Ok(Abstract::Object(echo.clone().into())));

    let shared = oracle.value_shared(0).await.unwrap();
    assert!(shared.left.is_same(&shared.right));
    let circle = oracle.value_truncatable(0).await.unwrap();
    assert_eq!((circle.get().unwrap().area, circle.get_as::<Circle>().unwrap().radius), (3.0, 1.0));
    assert!(circle.get_as::<Group>().is_none());
    // A part of a cycle outlives the value that it was reached from.
    let second = oracle.value_cyclic(0).await.unwrap().get().unwrap().next.clone();
    assert!(second.get().unwrap().next.get().unwrap().next.get().unwrap().next.is_same(&second));

    let node = |next| Node { where_: place.clone(), weight: 1.5, next };
    let ring = Value::linked(|link| vec![node(link(1)), node(link(0))]).remove(0);
    judge.any_value(Any::new(&ring).unwrap()).await.unwrap();
    assert_eq!(oracle.verdict("any_value", 1).await.unwrap(), "same own");
    let twice = Twice { first: mixed.clone(), second: Mixed { id: mixed.id + 1, ..mixed } };
    judge.any_constructed(Any::new(&twice).unwrap()).await.unwrap();
    assert_eq!(oracle.verdict("any_constructed", 0).await.unwrap(), "same own");
    let context = Context(vec![("unit".into(), "kelvin".into())]);
    assert_eq!(oracle.in_context(&place, context).await.unwrap(), "kelvin own");
}

#[tokio::test(flavor = "multi_thread")]
async fn real_clients_use_a_server_cache() {
    let (cells, listener) = cells::Cells::new().await;
    let root = cells.cell("Root").ior().clone();
    let rule = "interface = 'Probe::Cell'\nreads = ['get']\nwrites = ['set']";
    let settings = format!("[[origin]]\nname = 'own'\nref = '{root}'\n[[rule]]\n{rule}");
    let config = Config::parse(&settings, "it.toml").unwrap().idl(&cells::IDL);
    cells::serve(orbgate::ServerCache::start(&config, cells.objects.clone()).unwrap(), listener);
    for (round, orb) in (1..).zip([OmniOrb, JacOrb]) {
        let mut client = orb.probe_client();
        assert_eq!(client.ask(format!("set {root} {round}")), "done");
        (0..5).for_each(|_| assert_eq!(client.ask(format!("get {root}")), round.to_string()));
        assert_eq!(cells.calls("get"), round);
    }
}
