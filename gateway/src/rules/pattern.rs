//! Which of a rule's lists an operation falls under.

use orbgate_idl::{Direction, Operation};
use toml::Spanned;
use wildmatch::WildMatch;

use crate::config::Rule;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Read,
    Write,
    Pass,
    Deny,
}

/// The rule's lists, the safest first.
pub(super) fn lists(rule: &Rule) -> [(Role, &[Spanned<String>]); 4] {
    [
        (Role::Deny, &rule.deny),
        (Role::Write, &rule.writes),
        (Role::Pass, &rule.passes),
        (Role::Read, &rule.reads),
    ]
}

/// Whether `pattern` stands for this operation. Clients use the built-in operations as liveness
/// probes, so only their full names match them.
pub(super) fn matches(pattern: &str, operation: &Operation) -> bool {
    matches_name(pattern, &operation.name)
}

pub(super) fn matches_name(pattern: &str, name: &str) -> bool {
    let is_accessor = name.starts_with("_get_") || name.starts_with("_set_");
    let is_built_in = name == "_get_component" || (name.starts_with('_') && !is_accessor);
    pattern == name || (!is_built_in && WildMatch::new(pattern).matches(name))
}

/// A full name beats a pattern, and among patterns the safest list wins.
pub(super) fn role(rule: &Rule, operation: &Operation) -> Option<Role> {
    let first = |is_match: &dyn Fn(&str) -> bool| {
        let mut lists = lists(rule).into_iter();
        lists.find(|(_, names)| names.iter().any(|name| is_match(name.get_ref())))
    };
    let found =
        first(&|name| name == operation.name).or_else(|| first(&|name| matches(name, operation)));
    // A oneway has no reply to cache.
    found.map(|(role, _)| role).filter(|role| !(operation.oneway && *role == Role::Read))
}

/// Whether the rule's `ship.reads` stand for this operation. Nobody could supply its arguments.
pub(super) fn ships(rule: &Rule, operation: &Operation) -> bool {
    let mut names = rule.ship.iter().flat_map(|ship| &ship.reads);
    !takes_arguments(operation) && names.any(|name| matches(name.get_ref(), operation))
}

pub(super) fn takes_arguments(operation: &Operation) -> bool {
    operation.has_context || operation.parameters.iter().any(|it| it.direction != Direction::Out)
}
