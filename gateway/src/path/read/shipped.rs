//! Entries that no client has asked for yet.

use std::sync::Arc;

use orbgate_cache::Time;
use orbgate_giop::Body;

use super::cooperate::Claim;
use super::{Question, Reading, scopes};
use crate::mesh::Order;
use crate::mesh::wire::Parcel;
use crate::path::forwarder::{self, Forwarder};
use crate::path::{Job, Outcome, Shared, relay};

/// Whether the store has an entry for a read.
pub(in crate::path) fn is_held(shared: &Shared, job: &Job) -> bool {
    question(shared, job).is_some_and(|it| it.keys().any(|key| shared.store.contains(key)))
}

/// Offers a parcel to the store. `asking` is the call that its shipment was ordered for at
/// `ordered`. Returns whether it was admitted, unless it was of no use.
pub(in crate::path) fn unpack(
    shared: &Arc<Shared>,
    (asking, order, ordered): (&Job, &Order, Time),
    parcel: Parcel,
) -> Option<bool> {
    let handling = asking.rules.shipped_with_id(parcel.read)?;
    let rule = asking.rules.handling(handling).shipped_read()?;
    let object = relay::object(shared, &parcel.object, parcel.key)?;
    (object.site.origin == asking.object.site.origin).then_some(())?;
    let mut job = Job { object, handling: Some(handling), forwarded_from: None, ..asking.clone() };
    job.call.request.operation =
        asking.rules.handling(handling).plan.operation().name.as_str().into();
    (job.call.request.body, job.outcome) = (Body::empty(), Outcome::Miss);

    let (scopes, now) = (scopes(shared, rule, &job), shared.clock.now());
    let registration = Arc::new(order.accept(scopes, rule.consistency.is_strong()));
    let (copy, stamp) = (parcel.copy?, order.watch.stamp(&scopes, now)?);
    let (question, next) = (question(shared, &job)?, &Forwarder(shared.clone()));
    question.look_up(shared, job.caller, now, now).is_none().then_some(())?;

    let reading = Reading { shared, rule, question, next };
    reading.remember_for_propagation(&job);
    let ended = forwarder::outward(shared, job, Ok(copy.reply()));
    let (claim, times) =
        (Claim::Registered(registration, copy.version?), (ordered, parcel.took, copy.life));
    let right = reading.right(&ended, claim, (scopes, stamp), times);
    Some(is_held(shared, &reading.conclude(ended, right, true).0.job))
}

fn question(shared: &Shared, job: &Job) -> Option<Question> {
    let mut question = Question::default();
    question.build(shared, job.handling()?, job.read_rule()?, job).ok()?;
    Some(question)
}
