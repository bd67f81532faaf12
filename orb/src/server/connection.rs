//! The task of one client connection. Its calls, and the links that they use, all run inside it.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Buf;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use orbgate_giop::{
    Body, CodeSets, Completion, ContextId, Dialect, LocateReply, LocateRequest, LocateStatus,
    Malformed, Message, MessageKind, Preamble, Received, Reply, Request, SystemException, Version,
};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::{Server, Session};
use crate::client::Drivers;
use crate::transport::Transport;
use crate::vigil::Vigil;
use crate::wire::{Broken, Wire};
use crate::{Answer, Call, Fingerprint, Links, TlsServer, Wrapper, failure};

/// With this many bytes unsent, the connection takes on no more work.
const CONGESTION: usize = 256 << 10;
/// How long a client has to close after CloseConnection.
const LINGER: Duration = Duration::from_millis(250);
/// So many oneways in one read have queued up, and more may be behind them.
const BACKLOG: u8 = 4;
/// How many messages of one connection are complained about. The rest go to the debug log.
const MAX_WARNINGS: u8 = 3;

pub(super) async fn serve(
    server: &Server,
    stream: TcpStream,
    number: u64,
    stop: CancellationToken,
) {
    let client = stream.peer_addr().ok();
    let (stream, certificate) = match &server.tls {
        None => (Transport::Plain(stream), None),
        Some(tls) => match stop.run_until_cancelled(Box::pin(greet(server, tls, stream))).await {
            Some(Some((stream, certificate))) => (stream, certificate.map(Arc::new)),
            _ => return,
        },
    };
    let (links, drivers) = Links::driven_by_caller(server.limits.clone());
    let (congestion, congested) = watch::channel(false);
    let mut connection = Connection {
        server,
        session: Arc::new(Session {
            number,
            client,
            certificate,
            links,
            congested: Some(congested),
        }),
        wire: Wire::new(stream, &server.limits),
        farewell: Farewell::NotDue,
        version: Version::V1_0,
        backlog: 0,
        state: State::Open,
        code_sets: None,
        calls: FuturesUnordered::new(),
        in_oneway: false,
        drivers,
        congestion,
        congested: false,
        warnings: 0,
        vigil: Vigil::new(server.busy_poll),
    };
    let mut stop = pin!(stop.cancelled());
    poll_fn(|cx| {
        if matches!(connection.farewell, Farewell::NotDue) && stop.as_mut().poll(cx).is_ready() {
            connection.farewell = Farewell::Due;
        }
        connection.poll(cx)
    })
    .await;
}

/// The TLS handshake. Failures are warned of at most once a second.
async fn greet(
    server: &Server,
    tls: &TlsServer,
    stream: TcpStream,
) -> Option<(Transport, Option<Fingerprint>)> {
    let client = stream.peer_addr().ok().map(tracing::field::display);
    let may_warn = || {
        let (mut last, now) = (server.last_refusal.lock(), Instant::now());
        last.take_if(|last| (now - *last).as_secs() >= 1);
        *last.get_or_insert(now) == now
    };
    match timeout(server.limits.message_time, tls.accept(stream)).await.ok()? {
        Ok(accepted) => return Some(accepted),
        // That is a health check, or a client that has changed its mind.
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => {}
        Err(error) if may_warn() => warn!(client, "refused a client in the TLS handshake: {error}"),
        Err(error) => debug!(client, "refused a client in the TLS handshake: {error}"),
    }
    None
}

struct Connection<'a> {
    server: &'a Server,
    session: Arc<Session>,
    wire: Wire,
    state: State,
    farewell: Farewell,
    /// That of the last request.
    version: Version,
    /// How many requests the last read has brought so far.
    backlog: u8,
    /// The first that the client named. They hold for all later requests, in any version.
    code_sets: Option<(CodeSets, Version)>,
    calls: FuturesUnordered<Running<'a>>,
    /// A oneway has no reply to order the next call by, so that waits until it has ended.
    in_oneway: bool,
    drivers: Drivers,
    congestion: watch::Sender<bool>,
    congested: bool,
    warnings: u8,
    vigil: Vigil,
}

/// Calls that have begun always run to their end: a cache must learn how each write ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// Nothing more is read.
    Draining,
    /// Nothing more is written either.
    Dead,
}

/// How far the connection has come in stopping. From `Due` on, it begins only oneways: their
/// clients cannot learn that they should send them again.
enum Farewell {
    NotDue,
    Due,
    /// CloseConnection is on its way. Closing a socket with unread bytes would destroy the last
    /// replies, so the client has until then to close first.
    Said(Pin<Box<Sleep>>),
}

struct Running<'a> {
    request: Preamble,
    answer: BoxFuture<'a, Reply>,
}

impl Future for Running<'_> {
    type Output = (Preamble, Reply);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.answer.as_mut().poll(cx).map(|reply| (self.request, reply))
    }
}

impl Connection<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let wants_bytes = self.dispatch(cx);
            if !self.congested {
                self.drivers.poll(cx);
            }
            let ended = self.poll_calls(cx);
            if !matches!(self.farewell, Farewell::NotDue) {
                self.take_leave(cx);
            }
            let flushed = self.flush(cx);
            let relieved = self.note_congestion();
            if ended || relieved || (!wants_bytes && self.takes_calls()) {
                continue;
            }
            if !self.takes_calls() {
                self.pause();
                let is_done = self.state != State::Open && self.calls.is_empty() && flushed;
                return if is_done { Poll::Ready(()) } else { Poll::Pending };
            }
            match self.wire.poll_read(cx) {
                Poll::Ready(Ok(())) => self.backlog = 0,
                Poll::Pending if self.has_lingered(cx) => self.state = State::Draining,
                Poll::Ready(Err(broken)) => self.end(broken, State::Draining),
                Poll::Pending => {
                    self.vigil.keep(cx, self.wire.written() + self.calls.len() as u64);
                    return Poll::Pending;
                }
            }
        }
    }

    #[cold]
    fn take_leave(&mut self, cx: &mut Context<'_>) {
        if matches!(self.farewell, Farewell::Due)
            && self.state == State::Open
            && self.calls.is_empty()
        {
            self.wire.outbox.message(&Message::CloseConnection(self.version));
            self.farewell = Farewell::Said(Box::pin(sleep(LINGER)));
        }
        if let Farewell::Said(linger) = &mut self.farewell
            && (self.backlog >= BACKLOG || self.wire.poll_flush(cx).is_pending())
        {
            linger.as_mut().reset(Instant::now() + LINGER);
            self.backlog = 0;
        }
    }

    /// Call it when there is nothing to read.
    fn has_lingered(&mut self, cx: &mut Context<'_>) -> bool {
        let Farewell::Said(linger) = &mut self.farewell else { return false };
        self.wire.is_between_messages() && linger.as_mut().poll(cx).is_ready()
    }

    fn takes_calls(&self) -> bool {
        self.state == State::Open
            && !self.in_oneway
            && self.calls.len() < self.server.limits.calls_in_flight
            && self.wire.outbox.remaining() < CONGESTION
    }

    fn pause(&mut self) {
        self.wire.pause();
        if self.calls.len() >= self.server.limits.calls_in_flight && self.warnings == 0 {
            self.complain(format_args!("limits.calls_in_flight is reached, so further calls wait"));
        }
    }

    /// Handles the messages that have been read. Returns whether it ran out of them.
    fn dispatch(&mut self, cx: &mut Context<'_>) -> bool {
        while self.takes_calls() {
            match self.wire.receive() {
                None => return true,
                Some(Received::Message(Message::Request(request))) => self.request(request, cx),
                Some(Received::Message(message)) => self.other(message),
                Some(Received::Refused(request, refusal)) => {
                    self.complain(format_args!("a message breaks {refusal}"));
                    self.refuse(request, failure::refused(refusal, Completion::No));
                }
                Some(Received::Malformed(Malformed { preamble, cause })) => {
                    self.complain(format_args!("a message is malformed: {cause}"));
                    self.refuse(preamble, failure::malformed(Completion::No));
                }
            }
        }
        false
    }

    fn request(&mut self, mut request: Request, cx: &mut Context<'_>) {
        let Request { version, id, response, .. } = request;
        let expects_reply = response.expects_reply();
        if expects_reply && !matches!(self.farewell, Farewell::NotDue) {
            return;
        }
        (self.version, self.backlog) = (version, self.backlog.saturating_add(1));
        let preamble = Preamble { version, kind: MessageKind::REQUEST, id, expects_reply };
        if let Some(context) = request.contexts.get(ContextId::CODE_SETS) {
            let Ok(code_sets) = CodeSets::decode(context) else {
                self.complain(format_args!("a code set context is malformed"));
                return self.refuse(Some(preamble), failure::malformed(Completion::No));
            };
            self.code_sets.get_or_insert((code_sets, version));
            request.contexts.remove(ContextId::CODE_SETS);
        }
        let (code_sets, agreed_in) = self.code_sets.unzip();
        let dialect = Dialect { version, code_sets };
        let call = Call { request, dialect, agreed_in, session: self.session.clone() };
        match self.server.interceptors.invoke(call, &*self.server.servant) {
            Answer::Ready(reply) => self.reply(preamble, reply),
            Answer::Pending(answer) => {
                self.in_oneway = !expects_reply;
                self.calls.push(Running { request: preamble, answer });
                // It takes its first step now, so that calls start in the order in which they came.
                self.poll_calls(cx);
            }
        }
    }

    fn other(&mut self, message: Message) {
        match message {
            Message::LocateRequest(_) if !matches!(self.farewell, Farewell::NotDue) => {}
            Message::LocateRequest(LocateRequest { version, id, target }) => {
                let status = match target.key() {
                    Some(key) if self.server.servant.locate(&key) => LocateStatus::OBJECT_HERE,
                    _ => LocateStatus::UNKNOWN_OBJECT,
                };
                let reply = LocateReply { version, id, status, body: Body::empty() };
                self.wire.outbox.message(&Message::LocateReply(reply));
            }
            // It is only advice (§9.4.4), and the client must be ready for the reply all the same.
            Message::CancelRequest(..) => {}
            Message::CloseConnection(_) | Message::MessageError(_) => self.state = State::Draining,
            _ => {
                self.complain(format_args!("a client sent a reply"));
                self.refuse(None, failure::malformed(Completion::No));
            }
        }
    }

    /// JacORB ignores a MessageError and waits for ever, so a request gets an exception if it can.
    fn refuse(&mut self, message: Option<Preamble>, exception: SystemException) {
        match message {
            Some(request) if request.kind == MessageKind::REQUEST => {
                self.reply(request, exception.into());
            }
            _ => {
                let version = message.map_or(Version::V1_0, |message| message.version);
                self.wire.outbox.message(&Message::MessageError(version));
                self.state = State::Draining;
            }
        }
    }

    /// Returns whether any call ended.
    fn poll_calls(&mut self, cx: &mut Context<'_>) -> bool {
        let mut ended = false;
        while !self.calls.is_empty()
            && let Poll::Ready(Some((request, reply))) = self.calls.poll_next_unpin(cx)
        {
            self.in_oneway &= request.expects_reply;
            self.reply(request, reply);
            ended = true;
        }
        ended
    }

    #[inline]
    fn reply(&mut self, request: Preamble, mut reply: Reply) {
        if request.expects_reply && self.state != State::Dead {
            reply.id = request.id;
            // Any other body can be sent only in the version that it came in.
            if reply.body.is_aligned() {
                reply.version = request.version;
            }
            self.wire.outbox.reply(&reply);
        }
    }

    /// Returns whether nothing is left to send.
    fn flush(&mut self, cx: &mut Context<'_>) -> bool {
        if let Poll::Ready(Err(broken)) = self.wire.poll_flush(cx) {
            self.end(broken, State::Dead);
            self.wire.discard();
        }
        self.wire.sent() == self.wire.queued()
    }

    /// Returns whether a congestion has just ended.
    fn note_congestion(&mut self) -> bool {
        let congested = self.wire.outbox.remaining() >= CONGESTION;
        if congested == std::mem::replace(&mut self.congested, congested) {
            return false;
        }
        self.congestion.send_replace(congested);
        !congested
    }

    fn end(&mut self, broken: Broken, state: State) {
        if let Broken::TooSlow | Broken::Refused(_) = broken {
            self.complain(format_args!("closing the connection: {broken}"));
        }
        self.state = state;
    }

    fn complain(&mut self, what: std::fmt::Arguments<'_>) {
        let client = self.session.client.map(tracing::field::display);
        self.warnings = self.warnings.saturating_add(1);
        match self.warnings <= MAX_WARNINGS {
            true => warn!(client, "{what}"),
            false => debug!(client, "{what}"),
        }
    }
}
