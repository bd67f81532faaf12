//! The reply context in which a server names the objects that a call has changed. Its data is an
//! encapsulation of a `sequence<Object>`, and another form would get another id.

use std::sync::Arc;

use orbgate_cache::Scope;
use orbgate_giop::{ContextId, DecodeError, Ior, Reader, Reply};
use orbgate_orb::Failure;
use tracing::warn;

use super::{Job, Shared, write};
use crate::reference::Side;

const CHANGES: ContextId = ContextId(0x4F52_4704);

/// Takes the context off a reply, and returns the scopes that it names. One that cannot be read
/// names all of its origin.
#[inline]
pub(super) fn take(
    shared: &Shared,
    job: &Job,
    result: &mut Result<Reply, Failure>,
) -> Option<Vec<Scope>> {
    let contexts = &mut result.as_mut().ok()?.contexts;
    contexts.get(CHANGES)?;
    let mut scopes = Vec::new();
    let mut all = contexts.iter().filter(|context| context.tag == CHANGES);
    if let Err(cause) = all.try_for_each(|context| read(shared, job, &context.data, &mut scopes)) {
        let origin = shared.origin(&job.object);
        if shared.complaints.allows() {
            warn!(
                origin = origin.name,
                "a list of changed objects is malformed, so all entries go: {cause}"
            );
        }
        scopes.extend([true, false].map(|is_strong| shared.scopes.whole(origin.domain, is_strong)));
    }
    drop(all);
    contexts.remove(CHANGES);
    Some(scopes).filter(|it| !it.is_empty() && job.object.site.side() == Side::Origin)
}

/// The client hears of its call only when no cache has the old state.
pub(super) async fn apply(shared: &Arc<Shared>, scopes: Vec<Scope>) -> Result<(), Failure> {
    let lost =
        |cause| Failure::Lost(format!("what it has changed may still be cached: {cause}").into());
    shared.drop_scopes(scopes).await.map_err(lost)
}

fn read(
    shared: &Shared,
    job: &Job,
    data: &[u8],
    scopes: &mut Vec<Scope>,
) -> Result<(), DecodeError> {
    let mut from = Reader::encapsulation(data)?;
    for _ in 0..from.length()? {
        let object = shared.origins.object_for(&Ior::read(&mut from)?, Side::Origin, job.listener);
        scopes.extend(object.iter().flat_map(|object| write::scopes_of_named(shared, object)));
    }
    Ok(())
}
