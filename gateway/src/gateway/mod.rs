//! A gateway's life: it starts from a configuration, reloads its rules, and stops.

mod embedded;
mod references;
mod sockets;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{FutureExt, join_all};
use orbgate_giop::{IiopProfile, Ior};
use orbgate_orb::{Servant, Server};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use toml::Spanned;
use tracing::{info, warn};

use crate::admin::{self, Admin, Guard};
use crate::cascade::{Cascade, Front};
use crate::config::{self, Tls};
use crate::mesh::{Campaign, Trees};
use crate::path::{Control, Relayed, Router, Shared};
use crate::reference::{Hosts, Origins, Root};
use crate::rules::Rules;
use crate::workers::{Worker, cores};
use crate::{Config, Error};
pub use embedded::{ClientCache, Invalidator, ServerCache};
use references::{hand_out, resolve};
use sockets::{Sockets, bind};

/// Each sweep takes a 256th of the store, so a dead entry is freed within some eight seconds.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
const SWEEPS: usize = 8;
/// A few wake-ups long: enough for a peer on the same machine to answer.
const BUSY_POLL: Duration = Duration::from_micros(100);
/// Inside a program, bodies are walked on that program's stacks.
const EMBEDDED_DEPTH: usize = 200;
const BASE_STACK: usize = 2 << 20;
/// What one level of nested values may take, unoptimised. Stack that is not used costs nothing.
const STACK_PER_LEVEL: usize = 8 << 10;

/// A running gateway, on threads of its own. Dropping it stops them without waiting for calls.
pub struct Gateway {
    /// It ends first, so that the node is nobody's home by the time that it stops answering.
    campaign: Option<Campaign>,
    /// The first accepts connections and does the chores, and stops before the others.
    workers: Vec<Worker>,
    shared: Arc<Shared>,
    cascade: Option<Arc<Cascade>>,
    admin: Option<SocketAddr>,
    is_stopping: Arc<AtomicBool>,
    /// The listeners for clients, and then that of the mesh.
    servers: [Vec<Serving>; 2],
    /// What it was started with, and a reload cannot change. The lock keeps reloads apart.
    fixed: Mutex<toml::Table>,
    nesting_depth: usize,
    drain_time: Duration,
}

/// Where a cache sits.
enum Seat {
    Gateway,
    Client,
    /// In front of this servant, which is its first origin.
    Server(Arc<dyn Servant>),
}

/// A listener's task. Dropping the sender makes it finish.
type Serving = (oneshot::Sender<()>, JoinHandle<()>);

impl Gateway {
    /// Starts a gateway. When this returns, it takes calls and its IOR files are written.
    pub fn start(config: &Config) -> Result<Self, Error> {
        Self::start_at(Seat::Gateway, config)
    }

    fn start_at(seat: Seat, config: &Config) -> Result<Self, Error> {
        let (settings, hosts) = (&config.settings, Hosts::of_this_machine());
        let (has_clients, limits) = (matches!(seat, Seat::Gateway), settings.limits.for_orb());
        let nesting_depth = match has_clients {
            true => settings.limits.nesting_depth(),
            false => config
                .check_no_listener()
                .map(|()| settings.limits.nesting_depth_or(EMBEDDED_DEPTH))?,
        };
        let mesh = settings.mesh.as_ref().map(Spanned::get_ref);
        let listens = has_clients || mesh.and_then(config::Mesh::listen).is_some();
        let rules = Rules::compile(config, nesting_depth)?;
        let (token, Tls { clients: tls, origins: origin_tls, mesh: mesh_tls }) =
            (config.admin_token()?, config.tls()?);
        let workers = start_workers(config, if listens { settings.threads() } else { 0 })
            .map_err(no_thread)?;
        let handles: Vec<Handle> = workers.iter().map(|worker| worker.handle.clone()).collect();
        let (chores, servers) = (&handles[0], &handles[1..]);
        let _inside = chores.enter();

        let (mut sockets, mut roots) = (Sockets::new(config, &hosts), Vec::new());
        if has_clients {
            sockets.listener(None)?;
        }
        for (origin, tls) in settings.origins.iter().zip(origin_tls) {
            let (ior, listener) =
                (resolve(config, origin, chores)?, sockets.listener(Some(origin))?);
            roots.push(Root { ior, listener, tls });
        }
        let admin = settings.admin.as_ref().map(|address| bind(config, address)).transpose()?;
        let (listeners, sockets) = sockets.finish();
        let mesh_socket =
            mesh.and_then(config::Mesh::listen).map(|at| bind(config, at)).transpose()?;
        let public = hosts.public_address();
        let others = admin.iter().chain(&mesh_socket).map(|(_, address)| *address);
        let origins = Origins::new(config, roots, listeners, others, hosts)?;
        let mut shared = Shared::new(config, rules, origins, (&limits, mesh_tls))?;
        match seat {
            Seat::Gateway => {}
            Seat::Client => shared.keeps_values = true,
            Seat::Server(servant) => shared.servant = Some(servant),
        }
        let shared = Arc::new(shared);
        let cascade = settings.cascade.as_ref().zip(shared.mesh.as_ref()).map(|(own, mesh)| {
            Cascade::new(config, own.get_ref(), mesh, &shared.origins.listeners[0]).map(Arc::new)
        });
        let cascade = cascade.transpose()?;
        let mut gateway = Self {
            cascade: cascade.clone(),
            campaign: None,
            workers,
            shared: shared.clone(),
            admin: None,
            is_stopping: Arc::default(),
            servers: Default::default(),
            fixed: config.fixed().into(),
            nesting_depth,
            drain_time: settings.drain_time(),
        };
        hand_out(config, &shared.origins, chores)?;

        let serve = |server: Server, socket| {
            let (stop, stopped) = oneshot::channel();
            (
                stop,
                chores.spawn(
                    server.on_workers(servers.to_vec()).serve_until(socket, stopped.map(drop)),
                ),
            )
        };
        // The first client must find the homes known.
        if let Some((node, mesh)) = shared.mesh.as_ref().zip(mesh) {
            let address = mesh_socket.as_ref().map(|(_, bound)| mesh.advertised(*bound, public));
            gateway.campaign = node.start(&shared, mesh, address).map_err(no_thread)?;
            let relayed = Relayed::new(shared.clone(), node.clone());
            let trees = cascade.clone().map(|it| it as Arc<dyn Trees>);
            let server = node.server((shared.clone(), trees), relayed, limits.clone());
            gateway.servers[1].extend(mesh_socket.map(|(socket, _)| serve(server, socket)));
        }
        // On a single core, the peer could not answer meanwhile.
        let polls = settings.busy_poll.unwrap_or(cores() > 1);
        let busy_poll = if polls { BUSY_POLL } else { Duration::ZERO };
        for (listener, socket) in sockets.into_iter().enumerate() {
            let control = Control(settings.control.unwrap_or(true).then(|| shared.clone()));
            let server = match cascade.clone() {
                Some(cascade) => {
                    Server::new(Front::new(cascade, control, &shared, listener), limits.clone())
                }
                None => {
                    Server::new(Router::new(shared.clone(), listener).wrap(control), limits.clone())
                }
            };
            gateway.servers[0]
                .push(serve(server.busy_poll(busy_poll).with_tls(tls.clone()), socket));
        }
        chores.spawn(sweep(shared.clone()));
        if let Some(((socket, address), setting)) = admin.zip(settings.admin.as_ref()) {
            let (is_stopping, advising) = (gateway.is_stopping.clone(), Arc::default());
            let guard = Guard::new(token, &setting.get_ref().0.host);
            chores.spawn(admin::serve(
                socket,
                Admin { shared, cascade, is_stopping, advising },
                guard,
            ));
            gateway.admin = Some(address);
        }
        Ok(gateway)
    }

    /// Puts the rules and the IDL of `config` in force, and drops the entries whose rule has changed.
    /// Connections and calls go on. After an error, all is as it was.
    pub fn reload(&self, config: &Config) -> Result<(), Error> {
        let fixed = self.fixed.lock();
        let rules =
            Rules::compile(config, self.nesting_depth).inspect_err(|_| self.count_reload(false))?;
        let (sender, done) = mpsc::channel();
        self.workers[0]
            .handle
            .spawn(self.shared.clone().reload(rules, move |is_new| _ = sender.send(is_new)));
        let is_new = done.recv().map_err(|_| Error::new("the gateway has stopped"))?;
        let asked = config.fixed();
        for key in BTreeSet::from_iter(fixed.keys().chain(asked.keys())) {
            if fixed.get(key) != asked.get(key) {
                warn!("`{key}` has changed, and takes effect only at a restart");
            }
        }
        self.count_reload(true);
        match is_new {
            true => info!("reloaded: {} reads have a rule", self.shared.rules().reads().count()),
            false => info!("reloaded: the rules and the IDL are as they were"),
        }
        Ok(())
    }

    pub(crate) fn count_reload(&self, has_succeeded: bool) {
        let counters = &self.shared.counters;
        (if has_succeeded { &counters.reloads } else { &counters.failed_reloads })
            .fetch_add(1, Relaxed);
    }

    /// Takes no more calls, waits for those in flight for at most `drain_time`, and closes.
    pub fn stop(mut self) {
        self.is_stopping.store(true, Relaxed);
        info!("stopping");
        let ([clients, nodes], (sender, done)) =
            (std::mem::take(&mut self.servers), mpsc::channel());
        let (mesh, cascade) = (self.shared.mesh.clone(), self.cascade.clone());
        let finish =
            |all: Vec<Serving>| join_all(Vec::from_iter(all.into_iter().map(|(_stop, task)| task)));
        self.workers[0].handle.spawn(async move {
            // The calls of its clients may need the mesh.
            finish(clients).await;
            if let Some(cascade) = cascade {
                cascade.drain().await;
            }
            if let Some(mesh) = mesh {
                // Nodes give up their calls on one that does not answer their renewals.
                let _no_more = mesh.relayed.write().await;
                finish(nodes).await;
                mesh.leave().await;
            }
            sender.send(())
        });
        if done.recv_timeout(self.drain_time).is_err() {
            warn!("`drain_time` has passed, so the calls still in flight are cut off");
        }
    }

    /// The reference that clients use in place of that of the origin called `name`.
    pub fn reference(&self, name: &str) -> Option<Ior> {
        let origins = &self.shared.origins;
        Some(origins.gateway_reference(origins.all.iter().position(|origin| origin.name == name)?))
    }

    /// Where the admin port listens, if there is one.
    pub fn admin(&self) -> Option<SocketAddr> {
        self.admin
    }

    /// Writes how to reach each origin, and what is cached.
    pub(crate) fn announce(&self, out: &mut impl Write) -> io::Result<()> {
        let origins = &self.shared.origins;
        for (position, origin) in origins.all.iter().enumerate() {
            let reference = origins.gateway_reference(position);
            writeln!(
                out,
                "Origin {} is served at {}:",
                origin.name, origins.listeners[origin.listener].advertised
            )?;
            writeln!(out, "{reference}")?;
            // The listener's first origin also answers to its own, shorter key.
            let is_first =
                origins.all[..position].iter().all(|other| other.listener != origin.listener);
            if let Some(profile) = reference.iiop_profiles().find(|it| it.address.port != 0) {
                let key = if is_first { origin.root_key.clone() } else { profile.key.clone() };
                writeln!(out, "{}", IiopProfile { key, ..profile }.to_corbaloc())?;
            }
        }
        if let Some(mesh) = &self.shared.mesh {
            match &*mesh.name {
                "" => writeln!(out, "This is a guest of a mesh.")?,
                name => writeln!(out, "This is node {name} of a mesh.")?,
            }
        }
        if let Some(cascade) = &self.cascade {
            writeln!(out, "The caching service is at {}, with a user's token.", cascade.url())?;
        }
        if let Some(address) = self.admin {
            writeln!(out, "Admin: http://{address}/")?;
        }
        describe(&self.shared.rules(), out)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.campaign = None;
        self.workers.clear();
        self.shared.close_disk();
        self.cascade.iter().for_each(|cascade| cascade.close());
    }
}

/// Writes what is cached.
pub(crate) fn describe(rules: &Rules, out: &mut impl Write) -> io::Result<()> {
    let lines = rules.describe();
    if lines.is_empty() {
        return writeln!(out, "Caches nothing: no rule names a read, so every call is forwarded.");
    }
    writeln!(out, "Caches:")?;
    lines.iter().try_for_each(|line| writeln!(out, "  {line}"))
}

fn no_thread(error: io::Error) -> Error {
    Error::new(format!("cannot start a thread: {error}"))
}

fn start_workers(config: &Config, threads: usize) -> io::Result<Vec<Worker>> {
    let stack = BASE_STACK + STACK_PER_LEVEL * config.settings.limits.nesting_depth();
    let servers = (0..threads).map(|_| Worker::start("orbgate-worker", stack));
    [Worker::start("orbgate-chores", BASE_STACK)].into_iter().chain(servers).collect()
}

async fn sweep(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        (0..SWEEPS).for_each(|_| shared.sweep());
    }
}
