//! A TCP relay that delays what it carries, like a long line.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

/// Relays the connections of `listener` to `target`, adding `round_trip` to each exchange.
pub(crate) async fn relay(
    listener: TcpListener,
    target: SocketAddr,
    round_trip: Duration,
) -> io::Result<()> {
    loop {
        let near = listener.accept().await?.0;
        let Ok(far) = TcpStream::connect(target).await else { continue };
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
        tokio::spawn(carry(from_near, to_far, round_trip / 2));
        tokio::spawn(carry(from_far, to_near, round_trip / 2));
    }
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) {
    let (sender, mut in_transit) = mpsc::channel::<(Instant, Vec<u8>)>(256);
    tokio::spawn(async move {
        while let Some((due, bytes)) = in_transit.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
        }
        io::Result::Ok(())
    });
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer).await
        && sender.send((Instant::now() + delay, buffer[..count].to_vec())).await.is_ok()
    {}
}
