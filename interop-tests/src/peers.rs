//! The programs in `peers/`, on real ORBs.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Once;

use orbgate_giop::{Body, Ior, Request, Version};

use crate::{Link, Process, Talk, free_port, in_repository, wait_until};

/// A file under `target/peers`, once the peers have been compiled.
pub fn built(path: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    BUILD.call_once(|| {
        Process::output(
            Command::new("make").arg("-j2").current_dir(in_repository("interop-tests/peers")),
        );
    });
    in_repository("target/peers").join(path)
}

fn source(name: &str) -> PathBuf {
    in_repository("interop-tests/peers").join(name)
}

fn java() -> Command {
    let mut command = Command::new("java");
    command.arg("-cp").arg(format!(
        "{}:{}",
        built("jars/*").display(),
        built("build/java").display()
    ));
    // Tests want a quick start, and benchmarks the best code.
    command.args(cfg!(debug_assertions).then_some("-XX:TieredStopAtLevel=1"));
    command.args([
        "-Dorg.omg.CORBA.ORBClass=org.jacorb.orb.ORB",
        "-Dorg.omg.CORBA.ORBSingletonClass=org.jacorb.orb.ORBSingleton",
        "-Djacorb.native_char_codeset=UTF8",
    ]);
    command
}

/// A real ORB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names are those of the ORBs")]
pub enum Orb {
    OmniOrb,
    JacOrb,
    OmniOrbPy,
    Combat,
}

impl Orb {
    /// The command for `program`, which is `probe` or `matrix`, in a mode. Port 0 is any.
    pub fn command(self, program: &str, mode: &str, port: u16) -> Command {
        let endpoint = format!(
            "giop:tcp:127.0.0.1:{}",
            if port == 0 { String::new() } else { port.to_string() }
        );
        let omni = [mode, "-ORBendPoint", &endpoint, "-ORBgiopMaxMsgSize", "300000000"];
        let mut command;
        match self {
            Self::OmniOrb => {
                command = Command::new(built(&format!("build/{program}")));
                command.args(omni).args([
                    "-ORBnativeCharCodeSet",
                    if program == "probe" { "UTF-8" } else { "ISO-8859-1" },
                ]);
                command.args(["-ORBmaxGIOPConnectionPerServer", "64"]);
            }
            Self::OmniOrbPy => {
                command = self.program("oracle.py");
                command.args(omni);
            }
            Self::JacOrb => {
                command = java();
                command.args([
                    &format!("-Djacorb.implname={mode}"),
                    "-Djacorb.orb.objectKeyMap.Root=server/Cells/Root",
                    "-Djacorb.retries=0",
                    "-DOAIAddr=127.0.0.1",
                    &format!("-DOAPort={port}"),
                ]);
                command.args([if program == "probe" { "ProbePeer" } else { "MatrixPeer" }, mode]);
            }
            Self::Combat => {
                command = Command::new("tclsh");
                command.arg(source("matrix.tcl"));
            }
        }
        command
    }

    /// The command for a Java class of JacORB's, or else for a Python file.
    pub fn program(self, name: &str) -> Command {
        let mut command;
        if self == Self::JacOrb {
            command = java();
            command.arg(name);
        } else {
            command = Command::new(built("venv/bin/python"));
            command
                .arg(source(name))
                .env("PYTHONPATH", built("build/python"))
                .env("PYTHONUTF8", "1");
        }
        command
    }

    /// A client of `probe.idl`.
    pub fn probe_client(self) -> Process {
        Process::start(&mut self.command("probe", "client", 0))
    }

    /// A server of `probe.idl`.
    pub fn probe_server(self) -> ProbeServer {
        ProbeServer::start(self.command("probe", "server", free_port()))
    }
}

/// A server of `probe.idl`. Its root cell also has the key `Root`.
pub struct ProbeServer {
    /// The process.
    pub process: Process,
    /// The root cell.
    pub root: Ior,
    command: Command,
}

impl ProbeServer {
    /// Runs a command that prints the IOR.
    pub fn start(mut command: Command) -> Self {
        let mut process = Process::start(&mut command);
        Self { root: process.hear().parse().unwrap(), process, command }
    }

    /// An omniORB server whose references lead through a link.
    pub fn far(round_trip: std::time::Duration) -> (Self, Link) {
        let port = free_port();
        let (link, mut command) =
            (Link::to(port, round_trip), Orb::OmniOrb.command("probe", "server", port));
        command.args(["-ORBendPointPublish", &format!("giop:tcp:{}", link.address)]);
        (Self::start(command), link)
    }

    /// Starts it again on the same port.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Process::start(&mut self.command);
        self.process.hear();
    }

    /// How often an operation has begun, on any cell.
    pub fn calls(&self, operation: &str) -> i32 {
        self.call("calls", Body::build(|w| w.string(operation.as_bytes()))).reader().i32().unwrap()
    }

    /// Waits until an operation has begun that often.
    #[track_caller]
    pub fn await_calls(&self, operation: &str, count: i32) {
        wait_until(&format!("{operation} is called {count} times"), || {
            self.calls(operation) >= count
        });
    }

    /// Lets the calls that are held go on, and all later ones.
    pub fn release(&self) {
        self.call("release", Body::empty());
    }

    fn call(&self, operation: &str, arguments: Body) -> Body {
        let profile = self.root.iiop_profiles().next().unwrap();
        Talk::connect(&profile.address)
            .call(Request::new(Version::V1_0, profile.key, operation, arguments))
            .body
    }
}
