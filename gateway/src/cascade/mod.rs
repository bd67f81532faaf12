//! CASCADE, after Chockler, Dolev, Friedman and Vitenberg: objects whose code is cached with their
//! state, in a tree of nodes under each one's root.
//!
//! [`front`] takes the clients' calls, [`service`] those of caching.idl, and [`node`] has the protocol.

mod access;
mod front;
mod guest;
mod messages;
mod node;
mod service;
#[cfg(test)]
mod simulation;
mod token;
mod vault;
mod world;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use orbgate_giop::{Body, Completion, Ior, SystemException};
use orbgate_orb::Adapter;
use tracing::{info, warn};

pub(crate) use front::Front;
pub(crate) use node::Census;
pub(crate) use token::Token;
pub use token::{ClientSession, Guarantees};

use crate::mesh::{Mesh, Trees};
use crate::reference::Listener;
use crate::{Config, Error, config};
use access::{Right, Target, Users};
use guest::{Limits, Program};
use messages::Definition;
use node::{Node, Settings, Use};
use vault::Vault;
use world::{Real, UNUSABLE};

pub(crate) const CACHING_IDL: &str = include_str!("caching.idl");

const DENIED: SystemException = SystemException::new("NO_PERMISSION", 32, Completion::No);

pub(crate) struct Cascade {
    node: Arc<Node<Real>>,
    users: Users,
    /// Where its references lead.
    listener: Listener,
}

/// An object that a user may call, with its copy kept here.
struct Opened {
    record: Use,
    definition: Arc<Definition>,
    program: Arc<Program>,
}

impl Opened {
    fn is_update(&self, operation: &str) -> bool {
        self.program.plans.contains_key(operation)
            && self.definition.queries.iter().all(|query| query != operation)
    }
}

impl Cascade {
    /// Call this inside the runtime for the work that no call waits for.
    pub(crate) fn new(
        config: &Config,
        own: &config::Cascade,
        mesh: &Arc<Mesh>,
        listener: &Listener,
    ) -> Result<Self, Error> {
        let (secret, tokens) = config.cascade_secrets(own)?;
        let path = config.path(own.store.get_ref());
        let (vault, stored, last_id) = Vault::open(&path).map_err(|error| {
            config.mistake(&own.store, format!("cannot open {}: {error:#}", path.display()))
        })?;
        info!(
            "this node is the root of the {} groups of objects in {}",
            stored.len(),
            path.display()
        );
        let limits =
            Limits { fuel: own.fuel.get(), memory: own.guest_memory.0, size: own.object_size.0 };
        let world = Real::new(mesh.clone(), limits, (vault, last_id));
        let settings = Settings {
            name: mesh.name.clone(),
            domain: own.domain.clone(),
            lease: mesh.lease,
            timeout: own.timeout.0,
            idle_time: own.idle_time.0,
            longest_hold: own.longest_hold.0,
            memory: own.memory.0,
            objects: own.objects,
        };
        let node =
            Node::new(world.map_err(|error| Error::new(error.to_string()))?, settings, stored);
        Ok(Self { node, users: Users::new(&secret, tokens), listener: listener.clone() })
    }

    pub(crate) fn url(&self) -> String {
        format!(
            "corbaloc::1.2@{}/{}TOKEN",
            self.listener.advertised,
            access::SERVICE.escape_ascii()
        )
    }

    pub(crate) fn census(&self) -> Census {
        self.node.census()
    }

    /// Waits until the roots have this node's updates, and gives its own locks back.
    pub(crate) async fn drain(&self) {
        self.node.drain().await;
    }

    /// Closes its file.
    pub(crate) fn close(&self) {
        if let lost @ 1.. = self.census().unsent {
            warn!("{lost} updates of active objects have not reached their roots, and may be lost");
        }
        self.node.world.close();
    }

    async fn open(
        &self,
        target: &Target,
        user: &str,
        right: Right,
    ) -> Result<Opened, SystemException> {
        let (record, definition) = self.node.open(&target.name, target.object).await?;
        definition.allows(user, right).then_some(()).ok_or(DENIED)?;
        let program = self.node.world.program(&definition).await.map_err(|_| UNUSABLE)?;
        Ok(Opened { record, definition, program })
    }

    /// A user's reference to an object, at this node.
    fn reference(&self, target: &Target, user: &str, program: &Program) -> Ior {
        let key = self.users.key(target, user).unwrap_or_default();
        let plain = Adapter::new(self.listener.advertised.clone()).reference(key, "");
        let profile = plain.iiop_profiles().next().map(|profile| self.listener.publish(profile));
        profile.map(|profile| Ior::new(&program.interface.id, &profile)).unwrap_or_default()
    }
}

impl Trees for Cascade {
    fn answer<'a>(
        &'a self,
        operation: &'a str,
        arguments: &'a Body,
    ) -> BoxFuture<'a, Result<Body, SystemException>> {
        Box::pin(self.node.answer(operation, arguments))
    }
}
