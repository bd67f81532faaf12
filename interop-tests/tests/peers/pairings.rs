//! omniORB and JacORB, each as client and as server, with calls counted at the origin.

use interop_tests::{Orb, ProbeServer, free_port, wait_until};

use crate::{Chain, in_all_pairings};

in_all_pairings!(
    equal_reads_reach_the_origin_once,
    a_corbaloc_works_in_every_version,
    simultaneous_reads_share_one_fetch,
    no_read_is_stale_after_a_write,
    a_write_overtakes_a_slow_read,
    no_read_is_stale_after_a_oneway,
    references_come_home_and_outlive_the_gateway,
    callbacks_pass_unchanged_unless_listed
);

fn equal_reads_reach_the_origin_once(client: Orb, server: Orb) {
    let mut chain = Chain::new(client, server);
    for _ in 0..50 {
        assert_eq!(chain.root("get", ""), "0");
        assert_eq!(chain.root("greet", "Жук"), "hello Жук");
        assert_eq!(chain.root("greet", "you"), "hello you");
    }
    assert_eq!((chain.server.calls("get"), chain.server.calls("greet")), (1, 2));
    assert_eq!(chain.root("blob", "3000000"), "3000000");
    assert_eq!(chain.root("gone", ""), "false");
}

fn a_corbaloc_works_in_every_version(client: Orb, server: Orb) {
    let mut chain = Chain::new(client, server);
    let address = chain.gateway.address();
    let mut urls =
        ["", "1.1@", "1.2@"].map(|version| format!("corbaloc::{version}{address}/Root")).to_vec();
    urls.push(chain.gateway.urls[0].clone());
    for (value, url) in (1..).zip(&urls) {
        assert_eq!(chain.client.ask(format!("set {url} {value}")), "done", "{url}");
        for _ in 0..3 {
            assert_eq!(chain.client.ask(format!("get {url}")), value.to_string(), "{url}");
        }
        assert_eq!(chain.server.calls("get"), value, "{url}");
        let child = chain.client.ask(format!("child {url} a"));
        chain.assert_at_gateway(&child);
    }
}

fn simultaneous_reads_share_one_fetch(client: Orb, server: Orb) {
    let mut chain = Chain::new(client, server);
    chain.client.say(&format!("crowd {} 30", chain.gateway.ior()));
    wait_until("29 reads wait for the first", || chain.gateway.metric("waiting_reads") == 29);
    chain.server.release();
    assert_eq!(chain.client.hear(), "0;");
    assert_eq!((chain.server.calls("get_held"), chain.gateway.count("shared")), (1, 29));
}

fn no_read_is_stale_after_a_write(client: Orb, server: Orb) {
    let mut chain = Chain::new(client, server);
    let key = chain.server.root.iiop_profiles().next().unwrap().key;
    let by_name =
        format!("corbaloc::localhost:{}/{}", chain.gateway.address().port, key.escape_ascii());
    let spellings = [chain.gateway.ior(), by_name, chain.root("child", "Root")];
    let mut value = 0;
    for write in ["set", "poke"] {
        for written in &spellings {
            value += 1;
            assert_eq!(chain.client.ask(format!("{write} {written} {value}")), "done");
            for read in &spellings {
                assert_eq!(chain.client.ask(format!("get {read}")), value.to_string());
            }
            assert_eq!(chain.server.calls("get"), value, "all spellings share one entry");
        }
    }

    // A declared write spares other objects, and an undeclared one does not.
    let other = chain.root("child", "other");
    for (write, fetches) in [("set", 1), ("set", 1), ("poke", 2)] {
        chain.root(write, "0");
        assert_eq!(chain.client.ask(format!("get {other}")), "0");
        assert_eq!(chain.server.calls("get"), value + fetches);
    }
}

fn a_write_overtakes_a_slow_read(client: Orb, server: Orb) {
    let (mut chain, mut slow) = (Chain::new(client, server), client.probe_client());
    slow.say(&format!("get_held {}", chain.gateway.ior()));
    chain.server.await_calls("get_held", 1);
    assert_eq!(chain.root("set", "5"), "done");

    // This read began after the write, so it must not wait for the one from before.
    chain.client.say(&format!("get_held {}", chain.gateway.ior()));
    chain.server.await_calls("get_held", 2);
    chain.server.release();
    assert_eq!((slow.hear(), chain.client.hear()), ("0".into(), "5".into()));
    assert_eq!(slow.ask(format!("get_held {}", chain.gateway.ior())), "5");
}

fn no_read_is_stale_after_a_oneway(client: Orb, server: Orb) {
    let mut chain = Chain::with(client, server.probe_server(), "settle = '1h'");
    assert_eq!(chain.root("get", ""), "0");
    assert_eq!(chain.root("post", "7"), "done");
    chain.server.await_calls("post", 1);
    assert_eq!(chain.root("get", ""), "0");
    chain.server.release();
    chain.server.await_calls("posted", 1);
    assert_eq!(chain.root("get", ""), "7");
}

fn references_come_home_and_outlive_the_gateway(client: Orb, server: Orb) {
    let mut chain = Chain::new(client, server);
    let (a, b, in_exception) =
        (chain.root("child", "a"), chain.root("child", "b"), chain.root("evict", "a"));
    for reference in [&a, &b, &in_exception] {
        chain.assert_at_gateway(reference);
        assert_eq!(chain.root("is_mine", reference), "true");
    }
    assert_eq!(chain.root("is_mine", &chain.gateway.ior()), "true");
    assert_eq!(chain.client.ask(format!("same {a} {in_exception}")), "true");
    assert_eq!(chain.client.ask(format!("same {a} {b}")), "false");
    assert_eq!(chain.client.ask(format!("set {a} 9")), "done");

    chain.restart_gateway();
    // The client may first have to find that its connection is gone.
    wait_until("the client reconnects", || chain.client.ask(format!("get {a}")) == "9");
    assert_eq!(chain.root("is_mine", &a), "true");
    assert_eq!(chain.root("child", "a"), a);
}

fn callbacks_pass_unchanged_unless_listed(client: Orb, server: Orb) {
    for (settings, through_gateway) in [("", false), ("callbacks = ['127.0.0.0/8']", true)] {
        let mut chain = Chain::with(client, server.probe_server(), settings);
        // JacORB takes any reference whose key starts like its own for its own.
        let mut owner = Orb::OmniOrb.probe_client();
        let own = owner.ask("own");
        for value in ["3", "4"] {
            assert_eq!(owner.ask(format!("set {own} {value}")), "done");
            assert_eq!(chain.root("ask", &own), value);
        }
        assert_eq!(chain.gateway.count("callback") >= 2, through_gateway);
    }
}

#[test]
fn a_reply_fetched_for_one_orb_serves_the_other() {
    for server in [Orb::OmniOrb, Orb::JacOrb] {
        let (mut chain, mut java) = (Chain::new(Orb::OmniOrb, server), Orb::JacOrb.probe_client());
        let ior = chain.gateway.ior();
        assert_eq!(chain.root("greet", "one"), "hello one");
        assert_eq!(java.ask(format!("greet {ior} one")), "hello one");
        assert_eq!(java.ask(format!("greet {ior} two")), "hello two");
        assert_eq!(chain.root("greet", "two"), "hello two");
        assert_eq!(chain.server.calls("greet"), 2);
    }
}

/// JacORB has one connection for all references to an address, and agrees its code sets once.
#[test]
fn text_on_a_connection_of_mixed_versions_means_what_it_does_directly() {
    for server in [Orb::OmniOrb, Orb::JacOrb] {
        for old_first in [true, false] {
            let mut chain = Chain::new(Orb::JacOrb, server);
            let mut greet = |ior: String, address| {
                let mut references = [format!("corbaloc::{address}/Root"), ior];
                references.rotate_left(usize::from(!old_first));
                [0, 1, 0].map(|at| chain.client.ask(format!("letters {} Grüße", references[at])))
            };
            let direct =
                greet(chain.server.root.to_string(), chain.server.root.addresses().remove(0));
            let through = greet(chain.gateway.ior(), chain.gateway.address());
            for (direct, through) in
                direct.iter().zip(&through).filter(|(direct, _)| *direct == "5")
            {
                assert_eq!(direct, through);
            }
        }
    }
}

#[test]
fn no_other_endpoint_of_the_server_leads_around_the_gateway() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Orb::OmniOrb.command("probe", "server", free_port());
    command.args(["-ORBendPoint", "giop:tcp:[::1]:", "-ORBendPoint"]);
    command.arg(format!("giop:unix:{}/socket", folder.path().display()));
    let server = ProbeServer::start(command);
    assert_eq!(server.root.addresses().len(), 2);

    let mut chain = Chain::with(Orb::OmniOrb, server, "");
    let child = chain.root("child", "a");
    chain.assert_at_gateway(&child);
    for _ in 0..3 {
        assert_eq!(chain.client.ask(format!("get {child}")), "0");
    }
    assert_eq!((chain.server.calls("get"), chain.root("is_mine", &child)), (1, "true".into()));
}
