//! Our ORB, with no gateway: as a server of real clients, and as a client of real servers.

use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use interop_tests::Orb;
use orbgate_giop::{Body, Completion, Ior, Reply, ReplyStatus, SystemException};
use orbgate_orb::{Adapter, Answer, Call, Client, Limits, Servant, Server};

const CELL: &str = "IDL:Probe/Cell:1.0";
const MOVED: &[u8] = b"IDL:Probe/Moved:1.0";

struct Cell {
    own: Ior,
    value: AtomicI32,
}

impl Servant for Cell {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        let (mut arguments, mut status) = (request.body.reader(), ReplyStatus::NO_EXCEPTION);
        if request.operation == "die" {
            return Answer::Ready(SystemException::new("NO_PERMISSION", 0, Completion::No).into());
        }
        let results = Body::build(|w| match &*request.operation {
            "get" | "get_held" => w.i32(self.value.load(SeqCst)),
            "set" | "post" => self.value.store(arguments.i32().unwrap(), SeqCst),
            "greet" => w.string(&[b"hello ", arguments.string().unwrap()].concat()),
            "blob" => w.octet_sequence(&vec![0; arguments.length().unwrap()]),
            "evict" => {
                status = ReplyStatus::USER_EXCEPTION;
                w.string(MOVED);
                self.own.write(w);
            }
            other => panic!("{other} was called"),
        });
        Answer::Ready(Reply::new(status, results))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn real_clients_call_our_servant() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, adapter) =
        (listener.local_addr().unwrap(), Adapter::new(listener.local_addr().unwrap().into()));
    let ior = adapter.activate(
        "Root",
        &[CELL],
        Cell { own: adapter.reference("Root", CELL), value: 0.into() },
    );
    let absent = adapter.reference("absent", CELL);
    tokio::spawn(Server::new(adapter, Limits::default()).serve(listener));

    for orb in [Orb::OmniOrb, Orb::JacOrb] {
        let mut client = orb.probe_client();
        assert_eq!(client.ask(format!("greet {ior} Жук")), "hello Жук");
        for cell in [ior.to_string(), format!("corbaloc::{address}/Root")] {
            for (write, value) in [("set", "-7"), ("post", "8")] {
                assert_eq!(client.ask(format!("{write} {cell} {value}")), "done");
                assert_eq!(client.ask(format!("get {cell}")), value);
            }
            assert_eq!(client.ask(format!("crowd {cell} 10")), "8;");
            assert_eq!(client.ask(format!("blob {cell} 1000000")), "1000000");
            assert_eq!(client.ask(format!("evict {cell} a")).parse::<Ior>().unwrap(), ior);
            assert_eq!(client.ask(format!("die {cell}")), "NO_PERMISSION NO");
            assert_eq!(client.ask(format!("gone {cell}")), "false");
        }
        assert_eq!(client.ask(format!("get {absent}")), "OBJECT_NOT_EXIST NO");
    }
}

#[tokio::test]
async fn our_client_calls_real_servers() {
    for orb in [Orb::OmniOrb, Orb::JacOrb] {
        let (server, client) = (orb.probe_server(), Client::default());
        let url = format!("corbaloc::{}/Root", server.root.addresses()[0]).parse().unwrap();
        let (root, by_url) =
            (client.object(server.root.clone()), client.object(client.resolve(url).await.unwrap()));
        let name = |name: &str| Body::build(|w| w.string(name.as_bytes()));

        let greeting = root.invoke("greet", name("Жук")).await.unwrap();
        assert_eq!(greeting.body.reader().string().unwrap(), "hello Жук".as_bytes());
        root.invoke("set", Body::build(|w| w.i32(-7))).await.unwrap();
        assert_eq!(by_url.invoke("get", Body::empty()).await.unwrap().body.reader().i32(), Ok(-7));

        let blob = root.invoke("blob", Body::build(|w| w.i32(1_000_000))).await.unwrap();
        assert_eq!(blob.body.reader().octet_sequence().unwrap().len(), 1_000_000);
        let raised = root.invoke("evict", name("a")).await.unwrap();
        assert_eq!(
            (raised.status, raised.body.reader().string()),
            (ReplyStatus::USER_EXCEPTION, Ok(MOVED))
        );
        assert_eq!(root.invoke("absent", Body::empty()).await.unwrap_err().name, "BAD_OPERATION");

        // The second call ends the first, so they must be under way at once.
        let (held, release) = tokio::join!(
            root.invoke("get_held", Body::empty()),
            root.invoke("release", Body::empty())
        );
        assert_eq!((held.unwrap().body.reader().i32(), release.is_ok()), (Ok(-7), true));
        root.send("post", Body::build(|w| w.i32(8))).await.unwrap();
        server.await_calls("posted", 1);
    }
}
