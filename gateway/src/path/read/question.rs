//! A read's key, and whether it may have one.

use orbgate_cache::Time;
use orbgate_giop::{ContextId, Dialect, Reply, Request, ResponseFlags, ServiceContext};
use orbgate_idl::Key;
use orbgate_orb::Fingerprint;

use super::entry::{Entry, Served};
use crate::path::{Caller, Job, Outcome, Shared, push_object};
use crate::reference::Named;
use crate::rules::{Handling, Read};
use crate::split::Split;

/// Arguments beyond this are data, not a question that will be asked again.
const MAX_ARGUMENTS: usize = 1 << 20;

/// A read's key. Its entry is one for all dialects, or else one for the caller's.
#[derive(Clone, Default)]
pub(in crate::path) struct Question {
    /// Ends in the dialect.
    key: Key,
    /// The length without the dialect, unless the arguments are bound to it.
    neutral: Option<usize>,
    /// The length without the arguments.
    head: usize,
}

impl Question {
    #[inline]
    pub(super) fn build(
        &mut self,
        shared: &Shared,
        handling: &Handling,
        rule: &Read,
        job: &Job,
    ) -> Result<(), Outcome> {
        let (request, dialect) = (&job.call.request, job.call.dialect);
        check_shareable(request, |id| is_harmless(id, rule) || rule.vary_contexts.contains(&id))?;
        if job.caller == Caller::Stranger {
            return Err(Outcome::BypassMesh);
        }
        if job.forwarded_from.is_some_and(|from| from != shared.origin(&job.object).domain) {
            return Err(Outcome::BypassForward);
        }
        let contexts =
            request.contexts.iter().filter(|each| rule.vary_contexts.contains(&each.tag));
        self.begin(
            (rule, &job.object),
            contexts,
            job.identity.as_deref(),
            job.forwarded_from.is_some(),
        );
        let findings = handling
            .plan
            .key(&request.body, dialect, &rule.ignore, &mut self.key)
            .map_err(|cause| {
                shared.note_unwalkable(handling, cause);
                Outcome::BypassUnwalkable
            })?;
        self.finish(findings.bound_to_dialect, dialect);
        Ok(())
    }

    /// The same for a call with no contexts, whose `arguments` append their own key if they can.
    #[inline]
    pub(super) fn build_of_values(
        &mut self,
        subject: (&Read, &Named),
        dialect: Dialect,
        arguments: &dyn Fn(&mut Key) -> bool,
    ) -> Option<()> {
        self.begin(subject, std::iter::empty(), None, false);
        arguments(&mut self.key).then(|| self.finish(false, dialect))
    }

    /// All before the arguments. The disk tier keeps keys, so their form is part of its format.
    #[inline]
    fn begin<'a>(
        &mut self,
        (rule, object): (&Read, &Named),
        contexts: impl Iterator<Item = &'a ServiceContext>,
        identity: Option<&Fingerprint>,
        is_forwarded: bool,
    ) {
        let key = &mut self.key;
        key.push(&rule.id.to_le_bytes());
        push_object(key, object);
        for context in contexts {
            key.push(&[1]);
            key.push(&context.tag.0.to_le_bytes());
            key.push_counted(&context.data);
        }
        if let Some(identity) = identity {
            key.push(&[3]);
            key.push(identity);
        }
        // This ends the contexts, and keeps entries with other scopes apart. Cells add 4.
        key.push(&[if is_forwarded { 2 } else { 0 }]);
        self.head = key.len();
    }

    /// The question for one cell of this one's call.
    pub(super) fn of_cell(&self, split: &dyn Split, cell: usize, dialect: Dialect) -> Self {
        let (mut question, mut name) = (Self::default(), Vec::new());
        let has_foreign_text = split.name(cell, &mut name);
        question.key.push(&self.key[..self.head - 1]);
        question.key.push(&[self.key[self.head - 1] + 4]);
        question.key.push_counted(&name);
        question.finish(has_foreign_text, dialect);
        question
    }

    /// The arguments end where their types say, so no key is another with a dialect added.
    #[inline]
    fn finish(&mut self, has_foreign_text: bool, dialect: Dialect) {
        let key = &mut self.key;
        self.neutral = (!has_foreign_text && dialect.narrow().extends_ascii()).then_some(key.len());
        let wide = dialect.code_sets.map_or(0, |sets| sets.wide.0);
        key.push(&[dialect.version.minor()]);
        key.push(&(u64::from(dialect.narrow().0) << 32 | u64::from(wide)).to_le_bytes());
    }

    pub(super) fn key(&self, bound_to_dialect: bool) -> &[u8] {
        self.neutral.filter(|_| !bound_to_dialect).map_or(&self.key, |length| &self.key[..length])
    }

    /// The keys that its entry may be under.
    #[inline]
    pub(super) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.neutral.into_iter().chain([self.key.len()]).map(|length| &self.key[..length])
    }

    /// The entry, if it is current and had not expired at `at`.
    #[inline]
    pub(super) fn look_up(
        &self,
        shared: &Shared,
        by: Caller,
        now: Time,
        at: Time,
    ) -> Option<Served> {
        let serve = |key| {
            shared
                .store
                .get(key, now, |found| Entry::serve(found, &shared.scopes, at, by.is_waiting()))
        };
        self.keys().find_map(serve).inspect(|served| shared.counters.count_use(served.was_unused))
    }
}

/// One caller's data must never reach another.
#[inline]
fn check_shareable(request: &Request, is_known: impl Fn(ContextId) -> bool) -> Result<(), Outcome> {
    match () {
        () if request.response != ResponseFlags::WITH_TARGET => Err(Outcome::BypassOneway),
        () if !request.principal.is_empty() => Err(Outcome::BypassPrincipal),
        () if !request.contexts.iter().all(|context| is_known(context.tag)) => {
            Err(Outcome::BypassContext)
        }
        () if request.body.bytes().len() > MAX_ARGUMENTS => Err(Outcome::BypassSize),
        () => Ok(()),
    }
}

pub(super) fn is_harmless(id: ContextId, rule: &Read) -> bool {
    is_always_harmless(id) || rule.ignore_contexts.contains(&id)
}

fn is_always_harmless(id: ContextId) -> bool {
    matches!(id, ContextId::CODE_SETS | ContextId::INVOCATION_POLICIES)
}

/// Whether a call would not be cached under a rule that names no contexts.
pub(in crate::path) fn is_private(request: &Request, reply: Option<&Reply>) -> bool {
    let mut contexts = reply.iter().flat_map(|it| it.contexts.iter());
    check_shareable(request, is_always_harmless).is_err()
        || contexts.any(|context| !is_always_harmless(context.tag))
}
