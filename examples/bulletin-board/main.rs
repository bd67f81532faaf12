//! A bulletin board: a node takes a posting at once, and spreads it later. People read at one node
//! and reply at another, and their sessions keep each reply behind its posting.
//!
//! `cargo run --release --example bulletin-board`

#[path = "../cascade.rs"]
mod cascade;

use anyhow::{Context, Result, ensure};
use orbgate::{ClientSession, Guarantees};
use orbgate_stubs::Orb;
use orbgate_stubs::orb::Client;

use bulletin::{Board, Posting};
use cascade::{Application, Nodes, Ordering};

include!(concat!(env!("OUT_DIR"), "/board.rs"));

const THREADS: u32 = 12;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let application = Application {
        source: "bulletin-board/board.c",
        idl: include_str!("board.idl"),
        interface: "Bulletin::Board",
        queries: &["postings"],
        order: Ordering::LocalFirst,
        state: Vec::new(),
    };
    let nodes = application.start().await?;
    let early = discuss(&nodes, Guarantees::WRITES_FOLLOW_READS, 1).await?;
    println!(
        "With writes that follow reads, {early} of {THREADS} replies were seen before their postings."
    );
    ensure!(early == 0, "the guarantee was broken");
    let early = discuss(&nodes, Guarantees::empty(), 1 + 2 * THREADS).await?;
    println!("With no guarantee, {early} were.");
    nodes.stay_if_asked().await
}

/// Returns how many replies a bystander has seen, at some node, with no posting before them.
async fn discuss(nodes: &Nodes, guarantees: Guarantees, first: u32) -> Result<usize> {
    let (plain, mut early) = (nodes.stubs::<Board>(&Orb::default()), 0);
    let traveller = nodes
        .stubs::<Board>(&Orb::new(Client::default().intercept(ClientSession::new(guarantees))));
    for (turn, id) in (first..first + 2 * THREADS).step_by(2).enumerate() {
        let (here, there) = (turn % plain.len(), (turn + 1) % plain.len());
        plain[here]
            .post(Posting { id, parent: 0, text: "Who has seen my cat?".to_owned().into() })
            .await?;
        let parent = traveller[here].postings().await?.pop().context("the board is empty")?.id;
        traveller[there]
            .post(Posting { id: id + 1, parent, text: "I have.".to_owned().into() })
            .await?;

        let is_early = std::cell::Cell::new(false);
        let is_everywhere = async || {
            let mut has_both = true;
            for board in plain.iter().cycle().skip(there).take(plain.len()) {
                let postings = board.postings().await?;
                let place = |id| postings.iter().position(|posting| posting.id == id);
                is_early.set(
                    is_early.get()
                        || place(id + 1).is_some_and(|at| place(parent).is_none_or(|its| at < its)),
                );
                has_both &= place(id).and(place(id + 1)).is_some();
            }
            Ok(has_both)
        };
        cascade::until("all nodes have both postings", is_everywhere).await?;
        early += usize::from(is_early.get());
    }
    Ok(early)
}

#[test]
#[cfg_attr(not(feature = "clang"), ignore = "it needs clang and lld")]
fn it_checks_its_own_results() -> Result<()> {
    main()
}
