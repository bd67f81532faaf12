//! Partial hits: tables of stations by years overlap, and only what is new is computed.
//!
//! Run it with `cargo run --release --example climate`. With `-- --stay`, all keeps running.

#[path = "../support.rs"]
mod support;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use orbgate::Gateway;
use orbgate_giop::{Body, Completion, DecodeError, Reply, SystemException};
use orbgate_orb::{Answer, Call, Client, Servant};
use tokio::sync::Mutex;

const TIME_PER_CELL: Duration = Duration::from_millis(10);

/// A call of `yearly`.
struct Query {
    stations: Vec<String>,
    first: i16,
    last: i16,
}

impl Query {
    fn read(arguments: &Body) -> Result<Self, DecodeError> {
        let mut from = arguments.reader();
        let names = (0..from.length()?).map(|_| Ok(String::from_utf8_lossy(from.string()?).into()));
        Ok(Self {
            stations: names.collect::<Result<_, DecodeError>>()?,
            first: from.i16()?,
            last: from.i16()?,
        })
    }

    fn arguments(&self) -> Body {
        Body::build(|w| {
            w.length(self.stations.len());
            self.stations.iter().for_each(|station| w.string(station.as_bytes()));
            [self.first, self.last].into_iter().for_each(|year| w.i16(year));
        })
    }

    /// The figures are made up.
    fn results(&self) -> Body {
        Body::build(|w| {
            w.length(self.stations.len());
            for station in &self.stations {
                let (years, seed) =
                    (self.first..=self.last, station.bytes().map(f64::from).sum::<f64>());
                w.length(years.len());
                years.for_each(|year| w.f64((seed * f64::from(year)).sin() * 4.0));
            }
        })
    }
}

/// It computes one table at a time.
struct Indices(Mutex<()>);

impl Servant for Indices {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        let Ok(query) = Query::read(&request.body) else {
            return Answer::Ready(SystemException::new("MARSHAL", 0, Completion::No).into());
        };
        Answer::later(async move {
            let (_busy, years) = (self.0.lock().await, (query.first..=query.last).len());
            println!(
                "    the server computes {} for {} to {}",
                query.stations.join(" "),
                query.first,
                query.last
            );
            tokio::time::sleep(TIME_PER_CELL * (query.stations.len() * years) as u32).await;
            Reply::ok(query.results())
        })
    }
}

async fn ask(gateway: &Gateway, stations: &str, first: i16, last: i16) -> Result<()> {
    println!("\n  {stations}, {first} to {last}");
    let query = Query { stations: stations.split(' ').map(str::to_owned).collect(), first, last };
    let (client, started) = (Client::default(), Instant::now());
    let indices = client.object(gateway.reference("climate").context("there is no origin")?);
    ensure!(
        indices.invoke("yearly", query.arguments()).await?.body == query.results(),
        "that is wrong"
    );
    let whole = TIME_PER_CELL * (query.stations.len() * (first..=last).len()) as u32;
    println!(
        "    {} ms, where the whole table takes {} ms",
        started.elapsed().as_millis(),
        whole.as_millis()
    );
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let adapter = support::server(None).await?;
    let indices =
        adapter.activate("Indices", &["IDL:Climate/Indices:1.0"], Indices(Mutex::default()));
    let idl = ("climate.idl", include_str!("climate.idl"));
    let folder = support::folder(&[idl, ("climate.ior", &indices.to_string())])?;
    let start = || support::gateway(&folder, "orbgate", include_str!("orbgate.toml"), &[]);

    let gateway = start()?;
    println!("Tables of stations by years, through a gateway:");
    ask(&gateway, "Bern Graz Lyon Oslo Pisa", 1990, 2009).await?;
    ask(&gateway, "Riga Pisa Oslo Lyon Bern", 1995, 2014).await?;
    ask(&gateway, "Oslo Riga", 2000, 2012).await?;

    drop(gateway);
    let gateway = start()?;
    println!("\nAfter a restart of the gateway, from its disk:");
    ask(&gateway, "Lyon Bern Pisa", 1990, 2015).await?;
    support::stay_if_asked(&folder).await
}

#[test]
fn every_table_is_what_the_server_would_give() {
    main().unwrap();
}
