//! Every kind of type, between every pair of ORBs: directly, forwarded, and cached.
//!
//! A client takes a sample from the oracle, has a server echo it, and hands the result to the
//! oracle's judge, which says whether it is the same value and whose references it holds.

use std::collections::BTreeMap;

use interop_tests::Orb::{Combat, JacOrb, OmniOrb, OmniOrbPy};
use interop_tests::matrix::CASES;
use interop_tests::{Gateway, Orb, PATIENCE, Process, Talk, in_repository};
use orbgate_giop::{Body, IiopProfile, Ior, Request, Version, text};

const SERVERS: [Orb; 3] = [OmniOrb, OmniOrbPy, JacOrb];
pub(crate) const VERSIONS: [Version; 3] = [Version::V1_2, Version::V1_1, Version::V1_0];

#[test]
fn omniorb_as_client() {
    run(OmniOrb);
}

#[test]
fn omniorbpy_as_client() {
    run(OmniOrbPy);
}

#[test]
fn jacorb_as_client() {
    run(JacOrb);
}

#[test]
fn combat_as_client() {
    run(Combat);
}

/// Whether a case fails with no gateway at all. docs/interoperability.md gives the reasons.
fn fails_directly(case: &str, client: Orb, server: Orb, version: Version) -> bool {
    let either = |orb| client == orb || server == orb;
    let both = |orb| client == orb && server == orb;
    let lacks_wide = version == Version::V1_0
        || (version == Version::V1_1 && (client, server) != (JacOrb, JacOrb));
    match case {
        "a_fixed" | "any_constructed" | "value_plain" | "value_shared" | "value_cyclic"
        | "value_truncatable" | "each_value" => client == Combat,
        "a_long_double" | "own_exception" => !both(OmniOrb),
        "a_string" if client == Combat => server == JacOrb,
        "a_string" => server == JacOrb && client != JacOrb && version == Version::V1_0,
        "a_wchar" => lacks_wide || either(OmniOrbPy),
        "a_wstring" => lacks_wide,
        "union_on_long_long" | "union_on_unsigned_long_long" => either(JacOrb),
        "any_exception" => either(OmniOrb),
        "any_value" | "value_chunked_nested" | "each_truncatable" | "abstract_value" => {
            either(JacOrb) || client == Combat
        }
        "value_boxed" => (client, server) == (Combat, JacOrb),
        "large" => client == Combat || (version == Version::V1_1 && client != server),
        "large_with_references" if client == Combat => version == Version::V1_1 && server != JacOrb,
        "large_with_references" => version == Version::V1_1 && either(JacOrb) && !both(JacOrb),
        _ => false,
    }
}

fn run(client: Orb) {
    let mut surprises: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for server in SERVERS {
        println!("Server {server:?}");
        let system = System::start(server);
        for version in VERSIONS {
            // A client of its own for each version, since ORBs share connections among references.
            let mut run = Run { system: &system, orb: client, client: None, version };
            for case in CASES {
                let works = [0, 1].map(|number| run.check(case, number));
                if works.contains(&false) != fails_directly(case, client, server, version) {
                    surprises.entry(case).or_default().push(format!("{server:?} {version}"));
                }
            }
        }
        let stitched = system.caching.count("partial_hit");
        assert!(stitched >= if client == Combat { 1 } else { 3 }, "{server:?}: {stitched}");
        for gateway in [&system.forwarding, &system.caching] {
            assert_eq!(gateway.metric("unwalkable_total"), 0, "{}", gateway.process.log());
        }
    }
    assert!(surprises.is_empty(), "what works directly is not as documented: {surprises:?}");
}

struct System {
    _processes: [Process; 2],
    echo: Ior,
    oracle: Ior,
    judge: Ior,
    forwarding: Gateway,
    caching: Gateway,
}

impl System {
    fn start(server: Orb) -> Self {
        let mut processes = [(server, "server"), (OmniOrbPy, "oracle")]
            .map(|(orb, mode)| Process::start(&mut orb.command("matrix", mode, 0)));
        let [echo, oracle] =
            processes.each_mut().map(|process| process.hear().parse::<Ior>().unwrap());
        call(&oracle, "aim", Body::build(|w| echo.write(w)));
        let judge = Ior::read(&mut call(&oracle, "judge", Body::empty()).reader()).unwrap();
        let gateway = |list: &str| {
            let origins =
                [("echo", &echo), ("judge", &judge), ("oracle", &oracle)].map(|(name, ior)| {
                    format!("[[origin]]\nname = '{name}'\nref = '{ior}'\nlisten = '127.0.0.1:0'\n")
                });
            let idl = in_repository("interop-tests/peers/matrix.idl");
            let rule = format!("interface = 'Matrix::Echo'\n{list}\nstring_references = true");
            Gateway::start(
                &format!("{}[idl]\nfiles = [{idl:?}]\n[[rule]]\n{rule}", origins.concat()),
                "",
            )
        };
        let forwarding = gateway("passes = ['*']");
        let caching = gateway(
            "reads = ['each_*', 'large_with_references']\nsplit = { each = 'value' }\nttl = '1h'
            [[rule]]\ninterface = 'Matrix::Echo'
            reads = ['*']\nexceptions = ['Carried']\nout_references = true\nttl = '1h'",
        );
        Self { _processes: processes, echo, oracle, judge, forwarding, caching }
    }

    fn calls(&self) -> i32 {
        call(&self.echo, "calls", Body::empty()).reader().i32().unwrap()
    }
}

struct Run<'a> {
    system: &'a System,
    orb: Orb,
    client: Option<Process>,
    version: Version,
}

impl Run<'_> {
    /// Returns whether the case works directly. If so, it must work in every other way.
    fn check(&mut self, case: &str, number: i32) -> bool {
        let System { echo, judge, forwarding, caching, .. } = self.system;
        let direct = self.verdict(case, number, echo, judge);
        if !direct.starts_with("same") {
            println!("{:?} {} {case} {number}: {direct}", self.orb, self.version);
            return false;
        }
        // Whatever was the server's own reference must now be the gateway's, and its own again after the way back.
        let (rewritten, what) =
            (direct.replace("own", "other"), format!("{case} {number} in {}", self.version));
        assert_eq!(
            self.verdict(case, number, &forwarding.references[0], judge),
            rewritten,
            "{what}"
        );
        let restored =
            self.verdict(case, number, &forwarding.references[0], &forwarding.references[1]);
        assert_eq!(restored, direct, "{what}, restored");

        assert_eq!(
            self.verdict(case, number, &caching.references[0], judge),
            rewritten,
            "{what}, a miss"
        );
        let before = self.system.calls();
        assert_eq!(
            self.verdict(case, number, &caching.references[0], judge),
            rewritten,
            "{what}, a hit"
        );
        assert_eq!(self.system.calls(), before, "{what} is not cached");
        true
    }

    fn verdict(&mut self, case: &str, number: i32, echo: &Ior, judge: &Ior) -> String {
        let System { oracle, .. } = self.system;
        let client = self
            .client
            .get_or_insert_with(|| Process::start(&mut self.orb.command("matrix", "client", 0)));
        client.say(&format!("{case} {number} {oracle} {} {judge}", in_version(echo, self.version)));
        // JacORB has hung, with no gateway, in a case where its server drops the connection.
        let Ok(ending) = client.try_hear(PATIENCE) else {
            return format!("no answer; the log:\n{}", self.client.take().unwrap().log());
        };
        if ending != "done" {
            return ending;
        }
        let arguments = Body::build(|w| {
            w.string(case.as_bytes());
            w.i32(number);
        });
        text::from_latin1(call(oracle, "verdict", arguments).reader().string().unwrap())
    }
}

pub(crate) fn in_version(reference: &Ior, version: Version) -> Ior {
    Ior::new(
        &reference.type_id,
        &IiopProfile { version, ..reference.iiop_profiles().next().unwrap() },
    )
}

pub(crate) fn call(object: &Ior, operation: &str, arguments: Body) -> Body {
    let profile = object.iiop_profiles().next().unwrap();
    let reply = Talk::connect(&profile.address).call(Request::new(
        Version::V1_2,
        profile.key,
        operation,
        arguments,
    ));
    assert_eq!(reply.system_exception(), None, "{operation}");
    reply.body
}

#[test]
fn a_context_clause_travels_after_the_rewritten_arguments() {
    let System { _processes, echo, oracle, judge, forwarding, .. } = System::start(OmniOrbPy);
    let mut client = Process::start(&mut OmniOrbPy.command("matrix", "client", 0));
    for (oracle, echo) in [(&oracle, &echo), (&forwarding.references[2], &forwarding.references[0])]
    {
        assert_eq!(client.ask(format!("in_context kelvin {oracle} {echo} {judge}")), "kelvin own");
    }
}
