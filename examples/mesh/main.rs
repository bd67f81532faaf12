//! Three gateways as one cache, in front of a bank that is 20 ms away.
//!
//! Run it with `cargo run --release --example mesh`. With `-- --stay`, the nodes keep running for a
//! client of your own. They are in one process here, and would each be an `orbgate serve` in earnest.

#[path = "../../gateway/src/cli/demo/bank.rs"]
mod bank;
#[path = "../../gateway/src/cli/demo/link.rs"]
mod link;

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use orbgate::{Config, Gateway};
use orbgate_giop::{Body, Ior};
use orbgate_orb::{Adapter, Client, Limits, Object, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const NAMES: [&str; 3] = ["a", "b", "c"];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (socket, far) =
        (TcpListener::bind("127.0.0.1:0").await?, TcpListener::bind("127.0.0.1:0").await?);
    let adapter = Adapter::new(far.local_addr()?.into());
    let (bank, branch) = bank::Bank::open(&adapter);
    tokio::spawn(link::relay(far, socket.local_addr()?, Duration::from_millis(20)));
    tokio::spawn(Server::new(adapter, Limits::default()).serve(socket));

    let folder = tempfile::Builder::new().prefix("orbgate-mesh-").tempdir()?;
    let (nodes, client) = (start_nodes(folder.path(), &branch)?, Client::default());
    let mut accounts = Vec::new();
    for node in &nodes {
        wait_until_ready(node).await?;
        let branch = client.object(node.reference("bank").context("there is no bank")?);
        let found = branch.invoke("find", Body::build(|w| w.string(b"alice"))).await?;
        accounts.push(client.object(Ior::read(&mut found.body.reader())?));
    }

    println!("Nodes a, b and c are up, and a is the bank's home.");
    for (writer, balance) in [(None, 10_000), (Some(1), 10_250), (Some(2), 10_500)] {
        println!();
        if let Some(writer) = writer {
            accounts[writer].invoke("deposit", Body::build(|w| w.i64(250))).await?;
            println!("  {}: deposit(250)", NAMES[writer]);
        }
        let before = bank.calls.load(SeqCst);
        for node in [2, 1, 0, 2] {
            ensure!(show_balance(NAMES[node], &accounts[node]).await? == balance, "that is stale");
        }
        println!("  {} of these 4 reads reached the bank.", bank.calls.load(SeqCst) - before);
    }
    if std::env::args().any(|word| word == "--stay") {
        println!(
            "\nThe IDL, a.ior, b.ior and c.ior are in {}. Ctrl-C stops.",
            folder.path().display()
        );
        tokio::signal::ctrl_c().await?;
    }
    Ok(())
}

fn start_nodes(folder: &Path, branch: &Ior) -> Result<Vec<Gateway>> {
    let secret = format!("{:x?}", [1, 2].map(|part| RandomState::new().hash_one(part)));
    std::fs::write(folder.join("mesh.secret"), secret)?;
    std::fs::write(folder.join("bank.idl"), include_str!("../../gateway/src/cli/demo/bank.idl"))?;
    std::fs::write(folder.join("bank.ior"), branch.to_string())?;
    let (mut template, mut ports) = (include_str!("node.toml").to_owned(), Vec::new());
    for name in NAMES {
        let port = std::net::TcpListener::bind("127.0.0.1:0")?;
        template = template.replace(&format!("{{{name}}}"), &port.local_addr()?.to_string());
        ports.push(port);
    }
    let start = |(name, port)| {
        let path = folder.join(format!("{name}.toml"));
        std::fs::write(&path, template.replace("{node}", name))?;
        drop(port);
        Ok(Gateway::start(&Config::load(path)?)?)
    };
    NAMES.into_iter().zip(ports).map(start).collect()
}

async fn wait_until_ready(node: &Gateway) -> Result<()> {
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

async fn show_balance(node: &str, account: &Object<'_>) -> Result<i64> {
    let started = Instant::now();
    let balance = account.invoke("balance", Body::empty()).await?.body.reader().i64()?;
    println!("  {node}: balance() = {balance} {:>8.2} ms", started.elapsed().as_secs_f64() * 1e3);
    Ok(balance)
}

#[test]
fn every_node_sees_every_deposit() {
    main().unwrap();
}
