//! What a root knows of the nodes that hold one of its objects.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::Time;

/// How many equally near nodes a newcomer gets to try.
const CANDIDATES: usize = 8;

/// The members of a tree. A parent always has a lower rank than its child, so no tree has a cycle,
/// whatever the root has forgotten. The root has the rank 0.
#[derive(Debug)]
pub struct Tree {
    members: BTreeMap<String, Member>,
    highest: u64,
}

#[derive(Debug)]
struct Member {
    domain: String,
    rank: u64,
    until: Time,
}

impl Tree {
    /// A tree that has only its root.
    pub fn new(root: &str, domain: &str) -> Self {
        let member = Member { domain: domain.to_owned(), rank: 0, until: Time::NEVER };
        Self { members: [(root.to_owned(), member)].into(), highest: 0 }
    }

    /// Makes a node a member until `until`, and returns its rank. It keeps one that it has.
    pub fn join(&mut self, node: &str, domain: &str, rank: Option<u64>, until: Time) -> u64 {
        let rank = rank.unwrap_or(self.highest + 1);
        self.highest = self.highest.max(rank);
        self.members.insert(node.to_owned(), Member { domain: domain.to_owned(), rank, until });
        rank
    }

    /// Forgets a node.
    pub fn part(&mut self, node: &str) {
        self.members.retain(|name, member| name != node || member.rank == 0);
    }

    /// The possible parents of a node, in groups that share equally much of its domain, the most first.
    /// Within a group, the round trip decides. The root is in the last.
    pub fn parents(&mut self, domain: &str, rank: u64, now: Time) -> Vec<Vec<String>> {
        self.members.retain(|_, member| now < member.until);
        let shared = |other: &str| {
            let labels = domain.split('.').zip(other.split('.'));
            labels
                .take_while(|(own, other)| !own.is_empty() && own.eq_ignore_ascii_case(other))
                .count()
        };
        let older = self.members.iter().filter(|(_, member)| member.rank < rank);
        let mut all: Vec<_> =
            older.map(|(name, it)| (Reverse(shared(&it.domain)), it.rank, name)).collect();
        all.sort_unstable();
        let mut groups = Vec::new();
        for group in all.chunk_by(|one, other| one.0 == other.0) {
            groups.push(group.iter().take(CANDIDATES).map(|(.., name)| (*name).clone()).collect());
            if group[0].1 == 0 {
                break;
            }
        }
        groups
    }
}
