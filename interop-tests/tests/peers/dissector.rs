//! Wireshark's GIOP dissector reads all that the gateway sends, in both directions.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};

use interop_tests::{Door, Orb, Process, Talk};
use orbgate_giop::{Address, Body, Ior, Request, Version};

use crate::{RULES, start_gateway};

/// What each connection carried: whether towards its server, and the bytes.
type Recording = Arc<Mutex<Vec<Vec<(bool, Vec<u8>)>>>>;

/// Relays the connections of `door` to `target` until the door is dropped.
fn tap(door: &Arc<Door>, target: Address, recording: &Recording) {
    let (door, recording) = (Arc::downgrade(door), recording.clone());
    std::thread::spawn(move || {
        while let Some(door) = door.upgrade() {
            let Some(near) = door.try_accept() else {
                std::thread::sleep(std::time::Duration::from_millis(5));
                continue;
            };
            let (near, far) = (near.stream, Talk::connect(&target).stream);
            let mut connections = recording.lock().unwrap();
            connections.push(Vec::new());
            for (inward, from, to) in [(true, &near, &far), (false, &far, &near)] {
                let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                let (recording, number) = (recording.clone(), connections.len() - 1);
                std::thread::spawn(move || {
                    carry(from, to, |bytes| recording.lock().unwrap()[number].push((inward, bytes)))
                });
            }
        }
    });
}

fn carry(mut from: TcpStream, mut to: TcpStream, note: impl Fn(Vec<u8>)) {
    let mut buffer = [0; 16 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        note(buffer[..count].to_vec());
        let _ = to.write_all(&buffer[..count]);
    }
    let _ = to.shutdown(Shutdown::Write);
}

/// For each packet that has GIOP: the types of its messages, and what the dissector objects to.
fn dissect(packets: &[(bool, Vec<u8>)]) -> Vec<(String, String)> {
    let (folder, mut dump) = (tempfile::tempdir().unwrap(), String::new());
    for (inward, bytes) in packets {
        let hex: String = bytes.iter().map(|byte| format!(" {byte:02x}")).collect();
        writeln!(dump, "{} 000000{hex}", if *inward { 'I' } else { 'O' }).unwrap();
    }
    std::fs::write(folder.path().join("dump"), dump).unwrap();
    let run = |program, arguments: &str| {
        Process::output(Command::new(program).args(arguments.split(' ')).current_dir(&folder))
    };
    run("text2pcap", "-q -D -T 40000,2809 dump capture");
    let fields = run(
        "tshark",
        "-r capture -Y giop -T fields -e giop.type -e _ws.malformed -e _ws.expert.message",
    );
    let rows = fields.lines().filter_map(|line| line.split_once('\t'));
    rows.map(|(types, objections)| (types.to_owned(), objections.trim().to_owned())).collect()
}

#[test]
fn tshark_finds_nothing_malformed() {
    let (server, recording) = (Orb::OmniOrb.probe_server(), Recording::default());
    let (front, back, own) =
        (Arc::new(Door::open()), Arc::new(Door::open()), server.root.addresses().remove(0));
    let (port, ior) = (interop_tests::free_port(), back.reference("IDL:Probe/Cell:1.0", "Root"));
    let origin = format!("[[origin]]\nname = 'probe'\nref = '{ior}'\naliases = ['{own}']");
    let gateway = start_gateway(&format!(
        "listen = '127.0.0.1:{port}'\nadvertise = '{}'\n{origin}\n{RULES}",
        front.address()
    ));
    let listener = Address { host: "127.0.0.1".into(), port };
    tap(&front, listener, &recording);
    tap(&back, own, &recording);
    server.release();

    for orb in [Orb::OmniOrb, Orb::JacOrb] {
        let mut client = orb.probe_client();
        for version in ["1.0", "1.1", "1.2"] {
            let cell = format!("corbaloc::{version}@{}/Root", front.address());
            let child = client.ask(format!("child {cell} {version}"));
            assert!(child.parse::<Ior>().is_ok(), "{child}");
            for command in ["get", "get", "greet", "blob", "set", "post", "evict", "gone"] {
                client.ask(format!("{command} {cell} 20000"));
                client.ask(format!("{command} {child} 20000"));
            }
            assert_eq!(client.ask(format!("is_mine {cell} {child}")), "true");
        }
    }
    let mut talk = gateway.connect();
    let refused = talk.call(Request::new(Version::V1_2, &b"orbgate\x01"[..], "get", Body::empty()));
    assert!(refused.system_exception().is_some());

    let connections = recording.lock().unwrap().clone();
    let rows: Vec<_> = connections.iter().flat_map(|packets| dissect(packets)).collect();
    for kind in ['0', '1', '3', '4'] {
        assert!(rows.iter().any(|(types, _)| types.contains(kind)), "no message of type {kind}");
    }
    let objections: Vec<_> = rows.iter().filter(|(_, objections)| !objections.is_empty()).collect();
    assert!(rows.len() > 300 && objections.is_empty(), "{} packets: {objections:?}", rows.len());

    // The check can fail: a request whose key is longer than its message.
    let mut broken = Talk::encode(&orbgate_giop::Message::Request(Request::new(
        Version::V1_2,
        "key",
        "get",
        Body::empty(),
    )));
    broken[24..28].fill(0x11);
    assert!(dissect(&[(true, broken)]).iter().any(|(_, objections)| !objections.is_empty()));
}
