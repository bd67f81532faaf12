//! `deny`. A client can write any type id into a key, so here only the object's own word counts.

use super::pattern::matches_name;
use super::{Choice, HandlingId, InterfaceId, Rules};

/// One name or pattern in the `deny` of a rule.
pub(super) struct Denial {
    pub(super) interface: InterfaceId,
    pub(super) pattern: String,
    pub(super) has_conditions: bool,
}

impl Rules {
    /// Whether a rule may deny an operation of this name.
    #[inline]
    pub(crate) fn is_guarded(&self, operation: &str) -> bool {
        !self.denials.is_empty()
            && match self.names.get(operation) {
                Some(known) => known.is_guarded,
                None => self.denials.iter().any(|it| matches_name(&it.pattern, operation)),
            }
    }

    /// A pattern in `deny` also covers what a derived interface adds, even if the IDL lacks that.
    pub(super) fn guard(
        &self,
        handling: Option<HandlingId>,
        operation: &str,
        answers: &[(InterfaceId, bool)],
    ) -> Choice {
        let is_named = handling.is_some_and(|id| !self.handling(id).clauses.is_empty());
        if is_named || !self.is_guarded(operation) {
            return Choice::Made(handling);
        }
        // With no IDL for the arguments, a `when` cannot be shown to fail.
        let is_unknown = !self.names.contains_key(operation);
        let denials = self.denials.iter().filter(|it| is_unknown || !it.has_conditions);
        for denial in denials.filter(|it| matches_name(&it.pattern, operation)) {
            match answers.iter().find(|(asked, _)| *asked == denial.interface) {
                Some((_, true)) => return Choice::Denied,
                Some((_, false)) => {}
                None => return Choice::Ask(denial.interface),
            }
        }
        Choice::Made(handling)
    }
}
