//! What the gateway asks an object's server before a call: its interface, and its place.

use orbgate_cache::Time;
use orbgate_giop::{Completion, Ior, ReplyStatus, Request, SystemException, Writer, text};
use orbgate_orb::{Failure, Servant};

use super::Router;
use super::forwards::forward_reply;
use crate::path::cache::DENIED;
use crate::path::flight::Turn;
use crate::path::{Ended, Job, Outcome, Shared, facts, forwarder};
use crate::reference::Named;
use crate::rules::{Choice, HandlingId, InterfaceId, Rules};

/// Why a call stops before it is sent.
pub(super) enum Diverted {
    Forwarded(Ior),
    Failed(Failure),
    /// A rule denies the call, or the object does not tell whether one does.
    Denied(SystemException),
}

impl From<Failure> for Diverted {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Shared {
    /// How a call is handled, as far as that is known.
    #[inline]
    pub(in crate::path) fn choose(
        &self,
        rules: &Rules,
        object: &Named,
        operation: &str,
        now: Time,
    ) -> Choice {
        let told =
            rules.interface_with_id(&object.type_id).and_then(|id| rules.find(id, operation));
        if told.is_some() && !rules.is_guarded(operation) {
            return Choice::Made(told);
        }
        match rules.choose(operation, &[]) {
            Choice::Ask(first) => {
                let answered = |fact: &facts::Fact| rules.choose(operation, fact.answers(rules));
                self.facts.get(object, now, answered).unwrap_or(Choice::Ask(first))
            }
            made => made,
        }
    }
}

impl Router {
    #[inline]
    pub(super) fn choose(&self, Job { call, object, arrived, rules, .. }: &Job) -> Choice {
        self.shared.choose(rules, object, &call.request.operation, self.shared.clock.at(*arrived))
    }

    /// Asks the object's server what must be known before the call, and then makes it.
    pub(super) async fn prepare_and_invoke(&self, mut job: Job) -> Ended {
        match self.prepare(&job).await {
            Ok(handling) => {
                job.handling = handling;
                self.cached.invoke(job).get().await
            }
            // The call itself has not been sent.
            Err(Diverted::Failed(failure)) if failure.exception().completed != Completion::No => {
                let failure = match failure {
                    Failure::TimedOut(_) => Failure::TimedOut(Completion::No),
                    other => Failure::Unreachable(other.to_string().into()),
                };
                job.ends(Outcome::Refused, Err(failure))
            }
            Err(Diverted::Failed(failure)) => job.ends(Outcome::Refused, Err(failure)),
            Err(Diverted::Denied(exception)) => job.ends(Outcome::Denied, Ok(exception.into())),
            Err(Diverted::Forwarded(to)) => {
                job.ends(Outcome::Refused, Ok(forward_reply(ReplyStatus::LOCATION_FORWARD, &to)))
            }
        }
    }

    pub(super) async fn prepare(&self, job: &Job) -> Result<Option<HandlingId>, Diverted> {
        if !job.call.request.response.expects_reply() {
            self.locate(job).await?;
        }
        let mut answers = None;
        loop {
            let choice = match &answers {
                None => self.choose(job),
                Some(answers) => {
                    job.rules.choose(&job.call.request.operation, Vec::as_slice(answers))
                }
            };
            match choice {
                Choice::Made(handling) => return Ok(handling),
                Choice::Denied => return Err(Diverted::Denied(DENIED)),
                Choice::Ask(interface) => match self.ask(job, interface).await? {
                    Some(known) => answers.get_or_insert_default().extend(known),
                    None => return Ok(None),
                },
            }
        }
    }

    /// A oneway cannot be told of a forward. The client may have asked, but the gateway answered.
    async fn locate(&self, job: &Job) -> Result<(), Diverted> {
        let (facts, now) = (&self.shared.facts, self.shared.clock.at(job.arrived));
        if facts.get(&job.object, now, |fact| fact.is_located) == Some(true) {
            return Ok(());
        }
        if let Some(to) = forwarder::locate(&self.shared, job, job.object.key.clone()).await? {
            return Err(Diverted::Forwarded(to));
        }
        facts.change(&job.object, now, |fact| fact.is_located = true);
        Ok(())
    }

    /// Asks `_is_a`. Returns all the answers that are known then; `None` if the object gives none.
    async fn ask(
        &self,
        job: &Job,
        interface: InterfaceId,
    ) -> Result<Option<Vec<(InterfaceId, bool)>>, Diverted> {
        let (facts, now) = (&self.shared.facts, self.shared.clock.at(job.arrived));
        let known = || {
            let answers = facts.get(&job.object, now, |fact| fact.answers(&job.rules).to_vec());
            answers.filter(|answers| answers.iter().any(|(asked, _)| *asked == interface))
        };
        let lead = match facts.questions.join((facts::key(&job.object)[..].into(), interface)) {
            Turn::Lead(lead) => Some(lead),
            Turn::Wait(other) => other.await.ok().and(None),
        };
        if let Some(answers) = known() {
            return Ok(Some(answers));
        }
        let Request { version, contexts, principal, .. } = job.call.request.clone();
        let mut id = Writer::in_place_of(&job.call.request.body);
        id.string(&text::to_latin1(&job.rules.interface(interface).id));
        // A server that wants credentials wants them for this question too.
        let request = Request {
            contexts,
            principal,
            ..Request::new(version, job.object.key.clone(), "_is_a", id.into_body())
        };
        let (question, mut lead) = (forwarder::call(&self.shared, job, &request), lead);
        let reply = match &mut lead {
            Some(lead) => lead.run(&job.call.session, question).await?,
            None => question.await?,
        };
        if let Some(to) = reply.forward() {
            return Err(Diverted::Forwarded(to));
        }
        let answer =
            reply.body.reader().bool().ok().filter(|_| reply.status == ReplyStatus::NO_EXCEPTION);
        if answer.is_none() && job.rules.is_guarded(&job.call.request.operation) {
            let own = reply.system_exception().unwrap_or(DENIED);
            return Err(Diverted::Denied(SystemException { completed: Completion::No, ..own }));
        }
        Ok(answer.map(|answer| {
            facts.change(&job.object, now, |fact| fact.note_answer(&job.rules, interface, answer));
            known().unwrap_or_else(|| vec![(interface, answer)])
        }))
    }
}
