//! What the examples share: a folder for their files, a far origin, and gateways in this process.
#![allow(dead_code, reason = "no example needs all of it")]

#[path = "../gateway/src/cli/demo/link.rs"]
mod link;

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use orbgate::{Config, Gateway};
use orbgate_orb::{Adapter, Limits, Server};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// A folder with these files, which goes when it is dropped.
pub(crate) fn folder(files: &[(&str, &str)]) -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix("orbgate-example-").tempdir()?;
    for (name, text) in files.iter().chain([&("mesh.secret", &*secret())]) {
        std::fs::write(folder.path().join(name), text)?;
    }
    Ok(folder)
}

pub(crate) fn secret() -> String {
    [1, 2].map(|part| format!("{:016x}", RandomState::new().hash_one(part))).concat()
}

/// The address of a line to `target` with this round trip.
pub(crate) async fn line_to(target: SocketAddr, round_trip: Duration) -> Result<SocketAddr> {
    let socket = TcpListener::bind("127.0.0.1:0").await?;
    let address = socket.local_addr()?;
    tokio::spawn(link::relay(socket, target, round_trip));
    Ok(address)
}

/// Starts a server whose references lead through a line with this round trip, if it has one.
pub(crate) async fn server(round_trip: Option<Duration>) -> Result<Adapter> {
    let socket = TcpListener::bind("127.0.0.1:0").await?;
    let address = match round_trip {
        Some(round_trip) => line_to(socket.local_addr()?, round_trip).await?,
        None => socket.local_addr()?,
    };
    let adapter = Adapter::new(address.into());
    tokio::spawn(Server::new(adapter.clone(), Limits::default()).serve(socket));
    Ok(adapter)
}

/// Addresses that were free a moment ago.
pub(crate) fn free_addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let sockets = (0..N).map(|_| std::net::TcpListener::bind("127.0.0.1:0"));
    let sockets = sockets.collect::<Result<Vec<_>, _>>()?;
    let addresses = sockets.iter().map(|it| it.local_addr()).collect::<Result<Vec<_>, _>>()?;
    addresses.try_into().ok().context("too few addresses")
}

/// Starts a gateway from `template`, with each of its words in braces filled in.
pub(crate) fn gateway(
    folder: &TempDir,
    name: &str,
    template: &str,
    addresses: &[(&str, SocketAddr)],
) -> Result<Gateway> {
    let fill = |text: String, (word, at): &(_, SocketAddr)| {
        text.replace(&format!("{{{word}}}"), &at.to_string())
    };
    let path = folder.path().join(format!("{name}.toml"));
    std::fs::write(&path, addresses.iter().fold(template.replace("{node}", name), fill))?;
    Ok(Gateway::start(&Config::load(path)?)?)
}

pub(crate) async fn wait_until_ready(node: &Gateway) -> Result<()> {
    loop {
        let mut admin = TcpStream::connect(node.admin().context("there is no admin port")?).await?;
        let mut response = String::new();
        admin.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
        admin.read_to_string(&mut response).await?;
        if response.starts_with("HTTP/1.0 200") {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// With `--stay`, keeps everything running for a client of the user's own.
pub(crate) async fn stay_if_asked(folder: &TempDir) -> Result<()> {
    if std::env::args().any(|word| word == "--stay") {
        println!(
            "\nThe IDL, configuration and IORs are in {}. Ctrl-C stops.",
            folder.path().display()
        );
        tokio::signal::ctrl_c().await?;
    }
    Ok(())
}
