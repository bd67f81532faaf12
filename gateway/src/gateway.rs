//! Starts a gateway: reads what the configuration names, listens, and hands out references.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use orbgate_giop::{Address, IiopProfile, Ior, ObjectUrl};
use orbgate_orb::{Client, Server};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Handle;
use toml::Spanned;

use crate::config::{self, Parsed, unplaced};
use crate::mesh::Campaign;
use crate::path::{Relayed, Router, Shared};
use crate::reference::{Hosts, Listener, Origins};
use crate::rules::Rules;
use crate::workers::{Worker, cores};
use crate::{Config, Error, admin};

const DEFAULT_PORT: u16 = 2810;
/// Clients connect in storms after an outage, and Tango's give a connect 100 ms.
const BACKLOG: u32 = 4096;
/// Each sweep takes a 256th of the store, so a dead entry is freed within some eight seconds.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
const SWEEPS: usize = 8;
/// A few wake-ups long: enough for a peer on the same machine to answer.
const BUSY_POLL: Duration = Duration::from_micros(100);
const BASE_STACK: usize = 2 << 20;
/// What one level of nested values may take, unoptimised. Stack that is not used costs nothing.
const STACK_PER_LEVEL: usize = 8 << 10;

/// A running gateway, on threads of its own. Dropping it stops them.
pub struct Gateway {
    /// It ends first, so that the node is nobody's home by the time that it stops answering.
    campaign: Option<Campaign>,
    /// The first accepts connections and does the chores, and stops before the others.
    workers: Vec<Worker>,
    shared: Arc<Shared>,
    admin: Option<SocketAddr>,
}

impl Gateway {
    /// Starts a gateway. When this returns, it takes calls and its IOR files are written.
    pub fn start(config: &Config) -> Result<Self, Error> {
        let (settings, hosts) = (&config.settings, Hosts::of_this_machine());
        let (rules, limits) = (Rules::compile(config)?, settings.limits.for_orb());
        let workers = start_workers(config).map_err(no_thread)?;
        let handles: Vec<Handle> = workers.iter().map(|worker| worker.handle.clone()).collect();
        let (chores, servers) = (&handles[0], &handles[1..]);
        let _inside = chores.enter();

        let mut sockets = Sockets { config, hosts: &hosts, bound: Vec::new() };
        sockets.listener(None)?;
        let mut roots = Vec::new();
        for origin in &settings.origins {
            roots.push((resolve(config, origin, chores)?, sockets.listener(Some(origin))?));
        }
        let admin = settings.admin.as_ref().map(|address| bind(config, address)).transpose()?;
        let (listeners, sockets): (Vec<_>, Vec<_>) =
            sockets.bound.into_iter().map(|(_, bound, socket)| (bound, socket)).unzip();
        let mesh = settings.mesh.as_ref().map(Spanned::get_ref);
        let mesh_socket =
            mesh.and_then(config::Mesh::listen).map(|at| bind(config, at)).transpose()?;
        let public = hosts.public_address();
        let others = admin.iter().chain(&mesh_socket).map(|(_, address)| *address);
        let origins = Origins::new(config, roots, listeners, others, hosts)?;
        let shared = Arc::new(Shared::new(config, rules, origins, &limits)?);
        let mut gateway = Self { campaign: None, workers, shared: shared.clone(), admin: None };
        write_ior_files(config, &shared.origins)?;

        let serve = |server: Server, socket| {
            chores.spawn(server.on_workers(servers.to_vec()).serve(socket));
        };
        // The first client must find the homes known.
        if let (Some(node), Some(mesh), Some((socket, bound))) = (&shared.mesh, mesh, mesh_socket) {
            gateway.campaign =
                node.start(&shared, mesh, mesh.advertised(bound, public)).map_err(no_thread)?;
            let relayed = Relayed::new(shared.clone(), node.clone());
            serve(node.server(shared.clone(), relayed, limits.clone()), socket);
        }
        // On a single core, the peer could not answer meanwhile.
        let polls = settings.busy_poll.unwrap_or(cores() > 1);
        let busy_poll = if polls { BUSY_POLL } else { Duration::ZERO };
        for (listener, socket) in sockets.into_iter().enumerate() {
            let router = Router::new(shared.clone(), listener);
            serve(Server::new(router, limits.clone()).busy_poll(busy_poll), socket);
        }
        chores.spawn(sweep(shared.clone()));
        gateway.admin = admin.map(|(socket, address)| {
            chores.spawn(admin::serve(socket, shared.clone()));
            address
        });
        Ok(gateway)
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
            if let Some(profile) = reference.iiop_profiles().next() {
                let key = if is_first { origin.root_key.clone() } else { profile.key.clone() };
                writeln!(out, "{}", IiopProfile { key, ..profile }.to_corbaloc())?;
            }
        }
        if let Some(mesh) = &self.shared.mesh {
            writeln!(out, "This is node {} of a mesh.", mesh.name)?;
        }
        if let Some(address) = self.admin {
            writeln!(out, "Admin: http://{address}/metrics")?;
        }
        describe(&self.shared.rules, out)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.campaign = None;
        self.workers.clear();
        self.shared.close_disk();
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

type Setting = Spanned<Parsed<Address>>;

/// The listeners for clients. The first is that of the top-level `listen`.
struct Sockets<'a> {
    config: &'a Config,
    hosts: &'a Hosts,
    bound: Vec<(Address, Listener, TcpListener)>,
}

impl Sockets<'_> {
    /// The position of an origin's listener, which is bound if it is new.
    fn listener(&mut self, origin: Option<&config::Origin>) -> Result<usize, Error> {
        let settings = &self.config.settings;
        let default =
            unplaced(Parsed(Address { host: "127.0.0.1".to_owned(), port: DEFAULT_PORT }));
        let (listen, advertise) = match origin {
            Some(config::Origin { listen: Some(listen), advertise, .. }) => (listen, advertise),
            Some(_) => return Ok(0),
            None => (settings.listen.as_ref().unwrap_or(&default), &settings.advertise),
        };
        let asked = listen.get_ref().0.clone();
        if let Some(known) =
            self.bound.iter().position(|(other, ..)| *other == asked && asked.port != 0)
        {
            return Ok(known);
        }
        let (socket, bound) = bind(self.config, listen)?;
        let set = advertise.as_ref().map(|address| address.get_ref().0.clone());
        let port =
            set.as_ref().map(|set| set.port).filter(|port| *port != 0).unwrap_or(bound.port());
        let general = settings.advertise.as_ref().map(|address| address.get_ref().0.host.clone());
        let host = set.map(|set| set.host).or(general).unwrap_or_else(|| {
            // Nobody can dial "any address".
            let public =
                self.hosts.public_address().map_or("localhost".to_owned(), |ip| ip.to_string());
            if bound.ip().is_unspecified() { public } else { asked.host.clone() }
        });
        self.bound.push((asked, Listener { bound, advertised: Address { host, port } }, socket));
        Ok(self.bound.len() - 1)
    }
}

fn bind(config: &Config, setting: &Setting) -> Result<(TcpListener, SocketAddr), Error> {
    let address = &setting.get_ref().0;
    let listen = || {
        let resolved = (address.host.as_str(), address.port)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6);
        let resolved = resolved.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if resolved.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(resolved)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, bound))
    };
    listen().map_err(|error: io::Error| {
        config.mistake(setting, format!("cannot listen on {address}: {error}"))
    })
}

fn no_thread(error: io::Error) -> Error {
    Error::new(format!("cannot start a thread: {error}"))
}

fn start_workers(config: &Config) -> io::Result<Vec<Worker>> {
    let threads = config.settings.threads.map_or_else(cores, |threads| threads.get().into());
    let stack = BASE_STACK + STACK_PER_LEVEL * config.settings.limits.nesting_depth();
    let servers = (0..threads).map(|_| Worker::start("orbgate-worker", stack));
    [Worker::start("orbgate-chores", BASE_STACK)].into_iter().chain(servers).collect()
}

/// An origin's reference. For a `corbaname:` URL that takes a call to the naming service.
fn resolve(config: &Config, origin: &config::Origin, runtime: &Handle) -> Result<Ior, Error> {
    let url: ObjectUrl = config.url(origin)?;
    let client = Client::new(origin.connect_timeout(), config.settings.limits.for_orb());
    let (sender, receiver) = std::sync::mpsc::channel();
    runtime.spawn(async move {
        sender.send(client.resolve(url).await.map_err(|error| error.to_string()))
    });
    let found = receiver.recv().unwrap_or_else(|error| Err(error.to_string()));
    let usable = |found: Ior| match found.addresses().is_empty() {
        true => Err("the name stands for an object with no plain IIOP address".to_owned()),
        false => Ok(found),
    };
    found.and_then(usable).map_err(|cause| config.mistake(&origin.reference, cause))
}

fn write_ior_files(config: &Config, origins: &Origins) -> Result<(), Error> {
    for (position, origin) in config.settings.origins.iter().enumerate() {
        let Some(setting) = &origin.ior_file else { continue };
        let path = config.path(setting.get_ref());
        replace(&path, &format!("{}\n", origins.gateway_reference(position))).map_err(|error| {
            config.mistake(setting, format!("cannot write {}: {error}", path.display()))
        })?;
    }
    Ok(())
}

/// Whoever waits for the file never sees half of it.
fn replace(path: &Path, content: &str) -> io::Result<()> {
    if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return std::fs::write(path, content);
    }
    let draft = path.with_extension(format!("{}.tmp", std::process::id()));
    std::fs::write(&draft, content)?;
    std::fs::rename(&draft, path).inspect_err(|_| drop(std::fs::remove_file(&draft)))
}

async fn sweep(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        (0..SWEEPS).for_each(|_| shared.sweep());
    }
}
