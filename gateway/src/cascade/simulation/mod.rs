//! Nodes, links and sessions under a virtual clock, from a seed. Messages are delayed and lost, links
//! break, nodes restart, and copies are evicted. The one module appends numbers to a list.

mod checks;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_channel::oneshot;
use futures_util::future::BoxFuture;
use orbgate_cache::cascade::Mode;
use orbgate_giop::{Body, ByteOrder, Completion, Reply};
use orbgate_orb::Failure;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::messages::{Definition, Name, Ordering, Policy, Position, Snapshot, Step};
use super::node::{Change, Fault, Node, Settings, Stored, World};
use super::{Guarantees, Token};
use crate::mesh::Lane;

const DOMAINS: [&str; 5] = ["a", "b.c", "b.c", "b.d", "e"];
const LEASE: Duration = Duration::from_millis(200);
const RUN: Duration = Duration::from_secs(4);

type List = Vec<u64>;

struct Net {
    random: Mutex<rand_pcg::Pcg64Mcg>,
    /// Each with its tasks, which end when it is killed.
    nodes: Mutex<Vec<Arc<Node<Fake>>>>,
    disk: Mutex<BTreeMap<String, Stored>>,
    broken: Mutex<BTreeSet<(usize, usize)>>,
    calm_from: Instant,
    count: AtomicU64,
    history: Mutex<History>,
}

struct Fake {
    net: Weak<Net>,
    place: usize,
    /// `None` once it is killed.
    tasks: Mutex<Option<JoinSet<()>>>,
}

#[derive(Debug, Default, PartialEq)]
struct History {
    /// What each query has returned, after what its session had written and read.
    queries: Vec<(List, [List; 2])>,
    /// The same for the number of each update that was acknowledged.
    updates: Vec<(u64, [List; 2])>,
    /// The updates that each node has acknowledged, and whether a later query there has lacked one.
    acknowledged: [List; DOMAINS.len()],
    has_forgotten: bool,
    /// For each lock that was given back whole: its fence, what it has read, and what it has written.
    sections: Vec<(u64, List, List)>,
    /// What was read under a read lock.
    readings: Vec<List>,
    events: BTreeMap<&'static str, u64>,
    /// The lists of the group's two objects at each node, when all is calm.
    ends: Vec<[List; 2]>,
}

impl Net {
    fn pick(&self, below: u64) -> u64 {
        self.random.lock().random_range(0..below)
    }

    fn note(&self, event: &'static str) {
        *self.history.lock().events.entry(event).or_default() += 1;
    }

    async fn carry(&self, from: usize, to: usize) {
        let is_calm = Instant::now() >= self.calm_from;
        sleep(Duration::from_millis(self.pick(if self.pick(20) == 0 && !is_calm {
            150
        } else {
            15
        })))
        .await;
        if !is_calm && (self.pick(100) == 0 || self.broken.lock().contains(&(from, to))) {
            std::future::pending().await
        }
    }

    fn start(self: &Arc<Self>, place: usize) -> Arc<Node<Fake>> {
        let settings = Settings {
            name: place.to_string(),
            domain: DOMAINS[place].to_owned(),
            lease: LEASE,
            timeout: LEASE * 4,
            idle_time: if place == 3 { LEASE / 4 } else { RUN },
            longest_hold: LEASE,
            memory: if place == 1 { 0 } else { 1 << 20 },
            objects: 2,
        };
        let stored = self.disk.lock().values().filter(|_| place == 0).cloned().collect();
        Node::new(
            Fake { net: Arc::downgrade(self), place, tasks: Some(JoinSet::new()).into() },
            settings,
            stored,
        )
    }

    fn restart(self: &Arc<Self>, place: usize) {
        let fresh = self.start(place);
        std::mem::replace(&mut self.nodes.lock()[place], fresh).world.tasks.lock().take();
    }

    fn cut_off(&self, place: usize) {
        self.broken.lock().extend((0..DOMAINS.len()).flat_map(|it| [(place, it), (it, place)]));
    }

    /// Runs work at a node. `None` if that is killed meanwhile.
    async fn at<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        place: usize,
        work: impl FnOnce(Arc<Node<Fake>>) -> F,
    ) -> Option<T> {
        let (node, (sender, result)) = (self.nodes.lock()[place].clone(), oneshot::channel());
        let work = work(node.clone());
        node.world.spawn(async move { _ = sender.send(work.await) });
        result.await.ok()
    }

    async fn trouble(self: Arc<Self>) {
        loop {
            sleep(Duration::from_millis(100 + self.pick(600))).await;
            let [one, other] = [(); 2].map(|()| self.pick(DOMAINS.len() as u64) as usize);
            match self.pick(4) {
                _ if Instant::now() >= self.calm_from => return,
                0 => {
                    self.note(if one == 0 { "restart of the root" } else { "restart" });
                    self.restart(one);
                    continue;
                }
                1 => self.cut_off(one),
                _ => self.broken.lock().extend([(one, other)]),
            }
            sleep(Duration::from_millis(self.pick(900))).await;
            self.broken.lock().clear();
        }
    }

    /// Reads an object's list, or with a number appends that to both objects at once.
    async fn call(
        &self,
        place: usize,
        objects: [Position; 2],
        number: Option<u64>,
        token: &mut Token,
    ) -> Option<List> {
        let asked = token.clone();
        let called = self.at(place, |node| async move {
            let (record, _) = node.open(&name(), objects[0].max(objects[1])).await?;
            let arguments = Bytes::from_iter(number.iter().flat_map(|number| number.to_le_bytes()));
            let [one, other] = objects.map(|it| Step {
                object: it.version,
                operation: "it".into(),
                arguments: arguments.clone(),
            });
            match number {
                None => node.query(&record, one, &asked).await,
                Some(_) => node.update(&record, vec![one, other], &asked).await,
            }
        });
        let (ending, marks) = called.await?.ok()?;
        token.marks.extend(marks);
        Some(
            ending
                .reply
                .body
                .bytes()
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(u64::from_le_bytes)
                .collect(),
        )
    }

    /// A client that moves to another node with nearly every call.
    async fn session(self: Arc<Self>, objects: [Position; 2], guarantees: Guarantees) {
        let (mut token, mut past) =
            (Token { guarantees, ..Token::default() }, <[List; 2]>::default());
        while Instant::now() < self.calm_from {
            sleep(Duration::from_millis(self.pick(40))).await;
            let place = self.pick(DOMAINS.len() as u64) as usize;
            let number = (self.pick(3) == 0).then(|| self.count.fetch_add(1, SeqCst));
            let known = self.history.lock().acknowledged[place].clone();
            match (self.call(place, objects, number, &mut token).await, number) {
                (Some(list), None) => {
                    let mut history = self.history.lock();
                    history.has_forgotten |= known.iter().any(|number| !list.contains(number));
                    history.queries.push((list.clone(), past.clone()));
                    past[1] = list;
                }
                (Some(_), Some(number)) => {
                    let mut history = self.history.lock();
                    history.acknowledged[place].push(number);
                    history.updates.push((number, past.clone()));
                    past[0].push(number);
                }
                // What it depends on may have been lost with a node, so now and then it starts anew.
                (None, _) if self.pick(2) == 0 => (token.marks, past) = Default::default(),
                (None, _) => self.note("refusal"),
            }
            let place = self.nodes.lock()[place].place(&name());
            if !place.children.is_empty() && !place.parent.is_empty() {
                self.note("call at an inner node");
            }
        }
    }

    /// A client that reads under a read lock, or reads and appends twice under a write lock.
    async fn locker(self: Arc<Self>, objects: [Position; 2]) {
        while Instant::now() < self.calm_from {
            sleep(Duration::from_millis(self.pick(300))).await;
            let place = self.pick(DOMAINS.len() as u64) as usize;
            let done = match self.pick(3) {
                0 => self.reading(place, objects).await,
                _ => self.section(place, objects).await,
            };
            if done.is_none() {
                self.note("lock that failed");
            }
        }
    }

    async fn reading(&self, place: usize, objects: [Position; 2]) -> Option<()> {
        let fence = self.lock(place, objects, Mode::Read).await?;
        let list =
            self.call(place, objects, None, &mut Token { fence, ..Token::default() }).await?;
        self.history.lock().readings.push(list);
        Some(())
    }

    async fn lock(&self, place: usize, objects: [Position; 2], mode: Mode) -> Option<u64> {
        let lock = self.at(place, |node| async move {
            let (record, _) = node.open(&name(), objects[1]).await?;
            node.lock((&record, "user"), mode, [LEASE, LEASE * 2]).await
        });
        lock.await?.ok()
    }

    async fn section(&self, place: usize, objects: [Position; 2]) -> Option<()> {
        let fence = self.lock(place, objects, Mode::Write).await?;
        let (mut token, numbers) = (
            Token { fence, ..Token::default() },
            [(); 2].map(|()| self.count.fetch_add(1, SeqCst)),
        );
        let before = self.call(place, objects, None, &mut token).await?;
        for number in numbers {
            sleep(Duration::from_millis(self.pick(60))).await;
            self.call(place, objects, Some(number), &mut token).await?;
        }
        let unlock = self.at(place, |node| async move {
            let (record, _) = node.open(&name(), objects[1]).await?;
            node.unlock((&record, "user"), fence).await
        });
        unlock.await?.map_err(|_: Fault| ()).ok()?;
        self.history.lock().sections.push((fence, before, numbers.into()));
        Some(())
    }
}

impl World for Fake {
    async fn call(
        &self,
        node: &str,
        _: Lane,
        (operation, body): (&'static str, Body),
        patience: Duration,
    ) -> Result<Body, Failure> {
        let (net, from, to) = (self.net.upgrade().unwrap(), self.place, node.parse().unwrap());
        // A message goes on whatever becomes of its sender.
        let exchange = tokio::spawn(async move {
            net.carry(from, to).await;
            let answer = net.at(to, |node| answer(node, operation, body)).await;
            net.carry(to, from).await;
            answer
        });
        let answer =
            timeout(patience, exchange).await.map_err(|_| Failure::TimedOut(Completion::Maybe))?;
        answer.unwrap().ok_or(Failure::Lost("it was killed".into()))
    }

    async fn run(&self, _: &Arc<Definition>, state: Bytes, step: &Step) -> (Reply, Option<Bytes>) {
        if self.net.upgrade().unwrap().pick(8) == 0 {
            sleep(Duration::from_millis(1)).await;
        }
        match step.arguments.is_empty() {
            true => (Reply::ok(Body::new(state, ByteOrder::Little)), None),
            false => {
                (Reply::ok(Body::empty()), Some([&state[..], &step.arguments].concat().into()))
            }
        }
    }

    async fn store(&self, group: &str, change: Change) -> bool {
        let net = self.net.upgrade().unwrap();
        sleep(Duration::from_millis(net.pick(3))).await;
        {
            let mut disk = net.disk.lock();
            match (disk.get_mut(group), change) {
                (Some(stored), Change::Copy(_, after)) => stored.1 = Snapshot::clone(&after),
                (Some(stored), Change::Locks(locks)) => stored.2 = locks,
                (None, Change::Copy(_, after)) => drop(disk.insert(
                    group.into(),
                    (group.into(), Snapshot::clone(&after), Default::default()),
                )),
                _ => drop(disk.remove(group)),
            }
        }
        sleep(Duration::from_millis(net.pick(3))).await;
        true
    }

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.lock().as_mut().map(|tasks| tasks.spawn(work));
    }

    fn unique(&self) -> u64 {
        self.net.upgrade().unwrap().count.fetch_add(1, SeqCst)
    }

    fn next_id(&self) -> u64 {
        self.unique()
    }
}

/// Being generic and boxed, it lets the compiler prove that a future which leads to itself is `Send`.
fn answer<W: World>(
    node: Arc<Node<W>>,
    operation: &'static str,
    body: Body,
) -> BoxFuture<'static, Body> {
    Box::pin(async move { node.answer(operation, &body).await.unwrap() })
}

fn name() -> Name {
    Name { root: "0".to_owned(), group: "it".to_owned() }
}

/// Runs a story in a world whose troubles last for some time, with the two objects of its group.
fn in_world<T>(
    seed: u64,
    troubles: Duration,
    policy: Policy,
    story: impl AsyncFnOnce(&Arc<Net>, [Position; 2]) -> T,
) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let (nodes, disk, broken, history) = Default::default();
        let (random, calm_from) =
            (rand_pcg::Pcg64Mcg::seed_from_u64(seed).into(), Instant::now() + troubles);
        let net =
            Arc::new(Net { random, nodes, disk, broken, calm_from, count: 1.into(), history });
        *net.nodes.lock() = (0..DOMAINS.len()).map(|place| net.start(place)).collect();
        let (root, mut objects) = (net.nodes.lock()[0].clone(), [Position::default(); 2]);
        for object in &mut objects {
            *object = root.register(&name(), policy, Default::default()).await.unwrap();
        }
        let end = story(&net, objects).await;
        net.nodes.lock().iter().for_each(|node| drop(node.world.tasks.lock().take()));
        end
    })
}
