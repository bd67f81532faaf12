//! The built gateway between a client and an origin that the test plays, message by message.
//!
//! A call that must not reach the origin is made with `hit`: the origin would never answer it.

mod admin;
mod cells;
mod coherence;
mod control;
mod deny;
mod disk;
mod embedded;
mod forwards;
mod limits;
mod mesh;
mod origin;
mod proof;
mod protocol;
mod references;
mod reload;
mod rules;
mod ship;
mod split;
mod stubs;

use bytes::Bytes;
use interop_tests::{Door, Gateway, Talk};
use orbgate_giop::{Body, IiopProfile, Ior, Reply, Request, Version};

const CELL: &str = "IDL:T/Cell:1.0";

const IDL: &str = "
    module T {
      exception Missing { long code; };
      exception Broken {};
      enum Kind { peek, bump };
      typedef sequence<octet> Octets;
      typedef sequence<double> Numbers;
      custom valuetype Secret { public long hidden; };
      struct Link; typedef sequence<Link> Links; struct Link { Links next; };

      interface Cell {
        long get(in long n) raises (Missing, Broken);
        string say(in string text);
        double scale(in double x);
        Numbers many(in Numbers x);
        Octets blob(in long n);
        long list(out Object rest);
        long open(in Secret what);
        long climb(in Link from);
        long command(in string name, in Kind how, in long caller);
        Object pass(in Object other);
        void set(in long n);
        void move(in Cell from, in Cell to);
        void poke();
        void ping();
        oneway void post(in long n);
      };
      interface Special : Cell { long extra(); void extend(in long n); };
      interface Report { long get(in long n); };
    };";

const RULES: &str = "
    [[rule]]
    interface = 'T::Cell'
    reads = ['get', 'say', 'scale', 'many', 'blob', 'list', 'open', 'climb']
    writes = ['set', 'post']
    passes = ['ping', 'pass']";

/// A client's connection, a gateway, and its origin.
struct Stage {
    client: Talk,
    gateway: Gateway,
    door: Door,
    origin: Option<Talk>,
}

impl Stage {
    fn new() -> Self {
        Self::with("", RULES)
    }

    /// `origin` is more settings of the origin, and `rest` the rules and other tables.
    fn with(origin: &str, rest: &str) -> Self {
        Self::at(Door::open(), origin, rest)
    }

    fn at(door: Door, origin: &str, rest: &str) -> Self {
        let gateway = Gateway::start(&config(&door.reference(CELL, "root"), origin, rest), IDL);
        Self { client: gateway.connect(), gateway, door, origin: None }
    }

    /// Reloads with other rules and IDL. Returns whether that has succeeded.
    fn reload(&self, rules: &str, idl: &str) -> bool {
        self.gateway.reload(&config(&self.door.reference(CELL, "root"), "", rules), idl)
    }

    /// The origin's end of the client's own connection.
    #[track_caller]
    fn origin(&mut self) -> &mut Talk {
        self.origin.get_or_insert_with(|| self.door.accept())
    }

    /// A request on the origin's root object.
    fn request(&self, operation: &str, arguments: Body) -> Request {
        Request::new(Version::V1_2, self.gateway.key(), operation, arguments)
    }

    fn get(&self, n: i32) -> Request {
        self.request("get", long(n))
    }

    /// Makes a call that reaches the origin. Returns what the origin got, and what the client did.
    #[track_caller]
    fn exchange(&mut self, request: Request, reply: Reply) -> (Request, Reply) {
        let operation = request.operation.clone();
        self.client.ask(request);
        let arrived = self.origin().expect(&operation);
        self.origin().answer(&arrived, reply);
        (arrived, self.client.reply())
    }

    /// Makes a call that reaches the origin, and checks that the client gets its number.
    #[track_caller]
    fn forwarded(&mut self, request: Request, result: i32) -> Request {
        let (arrived, reply) = self.exchange(request, Reply::ok(long(result)));
        assert_eq!(number(&reply), result);
        arrived
    }

    /// Makes a call with no results that reaches the origin.
    #[track_caller]
    fn write(&mut self, request: Request) {
        assert_eq!(self.exchange(request, Reply::ok(Body::empty())).1.system_exception(), None);
    }

    #[track_caller]
    fn hit(&mut self, request: Request) -> i32 {
        number(&self.client.call(request))
    }

    /// What the client gets where the origin returns `reference`.
    #[track_caller]
    fn outward(&mut self, reference: &Ior) -> Ior {
        let (_, reply) = self
            .exchange(self.request("pass", object(&Ior::default())), Reply::ok(object(reference)));
        Ior::read(&mut reply.body.reader()).unwrap()
    }

    /// What the origin gets where the client passes `reference`.
    #[track_caller]
    fn inward(&mut self, reference: &Ior) -> Ior {
        let (arrived, _) = self
            .exchange(self.request("pass", object(reference)), Reply::ok(object(&Ior::default())));
        Ior::read(&mut arrived.body.reader()).unwrap()
    }

    /// The gateway's reference for another object of the origin.
    #[track_caller]
    fn sibling(&mut self, type_id: &str, key: &'static str) -> Ior {
        self.outward(&self.door.reference(type_id, key))
    }
}

fn config(root: &Ior, origin: &str, rest: &str) -> String {
    format!(
        "[idl]\nfiles = ['test.idl']\n[[origin]]\nname = 'test'\nref = '{root}'\n{origin}\n{rest}"
    )
}

fn long(value: i32) -> Body {
    Body::build(|w| w.i32(value))
}

fn string(text: &[u8]) -> Body {
    Body::build(|w| w.string(text))
}

fn object(reference: &Ior) -> Body {
    Body::build(|w| reference.write(w))
}

#[track_caller]
fn number(reply: &Reply) -> i32 {
    assert_eq!(reply.system_exception(), None);
    reply.body.reader().i32().unwrap()
}

/// The name and completion of a reply's system exception.
#[track_caller]
fn failure(reply: &Reply) -> String {
    let exception = reply.system_exception().expect("a system exception");
    format!("{} {:?}", exception.name, exception.completed)
}

fn profile(reference: &Ior) -> IiopProfile {
    reference.iiop_profiles().next().unwrap()
}

fn on(reference: &Ior, operation: &str, arguments: Body) -> Request {
    on_key(profile(reference).key, operation, arguments)
}

fn on_key(key: impl Into<Bytes>, operation: &str, arguments: Body) -> Request {
    Request::new(Version::V1_2, key, operation, arguments)
}
