//! The built `orbgate` program.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use bytes::Bytes;
use orbgate_giop::{Address, Ior};
use tempfile::TempDir;

use crate::{Process, Talk, wait_until};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let program = std::env::current_exe().unwrap().parent().unwrap().with_file_name("orbgate");
    if std::env::var_os("ORBGATE_IS_BUILT").is_some() {
        return program;
    }
    let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
    let mut cargo = Command::new(env!("CARGO"));
    // Cargo has set these for this test, and ring is built anew whenever they differ.
    for (name, _) in std::env::vars() {
        if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    Process::output(cargo.args(["build", "-p", "orbgate", "--profile", profile]));
    program
});

/// The program, which is built first if it is out of date.
pub fn orbgate() -> Command {
    Command::new(&*PROGRAM)
}

/// A running `orbgate serve`.
pub struct Gateway {
    /// The process, for its log.
    pub process: Process,
    /// The IOR that it printed for each origin.
    pub references: Vec<Ior>,
    /// The corbaloc URL that it printed for each origin.
    pub urls: Vec<String>,
    /// The address of its admin port.
    pub admin: String,
    folder: Option<TempDir>,
}

impl Gateway {
    /// Starts from the text of a configuration. The IDL is its file `test.idl`.
    pub fn start(config: &str, idl: &str) -> Self {
        Self::start_with(orbgate(), config, idl)
    }

    /// The same, by a command that ends in the program.
    pub fn start_with(mut command: Command, config: &str, idl: &str) -> Self {
        let folder = TempDir::new().unwrap();
        write_files(&folder, config, idl);
        let mut gateway =
            Self::run(command.args(["serve", "--config"]).arg(folder.path().join("orbgate.toml")));
        gateway.folder = Some(folder);
        gateway
    }

    /// Runs a command that serves with an admin port, and waits until that is ready.
    pub fn run(command: &mut Command) -> Self {
        let mut process = Process::start(command);
        let (mut references, mut urls) = (Vec::new(), Vec::new());
        loop {
            let line = process.hear();
            references.extend(line.parse::<Ior>());
            if let Some(admin) = line.strip_prefix("Admin: http://") {
                let admin = admin.trim_end_matches('/').to_owned();
                return Self { process, references, urls, admin, folder: None };
            }
            urls.extend(line.starts_with("corbaloc:").then_some(line));
        }
    }

    /// Starts in front of a server of `probe.idl`, with the keys of one rule for its cells.
    /// `settings` come first in the configuration.
    pub fn for_cells(root: &Ior, settings: &str, rule: &str) -> Self {
        Self::for_cells_with(orbgate(), root, settings, rule)
    }

    /// The same, by a command that ends in the program.
    pub fn for_cells_with(command: Command, root: &Ior, settings: &str, rule: &str) -> Self {
        let origin = format!("[[origin]]\nname = 'probe'\nref = '{root}'");
        let rule = format!("[[rule]]\ninterface = 'Probe::Cell'\n{rule}");
        let config = format!("{settings}\n[idl]\nfiles = ['test.idl']\n{origin}\n{rule}");
        Self::start_with(command, &config, include_str!("../peers/probe.idl"))
    }

    /// Puts other files in place of those that it was started from, and waits for its reload.
    /// Returns whether that has succeeded.
    pub fn reload(&self, config: &str, idl: &str) -> bool {
        let counts = || ["reloads_total", "reload_failures_total"].map(|name| self.metric(name));
        let before = counts();
        write_files(self.folder.as_ref().unwrap(), config, idl);
        self.process.signal("HUP");
        wait_until("the reload ends", || counts() != before);
        counts()[0] > before[0]
    }

    /// A command such as `stats`, for its admin port.
    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = orbgate();
        command.args(words).args(["--admin", &self.admin]);
        command
    }

    /// The output of such a command, which must succeed.
    #[track_caller]
    pub fn output(&self, words: &[&str]) -> String {
        Process::output(&mut self.command(words))
    }

    /// What `/status` says.
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(self.http("/status").split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    /// The first origin's IOR string.
    pub fn ior(&self) -> String {
        self.references[0].to_string()
    }

    /// The first origin's key.
    pub fn key(&self) -> Bytes {
        self.references[0].iiop_profiles().next().unwrap().key
    }

    /// Where the first origin's clients connect.
    pub fn address(&self) -> Address {
        self.references[0].addresses().remove(0)
    }

    /// Opens a connection to that.
    pub fn connect(&self) -> Talk {
        Talk::connect(&self.address())
    }

    /// The response of the admin port, with its header.
    pub fn http(&self, path: &str) -> String {
        self.send_http(&format!("GET {path} HTTP/1.0\r\n\r\n"))
    }

    /// The same for a whole request.
    pub fn send_http(&self, request: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(&self.admin).unwrap(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    /// Waits until `/readyz` says so.
    pub fn await_ready(&self) {
        wait_until("the gateway is ready", || self.http("/readyz").ends_with("\nready\n"));
    }

    /// Waits until a metric has a value.
    #[track_caller]
    pub fn await_metric(&self, name: &str, value: u64) {
        let line = format!("\norbgate_{name} {value}\n");
        wait_until(&format!("{name} is {value}"), || self.http("/metrics").contains(&line));
    }

    /// The value of a metric, whose name comes without `orbgate_`.
    pub fn metric(&self, name: &str) -> u64 {
        let (metrics, name) = (self.http("/metrics"), format!("orbgate_{name} "));
        metrics.lines().find_map(|line| line.strip_prefix(&name)?.parse().ok()).expect(&metrics)
    }

    /// How many calls have ended in an outcome.
    pub fn count(&self, outcome: &str) -> u64 {
        self.status()["total"]["outcomes"][outcome].as_u64().unwrap_or(0)
    }

    /// Waits until that many calls have ended in an outcome.
    #[track_caller]
    pub fn await_count(&self, outcome: &str, count: u64) {
        wait_until(&format!("{count} calls end as {outcome}"), || self.count(outcome) >= count);
    }
}

fn write_files(folder: &TempDir, config: &str, idl: &str) {
    let listen =
        if config.trim_start().starts_with("listen") { "" } else { "listen = '127.0.0.1:0'\n" };
    let config = format!("admin = '127.0.0.1:0'\n{listen}{config}");
    std::fs::write(folder.path().join("orbgate.toml"), config).unwrap();
    std::fs::write(folder.path().join("test.idl"), idl).unwrap();
}
