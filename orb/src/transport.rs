//! A TCP stream, with or without TLS.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BufMut};
use orbgate_giop::{Framer, Outbox};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncBufRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::io::{poll_read_buf, poll_write_buf};

/// Finds a peer that vanished, and keeps firewalls from forgetting a connection with a long call.
const KEEPALIVE: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) enum Transport {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// Sets a new socket's options.
pub(crate) fn tuned(stream: TcpStream) -> TcpStream {
    // These fail only on a socket that is already dead, which the first read then reports.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
    stream
}

impl Transport {
    /// Reads once. The framer makes no room until there is something to read.
    #[inline]
    pub(crate) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        framer: &mut Framer,
    ) -> Poll<io::Result<usize>> {
        match self {
            Self::Plain(stream) => {
                ready!(stream.poll_read_ready(cx))?;
                poll_read_buf(Pin::new(stream), cx, &mut framer.buffer())
            }
            Self::Tls(stream) => {
                let text = ready!(Pin::new(&mut **stream).poll_fill_buf(cx))?;
                let mut room = framer.buffer();
                let count = text.len().min(room.remaining_mut());
                room.put_slice(&text[..count]);
                Pin::new(&mut **stream).consume(count);
                Poll::Ready(Ok(count))
            }
        }
    }

    #[inline]
    pub(crate) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        outbox: &mut Outbox,
    ) -> Poll<io::Result<usize>> {
        match self {
            // `send` is cheaper than `writev`.
            Self::Plain(stream) if outbox.chunk().len() == outbox.remaining() => {
                let written = ready!(Pin::new(stream).poll_write(cx, outbox.chunk()))?;
                outbox.advance(written);
                Poll::Ready(Ok(written))
            }
            Self::Plain(stream) => poll_write_buf(Pin::new(stream), cx, outbox),
            Self::Tls(stream) => poll_write_buf(Pin::new(&mut **stream), cx, outbox),
        }
    }

    /// Ends when the socket has all that was written.
    #[inline]
    pub(crate) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Plain(_) => Poll::Ready(Ok(())),
            Self::Tls(stream) => Pin::new(&mut **stream).poll_flush(cx),
        }
    }

    pub(crate) fn is_plain(&self) -> bool {
        matches!(self, Self::Plain(_))
    }
}
