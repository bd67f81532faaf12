//! The mesh as this node sees it, for the admin port.

use serde::Serialize;

use super::{Health, Mesh, Part};

#[derive(Serialize)]
pub(crate) struct Status {
    node: String,
    pub(crate) homes: Vec<Home>,
    pub(crate) nodes: Vec<Member>,
    /// How many keys the neighbours are known to hold.
    pub(crate) directory_keys: usize,
}

/// What this node is to one domain.
#[derive(Serialize)]
pub(crate) struct Home {
    pub(crate) origin: String,
    home: Option<String>,
    pub(crate) is_home: bool,
    pub(crate) is_leased: bool,
    /// What is left of a holder's lease.
    lease_seconds: Option<f64>,
    pub(crate) holdings: usize,
}

#[derive(Serialize)]
pub(crate) struct Member {
    pub(crate) name: String,
    address: String,
    /// `None` if this node does not call it.
    pub(crate) is_up: Option<bool>,
    /// What it has otherwise than this node.
    disagrees_on: Option<&'static str>,
    is_neighbour: bool,
    round_trip_seconds: Option<f64>,
}

impl Mesh {
    pub(crate) fn status(&self) -> Status {
        let now = self.clock.now();
        let homes = self.parts.iter().enumerate().map(|(number, Part { name, domain, .. })| {
            let (is_home, other) = (domain.is_home(now), self.home(number));
            Home {
                origin: name.clone(),
                home: is_home.then(|| self.name.clone()).or(other.map(|node| node.name.clone())),
                is_home,
                is_leased: domain.is_leased(now),
                lease_seconds: (!is_home).then(|| domain.lease_end().since(now).as_secs_f64()),
                holdings: domain.holdings(),
            }
        });
        let (homes, nodes, routes) = (homes.collect(), self.nodes(), self.routes.lock());
        let nodes = (0..).zip(nodes).map(|(place, node)| {
            let health = node.health();
            Member {
                name: node.name.clone(),
                address: node.peer.addresses[0].to_string(),
                is_up: (health != Health::Unknown).then_some(health == Health::Up),
                disagrees_on: if let Health::Disagrees(what) = health { Some(what) } else { None },
                is_neighbour: routes.neighbours().any(|neighbour| neighbour == place),
                round_trip_seconds: routes.round_trip(place).map(|time| time.as_secs_f64()),
            }
        });
        let (nodes, directory_keys) = (nodes.collect(), routes.known_keys());
        Status { node: self.name.clone(), homes, nodes, directory_keys }
    }
}
