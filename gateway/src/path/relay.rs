//! In a mesh: which calls go through the origin's home, and how they travel there.

use bytes::Bytes;
use orbgate_cache::mesh::{OpenTicket, Ticket};
use orbgate_giop::{Completion, Reply, Request, ResponseFlags};
use orbgate_orb::Failure;
use tracing::warn;

use super::{Job, Shared, forwarder};
use crate::mesh::wire::{Context, Relay, Whereabouts};
use crate::mesh::{Health, Mesh, NOT_HOME};
use crate::reference::{Named, Place, Side};

/// Where a call goes.
#[derive(Clone)]
pub(super) enum Way {
    /// To the origin, unless there is a reason to go through the home.
    Any,
    /// The same, and past the cache of the home.
    Check,
    /// To the origin: a write that this node, as the home, has cleared.
    Origin,
    /// Through the home or nowhere: any other write.
    Home,
    /// Through the home if it answers, to be registered there.
    Fill(Box<Ticket>),
    /// To the home, which answers with the graph around the call.
    Ship(Box<OpenTicket>),
}

/// Makes a call through the home. `None` if it is to go to the origin instead.
///
/// The home's failure is not the origin's, so it comes back as an exception.
pub(super) async fn call(
    shared: &Shared,
    mesh: &Mesh,
    job: &Job,
    request: &Request,
) -> Option<Reply> {
    let (origin, now) = (shared.origin(&job.object), shared.clock.now());
    let is_required = match job.way {
        Way::Origin => return None,
        Way::Home | Way::Ship(_) => true,
        _ if job.object.site.side() == Side::Client || mesh.domain(origin.domain).is_home(now) => {
            return None;
        }
        _ => origin.via_home,
    };
    let home = mesh.home(origin.domain).filter(|_| !job.caller.is_node());
    let (client, is_oneway) = (job.call.session.number(), !request.response.expects_reply());
    let is_wanted = || match home.as_ref().map(|home| home.health()) {
        None | Some(Health::Down) => false,
        // The home's rules may know it for a write.
        Some(Health::Disagrees(_)) => true,
        // A call must not overtake a oneway of its client, so both take the way of the writes.
        _ => matches!(job.way, Way::Fill(_)) || is_oneway || mesh.oneways.is_marked(client, now),
    };
    if !(is_required || is_wanted()) {
        return None;
    }
    let may_repeat = !is_required && job.outcome.is_read();
    let result = match &home {
        Some(home) => {
            let way = forwarder::route(shared, job, &home.peer);
            mesh.exchange(home, way, relayed(shared, job, request), shared.deadline(job)).await
        }
        None => Err(Failure::Unreachable("it has none".into())),
    };
    if is_oneway {
        mesh.oneways.mark(client, shared.clock.now() + origin.settle);
    }
    let failure = match result {
        Ok(reply) if reply.system_exception() != Some(NOT_HOME) => return Some(reply),
        Ok(_) => Failure::Unreachable("that node is not in office".into()),
        Err(Failure::TimedOut(Completion::Maybe)) if !job.outcome.is_read() => {
            super::write::timed_out()
        }
        Err(failure) => failure,
    };
    if may_repeat || (!is_required && failure.exception().completed == Completion::No) {
        return None;
    }
    if shared.complaints.allows() {
        warn!(origin = origin.name, "a call through the home failed: {failure}");
    }
    Some(failure.exception().into())
}

/// The request as the home gets it.
fn relayed(shared: &Shared, job: &Job, request: &Request) -> Request {
    let is_oneway = !request.response.expects_reply();
    let relay = Relay {
        object: whereabouts(shared, &job.object),
        is_patient: !job.caller.is_waiting(),
        is_forwarded: job.forwarded_from.is_some(),
        fill: if let Way::Fill(ticket) = &job.way { Some(**ticket) } else { None },
        is_check: matches!(job.way, Way::Check),
        read: job.read_rule().map_or(0, |rule| rule.id),
        identity: job.identity.as_deref().copied(),
        ship: if let Way::Ship(ticket) = &job.way { Some(**ticket) } else { None },
        is_oneway,
    };
    let response = if is_oneway { ResponseFlags::WITH_TARGET } else { request.response };
    let mut request = Request { response, ..request.clone() };
    relay.put(&mut request.contexts);
    request
}

/// An object, as all nodes know it.
pub(super) fn whereabouts(shared: &Shared, object: &Named) -> Whereabouts {
    let (place, host) = match &object.site.place {
        Place::AnyEndpoint => (0, Bytes::new()),
        Place::Endpoint(position) => (*position as u32 + 1, Bytes::new()),
        Place::Elsewhere(_, host, port) => ((*port).into(), host.clone()),
    };
    let (origin, type_id) = (shared.origin(object).name.clone(), object.type_id.clone());
    Whereabouts { origin, place, host, type_id }
}

/// The object that another node means, if this one may dial it too.
pub(super) fn object(shared: &Shared, at: &Whereabouts, key: Bytes) -> Option<Named> {
    let place = match (at.host.is_empty(), at.place.checked_sub(1)) {
        (true, None) => Place::AnyEndpoint,
        (true, Some(position)) => Place::Endpoint(position as usize),
        (false, _) => Place::Elsewhere(Side::Origin, at.host.clone(), at.place as u16),
    };
    let site = shared.origins.relayed_site(&at.origin, place)?;
    Some(Named { site, key, type_id: at.type_id.clone() })
}
