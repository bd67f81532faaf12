//! One connection that carries GIOP, for clients and servers alike.

use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Buf;
use orbgate_giop::{Framer, Outbox, Received, Refusal};
use tokio::time::Instant;

use crate::Limits;
use crate::alarm::Alarm;
use crate::transport::Transport;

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
    stream: Transport,
    framer: Framer,
    pub(crate) outbox: Outbox,
    /// How many bytes the stream has taken, and how many of those are sure to have reached the socket.
    written: u64,
    sent: u64,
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
    pub(crate) fn new(stream: Transport, limits: &Limits) -> Self {
        Self {
            stream,
            framer: Framer::new(limits.stream()),
            outbox: Outbox::default(),
            written: 0,
            sent: 0,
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
        match self.stream.poll_read(cx, &mut self.framer)? {
            Poll::Ready(0) => Poll::Ready(Err(Broken::Closed)),
            Poll::Ready(_) => Poll::Ready(Ok(())),
            Poll::Pending => {
                self.watch_silence(cx)?;
                Poll::Pending
            }
        }
    }

    pub(crate) fn is_between_messages(&self) -> bool {
        self.framer.oldest_unfinished().is_none()
    }

    /// Notes that reading stops for now, so that the peer is not blamed for the delay.
    pub(crate) fn pause(&mut self) {
        self.unfinished = None;
    }

    /// Writes the outbox.
    pub(crate) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        while self.sent < self.queued() {
            if self.poll_write(cx)?.is_pending() {
                let since = *self.stalled.get_or_insert_with(Instant::now);
                let is_late = self.write_alarm.is_due(cx, since + self.message_time);
                return if is_late { Poll::Ready(Err(Broken::TooSlow)) } else { Poll::Pending };
            }
            self.stalled = None;
        }
        Poll::Ready(Ok(()))
    }

    /// Gives up on all that has not been sent.
    pub(crate) fn discard(&mut self) {
        (self.outbox, self.sent) = (Outbox::default(), self.written);
    }

    /// How many bytes may have reached the peer since the connection began.
    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    /// How many of them the socket is sure to have. TLS holds some back.
    pub(crate) fn sent(&self) -> u64 {
        self.sent
    }

    /// What [`written`](Self::written) will be when the outbox is empty.
    pub(crate) fn queued(&self) -> u64 {
        self.written + self.outbox.remaining() as u64
    }

    #[inline]
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.outbox.has_remaining() {
            self.written += ready!(self.stream.poll_write(cx, &mut self.outbox))? as u64;
            if !self.stream.is_plain() {
                return Poll::Ready(Ok(()));
            }
        }
        self.stream.poll_flush(cx).map_ok(|()| self.sent = self.written)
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
