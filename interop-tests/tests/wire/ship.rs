//! Graph shipping, at a lone gateway and across a mesh.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use interop_tests::{Gateway, Mesh, Talk, wait_until};
use orbgate_giop::{Body, Ior, Reply};
use orbgate_orb::{Adapter, Answer, Call, Servant};

use crate::origin::Origin;
use crate::{config, long, number, on, profile};

const IDL: &str = "
    module G {
      typedef sequence<Object> Objects;
      interface Node {
        long value();
        Objects links();
        Objects page(out Object rest);
        Object find(in long number);
        long take();
        void set(in long value);
      };
      interface Leaf { long value(); long weight(); };
      interface Iterator { long value(); Objects links(); };
    };";

fn rules(limits: &str) -> String {
    format!(
        "[[rule]]\ninterface = 'G::Node'\nreads = ['value', 'links', 'find', 'page']\nwrites = ['set']\n\
         ship = {{ reads = ['value', 'links']{limits} }}\n\
         [[rule]]\ninterface = 'G::Leaf'\nreads = ['weight']\nship = {{ reads = ['weight'] }}"
    )
}

/// Objects are called by a letter for their interface and a number. `u` is a node with no type id.
struct Graph {
    adapter: Adapter,
    links: fn(usize) -> Vec<String>,
    values: Mutex<HashMap<String, i32>>,
    log: Mutex<Vec<String>>,
    /// While it is locked, `value` on any but the root takes its answer and waits.
    gate: tokio::sync::RwLock<()>,
    waiting: AtomicUsize,
}

impl Servant for Graph {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        let key = String::from_utf8(request.target.key().unwrap().into()).unwrap();
        let (own, mut from) = (key[1..].parse().unwrap_or(0), request.body.reader());
        self.log.lock().unwrap().push(format!("{key}.{}", request.operation));
        let links = |w: &mut orbgate_giop::Writer| {
            w.length((self.links)(own).len());
            (self.links)(own).iter().for_each(|key| self.reference(key).write(w));
        };
        let value = *self.values.lock().unwrap().get(&key).unwrap_or(&(own as i32));
        let body = match &*request.operation {
            "_is_a" => Body::build(|w| w.bool(from.string().unwrap() == b"IDL:G/Node:1.0")),
            "links" => Body::build(links),
            "page" => Body::build(|w| (links(w), self.reference("i0").write(w)).1),
            "find" => {
                Body::build(|w| self.reference(&format!("n{}", from.i32().unwrap())).write(w))
            }
            "set" => {
                (self.values.lock().unwrap().insert(key, from.i32().unwrap()), Body::empty()).1
            }
            "value" if own > 0 => {
                return Answer::later(async move {
                    self.waiting.fetch_add(1, SeqCst);
                    drop(self.gate.read().await);
                    self.waiting.fetch_sub(1, SeqCst);
                    Reply::ok(long(value))
                });
            }
            _ => long(value),
        };
        Answer::Ready(Reply::ok(body))
    }
}

impl Graph {
    fn reference(&self, key: &str) -> Ior {
        let type_id = match &key[..1] {
            "l" => "IDL:G/Leaf:1.0",
            "i" => "IDL:G/Iterator:1.0",
            "u" => "",
            _ => "IDL:G/Node:1.0",
        };
        self.adapter.reference(if key == "n0" { "root" } else { key }.to_owned(), type_id)
    }
}

/// Forty nodes, with shared ones and cycles.
fn tangle(own: usize) -> Vec<String> {
    Vec::from_iter((1..4).map(|step| format!("n{}", (3 * own + step) % 40)))
}

impl Origin<Graph> {
    fn graph(links: fn(usize) -> Vec<String>) -> Self {
        let (values, log, gate, waiting) = Default::default();
        Self::of("IDL:G/Node:1.0", |adapter| Graph { adapter, links, values, log, gate, waiting })
    }

    fn lone(&self, origin: &str, rest: &str) -> Gateway {
        Gateway::start(&config(&self.root, origin, rest), IDL)
    }

    fn mesh(&self, rest: &str) -> Mesh {
        Mesh::plan(2, "1s", None, &config(&self.root, "settle = '300ms'", rest), IDL).start()
    }

    /// The calls since this was last asked, sorted.
    fn calls(&self) -> Vec<String> {
        let mut log = std::mem::take(&mut *self.servant.log.lock().unwrap());
        log.sort();
        log
    }

    fn await_waiting(&self, count: usize) {
        wait_until("calls wait at the origin", || self.servant.waiting.load(SeqCst) >= count);
    }
}

fn call(object: &Ior, operation: &str, arguments: Body) -> Reply {
    Talk::connect(&profile(object).address).call(on(object, operation, arguments))
}

fn value(object: &Ior) -> i32 {
    number(&call(object, "value", Body::empty()))
}

fn links(object: &Ior) -> Vec<Ior> {
    let reply = call(object, "links", Body::empty());
    let mut from = reply.body.reader();
    (0..from.length().unwrap()).map(|_| Ior::read(&mut from).unwrap()).collect()
}

/// The sum of all values. Every reference must lead to the node that it came from.
fn walk(root: &Ior) -> i32 {
    let (mut waiting, mut seen, mut sum) =
        (vec![root.clone()], HashSet::from([root.to_string()]), 0);
    while let Some(object) = waiting.pop() {
        assert_eq!(object.addresses(), root.addresses());
        sum += value(&object);
        waiting.extend(links(&object).into_iter().filter(|it| seen.insert(it.to_string())));
    }
    sum
}

/// Waits until the node has been shipped so many entries, and no shipment is under way.
#[track_caller]
fn await_shipped(node: &Gateway, entries: u64) {
    node.await_metric("shipments", 0);
    assert_eq!(node.metric("shipped_total"), entries);
}

#[test]
fn one_miss_brings_the_whole_graph_and_nothing_is_fetched_twice() {
    let origin = Origin::graph(tangle);
    let (lone, mesh) = (origin.lone("", &rules("")), origin.mesh(&rules("")));
    for node in [&lone, &mesh.nodes[1]] {
        assert_eq!(walk(&node.references[0]), 780);
        node.await_metric("shipments", 0);
        let calls = origin.calls();
        assert_eq!((calls.len(), HashSet::<&String>::from_iter(&calls).len()), (80, 80));
        assert_eq!(node.metric("shipped_used_total"), node.metric("shipped_total"));
    }
    assert_eq!(["miss", "hit"].map(|it| mesh.nodes[1].count(it)), [1, 79]);
}

#[test]
fn a_write_drops_one_shipped_object_and_only_that_is_shipped_again() {
    let origin = Origin::graph(tangle);
    let mesh = origin.mesh(&rules(""));
    let [home, holder] = &mesh.nodes[..] else { unreachable!() };
    walk(&holder.references[0]);
    origin.calls();
    call(&links(&home.references[0])[1], "set", long(1002));
    assert_eq!(walk(&holder.references[0]), 1780);
    await_shipped(holder, 80);
    assert_eq!(origin.calls(), ["n2.links", "n2.set", "n2.value"]);
}

#[test]
fn a_write_that_overtakes_a_shipment_is_not_hidden_by_it() {
    for mode in ["strong", "ttl"] {
        let origin = Origin::graph(tangle);
        let mesh =
            origin.mesh(&rules("").replace("writes", &format!("consistency = '{mode}'\nwrites")));
        let (root, gate) = (&mesh.nodes[1].references[0], origin.servant.gate.blocking_write());
        let first = links(root).remove(0);
        origin.await_waiting(3);
        call(&first, "set", long(1001));
        drop(gate);
        assert_eq!((value(&first), walk(root)), (1001, 1780), "{mode}");
    }
}

#[test]
fn the_client_is_answered_first_and_the_origin_gets_few_calls_at_once() {
    let origin = Origin::graph(|own| {
        Vec::from_iter((1..30).filter(|_| own == 0).map(|it| format!("n{it}")))
    });
    let gateway = origin.lone("ship_calls = 4", &rules(""));
    let gate = origin.servant.gate.blocking_write();
    let first = links(&gateway.references[0]).remove(0);
    origin.await_waiting(4);
    let mut client = gateway.connect();
    client.ask(on(&first, "value", Body::empty()));
    gateway.await_metric("waiting_reads", 1);
    assert_eq!(origin.servant.waiting.load(SeqCst), 4);
    drop(gate);
    assert_eq!(number(&client.reply()), 1);
    await_shipped(&gateway, 59);
    assert_eq!((origin.calls().len(), gateway.metric("shipped_used_total")), (60, 1));
}

#[test]
fn a_shipment_keeps_to_its_limits_and_the_next_goes_on_from_there() {
    for (limit, entries) in [
        ("depth = 0", 1..2),
        ("depth = 2", 25..26),
        ("objects = 7", 13..14),
        ("bytes = '8KiB'", 5..32),
    ] {
        let (origin, rules) = (Origin::graph(tangle), rules(&format!(", {limit}")));
        let (lone, mesh) = (origin.lone("ship_calls = 1", &rules), origin.mesh(&rules));
        for node in [&lone, &mesh.nodes[1]] {
            value(&node.references[0]);
            node.await_metric("shipments", 0);
            assert!(
                entries.contains(&node.metric("shipped_total")),
                "{limit}: {}",
                node.metric("shipped_total")
            );
            assert_eq!(walk(&node.references[0]), 780);
        }
    }
}

#[test]
fn each_interface_is_read_by_its_own_rule_and_no_iterator_is_touched() {
    let origin = Origin::graph(|own| match own {
        1 => ["l2", "i3", "u4"].map(str::to_owned).into(),
        _ => Vec::new(),
    });
    let (lone, mesh) = (origin.lone("", &rules(", depth = 2")), origin.mesh(&rules(", depth = 2")));
    for node in [&lone, &mesh.nodes[1]] {
        call(&node.references[0], "page", Body::empty());
        await_shipped(node, 0);
        call(&node.references[0], "find", long(1));
        await_shipped(node, 7);
        let mut calls = origin.calls();
        calls.retain(|call| call != "u4._is_a");
        let expected = "l2.weight n1.links n1.value root.find root.links root.page root.value u4.links u4.value";
        assert_eq!(calls.join(" "), expected);
    }
}

#[test]
fn shipping_stops_when_the_store_refuses_what_it_brings() {
    let origin = Origin::graph(|own| {
        Vec::from_iter((1..500).filter(|_| own == 0).map(|it| format!("n{it}")))
    });
    let rules = format!(
        "[cache]\nmemory = '400KiB'\n[[rule]]\ninterface = 'G::Node'\nreads = ['find']\n{}",
        rules("")
    );
    let gateway = origin.lone("ship_calls = 1", &rules);
    let (root, mut client) = (&gateway.references[0], gateway.connect());
    (0..20 * 700).for_each(|number| drop(client.call(on(root, "find", long(number % 700)))));
    call(root, "value", Body::empty());
    gateway.await_metric("shipments", 0);
    assert!(gateway.metric("cache_bytes") <= 400 << 10);
    assert!(gateway.metric("shipped_total") < 300, "{}", gateway.metric("shipped_total"));
}
