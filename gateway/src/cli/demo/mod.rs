//! `orbgate demo`: a bank behind a slow link, called directly and through a gateway.

mod bank;
mod link;

use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use orbgate_giop::{Body, Ior};
use orbgate_orb::{Adapter, Client, Limits, Object, Server};
use tokio::net::TcpListener;

use crate::{Config, Gateway};
use bank::Bank;

const IDL: &str = include_str!("bank.idl");
const CONFIG: &str = include_str!("orbgate.toml");
const ROUND_TRIP: Duration = Duration::from_millis(20);
const READS: usize = 50;

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate demo
  orbgate demo --stay")]
pub(super) struct Demo {
    /// Keep running afterwards, and print the IOR and IDL for a client of your own
    #[arg(long)]
    stay: bool,
}

impl Demo {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        super::runtime()?.block_on(self.show(out))
    }

    async fn show(self, out: &mut impl Write) -> Result<()> {
        let (socket, link) =
            (TcpListener::bind("127.0.0.1:0").await?, TcpListener::bind("127.0.0.1:0").await?);
        let adapter = Adapter::new(link.local_addr()?.into());
        let (bank, branch) = Bank::open(&adapter);
        tokio::spawn(link::relay(link, socket.local_addr()?, ROUND_TRIP));
        tokio::spawn(Server::new(adapter, Limits::default()).serve(socket));

        let folder = tempfile::Builder::new().prefix("orbgate-demo-").tempdir()?;
        for (name, text) in
            [("bank.idl", IDL), ("orbgate.toml", CONFIG), ("bank.ior", &branch.to_string())]
        {
            std::fs::write(folder.path().join(name), text)?;
        }
        let gateway = Gateway::start(&Config::load(folder.path().join("orbgate.toml"))?)?;
        let cached = gateway.reference("bank").context("the demo has no origin")?;

        let client = Client::default();
        let (direct, through) = (find(&client, branch).await?, find(&client, cached).await?);
        writeln!(
            out,
            "A bank runs {} ms away. {READS} IIOP calls of balance() each way:\n",
            ROUND_TRIP.as_millis()
        )?;
        compare(&bank, &direct, &through, out).await?;
        deposit(&through, out).await?;
        if self.stay {
            let termination = super::termination()?;
            writeln!(out)?;
            gateway.announce(out)?;
            writeln!(
                out,
                "\n{IDL}\nThe accounts are alice and bob. The IDL, the configuration and gateway.ior"
            )?;
            writeln!(out, "are in {}. Ctrl-C stops the demo.", folder.path().display())?;
            termination.await;
        }
        Ok(())
    }
}

async fn compare(
    bank: &Bank,
    direct: &Object<'_>,
    through: &Object<'_>,
    out: &mut impl Write,
) -> Result<()> {
    let mut columns = Vec::new();
    for account in [direct, through] {
        let (before, mut times) = (bank.calls.load(SeqCst), Vec::new());
        for _ in 0..READS {
            times.push(balance(account).await?.1);
        }
        let (first, total) = (times[0], times.iter().sum());
        times.sort();
        let [first, median, total] = [first, times[READS / 2], total].map(milliseconds);
        columns.push([first, median, total, (bank.calls.load(SeqCst) - before).to_string()]);
    }
    writeln!(out, "{:20}{:>14}{:>14}", "", "direct", "gateway")?;
    for (row, label) in
        ["first call", "median call", "all calls", "calls at the bank"].iter().enumerate()
    {
        writeln!(out, "  {label:18}{:>14}{:>14}", columns[0][row], columns[1][row])?;
    }
    Ok(())
}

async fn deposit(account: &Object<'_>, out: &mut impl Write) -> Result<()> {
    writeln!(out, "\nA deposit through the gateway is seen at once:\n")?;
    let (before, time) = balance(account).await?;
    writeln!(out, "  balance() = {before:<6}{:>14}", milliseconds(time))?;
    let started = Instant::now();
    account.invoke("deposit", Body::build(|w| w.i64(250))).await?;
    writeln!(out, "  {:18}{:>14}", "deposit(250)", milliseconds(started.elapsed()))?;
    for _ in 0..2 {
        let (after, time) = balance(account).await?;
        writeln!(out, "  balance() = {after:<6}{:>14}", milliseconds(time))?;
        ensure!(after == before + 250, "the gateway gave a stale balance");
    }
    Ok(())
}

async fn find(client: &Client, branch: Ior) -> Result<Object<'_>> {
    let reply = client.object(branch).invoke("find", Body::build(|w| w.string(b"alice"))).await?;
    Ok(client.object(Ior::read(&mut reply.body.reader())?))
}

async fn balance(account: &Object<'_>) -> Result<(i64, Duration)> {
    let started = Instant::now();
    let reply = account.invoke("balance", Body::empty()).await?;
    Ok((reply.body.reader().i64()?, started.elapsed()))
}

fn milliseconds(time: Duration) -> String {
    format!("{:.3} ms", time.as_secs_f64() * 1e3)
}
