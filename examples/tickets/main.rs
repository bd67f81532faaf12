//! Ticket reservation: buyers at three nodes all want the best free seat. They look at their own
//! node's copy, and the root decides who gets it.
//!
//! `cargo run --release --example tickets`

#[path = "../cascade.rs"]
mod cascade;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use orbgate_stubs::Orb;
use tokio::task::JoinSet;

use cascade::{Application, NODES, Ordering};
use tickets::Hall;
use tickets::hall::BuyError;

include!(concat!(env!("OUT_DIR"), "/tickets.rs"));

const SEATS: usize = 60;
/// At each node.
const BUYERS: usize = 3;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let application = Application {
        source: "tickets/tickets.c",
        idl: include_str!("tickets.idl"),
        interface: "Tickets::Hall",
        queries: &["free_seat", "buyer"],
        order: Ordering::ByRoot,
        state: vec![0; SEATS * 16],
    };
    let (nodes, mut buyers) = (application.start().await?, JoinSet::new());
    for number in 0..BUYERS * NODES.len() {
        let hall = nodes.stubs(&Orb::default()).remove(number % NODES.len());
        buyers.spawn(buy_all(hall, format!("buyer {number}")));
    }
    let (mut sold, mut refusals) = (BTreeMap::new(), 0);
    for bought in buyers.join_all().await {
        let (name, seats, refused) = bought?;
        for seat in seats {
            ensure!(sold.insert(seat, name.clone()).is_none(), "seat {seat} was sold twice");
        }
        refusals += refused;
    }
    ensure!(sold.len() == SEATS, "only {} seats were sold", sold.len());
    ensure!(refusals > 0, "no two buyers have wanted one seat");
    for hall in nodes.stubs::<Hall>(&Orb::default()) {
        cascade::until("the hall is full", async || Ok(hall.free_seat().await? < 0)).await?;
        for (seat, name) in &sold {
            ensure!(
                hall.buyer(*seat).await?.0 == *name,
                "a node has another buyer for seat {seat}"
            );
        }
    }
    let winners = std::collections::BTreeSet::from_iter(sold.values()).len();
    println!(
        "{SEATS} seats went to {winners} buyers, none twice. {refusals} times a seat was just taken."
    );
    nodes.stay_if_asked().await
}

/// Returns the buyer's seats, and how often another was quicker.
async fn buy_all(hall: Hall, name: String) -> Result<(String, Vec<u32>, usize)> {
    let (mut seats, mut refused) = (Vec::new(), 0);
    while let Ok(seat) = u32::try_from(hall.free_seat().await?) {
        match hall.buy(seat, name.clone().into()).await {
            Ok(()) => {
                seats.push(seat);
                // Time to pay, in which the others get their turn.
                tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            }
            Err(BuyError::Taken(_)) => refused += 1,
            Err(other) => return Err(other.into()),
        }
    }
    Ok((name, seats, refused))
}

#[test]
#[cfg_attr(not(feature = "clang"), ignore = "it needs clang and lld")]
fn it_checks_its_own_results() -> Result<()> {
    main()
}
