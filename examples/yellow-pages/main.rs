//! Yellow pages: three offices edit the same companies at once, each at its own node with no wait.
//! Their catalogues differ for a moment, and then converge.
//!
//! `cargo run --release --example yellow-pages`

#[path = "../cascade.rs"]
mod cascade;

use std::time::Instant;

use anyhow::{Result, ensure};
use orbgate_stubs::Orb;

use cascade::{Application, NODES, Ordering};
use yellow_pages::{Catalogue, Listing};

include!(concat!(env!("OUT_DIR"), "/pages.rs"));

const COMPANIES: usize = 20;
/// At each office.
const EDITS: usize = 100;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let application = Application {
        source: "yellow-pages/pages.c",
        idl: include_str!("pages.idl"),
        interface: "YellowPages::Catalogue",
        queries: &["listings"],
        order: Ordering::LocalFirst,
        state: Vec::new(),
    };
    let nodes = application.start().await?;
    let (offices, started) = (nodes.stubs::<Catalogue>(&Orb::default()), Instant::now());
    let listing =
        |company: String, phone: String| Listing { company: company.into(), phone: phone.into() };
    for edit in 0..EDITS {
        for (number, office) in offices.iter().enumerate() {
            let company = format!("Company {}", edit * (2 * number + 3) % COMPANIES);
            match (edit + number) % 5 {
                0 => office.strike(company.into()).await?,
                _ => office.list(listing(company, format!("555-{number}{edit:03}"))).await?,
            }
        }
    }
    let each = started.elapsed() / (EDITS * offices.len()) as u32;
    println!("An edit took {each:.2?}, with the root {} ms away.", NODES[0].1);

    // The edits of one node stay in order, so a catalogue with these has all the others.
    let own = NODES.map(|(name, _)| listing(format!("Office {name}"), "555-0000".to_owned()));
    for (office, own) in offices.iter().zip(&own) {
        office.list(own.clone()).await?;
    }
    let finished = Instant::now();
    let has_converged = async || {
        let mut all = Vec::new();
        for office in &offices {
            all.push(office.listings().await?);
        }
        Ok(all.iter().all(|one| *one == all[0]) && own.iter().all(|own| all[0].contains(own)))
    };
    cascade::until("all catalogues are the same", has_converged).await?;
    let count = offices[0].listings().await?.len();
    ensure!(count > own.len(), "the companies are lost");
    println!(
        "{:.0?} after the last edit, all three had the same {count} listings.",
        finished.elapsed()
    );
    nodes.stay_if_asked().await
}

#[test]
#[cfg_attr(not(feature = "clang"), ignore = "it needs clang and lld")]
fn it_checks_its_own_results() -> Result<()> {
    main()
}
