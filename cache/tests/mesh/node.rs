//! A simulated node: the real store, scopes, domain and routes, driven as a gateway drives them.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use orbgate_cache::mesh::{
    Awaited, Domain, HolderId, Progress, Routes, Search, Term, Ticket, outlast,
};
use orbgate_cache::{Cost, PolicyName, Scope, Scopes, Stamp, Store, Time, Watcher};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::world::{Flaw, LEASE, OBJECTS, SETTLE, World};

/// Fewer than there are objects, so that evictions race with everything.
const CAPACITY: usize = 3;
const OFFICE: Duration = Duration::from_millis(300);

/// A value and its version, or else the search as it has ended.
type Searched = Result<(u64, Option<u32>), Search>;

pub(crate) struct Node {
    world: Rc<World>,
    place: usize,
    id: u64,
    /// When its clock read zero, and how fast that runs.
    clock: (Instant, f64),
    paused_until: Cell<Instant>,
    is_dead: Cell<bool>,
    scopes: Arc<Scopes>,
    store: Store<Entry>,
    watcher: Arc<Watching>,
    /// The place and fence of the home, as it was last told.
    home: RefCell<(usize, u64)>,
    answers: Notify,
}

#[derive(Clone, Copy)]
struct Entry {
    value: u64,
    scopes: [Scope; 3],
    stamp: Stamp,
    version: u32,
    is_registered: bool,
}

struct Watching {
    domain: Domain,
    routes: Mutex<Routes>,
}

impl Watcher<Entry> for Watching {
    fn added(&self, key: &[u8], entry: &Entry) {
        self.routes.lock().announce(key[0].into(), true);
        entry.is_registered.then(|| self.domain.pin(&entry.scopes));
    }

    fn removed(&self, key: &[u8], entry: &Entry) {
        self.routes.lock().announce(key[0].into(), false);
        entry.is_registered.then(|| self.domain.release(&entry.scopes));
    }
}

/// The process: its clock, its tasks and its messages.
impl Node {
    pub(crate) fn start(world: Rc<World>, place: usize) -> Rc<Self> {
        let (id, scopes) = (world.pick(1..u64::MAX), Arc::new(Scopes::new(1, 1, 3)));
        let domain = Domain::new(scopes.clone(), 0, HolderId(id), LEASE);
        let watcher = Arc::new(Watching { domain, routes: Mutex::default() });
        watcher.routes.lock().arrange(place as u32, world.size as u32);
        let node = Rc::new(Self {
            clock: (Instant::now(), [1.0, 1.09][world.pick(0..2) as usize]),
            paused_until: Cell::new(Instant::now()),
            is_dead: Cell::new(false),
            store: Store::new(CAPACITY, PolicyName::Lru, 0).watched_by([watcher.clone() as _]),
            home: RefCell::default(),
            answers: Notify::new(),
            world,
            place,
            id,
            scopes,
            watcher,
        });
        match node.world.is_electing {
            true => node.spawn(node.clone().campaign()),
            false if place == 0 => node.lead(0, Time::NEVER),
            false => {}
        }
        node.spawn(node.clone().renew());
        let neighbours: Vec<u32> = node.watcher.routes.lock().neighbours().collect();
        neighbours.into_iter().for_each(|other| node.spawn(node.clone().gossip(other)));
        node
    }

    pub(crate) fn pause(&self, time: Duration) {
        self.paused_until.set(Instant::now() + time);
    }

    pub(crate) fn kill(&self) {
        self.is_dead.set(true);
    }

    /// Runs a task of this node. It stands still while the node is paused, and dies with it.
    pub(crate) fn run<T: 'static>(
        self: &Rc<Self>,
        task: impl Future<Output = T> + 'static,
    ) -> oneshot::Receiver<T> {
        let (node, (sender, receiver)) = (self.clone(), oneshot::channel());
        spawn_local(async move {
            let (mut task, mut pause) = (pin!(task), None);
            let result = poll_fn(|cx| {
                while Instant::now() < node.paused_until.get() {
                    ready!(
                        pause
                            .insert(Box::pin(sleep_until(node.paused_until.get())))
                            .as_mut()
                            .poll(cx)
                    );
                }
                if node.is_dead.get() {
                    Poll::Ready(None)
                } else {
                    task.as_mut().poll(cx).map(Some)
                }
            });
            result.await.map(|result| sender.send(result));
        });
        receiver
    }

    fn spawn(self: &Rc<Self>, task: impl Future<Output = ()> + 'static) {
        drop(self.run(task));
    }

    /// Runs `handle` at another node. `None` if no answer comes in time, though it may have run.
    async fn call<T: 'static, F: Future<Output = T> + 'static>(
        &self,
        to: usize,
        patience: Duration,
        handle: impl FnOnce(Rc<Self>) -> F + 'static,
    ) -> Option<T> {
        let (world, from) = (self.world.clone(), self.place);
        let exchange = spawn_local(async move {
            world.carry(from, to).await.then_some(())?;
            let node = world.nodes.borrow()[to].clone();
            let answer = node.clone().run(async move { handle(node).await }).await.ok()?;
            world.carry(to, from).await.then_some(answer)
        });
        timeout(patience, exchange).await.ok()?.unwrap()
    }

    fn now(&self) -> Time {
        Time::default() + self.clock.0.elapsed().mul_f64(self.clock.1)
    }

    fn domain(&self) -> &Domain {
        &self.watcher.domain
    }

    fn has(&self, flaw: Flaw) -> bool {
        self.world.flaw == Some(flaw)
    }
}

/// What it does in the background.
impl Node {
    fn lead(&self, fence: u64, until: Time) {
        let settle = if self.has(Flaw::NoSettling) { Duration::ZERO } else { SETTLE };
        self.domain().lead(fence, until, settle, self.now());
    }

    /// The elector gives the office to whoever asks while it is vacant, and extends the holder's.
    async fn campaign(self: Rc<Self>) {
        let (world, elector) = (&self.world, self.world.size);
        loop {
            let asked = self.now();
            if world.carry(self.place, elector).await {
                let (mut office, now) = (world.office.get(), Instant::now());
                if now >= office.3 {
                    world.count("election");
                    office = (self.place, self.id, office.2 + 1, now);
                }
                let (place, id, fence, until) = office;
                world.office.set((
                    place,
                    id,
                    fence,
                    if id == self.id { now + outlast(OFFICE) } else { until },
                ));
                if world.carry(elector, self.place).await {
                    self.home.replace((place, fence));
                    if id == self.id {
                        self.lead(fence, asked + OFFICE)
                    } else {
                        self.domain().step_down()
                    }
                }
            }
            sleep(OFFICE / 6).await;
        }
    }

    async fn renew(self: Rc<Self>) {
        loop {
            let ((home, fence), asked) = (*self.home.borrow(), self.now());
            if home != self.place {
                let renewal = self.domain().renewal(fence);
                renewal.ended.iter().for_each(|_| self.world.count("deregistration"));
                let answer = self.call(home, LEASE * 4, async move |home| {
                    let grant = home.domain().renew(&renewal, home.now());
                    home.send_notices();
                    grant
                });
                if let Some(Some(grant)) = answer.await {
                    self.domain().accept(
                        &grant,
                        if self.has(Flaw::LeaseFromAnswer) { self.now() } else { asked },
                    );
                }
            }
            sleep(LEASE / 4).await;
        }
    }

    async fn gossip(self: Rc<Self>, other: u32) {
        let (place, routes) = (self.place as u32, &self.watcher.routes);
        loop {
            let (fill, started) = (self.store.fill(), Instant::now());
            let update = routes.lock().update(other, fill);
            let receive =
                async move |node: Rc<Self>| node.watcher.routes.lock().receive(place, &update);
            match self.call(other as usize, LEASE, receive).await {
                Some(is_used) => routes.lock().answered(other, started.elapsed(), is_used),
                None => routes.lock().failed(other, true),
            }
            sleep(LEASE).await;
        }
    }

    fn send_notices(self: &Rc<Self>) {
        self.answers.notify_waiters();
        for notice in self.domain().notices(self.now()) {
            let place = self.world.nodes.borrow().iter().position(|it| it.id == notice.holder.0);
            let (node, sent) = (self.clone(), notice.clone());
            self.spawn(async move {
                let apply = async move |holder: Rc<Self>| holder.domain().apply(&sent).is_some();
                let answer = node.call(place.unwrap_or(node.place), LEASE / 4, apply).await;
                node.domain()
                    .delivered(&notice, answer == Some(true) || node.has(Flaw::NoLeaseWait));
                node.send_notices();
            });
        }
    }
}

/// The calls of clients.
impl Node {
    pub(crate) async fn read(self: Rc<Self>, object: usize) -> u64 {
        if let Some(entry) = self.look_up(object) {
            self.world.count("hit");
            return entry.value;
        }
        let (scopes, home) = (self.scopes_of(object), self.home.borrow().0);
        let Some(stamp) = self.scopes.stamp(&scopes, self.now()) else {
            return self.world.origin(object, None).await;
        };
        let mut entry =
            Entry { value: 0, scopes, stamp, version: stamp.version(), is_registered: false };
        if self.domain().is_home(self.now()) {
            entry.value = self.world.origin(object, None).await;
            self.keep(object, entry);
            return entry.value;
        }
        let Some(ticket) = self.domain().ticket(scopes, true) else {
            return self.world.origin(object, None).await;
        };
        let search = self.watcher.routes.lock().search(home as u32, LEASE);
        if let Ok((value, version)) = self.clone().search(object, ticket.term, search).await {
            self.world.count("peer hit");
            self.spawn(self.clone().adopt(object, Entry { value, ..entry }, ticket, version));
            return value;
        }
        let fetch = self.call(home, SETTLE, async move |home| {
            home.domain().is_home(home.now()).then_some(())?;
            let version = home.domain().register(&ticket, None, home.now());
            Some((Box::pin(home.read(object)).await, version))
        });
        let fetched = fetch.await.flatten();
        if let Some((value, Some(version))) = fetched {
            self.world.count("fill");
            self.keep(object, Entry { value, version, is_registered: true, ..entry });
            self.spawn(self.clone().order((object + 1) % OBJECTS));
        }
        self.domain().release(&scopes);
        match fetched {
            Some((value, _)) => value,
            None => self.world.origin(object, None).await,
        }
    }

    /// Returns whether the client hears that it is done. A wide write closes the whole domain.
    pub(crate) async fn write(self: Rc<Self>, object: usize, value: u64, is_wide: bool) -> bool {
        let scopes = vec![self.scopes_of(object)[if is_wide { 2 } else { 0 }]];
        let write = self.scopes.write(scopes.clone());
        if !self.domain().is_home(self.now()) {
            let home = self.home.borrow().0;
            let relay = self.call(home, SETTLE * 2, async move |home| {
                home.domain().is_home(home.now())
                    && Box::pin(home.write(object, value, is_wide)).await
            });
            return relay.await.unwrap_or_else(|| {
                write.settle(self.now() + SETTLE);
                false
            });
        }
        let (barrier, began) =
            (self.domain().revoke(&scopes, Awaited::Strong, self.now()), self.now());
        self.send_notices();
        loop {
            match self.domain().progress(&barrier, self.now()) {
                Progress::Wait(until) => {
                    _ = timeout(until.since(self.now()), self.answers.notified()).await
                }
                Progress::Clear => break,
                Progress::Deposed => return false,
            }
        }
        (self.now().since(began) > LEASE * 3 / 4)
            .then(|| self.world.count("write that outwaited a lease"));
        self.world.origin(object, Some(value)).await == value
    }

    fn scopes_of(&self, object: usize) -> [Scope; 3] {
        let hash = (object as u64) << 62;
        [self.scopes.hashed(0, hash), self.scopes.named(0, 0), self.scopes.whole(0, true)]
    }

    fn look_up(&self, object: usize) -> Option<Entry> {
        self.domain().is_leased(self.now()).then_some(())?;
        let is_current = |entry: &Entry| self.scopes.is_current(&entry.scopes, entry.stamp);
        self.store.get(&[object as u8], self.now(), |found| Some(*found.meta).filter(is_current))
    }

    /// Even an entry that is dead already, as when a write slips in after the gateway's last look.
    fn keep(&self, object: usize, entry: Entry) {
        self.store.insert(&[object as u8], &[], entry, Cost::new(1, LEASE), self.now());
    }

    fn search(
        self: Rc<Self>,
        object: usize,
        term: Term,
        mut search: Search,
    ) -> Pin<Box<dyn Future<Output = Searched>>> {
        Box::pin(async move {
            while let Some((next, onward)) =
                { self.watcher.routes.lock().next(&[object as u32], &mut search) }
            {
                let started = Instant::now();
                let find = self.call(next as usize, search.time, async move |node| {
                    match node.look_up(object) {
                        Some(entry) => Ok((
                            entry.value,
                            (node.domain().term() == term).then_some(entry.version),
                        )),
                        None => node.search(object, term, onward).await,
                    }
                });
                match find.await {
                    Some(Ok(found)) => return Ok(found),
                    answer => search.resume(answer.and_then(Result::err), started.elapsed()),
                }
            }
            Err(search)
        })
    }

    /// Has an object shipped, as if this node could not know beforehand which one.
    async fn order(self: Rc<Self>, object: usize) {
        let (watch, home, scopes) =
            (self.scopes.watch(), self.home.borrow().0, self.scopes_of(object));
        let Some(ticket) = self.domain().open_ticket() else { return };
        let pack = self.call(home, SETTLE, async move |home| {
            let version =
                home.domain().register(&ticket.for_entry(scopes, true), None, home.now())?;
            Some((Box::pin(home.read(object)).await, version))
        });
        if let Some(Some((value, version))) = pack.await {
            self.domain().adopt(&ticket, &scopes);
            let late = self.scopes.stamp(&scopes, self.now()).filter(|_| self.has(Flaw::NoWatch));
            if let Some(stamp) = watch.stamp(&scopes, self.now()).or(late) {
                self.world.count("shipped entry kept");
                self.keep(object, Entry { value, scopes, stamp, version, is_registered: true });
            } else {
                self.world.count("shipped entry overtaken by a write");
            }
            self.domain().release(&scopes);
        }
        self.domain().close_ticket(&ticket);
    }

    async fn adopt(
        self: Rc<Self>,
        object: usize,
        entry: Entry,
        ticket: Ticket,
        version: Option<u32>,
    ) {
        let (home, wanted) =
            (self.home.borrow().0, version.filter(|_| !self.has(Flaw::AnyVersion)));
        let register =
            async move |home: Rc<Self>| home.domain().register(&ticket, wanted, home.now());
        match if version.is_some() {
            self.call(home, LEASE, register).await.flatten()
        } else {
            None
        } {
            Some(version) => {
                self.world.count("peer copy kept");
                self.keep(object, Entry { version, is_registered: true, ..entry });
            }
            None => self.world.count("peer copy refused"),
        }
        self.domain().release(&ticket.scopes);
    }
}
