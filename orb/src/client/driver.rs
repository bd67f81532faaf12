//! The work of one connection to a server: connect, send, pair replies with calls, keep deadlines.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use foldhash::HashMap;
use futures_channel::{mpsc, oneshot};
use futures_util::StreamExt;
use orbgate_giop::{
    Address, Body, CodeSets, Completion, ContextId, Dialect, LocateReply, LocateStatus, Malformed,
    Message, Received, Reply, ReplyStatus,
};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::Peer;
use crate::alarm::Alarm;
use crate::transport::{Transport, tuned};
use crate::vigil::Vigil;
use crate::wire::Wire;
use crate::{Failure, Limits};

/// A request or a LocateRequest to send.
pub(super) struct Job {
    pub(super) message: Message,
    pub(super) deadline: Instant,
    pub(super) done: oneshot::Sender<Ending>,
}

#[derive(Clone)]
pub(super) enum Ending {
    Reply(Reply),
    Failed(Failure),
    /// The server certainly did not start on it, so another connection may take it.
    NotStarted,
}

pub(super) async fn run(
    peer: Arc<Peer>,
    dialect: Dialect,
    (limits, busy_poll): (Limits, Duration),
    first_deadline: Instant,
    mut jobs: mpsc::UnboundedReceiver<Job>,
) {
    let stream = match connect(&peer, first_deadline).await {
        Ok(stream) => stream,
        Err(failure) => return turn_away(&mut jobs, &Ending::Failed(failure)),
    };
    let mut driver = Driver {
        wire: Wire::new(stream, &limits),
        jobs,
        takes_jobs: true,
        unannounced: dialect.code_sets,
        next_id: 0,
        calls: HashMap::default(),
        oneways: VecDeque::new(),
        earliest: None,
        alarm: Alarm::default(),
        vigil: Vigil::new(busy_poll),
    };
    let ending = poll_fn(|cx| driver.poll(cx)).await;
    if driver.calls.is_empty() && matches!(ending, Ending::Failed(Failure::Lost(_))) {
        peer.has_vanished.store(true, Relaxed);
    }
    driver.end(&ending);
}

async fn connect(peer: &Peer, deadline: Instant) -> Result<Transport, Failure> {
    let time = peer.connect_timeout.min(deadline.saturating_duration_since(Instant::now()));
    let share = time / peer.addresses.len().max(1) as u32;
    let mut causes = Vec::new();
    for address in &peer.addresses {
        match timeout(share, dial(peer, address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => causes.push(format!("{address}: {error}")),
            Err(_) => causes.push(format!("{address}: no answer in time")),
        }
    }
    if causes.is_empty() {
        causes.push("a reference that is nil, or offers only TLS".to_owned());
    }
    Err(Failure::Unreachable(format!("cannot connect to {}", causes.join("; ")).into()))
}

async fn dial(peer: &Peer, Address { host, port }: &Address) -> std::io::Result<Transport> {
    let stream = tuned(TcpStream::connect((host.as_str(), *port)).await?);
    match &peer.tls {
        // Boxed, so that plain connections do not pay for the size of a handshake.
        Some(tls) => Box::pin(tls.connect(host, stream)).await,
        None => Ok(Transport::Plain(stream)),
    }
}

/// Closes the queue, and ends the jobs that are in it.
fn turn_away(jobs: &mut mpsc::UnboundedReceiver<Job>, ending: &Ending) {
    jobs.close();
    while let Ok(job) = jobs.try_recv() {
        let _ = job.done.send(ending.clone());
    }
}

struct Driver {
    wire: Wire,
    jobs: mpsc::UnboundedReceiver<Job>,
    takes_jobs: bool,
    /// The code sets, until the first request has carried them.
    unannounced: Option<CodeSets>,
    next_id: u32,
    calls: HashMap<u32, Sent>,
    /// They end when they are written.
    oneways: VecDeque<Sent>,
    /// No deadline is earlier.
    earliest: Option<Instant>,
    alarm: Alarm,
    vigil: Vigil,
}

struct Sent {
    /// Where its last byte lies in the stream. The server cannot start before it has that.
    end: u64,
    deadline: Instant,
    done: oneshot::Sender<Ending>,
}

impl Driver {
    /// Ends with what becomes of the calls that were sent and have no reply.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        // Reading comes first, so that no request goes into a connection that is known to be over.
        if let Err(ending) = self.read(cx) {
            return Poll::Ready(ending);
        }
        while self.takes_jobs
            && let Poll::Ready(job) = self.jobs.poll_next_unpin(cx)
        {
            match job {
                Some(job) => self.send(job),
                None => self.takes_jobs = false,
            }
        }
        let flushed = self.wire.poll_flush(cx);
        let written = self.oneways.partition_point(|oneway| oneway.end <= self.wire.sent());
        for oneway in self.oneways.drain(..written) {
            let _ = oneway.done.send(Ending::Reply(Reply::ok(Body::empty())));
        }
        if let Poll::Ready(Err(broken)) = flushed {
            return Poll::Ready(lost(broken));
        }
        while let Some(earliest) = self.earliest
            && self.alarm.is_due(cx, earliest)
        {
            self.expire(earliest.max(Instant::now()));
        }
        if !self.calls.is_empty() {
            self.vigil.keep(cx, self.next_id.into());
        }
        let is_done = !self.takes_jobs && self.calls.is_empty() && self.oneways.is_empty();
        if is_done { Poll::Ready(Ending::NotStarted) } else { Poll::Pending }
    }

    #[expect(clippy::result_large_err, reason = "it is returned once for a connection")]
    fn read(&mut self, cx: &mut Context<'_>) -> Result<(), Ending> {
        while self.wire.poll_read(cx).map_err(lost)?.is_ready() {
            while let Some(received) = self.wire.receive() {
                let (id, ending) = interpret(received)?;
                if let Some(call) = self.calls.remove(&id) {
                    let _ = call.done.send(ending);
                }
            }
        }
        Ok(())
    }

    fn send(&mut self, Job { mut message, deadline, done }: Job) {
        if deadline <= Instant::now() {
            let _ = done.send(Ending::Failed(Failure::TimedOut(Completion::No)));
            return;
        }
        // The client's ids are even, which leaves the odd ones to a bidirectional server (§9.8).
        self.next_id = self.next_id.wrapping_add(2);
        let mut expects_reply = true;
        match &mut message {
            Message::Request(request) => {
                (request.id, expects_reply) = (self.next_id, request.response.expects_reply());
                if let Some(code_sets) = self.unannounced.take() {
                    request.contexts.set(ContextId::CODE_SETS, code_sets.encode());
                }
            }
            Message::LocateRequest(request) => request.id = self.next_id,
            _ => {}
        }
        self.wire.outbox.message(&message);
        self.earliest = Some(self.earliest.map_or(deadline, |earliest| earliest.min(deadline)));
        let sent = Sent { end: self.wire.queued(), deadline, done };
        match expects_reply {
            true => drop(self.calls.insert(self.next_id, sent)),
            false => self.oneways.push_back(sent),
        }
    }

    /// Ends what is overdue. The server may be stuck, so later calls then get a new connection.
    fn expire(&mut self, now: Instant) {
        let mut overdue: Vec<Sent> =
            self.calls.extract_if(|_, call| call.deadline <= now).map(|(_, call)| call).collect();
        let (late, waiting): (VecDeque<_>, _) =
            self.oneways.drain(..).partition(|oneway| oneway.deadline <= now);
        self.oneways = waiting;
        overdue.extend(late);
        if !overdue.is_empty() {
            self.takes_jobs = false;
            turn_away(&mut self.jobs, &Ending::NotStarted);
        }
        for sent in overdue {
            let _ = sent.done.send(Ending::Failed(Failure::TimedOut(Completion::Maybe)));
        }
        self.earliest = self.calls.values().chain(&self.oneways).map(|sent| sent.deadline).min();
    }

    fn end(mut self, ending: &Ending) {
        turn_away(&mut self.jobs, &Ending::NotStarted);
        for sent in self.calls.into_values().chain(self.oneways) {
            let arrived = sent.end <= self.wire.written();
            let _ = sent.done.send(if arrived { ending.clone() } else { Ending::NotStarted });
        }
    }
}

/// The call that a message ends and how, or else how it ends the connection.
#[expect(clippy::result_large_err, reason = "both sides hold an ending")]
fn interpret(received: Received) -> Result<(u32, Ending), Ending> {
    match received {
        Received::Message(Message::Reply(reply)) => Ok((reply.id, Ending::Reply(reply))),
        Received::Message(Message::LocateReply(LocateReply { id, status, body, .. })) => {
            let status = match status {
                LocateStatus::OBJECT_FORWARD => ReplyStatus::LOCATION_FORWARD,
                LocateStatus::OBJECT_FORWARD_PERM => ReplyStatus::LOCATION_FORWARD_PERM,
                LocateStatus::NEEDS_ADDRESSING_MODE => ReplyStatus::NEEDS_ADDRESSING_MODE,
                _ => ReplyStatus::NO_EXCEPTION,
            };
            Ok((id, Ending::Reply(Reply::new(status, body))))
        }
        // §9.4.7: the server has not started any call that it left unanswered.
        Received::Message(Message::CloseConnection(_)) => Err(Ending::NotStarted),
        Received::Message(Message::MessageError(_)) => Err(lost("the server sent MessageError")),
        Received::Message(_) => Err(lost("the server sent a request")),
        Received::Refused(preamble, refusal) => {
            let ending = Ending::Failed(Failure::Refused(refusal));
            preamble.map(|reply| (reply.id, ending.clone())).ok_or(ending)
        }
        Received::Malformed(Malformed { preamble, cause }) => {
            let ending = Ending::Failed(Failure::Malformed(cause));
            preamble.map(|reply| (reply.id, ending.clone())).ok_or(ending)
        }
    }
}

fn lost(cause: impl ToString) -> Ending {
    Ending::Failed(Failure::Lost(cause.to_string().into()))
}
