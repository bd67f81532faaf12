//! One TCP connection that carries GIOP, for clients and servers alike.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Buf;
use orbgate_giop::{Framer, Outbox, Received, Refusal};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_util::io::{poll_read_buf, poll_write_buf};

use crate::Limits;
use crate::alarm::Alarm;

/// Finds a peer that vanished, and keeps firewalls from forgetting a connection with a long call.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// How long a message that breaks a limit has to reveal its request id, so that it can be answered.
const REFUSAL_GRACE: Duration = Duration::from_secs(1);
/// How often buffers that have grown are given back.
const TRIM_INTERVAL: Duration = Duration::from_secs(2);

/// Why a connection cannot go on.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Broken {
    #[error("the peer closed the connection")]
    Closed,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("a message took longer than limits.message_time")]
    TooSlow,
    #[error("a message breaks {0}")]
    Refused(Refusal),
}

#[derive(Debug)]
pub(crate) struct Wire {
    stream: TcpStream,
    framer: Framer,
    pub(crate) outbox: Outbox,
    /// How many bytes the socket has taken.
    written: u64,
    message_time: Duration,
    /// The oldest message that is partly received, and since when.
    unfinished: Option<(u64, Instant)>,
    /// Since when the socket has taken nothing.
    stalled: Option<Instant>,
    trim_at: Option<Instant>,
    read_alarm: Alarm,
    write_alarm: Alarm,
}

impl Wire {
    pub(crate) fn new(stream: TcpStream, limits: &Limits) -> Self {
        // These fail only on a socket that is already dead, which the first read then reports.
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
        Self {
            stream,
            framer: Framer::new(limits.stream()),
            outbox: Outbox::default(),
            written: 0,
            message_time: limits.message_time,
            unfinished: None,
            stalled: None,
            trim_at: None,
            read_alarm: Alarm::default(),
            write_alarm: Alarm::default(),
        }
    }

    /// The next message among the bytes that have been read.
    #[inline]
    pub(crate) fn receive(&mut self) -> Option<Received> {
        self.framer.receive()
    }

    /// Reads once. Call it only after [`receive`](Self::receive) has given `None`.
    pub(crate) fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        if self.stream.poll_read_ready(cx)?.is_ready() {
            let read = poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.framer.buffer())?;
            match read {
                Poll::Ready(0) => return Poll::Ready(Err(Broken::Closed)),
                Poll::Ready(_) => return Poll::Ready(Ok(())),
                Poll::Pending => {}
            }
        }
        self.watch_silence(cx)?;
        Poll::Pending
    }

    /// Notes that reading stops for now, so that the peer is not blamed for the delay.
    pub(crate) fn pause(&mut self) {
        self.unfinished = None;
    }

    /// Writes the outbox.
    pub(crate) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        while self.outbox.has_remaining() {
            let Poll::Ready(written) = self.poll_write(cx)? else {
                let since = *self.stalled.get_or_insert_with(Instant::now);
                let is_late = self.write_alarm.is_due(cx, since + self.message_time);
                return if is_late { Poll::Ready(Err(Broken::TooSlow)) } else { Poll::Pending };
            };
            self.written += written as u64;
            self.stalled = None;
        }
        Poll::Ready(Ok(()))
    }

    /// How many bytes the socket has taken since the connection began.
    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    /// What [`written`](Self::written) will be when the outbox is empty.
    pub(crate) fn queued(&self) -> u64 {
        self.written + self.outbox.remaining() as u64
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let (stream, chunk) = (Pin::new(&mut self.stream), self.outbox.chunk());
        if chunk.len() < self.outbox.remaining() {
            return poll_write_buf(stream, cx, &mut self.outbox);
        }
        // `send` is cheaper than `writev`.
        let written = ready!(stream.poll_write(cx, chunk))?;
        self.outbox.advance(written);
        Poll::Ready(Ok(written))
    }

    /// While nothing arrives: times a message that has begun, and frees buffers if none has.
    fn watch_silence(&mut self, cx: &mut Context<'_>) -> Result<(), Broken> {
        let Some(serial) = self.framer.oldest_unfinished() else {
            self.trim(cx);
            return Ok(());
        };
        let since = match self.unfinished {
            Some((known, since)) if known == serial => since,
            _ => self.unfinished.insert((serial, Instant::now())).1,
        };
        let refusal = self.framer.pending_refusal();
        let allowed = if refusal.is_some() { REFUSAL_GRACE } else { self.message_time };
        if self.read_alarm.is_due(cx, since + allowed) {
            return Err(refusal.map_or(Broken::TooSlow, Broken::Refused));
        }
        Ok(())
    }

    fn trim(&mut self, cx: &mut Context<'_>) {
        if !(self.framer.is_grown() || self.outbox.is_grown()) || self.outbox.has_remaining() {
            return;
        }
        let at = *self.trim_at.get_or_insert_with(|| Instant::now() + TRIM_INTERVAL);
        if self.read_alarm.is_due(cx, at) {
            self.framer.trim();
            (self.outbox, self.trim_at) = (Outbox::default(), None);
        }
    }
}
