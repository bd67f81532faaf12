//! Three gateways as one cache, in front of a bank that is 20 ms away.
//!
//! Run it with `cargo run --release --example mesh`. With `-- --stay`, the nodes keep running for a
//! client of your own. They are in one process here, and would each be an `orbgate serve` in earnest.

#[path = "../../gateway/src/cli/demo/bank.rs"]
mod bank;
#[path = "../support.rs"]
mod support;

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use orbgate_giop::{Body, Ior};
use orbgate_orb::{Client, Object};

const NAMES: [&str; 3] = ["a", "b", "c"];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (bank, branch) = bank::Bank::open(&support::server(Some(Duration::from_millis(20))).await?);
    let idl = ("bank.idl", include_str!("../../gateway/src/cli/demo/bank.idl"));
    let folder = support::folder(&[idl, ("bank.ior", &branch.to_string())])?;
    let peers = Vec::from_iter(NAMES.into_iter().zip(support::free_addresses::<3>()?));
    let start = |name| support::gateway(&folder, name, include_str!("node.toml"), &peers);
    let (nodes, client) =
        (NAMES.into_iter().map(start).collect::<Result<Vec<_>>>()?, Client::default());
    let mut accounts = Vec::new();
    for node in &nodes {
        support::wait_until_ready(node).await?;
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
    support::stay_if_asked(&folder).await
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
