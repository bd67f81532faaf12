//! The built gateway, and our ORB, against real ORBs and applications.

mod advice;
mod bench;
mod call;
mod cascade;
mod changes;
mod dissector;
mod failures;
mod idl;
mod library;
mod manual;
mod matrix;
mod mesh;
mod naming;
mod page;
mod pairings;
mod partial;
mod tango;
mod tls;
mod typed;

use interop_tests::{Gateway, Orb, ProbeServer, Process, free_port};
use orbgate_giop::Ior;

const RULES: &str = "
    [idl]
    files = ['test.idl']

    [[rule]]
    interface = 'Probe::Cell'
    reads = ['get', 'get_held', 'greet', 'blob', 'child']
    writes = ['set', 'set_held', 'post', 'die']
    passes = ['is_mine', 'ask', 'evict']";

/// A client, a gateway and a server of `probe.idl`.
struct Chain {
    client: Process,
    gateway: Gateway,
    server: ProbeServer,
    config: String,
}

impl Chain {
    fn new(client: Orb, server: Orb) -> Self {
        Self::with(client, server.probe_server(), "")
    }

    /// `settings` are those of the origin.
    fn with(client: Orb, server: ProbeServer, settings: &str) -> Self {
        let (client, port, root) = (client.probe_client(), free_port(), &server.root);
        let config = format!(
            "listen = '127.0.0.1:{port}'\n[[origin]]\nname = 'probe'\nref = '{root}'\n{settings}\n{RULES}"
        );
        Self { client, gateway: start_gateway(&config), server, config }
    }

    /// Runs a command of the client on the gateway's IOR.
    #[track_caller]
    fn root(&mut self, command: &str, argument: &str) -> String {
        self.client.ask(format!("{command} {} {argument}", self.gateway.ior()))
    }

    fn restart_gateway(&mut self) {
        self.gateway.process.kill();
        self.gateway = start_gateway(&self.config);
    }

    #[track_caller]
    fn assert_at_gateway(&self, reference: &str) {
        let reference: Ior = reference.trim().parse().unwrap();
        assert_eq!(
            (reference.profiles.len(), reference.addresses()),
            (1, vec![self.gateway.address()])
        );
    }
}

fn start_gateway(config: &str) -> Gateway {
    Gateway::start(config, include_str!("../../peers/probe.idl"))
}

/// Makes a module of four tests from a function of a client's ORB and a server's.
macro_rules! in_all_pairings {
    ($($test:ident),*) => {$(
        mod $test {
            use interop_tests::Orb::{JacOrb, OmniOrb};

            #[test]
            fn omniorb_to_omniorb() {
                super::$test(OmniOrb, OmniOrb);
            }

            #[test]
            fn omniorb_to_jacorb() {
                super::$test(OmniOrb, JacOrb);
            }

            #[test]
            fn jacorb_to_omniorb() {
                super::$test(JacOrb, OmniOrb);
            }

            #[test]
            fn jacorb_to_jacorb() {
                super::$test(JacOrb, JacOrb);
            }
        }
    )*};
}
use in_all_pairings;
