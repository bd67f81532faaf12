//! Invalidation on request: a write with no call on the origin, which waits for every holder.

use std::sync::Arc;
use std::time::Duration;

use orbgate_cache::mesh::Awaited;
use orbgate_cache::{Scope, Write};
use orbgate_giop::{Completion, Ior, SystemException};
use tokio::time::{Instant, timeout_at};
use tracing::{info, warn};

use super::{Shared, read, write};
use crate::config::suggestion;
use crate::reference::Side;
use crate::watch::printable;

/// Whose entries are to go.
pub(crate) enum Subject {
    Object(Ior),
    Interface(String),
    Origin(String),
}

/// Why they may not have gone.
pub(crate) enum Refusal {
    Unknown(String),
    /// They have gone at this node, but maybe not elsewhere.
    Unfinished(String),
}

impl Shared {
    /// When this has ended, no node that holds a lease serves an entry of `subject` from before.
    pub(crate) async fn drop_entries(self: &Arc<Self>, subject: Subject) -> Result<(), Refusal> {
        let (scopes, name) = self.scopes_of(&subject).map_err(Refusal::Unknown)?;
        self.drop_scopes(scopes).await.map_err(Refusal::Unfinished)?;
        if self.invalidations.allows() {
            info!("invalidated {name}");
        }
        Ok(())
    }

    pub(super) async fn drop_scopes(self: &Arc<Self>, scopes: Vec<Scope>) -> Result<(), String> {
        let shared = self.clone();
        // Other homes wait for its end, so it goes on if its caller hangs up.
        let work = tokio::spawn(async move {
            let write = shared.close(scopes);
            read::propagate(&shared, write.scopes());
            shared.end_everywhere(write.scopes(), Awaited::All).await
        });
        work.await.unwrap_or_else(|error| Err(error.to_string()))
    }

    /// The exception for an invalidation that is unfinished. It has no room for the cause.
    pub(crate) fn unfinished(&self, cause: &str) -> SystemException {
        if self.complaints.allows() {
            warn!("an invalidation is unfinished: {cause}");
        }
        SystemException::new("TRANSIENT", 18, Completion::Maybe)
    }

    fn scopes_of(&self, subject: &Subject) -> Result<(Vec<Scope>, String), String> {
        let (rules, origins) = (self.rules(), &self.origins);
        let lacks = |whose: &str, name: &str, known: &mut dyn Iterator<Item = &str>| {
            let name = printable(name.as_bytes());
            format!("{whose} `{name}`{}", suggestion(&name, known))
        };
        match subject {
            Subject::Object(reference) => {
                let object = origins.object_for(reference, Side::Origin, 0);
                let object = object.ok_or("this reference leads to none of the origins")?;
                let name = format!("object {}", printable(&object.key));
                Ok((write::scopes_of_named(self, &object).collect(), name))
            }
            Subject::Interface(name) => {
                let known = &mut rules.specification().interfaces().iter().map(|it| &*it.name);
                let interface = rules.specification().interface(name);
                let interface =
                    interface.ok_or_else(|| lacks("the IDL has no interface", name, known))?;
                let scopes = rules.kinds(Some(interface)).flat_map(|kind| self.kind_scopes(kind));
                Ok((scopes.collect(), format!("interface {}", interface.name)))
            }
            Subject::Origin(name) => {
                let known = &mut origins.all.iter().map(|origin| &*origin.name);
                let origin = origins.all.iter().find(|origin| origin.name == *name);
                let origin = origin.ok_or_else(|| lacks("there is no origin", name, known))?;
                let scopes =
                    [true, false].map(|is_strong| self.scopes.whole(origin.domain, is_strong));
                Ok((scopes.into(), format!("origin {name}")))
            }
        }
    }

    /// Begins a write at this node.
    pub(super) fn close(&self, mut scopes: Vec<Scope>) -> Write<'_> {
        scopes.sort_unstable();
        scopes.dedup();
        self.scopes.write(scopes)
    }

    /// Ends the entries of scopes that are [closed](Self::close) here, on disk and at other nodes.
    pub(super) async fn end_everywhere(
        &self,
        scopes: &[Scope],
        awaited: Awaited,
    ) -> Result<(), String> {
        let deadline = Instant::now() + self.longest_call();
        if let Some(noted) = self.disk.as_ref().and_then(|disk| disk.end(scopes)) {
            timeout_at(deadline, noted).await.map_err(|_| "the disk does not answer")?;
        }
        let Some(mesh) = &self.mesh else { return Ok(()) };
        mesh.note_write(scopes);
        match mesh.clear((scopes, awaited), deadline, Duration::ZERO).await {
            Ok(cleared) => match mesh.finish(cleared, scopes, Duration::ZERO).await {
                true => Ok(()),
                false => Err("an origin has lost its home".to_owned()),
            },
            Err(failure) => {
                scopes.iter().for_each(|scope| mesh.doubt(*scope));
                Err(failure.to_string())
            }
        }
    }

    pub(super) fn longest_call(&self) -> Duration {
        self.origins.all.iter().map(|origin| origin.timeout).max().unwrap_or_default()
    }
}
