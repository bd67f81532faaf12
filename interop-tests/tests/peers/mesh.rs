//! A mesh of real processes, with omniORB and JacORB clients on different nodes.

use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};
use std::time::Duration;

use interop_tests::{Etcd, Gateway, Mesh, Orb, ProbeServer, Process, wait_until};

use crate::RULES;

const LEASE: Duration = Duration::from_secs(1);
const SETTLE: Duration = Duration::from_secs(1);
const IS_HOME: &str = "mesh_home{origin=\"probe\"}";
const IS_LEASED: &str = "mesh_leased{origin=\"probe\"}";

/// Three nodes, of which `n0` is the home at first. omniORB calls `n1`, and JacORB `n2`.
struct System {
    clients: [Client; 2],
    mesh: Mesh,
    server: ProbeServer,
}

struct Client {
    process: Process,
    root: String,
}

impl Client {
    fn new(orb: Orb, node: &Gateway) -> Self {
        Self { process: orb.probe_client(), root: node.ior() }
    }

    fn call(&mut self, command: &str, argument: i32) -> String {
        self.process.ask(format!("{command} {} {argument}", self.root))
    }

    #[track_caller]
    fn get(&mut self) -> i32 {
        let answer = self.call("get", 0);
        answer.parse().expect(&answer)
    }
}

impl System {
    fn start(etcd: Option<&Etcd>) -> Self {
        let server = Orb::OmniOrb.probe_server();
        let origin = format!(
            "[[origin]]\nname = 'probe'\nref = '{}'\nhome = 'n0'\nsettle = '{SETTLE:?}'",
            server.root
        );
        let idl = include_str!("../../peers/probe.idl");
        let mesh =
            Mesh::plan(3, &format!("{LEASE:?}"), etcd, &format!("{origin}\n{RULES}"), idl).start();
        let clients =
            [Client::new(Orb::OmniOrb, &mesh.nodes[1]), Client::new(Orb::JacOrb, &mesh.nodes[2])];
        Self { clients, mesh, server }
    }

    /// Reads until both clients are answered by their own nodes.
    #[track_caller]
    fn hold(&mut self, value: i32) {
        for (client, node) in self.clients.iter_mut().zip(&self.mesh.nodes[1..]) {
            let before = node.count("hit");
            wait_until("the node holds the entry", || {
                let calls = self.server.calls("get");
                assert_eq!(client.get(), value);
                node.count("hit") > before && self.server.calls("get") == calls
            });
        }
    }

    /// Writes by the first client. Until that succeeds, it must be refused as not sent.
    #[track_caller]
    fn write(&mut self, value: i32) {
        wait_until("a write succeeds", || match &*self.clients[0].call("set", value) {
            "done" => true,
            "TRANSIENT NO" => false,
            other => panic!("{other}"),
        });
    }
}

#[test]
fn no_read_is_stale_under_concurrent_writes() {
    let mut system = System::start(None);
    let mut writers = [(Orb::JacOrb, 1), (Orb::OmniOrb, 2), (Orb::OmniOrb, 0)]
        .map(|(orb, node)| Client::new(orb, &system.mesh.nodes[node]));
    let (written, seen, is_done) = (AtomicI32::new(0), AtomicI32::new(0), AtomicBool::new(false));
    std::thread::scope(|threads| {
        for reader in &mut system.clients {
            threads.spawn(|| {
                while !is_done.load(SeqCst) {
                    // Neither older than a write that has ended, nor than what the other has read.
                    let least = written.load(SeqCst).max(seen.load(SeqCst));
                    let value = reader.get();
                    assert!(value >= least, "{value} after {least}");
                    seen.fetch_max(value, SeqCst);
                }
            });
        }
        let write = |value: i32| {
            let answer = writers[value as usize % 3]
                .call(if value % 5 == 0 { "poke" } else { "set" }, value);
            written.store(value, SeqCst);
            std::thread::sleep(Duration::from_millis(value as u64 % 10));
            answer
        };
        let failed = (1..=300).map(write).find(|answer| answer != "done");
        is_done.store(true, SeqCst);
        assert_eq!(failed, None);
    });
    assert!(system.mesh.nodes[1..].iter().all(|node| node.count("hit") > 0));
    assert_eq!((system.server.calls("set"), system.server.calls("poke")), (240, 60));
}

#[test]
fn a_holder_that_was_frozen_does_not_serve_what_a_write_has_ended() {
    let mut system = System::start(None);
    system.write(1);
    system.hold(1);
    system.mesh.nodes[2].process.signal("STOP");
    assert_eq!(system.clients[0].call("set", 2), "done");
    // With the home frozen in turn, only the holder's own clock can tell it.
    system.mesh.nodes[0].process.signal("STOP");
    let Client { process, root } = &mut system.clients[1];
    process.say(&format!("get {root}"));
    system.mesh.nodes[2].process.signal("CONT");
    assert_eq!(process.hear(), "2");
    system.mesh.nodes[0].process.signal("CONT");
    system.hold(2);
}

#[test]
fn a_home_that_is_killed_and_restarted_lets_no_old_entry_outlive_a_write() {
    let mut system = System::start(None);
    system.write(1);
    system.hold(1);
    // The holder cannot learn of the new home, which knows nothing of the holder.
    system.mesh.nodes[2].process.signal("STOP");
    system.mesh.restart(0);
    system.write(2);
    system.mesh.nodes[2].process.signal("CONT");
    assert_eq!(system.clients[1].get(), 2);
    system.hold(2);
}

#[test]
fn under_etcd_writes_resume_after_the_home_is_killed_for_good() {
    let etcd = Etcd::start();
    let mut system = System::start(Some(&etcd));
    system.mesh.nodes[0].await_metric(IS_HOME, 1);
    system.write(1);
    system.hold(1);
    system.mesh.nodes[0].process.kill();
    system.mesh.nodes[1].await_metric("mesh_node_up{node=\"n0\"}", 0);
    system.write(2);
    assert_eq!(system.clients[1].get(), 2);
    system.hold(2);
    assert_eq!(system.mesh.nodes[1].metric(IS_HOME) + system.mesh.nodes[2].metric(IS_HOME), 1);
    system.mesh.nodes[1].await_metric("mesh_nodes", 2);

    system.mesh.restart(0);
    system.mesh.nodes[1].await_metric("mesh_nodes", 3);
    system.mesh.nodes[0].await_metric(IS_LEASED, 1);
    assert_eq!(Client::new(Orb::OmniOrb, &system.mesh.nodes[0]).call("set", 3), "done");
    assert_eq!(system.clients[1].get(), 3);
}

#[test]
fn under_etcd_a_home_that_was_frozen_finds_itself_replaced() {
    let etcd = Etcd::start();
    let mut system = System::start(Some(&etcd));
    let mut at_home = Client::new(Orb::OmniOrb, &system.mesh.nodes[0]);
    system.mesh.nodes[0].await_metric(IS_HOME, 1);
    system.write(1);
    system.hold(1);
    assert_eq!(at_home.get(), 1);
    system.mesh.nodes[0].process.signal("STOP");
    system.mesh.nodes[1].await_metric("mesh_nodes", 2);
    system.write(2);
    at_home.process.say(&format!("get {}", at_home.root));
    system.mesh.nodes[0].process.signal("CONT");
    assert_eq!(at_home.process.hear(), "2");
    wait_until("the old home writes through the new", || at_home.call("set", 3) == "done");
    system.hold(3);
}

#[test]
fn while_etcd_is_down_reads_go_to_the_origin_and_writes_are_refused() {
    let mut etcd = Etcd::start();
    let mut system = System::start(Some(&etcd));
    system.write(1);
    system.hold(1);
    etcd.process.kill();
    system.mesh.nodes.iter().for_each(|node| node.await_metric(IS_LEASED, 0));
    assert_eq!(system.clients[0].call("set", 2), "TRANSIENT NO");
    let before = system.server.calls("get");
    assert_eq!(system.clients.each_mut().map(Client::get), [1, 1]);
    assert_eq!(system.server.calls("get"), before + 2);

    etcd.restart();
    system.write(3);
    system.hold(3);
}

#[test]
fn under_etcd_a_node_with_other_origins_does_not_become_a_second_home() {
    let etcd = Etcd::start();
    let mut system = System::start(Some(&etcd));
    system.mesh.configs[2] = system.mesh.configs[2]
        .replace("name = 'probe'", "name = 'other'")
        .replace("home = 'n0'", "");
    system.mesh.nodes[0].await_metric(IS_HOME, 1);
    system.mesh.restart(2);
    system.mesh.nodes[2].await_ready();
    system.mesh.nodes[2].process.await_log("its origins are not those of the mesh's homes");
    let mut stranger = Client::new(Orb::OmniOrb, &system.mesh.nodes[2]);
    assert_eq!([stranger.get(), stranger.get()], [0, 0]);
    system.write(1);
    assert_eq!((stranger.get(), stranger.call("set", 2)), (1, "TRANSIENT NO".to_owned()));
}

#[test]
fn under_etcd_a_write_that_outlasts_its_homes_office_is_seen_once_it_is_done() {
    let etcd = Etcd::start();
    let mut system = System::start(Some(&etcd));
    let mut at_home = Client::new(Orb::OmniOrb, &system.mesh.nodes[0]);
    system.mesh.nodes[0].await_metric(IS_HOME, 1);
    at_home.process.say(&format!("set_held {} 5", at_home.root));
    system.server.await_calls("set_held", 1);
    system.mesh.nodes[0].process.signal("STOP");
    system.mesh.nodes[1].await_metric("mesh_nodes", 2);
    system.hold(0);
    system.server.release();
    system.mesh.nodes[0].process.signal("CONT");
    assert_eq!(at_home.process.hear(), "done");
    assert_eq!(system.clients.each_mut().map(Client::get), [5, 5]);
}
