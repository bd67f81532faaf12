//! Hops and messages in large meshes, by the real state machines with messages that take no time.

use std::sync::Arc;
use std::sync::Mutex;
use std::time::Duration;

use orbgate_cache::mesh::{Awaited, Domain, HolderId, Routes, Search, outlast};
use orbgate_cache::{Cost, PolicyName, Scope, Scopes, Stamp, Store, Time, Watcher};

use crate::policies::{Access, trace};
use crate::table;

const ENTRIES: usize = 250;
const LEASE: Duration = Duration::from_secs(2);
const NEAR: Duration = Duration::from_micros(200);
const FAR: Duration = Duration::from_millis(50);

type Entry = ([Scope; 3], Stamp);

struct Node {
    store: Store<Entry>,
    scopes: Arc<Scopes>,
    links: Arc<Links>,
}

struct Links {
    domain: Domain,
    routes: Mutex<Routes>,
}

impl Watcher<Entry> for Links {
    fn added(&self, key: &[u8], (scopes, _): &Entry) {
        self.routes.lock().unwrap().announce(u32::from_le_bytes(key.try_into().unwrap()), true);
        self.domain.pin(scopes);
    }

    fn removed(&self, key: &[u8], (scopes, _): &Entry) {
        self.routes.lock().unwrap().announce(u32::from_le_bytes(key.try_into().unwrap()), false);
        self.domain.release(scopes);
    }
}

/// Node 0 is the home, and has no clients.
struct World {
    nodes: Vec<Node>,
    now: Time,
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    misses: f64,
    found: f64,
    hops: f64,
    writes: f64,
    notices: f64,
}

pub(crate) fn run() {
    table("Nodes | Misses found at a peer | Hops a miss | Messages a miss | Messages a write");
    for size in [10, 100, 1000] {
        let trace = trace(&format!("--workload hicon --equal --accesses {}", 100_000 + 500 * size));
        let mut world = World::new(size);
        for (step, access) in trace.iter().enumerate() {
            if step == trace.len() / 2 {
                world.counts = Counts::default();
            }
            if step % (50 * size) == 0 {
                (1..size).for_each(|node| world.renew(node));
            }
            world.play(1 + step % (size - 1), access);
        }
        let Counts { misses, found, hops, writes, notices } = world.counts;
        // Each is a request and a reply. A miss ends in a fetch or a registration at the home.
        let (found, hops, per_write) =
            (found / misses * 100.0, hops / misses, 2.0 + 2.0 * notices / writes);
        println!("| {size} | {found:.0}% | {hops:.1} | {:.1} | {per_write:.1} |", 2.0 * hops + 2.0);
    }
}

impl World {
    fn new(size: usize) -> Self {
        let node = |place: usize| {
            let scopes = Arc::new(Scopes::new(1, 1, 5000));
            let domain = Domain::new(scopes.clone(), 0, HolderId(place as u64), LEASE);
            let links = Arc::new(Links { domain, routes: Mutex::default() });
            links.routes.lock().unwrap().arrange(place as u32, size as u32);
            Node {
                store: Store::new(ENTRIES, PolicyName::Gdsrpa, 0).watched_by([links.clone() as _]),
                scopes,
                links,
            }
        };
        let world = Self {
            nodes: (0..size).map(node).collect(),
            now: Time::default() + outlast(LEASE),
            counts: Counts::default(),
        };
        world.home().lead(1, Time::NEVER, Duration::ZERO, Time::default());
        (0..2 * size).for_each(|node| world.gossip(node % size));
        world
    }

    fn home(&self) -> &Domain {
        &self.nodes[0].links.domain
    }

    fn renew(&self, node: usize) {
        let Node { store, scopes, links } = &self.nodes[node];
        (0..256).for_each(|_| store.sweep(|(its, stamp)| !scopes.is_current(its, *stamp)));
        for _ in 0..2 {
            links
                .domain
                .accept(&self.home().renew(&links.domain.renewal(1), self.now).unwrap(), self.now);
        }
        self.gossip(node);
    }

    fn gossip(&self, from: usize) {
        let (fill, mut routes) =
            (self.nodes[from].store.fill(), self.nodes[from].links.routes.lock().unwrap());
        for to in Vec::from_iter(routes.neighbours()) {
            let update = routes.update(to, fill);
            let is_used =
                self.nodes[to as usize].links.routes.lock().unwrap().receive(from as u32, &update);
            routes.answered(to, NEAR, is_used);
        }
    }

    fn play(&mut self, node: usize, access: &Access) {
        let (key, table) = (access.key as u32, &self.nodes[node].scopes);
        let scopes = [Scope(3 + key), table.named(0, 0), table.whole(0, true)];
        if access.is_write {
            self.counts.writes += 1.0;
            self.home().revoke(&scopes[..1], Awaited::Strong, self.now);
            for notice in self.home().notices(self.now) {
                self.counts.notices += 1.0;
                let is_answered =
                    self.nodes[notice.holder.0 as usize].links.domain.apply(&notice).is_some();
                self.home().delivered(&notice, is_answered);
            }
        } else if !self.holds(node, key) {
            let mut search = self.nodes[node].links.routes.lock().unwrap().search(0, FAR);
            let (hops, is_found) = (search.hops, self.search(node, key, &mut search));
            self.counts.misses += 1.0;
            self.counts.found += f64::from(u8::from(is_found));
            self.counts.hops += f64::from(hops - search.hops);

            let Node { store, scopes: table, links } = &self.nodes[node];
            let entry = (scopes, table.stamp(&scopes, self.now).unwrap());
            self.home()
                .register(&links.domain.ticket(scopes, true).unwrap(), None, self.now)
                .unwrap();
            store.insert(
                &key.to_le_bytes(),
                &[],
                entry,
                Cost::new(1, if is_found { NEAR } else { FAR }),
                self.now,
            );
            links.domain.release(&scopes);
            self.gossip(node);
        }
    }

    fn holds(&self, node: usize, key: u32) -> bool {
        let Node { store, scopes, .. } = &self.nodes[node];
        store
            .get(&key.to_le_bytes(), self.now, |it| {
                scopes.is_current(&it.meta.0, it.meta.1).then_some(())
            })
            .is_some()
    }

    fn search(&self, node: usize, key: u32, search: &mut Search) -> bool {
        let next = |search: &mut Search| {
            self.nodes[node].links.routes.lock().unwrap().next(&[key], search)
        };
        while let Some((place, mut onward)) = next(search) {
            let is_found =
                self.holds(place as usize, key) || self.search(place as usize, key, &mut onward);
            let took = search.time - onward.time;
            search.resume(Some(onward), took);
            if is_found {
                return true;
            }
        }
        false
    }
}
