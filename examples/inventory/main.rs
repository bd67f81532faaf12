//! Graph shipping: an office lists the equipment of a site that is 50 ms away, item by item.
//!
//! Run it with `cargo run --release --example inventory`. With `-- --stay`, all keeps running.

#[path = "../support.rs"]
mod support;

use std::collections::{BTreeSet, HashSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use orbgate_giop::{Body, Completion, Ior, Reply, SystemException};
use orbgate_orb::{Adapter, Answer, Call, Client, Servant};

const ITEM: &str = "IDL:Inventory/Item:1.0";
const ROUND_TRIP: Duration = Duration::from_millis(50);
/// One site, 3 racks, 9 shelves and 27 cards. Item n holds the items 3n + 1 to 3n + 3.
const ITEMS: usize = 40;
const FIRST_CARD: usize = 13;

struct Item {
    label: Mutex<Vec<u8>>,
    related: Vec<Ior>,
}

impl Servant for Item {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        let mut label = self.label.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        Answer::Ready(match (&*request.operation, request.body.reader().string()) {
            ("_get_label", _) => Reply::ok(Body::build(|w| w.string(&label))),
            ("_set_label", Ok(new)) => {
                *label = new.into();
                Reply::ok(Body::empty())
            }
            ("related", _) => Reply::ok(Body::build(|w| {
                w.length(self.related.len());
                self.related.iter().for_each(|item| item.write(w));
            })),
            _ => SystemException::new("BAD_OPERATION", 0, Completion::No).into(),
        })
    }
}

/// Activates the items, and returns the site.
fn equip(adapter: &Adapter) -> Ior {
    let reference = |number: usize| adapter.reference(number.to_string(), ITEM);
    for number in 0..ITEMS {
        let kind = ["site", "rack", "shelf", "card"][(2 * number + 1).ilog(3) as usize];
        let held = (3 * number + 1..=3 * number + 3).filter(|held| *held < ITEMS);
        let holder = number.checked_sub(1).map(|before| before / 3);
        let cabled = (number >= FIRST_CARD).then(|| FIRST_CARD + ITEMS - 1 - number);
        let related = held.chain(holder).chain(cabled).map(reference).collect();
        let label = Mutex::new(format!("{kind} {number}").into());
        adapter.activate(number.to_string(), &[ITEM], Item { label, related });
    }
    reference(0)
}

/// Reads the label of every item that can be reached, one call after another.
async fn list(title: &str, site: &Ior) -> Result<BTreeSet<Vec<u8>>> {
    let (client, started, mut labels) = (Client::default(), Instant::now(), BTreeSet::new());
    let (mut waiting, mut seen) = (vec![site.clone()], HashSet::from([site.to_string()]));
    while let Some(item) = waiting.pop().map(|reference| client.object(reference)) {
        labels
            .insert(item.invoke("_get_label", Body::empty()).await?.body.reader().string()?.into());
        let related = item.invoke("related", Body::empty()).await?.body;
        let mut related = related.reader();
        for _ in 0..related.length()? {
            let other = Ior::read(&mut related)?;
            waiting.extend(seen.insert(other.to_string()).then_some(other));
        }
    }
    let (took, items) = (started.elapsed(), labels.len());
    let round_trips = took.div_duration_f64(ROUND_TRIP);
    println!(
        "  {title:<32} {items} items in {:>4} ms, {round_trips:>4.1} round trips",
        took.as_millis()
    );
    Ok(labels)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (near, far) = (support::server(None).await?, support::server(Some(ROUND_TRIP)).await?);
    let idl = ("inventory.idl", include_str!("inventory.idl"));
    let folder = support::folder(&[idl, ("inventory.ior", &equip(&near).to_string())])?;

    let [site, office] = support::free_addresses()?;
    let start = |name, site| {
        support::gateway(
            &folder,
            name,
            include_str!("node.toml"),
            &[("site", site), ("office", office)],
        )
    };
    let nodes = [start("site", site)?, start("office", support::line_to(site, ROUND_TRIP).await?)?];
    for node in &nodes {
        support::wait_until_ready(node).await?;
    }
    let [at_site, at_office] =
        nodes.each_ref().map(|node| node.reference("inventory").context("there is no inventory"));
    let (at_site, at_office) = (at_site?, at_office?);

    println!("Listing takes two calls for each item:");
    let direct = list("directly", &equip(&far)).await?;
    ensure!(list("through gateways, the first time", &at_office).await? == direct, "that differs");
    ensure!(list("and again", &at_office).await? == direct, "that differs");

    println!("At the site, somebody changes a label.");
    let relabel = Body::build(|w| w.string(b"north site"));
    Client::default().object(at_site).invoke("_set_label", relabel).await?;
    ensure!(list("after that", &at_office).await?.contains(&b"north site"[..]), "that is stale");
    support::stay_if_asked(&folder).await
}

#[test]
fn the_office_sees_what_the_site_has() {
    main().unwrap();
}
