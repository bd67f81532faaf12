//! Finds what a rule names and the IDL lacks, and settings that would silently do nothing.

use std::sync::Arc;

use orbgate_giop::typecode::{Name, Types};
use orbgate_idl::{Direction, Interface, Operation, Specification};
use toml::Spanned;

use super::Handling;
use super::condition::input;
use super::pattern::{self, Role};
use crate::config::{Consistency, Rule, Split, suggestion};
use crate::split::Named;
use crate::{Config, Error};

/// The interface that `name`, which is `written` or the end of it, stands for.
pub(super) fn interface<'a>(
    config: &Config,
    specification: &'a Specification,
    written: &Spanned<String>,
    name: &str,
) -> Result<&'a Interface, Error> {
    specification.interface(name).ok_or_else(|| {
        let help = match specification.interfaces() {
            [] => "; name the IDL with --idl, or in `files` under [idl]".to_owned(),
            known => suggestion(name, known.iter().map(|each| each.name.as_str())),
        };
        config.mistake(written, format!("the IDL has no interface `{name}`{help}"))
    })
}

/// The exceptions of `operation` that `name` stands for: a repository id, or a name with any scope.
pub(super) fn exceptions<'a>(
    types: &'a Types,
    operation: &'a Operation,
    name: &'a str,
) -> impl Iterator<Item = &'a Name> {
    let raised = operation.raises.iter().filter_map(|ty| types[*ty].name());
    raised.filter(move |raised| raised.id == name || name.rsplit("::").next() == Some(&raised.name))
}

pub(super) fn rule(
    config: &Config,
    specification: &Specification,
    rule: &Rule,
) -> Result<(), Error> {
    let interface = interface(config, specification, &rule.interface, rule.interface.get_ref())?;
    let operations = interface.operations.iter().chain(specification.built_in_operations());
    let operations: Vec<&Operation> = operations.map(Arc::as_ref).collect();
    let checker = Checker { config, rule, operations };
    checker.operations(specification, interface)?;
    checker.modes()?;
    checker.proof()?;
    rule.split.iter().try_for_each(|split| checker.split(split))?;
    rule.when.keys().try_for_each(|name| checker.parameter(name, name.get_ref(), None))?;
    for name in &rule.ignore {
        checker.parameter(name, name.get_ref(), Some(Role::Read))?;
    }
    for item in &rule.invalidates {
        match item.get_ref().split_once(':') {
            _ if rule.writes.is_empty() => {
                return Err(config.mistake(item, "`invalidates` needs `writes` in the same rule"));
            }
            Some(("arg", name)) => checker.parameter(item, name, Some(Role::Write))?,
            Some(("interface", name)) => drop(self::interface(config, specification, item, name)?),
            _ => return Err(config.mistake(item, "this must be arg:PARAMETER or interface:NAME")),
        }
    }
    rule.exceptions.iter().try_for_each(|name| checker.exception(specification.types(), name))
}

/// `handling` tells how the rule's interface handles an operation.
pub(super) fn ship<'a>(
    config: &Config,
    rule: &Rule,
    interface: &Interface,
    handling: impl Fn(&str) -> Option<&'a Handling>,
) -> Result<(), Error> {
    let Some(ship) = &rule.ship else { return Ok(()) };
    if rule.reads.is_empty() || ship.reads.is_empty() {
        return Err(config.mistake(&rule.interface, "`ship` needs `reads`, in it and in its rule"));
    }
    for written in &ship.reads {
        let (name, operations) = (written.get_ref(), || interface.operations.iter());
        let named: Vec<_> = operations().filter(|it| pattern::matches(name, it)).collect();
        let cause = match &named[..] {
            _ if named.iter().any(|it| handling(&it.name).is_some_and(|it| it.is_shipped)) => {
                continue;
            }
            [] => {
                let help = suggestion(name, operations().map(|each| each.name.as_str()));
                format!("`{}` has no operation `{name}`{help}", interface.name)
            }
            [one] if pattern::takes_arguments(one) => {
                format!("`{name}` takes arguments, so it cannot be shipped")
            }
            _ => format!("only reads are shipped, and no rule makes `{name}` one"),
        };
        return Err(config.mistake(written, cause));
    }
    Ok(())
}

/// A piece has another range than its call, and must fall under the same one of `rules`.
pub(super) fn ranges<'a>(
    config: &Config,
    rules: impl Iterator<Item = &'a Rule> + Clone,
) -> Result<(), Error> {
    let ends = rules.clone().filter_map(|rule| rule.split.as_ref()?.range.as_ref());
    for end in ends.flatten() {
        if rules.clone().any(|rule| rule.when.contains_key(end)) {
            return Err(config.mistake(end, "a `when` matches on this, so it cannot be split"));
        }
    }
    Ok(())
}

pub(super) fn splitter(config: &Config, name: &Spanned<String>) -> Result<Named, Error> {
    config.splitters.iter().find(|it| it.0 == *name.get_ref()).cloned().ok_or_else(|| {
        let cause = format!("no splitter `{name}` has been added; only a program can add one");
        config.mistake(name, cause)
    })
}

struct Checker<'a> {
    config: &'a Config,
    rule: &'a Rule,
    operations: Vec<&'a Operation>,
}

impl Checker<'_> {
    /// The operations that the rule gives this role, or any role.
    fn named(&self, wanted: Option<Role>) -> impl Iterator<Item = &Operation> {
        self.operations.iter().copied().filter(move |operation| {
            pattern::role(self.rule, operation).is_some_and(|role| wanted.is_none_or(|w| w == role))
        })
    }

    fn operations(
        &self,
        specification: &Specification,
        interface: &Interface,
    ) -> Result<(), Error> {
        let mut earlier: Vec<(Role, &str)> = Vec::new();
        for (role, names) in pattern::lists(self.rule) {
            for written in names {
                let name = written.get_ref();
                let wrong = |cause: String| Err(self.config.mistake(written, cause));
                let derived = specification
                    .interfaces()
                    .iter()
                    .filter(|it| role == Role::Deny && it.is_a(&interface.id));
                let mut known = derived
                    .flat_map(|it| it.operations.iter().map(Arc::as_ref))
                    .chain(self.operations.iter().copied());
                if !known.any(|operation| pattern::matches(name, operation)) {
                    let help =
                        suggestion(name, self.operations.iter().map(|each| each.name.as_str()));
                    return wrong(format!("`{}` has no operation `{name}`{help}", interface.name));
                }
                if earlier.iter().any(|(other, same)| *other != role && same == name) {
                    return wrong(format!("`{name}` is in two of reads, writes, passes and deny"));
                }
                if role == Role::Read && interface.operation(name).is_some_and(|each| each.oneway) {
                    return wrong(format!("`{name}` is oneway, so it has no reply to cache"));
                }
                earlier.push((role, name));
            }
        }
        if earlier.is_empty() && !self.rule.string_references {
            let cause = "this rule has no `reads`, `writes`, `passes` or `deny`";
            return Err(self.config.mistake(&self.rule.interface, cause));
        }
        Ok(())
    }

    fn split(&self, split: &Split) -> Result<(), Error> {
        let (setting, cause) = match split {
            Split { each: None, range: None, result: None, with: Some(_) } => return Ok(()),
            Split { with: Some(name), .. } => (name, "`with` goes with no other key of `split`"),
            Split { each: None, .. } => (&self.rule.interface, "this rule's `split` needs `each`"),
            Split { each: Some(each), range: Some(range), .. } if range.len() != 2 => {
                (range.first().unwrap_or(each), "`range` names two parameters: first and last")
            }
            Split { each: Some(each), .. } => {
                return self.parameter(each, each.get_ref(), Some(Role::Read));
            }
        };
        Err(self.config.mistake(setting, cause))
    }

    fn modes(&self) -> Result<(), Error> {
        let Rule { consistency, ttl, refresh, stale_if_error, .. } = self.rule;
        match (consistency, ttl, refresh, stale_if_error) {
            (Consistency::Immutable, Some(ttl), ..) => Err(self
                .config
                .mistake(ttl, "an immutable entry never expires, so it has no `ttl`")),
            (Consistency::Immutable, _, Some(refresh), _) if *refresh.get_ref() => {
                Err(self.config.mistake(refresh, "an immutable entry needs no `refresh`"))
            }
            (mode, _, _, Some(stale)) if *mode != Consistency::Ttl => {
                Err(self.config.mistake(stale, "`stale_if_error` needs consistency = \"ttl\""))
            }
            _ => Ok(()),
        }
    }

    fn proof(&self) -> Result<(), Error> {
        let (Rule { shadow, verify, reads, .. }, config) = (self.rule, self.config);
        match (shadow, verify) {
            (_, Some(share)) if !(0.0..=1.0).contains(share.get_ref()) => {
                Err(config.mistake(share, "this is a share of the hits, from 0 to 1"))
            }
            (_, Some(share)) if reads.is_empty() => {
                Err(config.mistake(share, "`verify` needs `reads` in the same rule"))
            }
            (Some(shadow), _) if *shadow.get_ref() && !self.rule.deny.is_empty() => {
                Err(config
                    .mistake(shadow, "a shadow rule forwards every call, so it has no `deny`"))
            }
            _ => Ok(()),
        }
    }

    fn parameter(
        &self,
        written: &Spanned<String>,
        name: &str,
        role: Option<Role>,
    ) -> Result<(), Error> {
        // A write that lacked the parameter of a `when` would fall to another rule unnoticed.
        let mut lacking = self.named(role).filter(|operation| input(operation, name).is_none());
        let cause = match lacking.next() {
            Some(operation) if role.is_none() => format!("`{}` has no", operation.name),
            _ if self.named(role).any(|operation| input(operation, name).is_some()) => {
                return Ok(());
            }
            _ if role == Some(Role::Write) => "none of this rule's writes has an".to_owned(),
            _ => "none of this rule's reads has an".to_owned(),
        };
        let parameters = self.named(role).flat_map(|operation| &operation.parameters);
        let inputs =
            parameters.filter(|each| each.direction != Direction::Out && each.name != name);
        let help = suggestion(name, inputs.map(|each| each.name.as_str()));
        Err(self.config.mistake(written, format!("{cause} in parameter `{name}`{help}")))
    }

    fn exception(&self, types: &Types, written: &Spanned<String>) -> Result<(), Error> {
        let (name, reads) = (written.get_ref(), || self.named(Some(Role::Read)));
        if reads().any(|operation| exceptions(types, operation, name).next().is_some()) {
            return Ok(());
        }
        let raised =
            reads().flat_map(|operation| &operation.raises).filter_map(|ty| types[*ty].name());
        let help = suggestion(name, raised.map(|raised| raised.name.as_str()));
        Err(self
            .config
            .mistake(written, format!("none of this rule's reads raises `{name}`{help}")))
    }
}
