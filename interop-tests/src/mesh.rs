//! Several gateways as one mesh, and an etcd for them.

use std::process::Command;
use std::time::Duration;

use tempfile::{NamedTempFile, TempDir};

use crate::{Gateway, Link, Process, free_port, wait_until};

/// Nodes called `n0`, `n1` and so on. With static peers, `n0` is the home unless an origin names another.
pub struct Mesh {
    /// The nodes that have been started.
    pub nodes: Vec<Gateway>,
    /// The configuration of each, which a test may change before a start.
    pub configs: Vec<String>,
    /// The port of each node's mesh listener.
    pub ports: Vec<u16>,
    idl: String,
    _secret: NamedTempFile,
    links: Vec<Link>,
}

impl Mesh {
    /// Prepares nodes that have `tables` in their configuration.
    pub fn plan(size: usize, lease: &str, etcd: Option<&Etcd>, tables: &str, idl: &str) -> Self {
        let (secret, ports) =
            (NamedTempFile::new().unwrap(), Vec::from_iter((0..size).map(|_| free_port())));
        std::fs::write(&secret, "a secret that is long enough\n").unwrap();
        let peers =
            Vec::from_iter((0..).zip(&ports).map(|(n, port)| format!("n{n} = '127.0.0.1:{port}'")));
        let members = etcd.map_or(format!("peers = {{ {} }}", peers.join(", ")), |it| {
            format!("etcd = ['{}']", it.url)
        });
        let config = |(n, port)| {
            let (clients, secret) = (free_port(), secret.path());
            format!(
                "listen = '127.0.0.1:{clients}'\nthreads = 1\n{tables}\n[mesh]\nnode = 'n{n}'\n\
                 listen = '127.0.0.1:{port}'\nsecret_file = {secret:?}\nlease = '{lease}'\n{members}\n"
            )
        };
        let configs = (0..).zip(&ports).map(config).collect();
        Self {
            nodes: Vec::new(),
            configs,
            ports,
            idl: idl.to_owned(),
            _secret: secret,
            links: Vec::new(),
        }
    }

    /// Puts a node at the end of a long line, for the calls that the others make on it.
    #[must_use]
    pub fn with_far(mut self, node: usize, round_trip: Duration) -> Self {
        let (link, near) =
            (Link::to(self.ports[node], round_trip), format!("127.0.0.1:{}", self.ports[node]));
        for (_, config) in self.configs.iter_mut().enumerate().filter(|(other, _)| *other != node) {
            *config = config.replace(&near, &link.address.to_string());
        }
        self.links.push(link);
        self
    }

    /// Starts all nodes, and waits until they are ready.
    #[must_use]
    pub fn start(mut self) -> Self {
        self.nodes = self.configs.iter().map(|config| Gateway::start(config, &self.idl)).collect();
        self.nodes.iter().for_each(Gateway::await_ready);
        self
    }

    /// Kills a node and starts it again. It may not be ready yet.
    pub fn restart(&mut self, node: usize) {
        self.nodes[node].process.kill();
        self.nodes[node] = Gateway::start(&self.configs[node], &self.idl);
    }
}

/// Debian's etcd, as a cluster of one.
pub struct Etcd {
    /// The process.
    pub process: Process,
    url: String,
    command: Command,
    _data: TempDir,
}

impl Etcd {
    /// Starts it, and waits until it serves.
    pub fn start() -> Self {
        let [url, peers] = [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port()));
        let (data, mut command) = (TempDir::new().unwrap(), Command::new("etcd"));
        command.arg("--data-dir").arg(data.path().join("data"));
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        command.args(["--initial-cluster", &format!("default={peers}")]);
        Self { process: Self::run(&mut command), url, command, _data: data }
    }

    /// Starts it again, with the data that it had.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::run(&mut self.command);
    }

    fn run(command: &mut Command) -> Process {
        let process = Process::start(command);
        wait_until("etcd serves", || process.log().contains("ready to serve client requests"));
        process
    }
}
