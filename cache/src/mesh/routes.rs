//! Finding a copy: the ring, the directories and the search of Tari and Hamidjaja's section 2.2.
//!
//! Nodes are known by their place in the ring, and keys by a short hash. All of this is a guess:
//! the node that is asked looks for the whole key, so a mistake costs only time.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

/// The keys in one directory, at 5 to 10 bytes each. Others are found only by searching.
const MAX_KEYS: usize = 1 << 20;
/// With more changes waiting than this, a neighbour gets the whole directory instead.
const MAX_CHANGES: usize = 1 << 16;
/// A search may take this part of what a fetch from the home costs.
const BUDGET: u32 = 3;

/// What one node knows of its neighbours.
#[derive(Default)]
pub struct Routes {
    place: u32,
    skip: u32,
    keys: HashSet<u32>,
    links: Vec<Link>,
}

#[derive(Default)]
struct Link {
    node: u32,
    /// Searches go only forward, and directories both ways.
    is_forward: bool,
    /// `None` while the neighbour does not answer.
    round_trip: Option<Duration>,
    /// P of equation 13.
    fill: f64,
    /// `None` until a whole one has come.
    directory: Option<HashSet<u32>>,
    /// Whether each key is held now. `None` if the neighbour needs the whole directory.
    changes: Option<HashMap<u32, bool>>,
}

/// A batch of changes to a node's keys.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Update {
    /// Whether `added` replaces all that was known.
    pub is_whole: bool,
    /// The keys that have come.
    pub added: Vec<u32>,
    /// The keys that have gone.
    pub removed: Vec<u32>,
    /// How full the node is, from 0 to 1.
    pub fill: f64,
}

/// What travels with a search.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Search {
    /// The nodes that have been asked, or are not to be.
    pub visited: Vec<u32>,
    /// How many more may be asked.
    pub hops: u32,
    /// How long that may take.
    pub time: Duration,
}

impl Routes {
    /// Puts this node at `place` in a ring of `nodes`, and forgets its neighbours.
    pub fn arrange(&mut self, place: u32, nodes: u32) {
        (self.place, self.skip, self.links) = (place, nodes.max(4).ilog2(), Vec::new());
        let back = |step: u32| nodes - step % nodes;
        for (step, is_forward) in
            [(1, true), (self.skip, true), (back(1), false), (back(self.skip), false)]
        {
            let node = (place + step) % nodes;
            if node != place && self.link(node).is_none() {
                self.links.push(Link { node, is_forward, ..Link::default() });
            }
        }
    }

    /// The nodes that this one shares directories with. There are at most four.
    pub fn neighbours(&self) -> impl Iterator<Item = u32> {
        self.links.iter().map(|link| link.node)
    }

    /// The round trip to a neighbour that answers.
    pub fn round_trip(&self, node: u32) -> Option<Duration> {
        self.links.iter().find(|link| link.node == node)?.round_trip
    }

    /// How many keys the neighbours are known to hold.
    pub fn known_keys(&self) -> usize {
        self.links.iter().flat_map(|link| &link.directory).map(HashSet::len).sum()
    }

    /// Notes that this node has come to hold a key, or has ceased to.
    pub fn announce(&mut self, key: u32, is_held: bool) {
        let is_news = match is_held {
            true => self.keys.len() < MAX_KEYS && self.keys.insert(key),
            false => self.keys.remove(&key),
        };
        for link in self.links.iter_mut().filter(|_| is_news) {
            link.changes.take_if(|changes| changes.len() >= MAX_CHANGES);
            link.changes.iter_mut().for_each(|changes| _ = changes.insert(key, is_held));
        }
    }

    /// Whether a neighbour has something to learn, or should be probed.
    pub fn has_news(&self, node: u32) -> bool {
        let is_told = |link: &Link| link.changes.as_ref().is_some_and(HashMap::is_empty);
        self.links
            .iter()
            .any(|link| link.node == node && !(link.round_trip.is_some() && is_told(link)))
    }

    /// The next update for a neighbour. Have one on its way at a time. One that does not answer
    /// gets an empty one, as a probe.
    pub fn update(&mut self, node: u32, fill: f64) -> Update {
        let mut update = Update { fill, ..Update::default() };
        let link =
            self.links.iter_mut().find(|link| link.node == node && link.round_trip.is_some());
        match link.map(|link| link.changes.replace(HashMap::default())) {
            Some(Some(changes)) => changes.into_iter().for_each(|(key, is_held)| {
                if is_held { update.added.push(key) } else { update.removed.push(key) }
            }),
            Some(None) => {
                (update.is_whole, update.added) = (true, self.keys.iter().copied().collect())
            }
            None => {}
        }
        update
    }

    /// Takes a neighbour's update. Returns false if it needs a whole one.
    pub fn receive(&mut self, node: u32, update: &Update) -> bool {
        let Some(link) = self.link(node) else { return true };
        link.fill = update.fill;
        if update.is_whole {
            link.directory = Some(HashSet::default());
        }
        let Some(directory) = &mut link.directory else { return false };
        update.removed.iter().for_each(|key| _ = directory.remove(key));
        directory.extend(update.added.iter().take(MAX_KEYS - directory.len()));
        true
    }

    /// Notes that a neighbour has answered an update, and whether it could use it.
    pub fn answered(&mut self, node: u32, took: Duration, is_used: bool) {
        let Some(link) = self.link(node) else { return };
        // One slow answer says little, and a quick one proves what the link can do.
        let blend = |old: Duration| if took < old { took } else { old + (took - old).min(old) / 4 };
        link.round_trip = Some(link.round_trip.map_or(took, blend));
        link.changes.take_if(|_| !is_used);
    }

    /// Notes that a neighbour has not answered in time. Searches avoid it until it does.
    pub fn failed(&mut self, node: u32, has_missed_update: bool) {
        if let Some(link) = self.link(node) {
            link.round_trip = None;
            link.changes.take_if(|_| has_missed_update);
        }
    }

    /// A search from this node, for something that costs `fetch` from the home, which it avoids.
    pub fn search(&self, home: u32, fetch: Duration) -> Search {
        Search { visited: vec![self.place, home], hops: 2 * self.skip, time: fetch / BUDGET }
    }

    /// The node to ask next, and the search to hand it. `None` if this node has no way left.
    ///
    /// That is the nearest whose directory has one of the keys, or else the one with the highest hit factor.
    pub fn next(&self, keys: &[u32], search: &mut Search) -> Option<(u32, Search)> {
        let usable = self.links.iter().filter_map(|link| {
            let round_trip = link.round_trip.filter(|time| *time < search.time)?;
            let has_key = link.directory.iter().any(|held| keys.iter().any(|it| held.contains(it)));
            let is_open = (has_key || link.is_forward) && !search.visited.contains(&link.node);
            let cost = round_trip.as_secs_f64() * 1e3;
            let worth = if has_key { -cost } else { log_hit_factor(cost, link.fill) };
            is_open.then_some((has_key, worth, link.node, round_trip))
        });
        let (.., node, round_trip) =
            usable.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
        search.hops = search.hops.checked_sub(1)?;
        search.visited.push(node);
        Some((node, Search { time: search.time - round_trip, ..search.clone() }))
    }

    fn link(&mut self, node: u32) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.node == node)
    }
}

impl Search {
    /// Goes on after a node has found nothing in `took`. `returned` is its search, if it answered.
    pub fn resume(&mut self, returned: Option<Self>, took: Duration) {
        if let Some(Self { visited, hops, .. }) = returned {
            (self.visited, self.hops) = (visited, hops.min(self.hops));
        }
        self.time = self.time.saturating_sub(took);
    }
}

/// The logarithm of equation 14, e^−c · P, which itself would vanish on a long link. The cost is the
/// round trip in milliseconds.
fn log_hit_factor(cost: f64, fill: f64) -> f64 {
    fill.max(1e-9).ln() - cost
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hit_factors_are_the_papers() {
        // The paper prints the first as 0.008205.
        let factor = |cost, fill| format!("{:.6}", log_hit_factor(cost, fill).exp());
        assert_eq!([factor(2.5, 0.1), factor(1.0, 0.2)], ["0.008208", "0.073576"]);
    }
}
