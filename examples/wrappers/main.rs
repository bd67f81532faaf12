//! The bank of Roy and Chattopadhyay: two clients with caches, and a server with a cache in front of
//! SQLite, in the paper's three modes.
//!
//! `cargo run --release --example wrappers`

mod server;
#[path = "../support.rs"]
mod support;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use orbgate::{ClientCache, Config, ServerCache};
use orbgate_stubs::orb::{Limits, Server};
use orbgate_stubs::{Interface, Objects, Orb};
use tokio::net::TcpListener;

use bank::{Account, Manager, NoFunds};
use server::{Branch, Database};

include!(concat!(env!("OUT_DIR"), "/wrappers.rs"));

const ACCOUNTS: usize = 50;
const OPENING: i64 = 1000;
const CALLS: usize = if cfg!(test) { 1000 } else { 20_000 };
/// One call in so many is a deposit, where the mode has any.
const WRITE_EVERY: usize = 51;
const TTL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Uncached,
    Strong,
    Weak,
    ReadOnly,
}

struct Bank {
    database: Arc<Database>,
    /// The server's, and then those of the clients.
    caches: Option<(ServerCache, Vec<ClientCache>)>,
    /// The accounts, as each client has them.
    clients: Vec<Vec<Account>>,
    _folder: tempfile::TempDir,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    println!("Two clients make {CALLS} calls on {ACCOUNTS} accounts.\n");
    println!("mode        median read   mean read   mean write   reads at SQLite");
    for mode in [Mode::Uncached, Mode::Strong, Mode::Weak, Mode::ReadOnly] {
        let bank = Bank::open(mode).await?;
        bank.work(mode).await?;
        bank.check(mode).await?;
        if let Some((server, clients)) = bank.caches {
            for client in clients {
                client.close().await;
            }
            server.close().await;
        }
    }
    println!("\nEvery balance was as its mode promises.");
    Ok(())
}

impl Bank {
    async fn open(mode: Mode) -> Result<Self> {
        let (folder, listener) = (support::folder(&[])?, TcpListener::bind("127.0.0.1:0").await?);
        let database = Database::create(&folder.path().join("bank.sqlite"))?;
        let objects = Objects::new(listener.local_addr()?.into(), &Orb::default());
        let branch = Branch { database: database.clone(), objects: objects.clone() };
        let manager: Manager = objects.activate("Bank", branch);

        let rule = match mode {
            Mode::Weak => {
                format!("writes = ['deposit', 'withdraw']\nconsistency = 'ttl'\nttl = '{TTL:?}'")
            }
            Mode::ReadOnly => {
                "deny = ['deposit', 'withdraw']\nconsistency = 'immutable'".to_owned()
            }
            _ => "writes = ['deposit', 'withdraw']".to_owned(),
        };
        let [mesh] = support::free_addresses()?;
        let settings = include_str!("cache.toml").replace("{manager}", &manager.ior().to_string());
        let settings = settings.replace("{mode}", &rule).replace("{mesh}", &mesh.to_string());
        let config =
            |more| Config::parse(&format!("{settings}{more}"), folder.path().join("cache.toml"));

        let mut caches = None;
        if mode == Mode::Uncached {
            tokio::spawn(Server::new(objects, Limits::default()).serve(listener));
        } else {
            let cache = ServerCache::start(&config("node = 'bank'")?.idl(&IDL), objects)?;
            tokio::spawn(Server::new(cache.clone(), Limits::default()).serve(listener));
            caches = Some((cache, Vec::new()));
        }
        for number in 0..ACCOUNTS {
            manager.open(&format!("owner {number}"), OPENING).await?;
        }

        let mut clients = Vec::new();
        for _ in 0..2 {
            let manager: Manager = Orb::default().resolve(&manager.ior().to_string()).await?;
            if let Some((_, caches)) = &mut caches {
                let cache = ClientCache::start(&config("")?.idl(&IDL))?;
                // The accounts that come out of the manager's calls have the cache too.
                cache.attach(&manager);
                cache.ready().await;
                caches.push(cache);
            }
            clients.push(manager.all().await?);
        }
        Ok(Self { database, caches, clients, _folder: folder })
    }

    /// The clients take turns, and each read is compared with the deposits so far.
    async fn work(&self, mode: Mode) -> Result<()> {
        let (mut reads, mut writes) = (Vec::new(), Vec::new());
        let mut deposits = vec![Vec::<Instant>::new(); ACCOUNTS];
        for call in 0..CALLS {
            let number = call / 2 * 7 % ACCOUNTS;
            let (account, started) = (&self.clients[call % 2][number], Instant::now());
            if mode != Mode::ReadOnly && call % WRITE_EVERY == 0 {
                account.deposit(1).await?;
                writes.push(started.elapsed());
                deposits[number].push(Instant::now());
                continue;
            }
            let seen = usize::try_from(account.balance().await? - OPENING)?;
            reads.push(started.elapsed());
            let may_miss = |made: &Instant| mode == Mode::Weak && started < *made + TTL;
            let missed = deposits[number].get(seen..).context("a balance is too high")?;
            ensure!(missed.iter().all(may_miss), "{mode:?}: a balance is too old");
        }
        reads.sort();
        let mean = |times: &[Duration]| {
            let mean = times.iter().sum::<Duration>().checked_div(times.len() as u32);
            mean.map_or("none".to_owned(), |mean| format!("{mean:.1?}"))
        };
        let (mode, median, fetched) =
            (format!("{mode:?}"), reads[reads.len() / 2], self.database.reads.load(Relaxed));
        println!(
            "{mode:<10} {median:>12.1?} {:>11} {:>12} {fetched:>17}",
            mean(&reads),
            mean(&writes)
        );
        Ok(())
    }

    async fn check(&self, mode: Mode) -> Result<()> {
        let [one, other] = [&self.clients[0][0], &self.clients[1][0]];
        if mode == Mode::ReadOnly {
            ensure!(
                self.database.reads.load(Relaxed) == ACCOUNTS as u64,
                "an account was read twice"
            );
            ensure!(one.deposit(1).await.is_err_and(|it| it.name == "NO_PERMISSION"));
        } else {
            // A batch job changes the database, and says so.
            self.database.with(|it| it.execute("UPDATE account SET cents = 5 WHERE id = 1", []))?;
            if let Some((server, _)) = &self.caches {
                server.invalidator().object(one.ior()).await?;
            }
            ensure!(
                [one.balance().await?, other.balance().await?] == [5, 5],
                "the batch job is not seen"
            );
            ensure!(other.withdraw(7).await == Err(NoFunds { missing: 2 }.into()));
        }
        Ok(())
    }
}

#[test]
fn it_checks_its_own_results() -> Result<()> {
    main()
}
