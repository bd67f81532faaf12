//! A hit for a stub in this process: from the values of its arguments to the value of its reply.
//! Whatever this leaves aside takes the path of any other call, and may hit there.

use std::sync::Arc;
use std::time::Duration;

use orbgate_idl::Key;
use orbgate_stubs::{Asked, Local};

use super::entry::{Entry, Factory};
use super::{Question, may_serve};
use crate::path::{Outcome, Shared, observe};
use crate::reference::Named;
use crate::rules::Choice;

impl Shared {
    #[inline]
    pub(crate) fn recall(
        &self,
        object: &Named,
        asked: &Asked<'_>,
        arguments: &dyn Fn(&mut Key) -> bool,
        factory: Factory<'_>,
    ) -> Option<Arc<Local>> {
        let (rules, now) = (self.rules(), self.clock.now());
        let Choice::Made(Some(id)) = self.choose(&rules, object, asked.operation, now) else {
            return None;
        };
        let rule = rules.handling(id).unconditional_read()?;
        let is_plain = !rule.is_shadow && rule.verify == 0.0 && rule.ignore.is_empty();
        let is_here = self.facts.forward(object, now).is_none();
        (is_plain && is_here && !self.tails.are_open() && may_serve(self, rule, object, now))
            .then_some(())?;

        let mut question = Question::default();
        question.build_of_values((rule, object), asked.dialect, arguments)?;
        let serve =
            |key| self.store.get(key, now, |it| Entry::serve_value(it, &self.scopes, now, factory));
        let (value, was_unused) = question.keys().find_map(serve)?;
        self.counters.count_use(was_unused);
        observe::known_series(self, &rules, id, object).count(Outcome::Hit, Duration::ZERO, 0);
        Some(value)
    }
}
