//! A line for each call, to those who have asked. One that reads slowly misses lines, and holds nobody up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use orbgate_giop::{Reply, ReplyStatus, text};
use orbgate_idl::{Part, Plan};
use orbgate_orb::Call;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use wildmatch::WildMatch;

use super::{Series, printable};
use crate::config::suggestion;
use crate::path::Outcome;

const MAX_TAILS: usize = 8;
/// The bytes that may wait for one reader.
const BACKLOG: usize = 4 << 20;
/// Larger arguments are not shown.
const MAX_SHOWN: usize = 64 << 10;

/// One call. All names in it are [printable].
#[derive(Serialize, Deserialize)]
pub(crate) struct Line {
    pub(crate) time: String,
    pub(crate) client: String,
    pub(crate) origin: String,
    pub(crate) interface: String,
    pub(crate) operation: String,
    pub(crate) object: String,
    pub(crate) outcome: String,
    pub(crate) seconds: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) exception: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) arguments: Option<Box<RawValue>>,
}

/// Which calls a reader wants. It is both the flags of `tail` and the query of `/tail`.
#[derive(Default, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Filter {
    /// Only calls on this origin. All patterns may have * and ?
    #[arg(long, value_name = "PATTERN")]
    origin: Option<String>,
    /// Only operations of this interface, such as Bank::Account
    #[arg(long, value_name = "PATTERN")]
    interface: Option<String>,
    /// Only this operation
    #[arg(long, value_name = "PATTERN")]
    operation: Option<String>,
    /// Only this outcome, such as miss or 'bypass_*'
    #[arg(long, value_name = "PATTERN")]
    outcome: Option<String>,
    /// Only calls from this address, such as '192.0.2.7:*'
    #[arg(long, value_name = "PATTERN")]
    client: Option<String>,
    /// Show the arguments too. They may be confidential
    #[arg(long)]
    arguments: bool,
}

#[derive(Default)]
pub(crate) struct Tails {
    are_open: AtomicBool,
    all: RwLock<Vec<Tail>>,
}

struct Tail {
    patterns: [Option<WildMatch>; 5],
    wants_arguments: bool,
    lines: mpsc::UnboundedSender<(String, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    missed: Arc<AtomicU64>,
}

/// A reader's end.
pub(crate) struct Lines {
    lines: mpsc::UnboundedReceiver<(String, OwnedSemaphorePermit)>,
    missed: Arc<AtomicU64>,
}

impl Line {
    pub(crate) fn new(
        (call, reply): (&Call, &Reply),
        series: &Series,
        object: &[u8],
        (outcome, took): (Outcome, Duration),
    ) -> Self {
        let exception = match reply.status {
            ReplyStatus::USER_EXCEPTION => {
                Some(printable(reply.body.reader().string().unwrap_or_default()))
            }
            _ => reply.system_exception().map(|it| printable(&text::to_latin1(&it.name))),
        };
        let [origin, interface, _] = series.labels.clone();
        Self {
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            client: call.session.client().map(|it| it.to_string()).unwrap_or_default(),
            origin,
            interface,
            operation: printable(call.request.operation.as_bytes()),
            object: printable(object),
            outcome: outcome.label().to_owned(),
            seconds: took.as_secs_f64(),
            exception,
            arguments: None,
        }
    }
}

impl Filter {
    fn patterns(&self) -> [(&'static str, Option<&str>); 5] {
        let Self { origin, interface, operation, outcome, client, .. } = self;
        [
            ("origin", origin),
            ("interface", interface),
            ("operation", operation),
            ("outcome", outcome),
            ("client", client),
        ]
        .map(|(name, pattern)| (name, pattern.as_deref()))
    }

    pub(crate) fn query(&self) -> impl Iterator<Item = (&str, &str)> {
        let arguments = ("arguments", self.arguments.then_some("true"));
        let all = self.patterns().into_iter().chain([arguments]);
        all.filter_map(|(name, value)| Some((name, value?)))
    }
}

impl Tails {
    #[inline]
    pub(crate) fn are_open(&self) -> bool {
        self.are_open.load(Relaxed)
    }

    pub(crate) fn open(&self, filter: &Filter) -> Result<Lines, String> {
        let outcomes = || Outcome::ALL.iter().map(|outcome| outcome.label());
        if let Some(wanted) = &filter.outcome
            && !outcomes().any(|label| WildMatch::new(wanted).matches(label))
        {
            let wanted = printable(wanted.as_bytes());
            return Err(format!(
                "there is no outcome `{wanted}`{}",
                suggestion(&wanted, outcomes())
            ));
        }
        self.prune();
        let mut all = self.all.write();
        if all.len() >= MAX_TAILS {
            return Err(format!("{MAX_TAILS} tails are open already"));
        }
        let ((sender, lines), missed) = (mpsc::unbounded_channel(), Arc::<AtomicU64>::default());
        all.push(Tail {
            patterns: filter.patterns().map(|(_, pattern)| pattern.map(WildMatch::new)),
            wants_arguments: filter.arguments,
            lines: sender,
            room: Arc::new(Semaphore::new(BACKLOG)),
            missed: missed.clone(),
        });
        self.are_open.store(true, Relaxed);
        Ok(Lines { lines, missed })
    }

    /// Arguments are decoded only for a reader that wants them.
    pub(crate) fn show<'a>(
        &self,
        mut line: Line,
        call: &Call,
        plan: impl Fn() -> Option<&'a Plan>,
    ) {
        let mut has_closed = false;
        for tail in self.all.read().iter() {
            has_closed |= tail.lines.is_closed();
            let fields =
                [&line.origin, &line.interface, &line.operation, &line.outcome, &line.client];
            let mut tests = tail.patterns.iter().zip(fields);
            if tests.all(|(pattern, field)| pattern.as_ref().is_none_or(|it| it.matches(field))) {
                line.arguments = tail
                    .wants_arguments
                    .then(|| to_raw_value(&arguments(call, plan())).ok())
                    .flatten();
                tail.send(serde_json::to_string(&line).unwrap_or_default() + "\n");
            }
        }
        if has_closed {
            self.prune();
        }
    }

    fn prune(&self) {
        let mut all = self.all.write();
        all.retain(|tail| !tail.lines.is_closed());
        self.are_open.store(!all.is_empty(), Relaxed);
    }
}

fn arguments(Call { request, dialect, .. }: &Call, plan: Option<&Plan>) -> serde_json::Value {
    let size = request.body.bytes().len();
    let decoded = plan.filter(|_| size <= MAX_SHOWN).and_then(|plan| {
        plan.to_json(Part::Arguments, &request.body, *dialect, 128 * MAX_SHOWN).ok()
    });
    decoded.map_or_else(|| format!("{size} bytes, not decoded").into(), Into::into)
}

impl Tail {
    fn send(&self, text: String) {
        match self.room.clone().try_acquire_many_owned(text.len() as u32) {
            Ok(room) => drop(self.lines.send((text, room))),
            Err(_) => drop(self.missed.fetch_add(1, Relaxed)),
        }
    }
}

impl Lines {
    /// The lines that have come, in JSON. When the reader has caught up, one tells how many it has missed.
    pub(crate) async fn next(&mut self) -> Option<String> {
        let missed = if self.lines.is_empty() { self.missed.swap(0, Relaxed) } else { 0 };
        if missed > 0 {
            return Some(format!("{{\"missed\":{missed}}}\n"));
        }
        let mut batch = Vec::new();
        self.lines.recv_many(&mut batch, 256).await;
        (!batch.is_empty()).then(|| batch.into_iter().map(|(text, _)| text).collect())
    }
}
