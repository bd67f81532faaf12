//! Who is in the mesh, and who is the home of what.

use std::collections::BTreeMap;
use std::sync::Arc;

use orbgate_cache::Time;
use orbgate_giop::Address;
use orbgate_orb::Peer;
use tracing::info;

use super::Mesh;
use super::node::Node;

#[derive(Default)]
pub(super) struct Members {
    /// The ring: all nodes by name, this one too.
    nodes: Vec<Arc<Node>>,
    /// For each domain, its home and the fence of its election.
    homes: BTreeMap<usize, (String, u64)>,
}

/// Who is the home of a domain.
pub(super) enum Office {
    Vacant,
    /// This node, under a fence and until a time.
    Ours(u64, Time),
    Theirs(String, u64),
}

impl Mesh {
    /// Makes these the nodes. Those that stay keep what is known of them.
    pub(super) fn set_nodes(&self, addresses: BTreeMap<String, Address>) {
        let mut members = self.members.write();
        let node = |(name, address): (String, Address)| {
            let is_it = |node: &&Arc<Node>| node.name == name && node.peer.addresses[0] == address;
            let known = members.nodes.iter().find(is_it).cloned();
            let tls = self.tls.as_ref().map(|(_, client)| client.clone());
            known.unwrap_or_else(|| Node::new(name, Peer::with_tls(vec![address], self.lease, tls)))
        };
        let nodes: Vec<_> = addresses.into_iter().map(node).collect();
        if !nodes.iter().map(Arc::as_ptr).eq(members.nodes.iter().map(Arc::as_ptr)) {
            let names: Vec<&str> = nodes.iter().map(|node| node.name.as_str()).collect();
            info!("the mesh is {}", names.join(", "));
            if let Some(place) = names.iter().position(|name| *name == self.name) {
                self.routes.lock().arrange(place as u32, nodes.len() as u32);
            }
            members.nodes = nodes;
        }
    }

    pub(super) fn set_office(&self, number: usize, office: Office) {
        let part = &self.parts[number];
        let home = match office {
            Office::Ours(fence, until) => {
                part.domain.lead(fence, until, part.settle, self.clock.now());
                Some((self.name.clone(), fence))
            }
            Office::Theirs(name, fence) => Some((name, fence)).inspect(|_| part.domain.step_down()),
            Office::Vacant => {
                part.domain.step_down();
                None
            }
        };
        let homes = &mut self.members.write().homes;
        if homes.get(&number) != home.as_ref() {
            homes.remove(&number);
            homes.extend(home.map(|home| (number, home)));
            let name = homes.get(&number).map_or("nobody", |(name, _)| name);
            info!("the home of {} is {name}", part.name);
            part.has_news.notify_one();
        }
    }

    pub(crate) fn nodes(&self) -> Vec<Arc<Node>> {
        self.members.read().nodes.clone()
    }

    /// The home of a domain, if that is another node.
    pub(crate) fn home(&self, number: usize) -> Option<Arc<Node>> {
        let members = self.members.read();
        let (name, _) = members.homes.get(&number).filter(|(name, _)| *name != self.name)?;
        members.place(name).map(|place| members.nodes[place].clone())
    }

    pub(super) fn fence(&self, number: usize) -> u64 {
        self.members.read().homes.get(&number).map_or(0, |(_, fence)| *fence)
    }

    pub(super) fn place(&self, name: &str) -> Option<u32> {
        self.members.read().place(name).map(|place| place as u32)
    }

    pub(super) fn node_at(&self, place: u32) -> Option<Arc<Node>> {
        self.members.read().nodes.get(place as usize).cloned()
    }
}

impl Members {
    fn place(&self, name: &str) -> Option<usize> {
        self.nodes.binary_search_by(|node| node.name.as_str().cmp(name)).ok()
    }
}
