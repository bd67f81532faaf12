//! A world of nodes, clients and one origin under a virtual clock. A seed decides everything.
//!
//! Messages are delayed, reordered and lost. Links break one way, and nodes pause and restart.
//! Clocks start anywhere and run up to 9% apart. The home is fixed for even seeds, and else elected.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use porcupine_rs::{Model, Operation};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::sync::oneshot;
use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, sleep};

use crate::node::Node;

pub(crate) const LEASE: Duration = Duration::from_millis(200);
/// The origin never takes longer over a write.
pub(crate) const SETTLE: Duration = Duration::from_millis(400);
pub(crate) const OBJECTS: usize = 4;
const RUN: Duration = Duration::from_secs(6);

pub(crate) const EVENTS: [&str; 12] = [
    "hit",
    "peer hit",
    "peer copy kept",
    "peer copy refused",
    "fill",
    "shipped entry kept",
    "shipped entry overtaken by a write",
    "deregistration",
    "write",
    "write that outwaited a lease",
    "restart",
    "election",
];

/// A mistake in the protocol, which the checker must catch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    /// A write gives up on a holder that does not answer, and does not wait out its lease.
    NoLeaseWait,
    /// A new home fills at once.
    NoSettling,
    /// A neighbour's copy is kept whatever its version.
    AnyVersion,
    /// A lease is timed from when its grant came.
    LeaseFromAnswer,
    /// A shipped entry is stamped when it comes.
    NoWatch,
}

/// Each object is a register.
#[derive(Clone, Debug)]
pub(crate) enum Register {
    Read(u64),
    Write(u64),
}

impl Model for Register {
    type State = u64;
    type Op = Self;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(state: &u64, operation: &Self) -> (bool, u64) {
        match operation {
            Self::Read(value) => (value == state, *state),
            Self::Write(value) => (true, *value),
        }
    }
}

type Histories = [Vec<Operation<Register>>; OBJECTS];
/// Its object, when its client sent it, and when it ended if the origin has applied it.
type Write = (usize, i64, Option<i64>);
type Events = BTreeMap<&'static str, u64>;

pub(crate) struct World {
    pub(crate) flaw: Option<Flaw>,
    pub(crate) is_electing: bool,
    pub(crate) nodes: RefCell<Vec<Rc<Node>>>,
    pub(crate) size: usize,
    /// The elected home: its place and id, its fence, and when its office ends.
    pub(crate) office: Cell<(usize, u64, u64, Instant)>,
    random: RefCell<Pcg64Mcg>,
    broken: RefCell<BTreeSet<(usize, usize)>>,
    values: RefCell<[u64; OBJECTS]>,
    /// Rises with each thing that happens, and so orders what happens at one instant.
    steps: Cell<i64>,
    /// By the value that each writes.
    writes: RefCell<BTreeMap<u64, Write>>,
    histories: RefCell<Histories>,
    events: RefCell<Events>,
}

/// The history of each object, and how often each of [`EVENTS`] happened.
pub(crate) fn simulate(seed: u64, flaw: Option<Flaw>) -> (Histories, Events) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    LocalSet::new().block_on(&runtime, async {
        let (nodes, broken, values, steps, writes, histories, events) = Default::default();
        let world = Rc::new(World {
            flaw,
            is_electing: seed % 2 == 1,
            size: 3 + seed as usize % 3,
            office: Cell::new((0, 0, 0, Instant::now())),
            random: RefCell::new(Pcg64Mcg::seed_from_u64(seed)),
            nodes,
            broken,
            values,
            steps,
            writes,
            histories,
            events,
        });
        for place in 0..world.size {
            let node = Node::start(world.clone(), place);
            world.nodes.borrow_mut().push(node);
            (0..2).for_each(|_| _ = spawn_local(world.clone().client(place)));
        }
        (0..2).for_each(|_| _ = spawn_local(world.clone().trouble()));
        sleep(RUN).await;
        world.nodes.take();
        (world.histories(), world.events.take())
    })
}

impl World {
    pub(crate) fn pick(&self, range: Range<u64>) -> u64 {
        self.random.borrow_mut().random_range(range)
    }

    pub(crate) fn count(&self, event: &'static str) {
        *self.events.borrow_mut().entry(event).or_default() += 1;
    }

    /// Waits a few milliseconds, and now and then up to `longest`.
    pub(crate) async fn delay(&self, longest: Duration) {
        let most = if self.pick(0..20) == 0 { longest.as_millis() as u64 } else { 5 };
        sleep(Duration::from_millis(self.pick(0..most))).await;
    }

    /// Carries a message, and says whether it arrives. The elector is at the place after the last.
    pub(crate) async fn carry(&self, from: usize, to: usize) -> bool {
        self.delay(LEASE).await;
        self.pick(0..100) > 0 && !self.broken.borrow().contains(&(from, to))
    }

    /// Reads an object at the origin, or writes a value.
    pub(crate) async fn origin(self: &Rc<Self>, object: usize, write: Option<u64>) -> u64 {
        let (world, (sender, answer)) = (self.clone(), oneshot::channel());
        // It goes on whatever becomes of the caller.
        spawn_local(async move {
            world.delay(SETTLE).await;
            if let Some(value) = write {
                world.values.borrow_mut()[object] = value;
                world.end_write(value);
            }
            let value = world.values.borrow()[object];
            world.delay(LEASE / 4).await;
            let _ = sender.send(value);
        });
        answer.await.unwrap()
    }

    fn step(&self) -> i64 {
        self.steps.replace(self.steps.get() + 1)
    }

    fn end_write(&self, value: u64) {
        self.writes.borrow_mut().get_mut(&value).unwrap().2 = Some(self.step());
    }

    async fn client(self: Rc<Self>, place: usize) {
        loop {
            sleep(Duration::from_millis(self.pick(1..30))).await;
            let (node, began) = (self.nodes.borrow()[place].clone(), self.step());
            let object = self.pick(0..OBJECTS as u64) as usize;
            if self.pick(0..12) == 0 {
                let (value, is_wide) = (began as u64 + 1, self.pick(0..8) == 0);
                self.writes.borrow_mut().insert(value, (object, began, None));
                if node.run(node.clone().write(object, value, is_wide)).await == Ok(true) {
                    self.count("write");
                    self.end_write(value);
                }
            } else if let Ok(value) = node.run(node.clone().read(object)).await {
                let read = operation(Register::Read(value), began, self.step());
                self.histories.borrow_mut()[object].push(read);
            }
        }
    }

    async fn trouble(self: Rc<Self>) {
        loop {
            sleep(Duration::from_millis(self.pick(100..1500))).await;
            let [one, other] = [0, 1].map(|more| self.pick(0..self.size as u64 + more) as usize);
            let time = Duration::from_millis(self.pick(10..700));
            let links = match self.pick(0..8) {
                0 | 1 => vec![(one, other)],
                2 => vec![(other, one)],
                3 => (0..=self.size).map(|from| (from, one)).collect(),
                4 => (0..=self.size).flat_map(|other| [(one, other), (other, one)]).collect(),
                5 | 6 => {
                    self.nodes.borrow()[one].pause(time);
                    continue;
                }
                _ => {
                    self.count("restart");
                    let node = Node::start(self.clone(), one);
                    std::mem::replace(&mut self.nodes.borrow_mut()[one], node).kill();
                    continue;
                }
            };
            self.broken.borrow_mut().extend(&links);
            sleep(time).await;
            self.broken.borrow_mut().retain(|link| !links.contains(link));
        }
    }

    /// A write with no answer counts if the origin applied it, and as ending just then.
    fn histories(&self) -> Histories {
        let mut histories = self.histories.take();
        for (value, (object, began, ended)) in self.writes.take() {
            histories[object].extend(ended.map(|at| operation(Register::Write(value), began, at)));
        }
        histories
    }
}

fn operation(op: Register, call_time: i64, return_time: i64) -> Operation<Register> {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}
