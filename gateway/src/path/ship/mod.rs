//! Object-graph shipping, after Roy and Chattopadhyay: a miss brings the objects around it too.
//!
//! The client is answered first. Then a home, which a lone gateway is too, [crawls](crawl) the
//! graph. Any other node orders the graph from its home, and gets it in one reply.

mod crawl;
mod underway;

use std::sync::Arc;
use std::time::Duration;

use orbgate_cache::mesh::OpenTicket;
use orbgate_giop::Target;
use tokio::time::{Instant, timeout};

pub(super) use underway::Shipments;

use super::relay::Way;
use super::{Caller, Ended, Job, Outcome, Router, Shared, forwarder, read};
use crate::mesh::wire::{Parcel, Wire};
use crate::mesh::{Health, Mesh};
use crate::rules::Reach;
use crawl::{Crawl, references};
use underway::{Shipment, Tally};

/// How long a home collects a graph for another node, whose clients may be waiting for it.
const PACKING_TIME: Duration = Duration::from_secs(2);

/// Starts the shipment for a client's call that has ended, if it missed under a rule with `ship`.
#[inline]
pub(super) fn after(shared: &Arc<Shared>, ended: &Ended) {
    if !ended.job.rules.shipped.is_empty()
        && matches!(ended.job.outcome, Outcome::Miss | Outcome::PartialHit | Outcome::PeerHit)
        && ended.job.caller == Caller::Client
    {
        start(shared, ended);
    }
}

/// The first objects are claimed before the client hears of them, so that its next calls start no
/// second shipment.
fn start(shared: &Arc<Shared>, ended: &Ended) -> Option<()> {
    let (reach, job) = (reach(shared, ended)?, ended.job.clone().unattended(Caller::Shipper));
    let domain = shared.origin(&job.object).domain;
    let mesh = shared.mesh.clone().filter(|it| !it.domain(domain).is_home(shared.clock.now()));
    let mut shipment = Shipment::begin(shared, mesh.is_some())?;
    let own = shipment.claim(&job.object).then(|| job.object.clone());
    let mut next = references(shared, ended);
    next.truncate(if reach.depth == 0 { 0 } else { reach.objects - 1 });
    next.retain(|object| shipment.claim(object));
    (own.is_some() || !next.is_empty()).then_some(())?;
    let shared = shared.clone();
    tokio::spawn(async move {
        match mesh {
            Some(mesh) => order(&shared, &mesh, job, shipment).await.unwrap_or_default(),
            None => Crawl::new(shared, job, reach, shipment, None).run(own, next).await,
        }
    });
    Some(())
}

/// Asks the home for the graph around a call.
async fn order(
    shared: &Arc<Shared>,
    mesh: &Arc<Mesh>,
    mut job: Job,
    shipment: Shipment,
) -> Option<()> {
    let domain = shared.origin(&job.object).domain;
    mesh.home(domain).filter(|home| home.health() == Health::Up)?;
    let (order, ordered) = (mesh.order(domain)?, shared.clock.now());
    job.call.request.target = Target::Key(job.object.key.clone());
    let asking = Job { way: Way::Ship(Box::new(order.ticket)), ..job.clone() };
    let reply = forwarder::call(shared, &asking, &asking.call.request).await.ok()?;
    reply.system_exception().is_none().then_some(())?;
    let mut tally = Tally::default();
    for parcel in Vec::<Parcel>::read(&mut reply.body.reader()).ok()? {
        if let Some(is_admitted) = read::unpack(shared, (&job, &order, ordered), parcel) {
            tally.add(is_admitted);
        }
        tokio::task::coop::consume_budget().await;
    }
    shipment.end(tally);
    Some(())
}

/// At a home: the graph around another node's call, registered under its ticket.
pub(super) async fn pack(shared: &Arc<Shared>, job: Job, ticket: OpenTicket) -> Vec<Parcel> {
    let parcels = Arc::default();
    let collect = async {
        (job.caller == Caller::Node).then_some(())?;
        let (job, shipment) = (job.unattended(Caller::Nobody), Shipment::for_another(shared)?);
        // This is a hit, unless the store has refused the reply a moment ago.
        let ended = Router::new(shared.clone(), job.listener).prefetch(job, |_| true).await?;
        let (reach, next) = (reach(shared, &ended)?, references(shared, &ended));
        let (own, receiver) = (ended.job.object.clone(), Some((ticket, Arc::downgrade(&parcels))));
        let crawl = Crawl::new(shared.clone(), ended.job, reach, shipment, receiver);
        // The calls that are at the origin when the time is up run to their end.
        tokio::spawn(crawl.run(Some(own), next)).await.ok()
    };
    let _ = timeout(PACKING_TIME, collect).await;
    let packed: Vec<(Parcel, Instant)> = std::mem::take(&mut parcels.lock());
    let aged = |(mut parcel, packed): (Parcel, Instant)| {
        parcel.copy.iter_mut().for_each(|it| it.life = it.life.saturating_sub(packed.elapsed()));
        parcel
    };
    packed.into_iter().map(aged).collect()
}

/// A reply that belongs to one caller may hold iterators, so nothing follows from it.
fn reach(shared: &Shared, ended: &Ended) -> Option<Reach> {
    let reach = ended.job.read_rule()?.ship.filter(|_| ended.is_shared)?;
    Some(Reach { bytes: reach.bytes.min(shared.shipments.most_bytes), ..reach })
}
