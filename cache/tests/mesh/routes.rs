//! The nine nodes of Tari and Hamidjaja's figures 1 to 3, and the bounds of a search.

use std::time::Duration;

use orbgate_cache::mesh::{Routes, Search};

const KEY: u32 = 42;
const FAR: Duration = Duration::from_millis(300);

/// The paper counts its nodes from 1, and so do these tests.
struct Ring {
    nodes: Vec<Routes>,
    holder: u32,
    dead: Vec<u32>,
}

impl Ring {
    /// The links to 2, 5 and 7 are the cheap ones, and those nodes the full ones.
    fn new(size: u32, holder: u32) -> Self {
        let mut nodes: Vec<Routes> = (0..size).map(|_| Routes::default()).collect();
        (0..).zip(&mut nodes).for_each(|(place, node)| node.arrange(place, size));
        let mut ring = Self { nodes, holder, dead: Vec::new() };
        ring.nodes.get_mut(holder as usize - 1).into_iter().for_each(|it| it.announce(KEY, true));
        (0..2).for_each(|_| ring.gossip());
        ring
    }

    fn gossip(&mut self) {
        let is_good = |place: u32| [2, 5, 7].contains(&(place + 1));
        for from in 0..self.nodes.len() as u32 {
            for to in self.nodes[from as usize].neighbours().collect::<Vec<_>>() {
                let update =
                    self.nodes[from as usize].update(to, if is_good(from) { 0.2 } else { 0.1 });
                let is_used = self.nodes[to as usize].receive(from, &update);
                let cost = Duration::from_micros(if is_good(to) { 1000 } else { 2500 });
                self.nodes[from as usize].answered(to, cost, is_used);
            }
        }
    }

    /// The nodes that a search from node 1 reaches, and whether it finds the key.
    fn way(&mut self, fetch: Duration) -> (Vec<u32>, bool) {
        let (mut way, search) = (Vec::new(), self.nodes[0].search(0, fetch));
        let is_found = self.visit(0, search, &mut way).is_none();
        (way, is_found)
    }

    fn visit(&mut self, place: u32, mut search: Search, way: &mut Vec<u32>) -> Option<Search> {
        way.push(place + 1);
        (place + 1 != self.holder).then_some(())?;
        while let Some((next, onward)) = self.nodes[place as usize].next(&[KEY], &mut search) {
            if self.dead.contains(&(next + 1)) {
                self.nodes[place as usize].failed(next, false);
                search.resume(None, Duration::from_millis(1));
            } else {
                let (before, returned) = (search.time, self.visit(next, onward, way)?);
                search.resume(Some(returned.clone()), before - returned.time);
            }
        }
        Some(search)
    }
}

#[test]
fn a_node_links_to_the_next_and_skips_the_floor_of_log2() {
    let links =
        |size| Ring::new(size, 1).nodes[0].neighbours().map(|it| it + 1).collect::<Vec<_>>();
    assert_eq!(links(9), [2, 4, 9, 7]);
    assert_eq!(links(1000), [2, 10, 1000, 992]);
    assert_eq!([links(3), links(2), links(1)], [vec![2, 3], vec![2], vec![]]);
}

#[test]
fn the_search_takes_the_papers_ways() {
    for (dead, way, is_found) in [
        (vec![], vec![1, 2, 5, 6], true),
        (vec![2], vec![1, 4, 7, 6], true),
        (vec![2, 4], vec![1], false),
    ] {
        assert_eq!(Ring { dead, ..Ring::new(9, 6) }.way(FAR), (way, is_found));
    }
}

#[test]
fn a_search_keeps_to_its_hops_and_to_a_third_of_the_origins_cost() {
    let mut ring = Ring::new(9, 99);
    let (mut way, _) = ring.way(FAR);
    way.sort();
    way.dedup();
    assert_eq!(way.len(), 1 + 6);
    assert_eq!(ring.way(Duration::from_millis(7)).0, [1, 2, 5]);
    assert_eq!(ring.way(Duration::from_millis(2)).0, [1]);
}

#[test]
fn a_directory_follows_changes_and_is_sent_whole_to_a_node_that_restarted() {
    let mut ring = Ring::new(9, 9);
    assert_eq!(ring.way(FAR).0, [1, 9]);
    ring.nodes[0] = Routes::default();
    ring.nodes[0].arrange(0, 9);
    (0..2).for_each(|_| ring.gossip());
    assert_eq!(ring.way(FAR).0, [1, 9]);

    ring.nodes[8].announce(KEY, false);
    ring.gossip();
    assert_eq!(ring.nodes[0].known_keys(), 0);
    (0..2_000_000).for_each(|key| ring.nodes[8].announce(key, true));
    ring.gossip();
    assert_eq!(ring.nodes[0].known_keys(), 1 << 20);
}
