//! A child process that is talked to in lines.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::{PATIENCE, wait_until};

/// A child process. Dropping it kills it.
pub struct Process {
    child: Child,
    lines: Mutex<Receiver<String>>,
    log: Arc<Mutex<String>>,
}

impl Process {
    /// Starts a program. If that is missing, the test fails.
    pub fn start(command: &mut Command) -> Self {
        let started =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            started.unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test"));
        let ((sender, lines), log) = (channel(), Arc::new(Mutex::new(String::new())));
        each_line(child.stdout.take().unwrap(), move |line| drop(sender.send(line)));
        let written = log.clone();
        each_line(child.stderr.take().unwrap(), move |line| {
            *written.lock().unwrap() += &(line + "\n")
        });
        Self { child, lines: lines.into(), log }
    }

    /// Runs a program that must succeed, and returns its output.
    #[track_caller]
    pub fn output(command: &mut Command) -> String {
        let output = command
            .output()
            .unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test"));
        let [out, errors] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success(), "{command:?} failed:\n{out}{errors}");
        out.into_owned()
    }

    /// Sends a line.
    pub fn say(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    /// The next line of its output.
    #[track_caller]
    pub fn hear(&mut self) -> String {
        self.hear_within(PATIENCE)
    }

    /// The same, for work that is known to take longer than [`PATIENCE`].
    #[track_caller]
    pub fn hear_within(&mut self, time: Duration) -> String {
        match self.try_hear(time) {
            Ok(line) => line,
            Err(error) => panic!("no line came ({error}); the log:\n{}", self.log()),
        }
    }

    /// The same, for a process that may hang or end.
    pub fn try_hear(&mut self, time: Duration) -> Result<String, impl std::error::Error + use<>> {
        self.lines.get_mut().unwrap().recv_timeout(time)
    }

    /// Sends a line, and returns the answer.
    #[track_caller]
    pub fn ask(&mut self, line: impl AsRef<str>) -> String {
        self.say(line.as_ref());
        self.hear()
    }

    /// What it has written to standard error.
    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits until its log holds `text`.
    #[track_caller]
    pub fn await_log(&self, text: &str) {
        wait_until(&format!("the log has `{text}`"), || self.log().contains(text));
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// A field of its status, in bytes: `VmRSS` for now, `VmHWM` for the peak.
    pub fn resident(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
    }

    /// Sends a signal, such as `STOP`.
    pub fn signal(&self, name: &str) {
        Self::output(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.id())]));
    }

    /// Sends SIGTERM, and waits until it has ended well.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal("TERM");
        self.await_success();
    }

    /// Waits until it has ended well.
    #[track_caller]
    pub fn await_success(&mut self) {
        wait_until("the process ends", || self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }

    /// Kills it with SIGKILL, and waits until it is gone.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprint!("{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

fn each_line(pipe: impl Read + Send + 'static, mut take: impl FnMut(String) + Send + 'static) {
    let lines = BufReader::new(pipe).split(b'\n').map_while(Result::ok);
    std::thread::spawn(move || {
        lines.for_each(|line| take(String::from_utf8_lossy(&line).into_owned()))
    });
}
