//! Rules and IDL, compiled into how each operation of each interface is handled.

mod check;
mod compile;
mod condition;
mod fingerprint;
mod pattern;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use foldhash::HashMap;
use orbgate_giop::{Body, ContextId, DecodeError, Dialect};
use orbgate_idl::{Interface, Part, Plan, Specification};

use crate::config::Consistency;
use crate::{digest, split};
use condition::Condition;

/// Interfaces are hashed into this many scopes, so that no scope depends on the other rules.
pub(crate) const KINDS: usize = 1024;

/// An interface's place in the specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct InterfaceId(pub(crate) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HandlingId(pub(crate) u32);

pub(crate) struct Rules {
    specification: Arc<Specification>,
    by_type_id: HashMap<Box<[u8]>, InterfaceId>,
    /// For each interface, its operations by wire name.
    tables: Vec<HashMap<Box<str>, HandlingId>>,
    /// The operations that every object has, where no rule names them.
    built_in: HashMap<Box<str>, HandlingId>,
    /// For each wire name, the interfaces to ask an object about, derived ones first.
    candidates: HashMap<Box<str>, Vec<InterfaceId>>,
    handlings: Vec<Handling>,
    /// The kinds of all rules.
    pub(crate) kinds: Vec<usize>,
    /// The wire names of the reads that are shipped for any interface.
    pub(crate) shipped: Vec<Box<str>>,
}

/// One operation under the rules that name it. Interfaces that inherit both share it.
pub(crate) struct Handling {
    /// Such as `Bank::Account::balance`.
    pub(crate) name: String,
    pub(crate) plan: Plan,
    /// In the order of the rules.
    pub(crate) clauses: Vec<Clause>,
    /// Whether a rule lists it in `ship.reads`.
    pub(crate) is_shipped: bool,
    /// Whether a body that cannot be walked has been logged.
    pub(crate) has_complained: AtomicBool,
}

pub(crate) struct Clause {
    conditions: Vec<Condition>,
    pub(crate) action: Action,
}

#[derive(Debug)]
pub(crate) enum Action {
    Read(Read),
    Write(Write),
    Pass,
}

#[derive(Debug)]
pub(crate) struct Read {
    /// Its [fingerprint].
    pub(crate) id: u64,
    /// The scope of its rule's interface, for `interface:` in `invalidates`.
    pub(crate) kind: usize,
    pub(crate) consistency: Consistency,
    /// `None` is for ever.
    pub(crate) ttl: Option<Duration>,
    pub(crate) refresh: bool,
    pub(crate) stale_if_error: Duration,
    /// The positions of the parameters that are left out of the key.
    pub(crate) ignore: Vec<usize>,
    pub(crate) vary_contexts: Vec<ContextId>,
    pub(crate) ignore_contexts: Vec<ContextId>,
    /// The repository ids of the user exceptions that are cached.
    pub(crate) exceptions: Vec<Vec<u8>>,
    pub(crate) out_references: bool,
    /// How much a miss ships.
    pub(crate) ship: Option<Reach>,
    pub(crate) split: Option<split::Named>,
}

/// The limits of one shipment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reach {
    /// How many references away from the object that was called.
    pub(crate) depth: usize,
    pub(crate) objects: usize,
    pub(crate) bytes: usize,
}

/// What a write changes beside its target.
#[derive(Debug)]
pub(crate) struct Write {
    /// The positions of the parameters whose references it changes.
    pub(crate) arguments: Vec<usize>,
    /// The kinds whose entries it changes.
    pub(crate) kinds: Vec<usize>,
}

/// What is known of how to handle a call.
pub(crate) enum Choice {
    /// This way, or with `None` as an operation that the IDL lacks.
    Made(Option<HandlingId>),
    /// That depends on whether the object is of this interface.
    Ask(InterfaceId),
}

/// The number of an interface's scope.
pub(crate) fn kind(interface: &Interface) -> usize {
    digest::of([&interface.id]) as usize % KINDS
}

impl Rules {
    pub(crate) fn interface(&self, id: InterfaceId) -> &Interface {
        &self.specification.interfaces()[id.0]
    }

    #[inline]
    pub(crate) fn interface_with_id(&self, type_id: &[u8]) -> Option<InterfaceId> {
        self.by_type_id.get(type_id).copied()
    }

    #[inline]
    pub(crate) fn handling(&self, id: HandlingId) -> &Handling {
        &self.handlings[id.0 as usize]
    }

    /// How `interface` handles an operation, if it has it.
    #[inline]
    pub(crate) fn find(&self, interface: InterfaceId, operation: &str) -> Option<HandlingId> {
        self.tables[interface.0].get(operation).copied()
    }

    /// Chooses for an object whose key does not tell, from what it has answered to `_is_a`.
    pub(crate) fn choose(&self, operation: &str, answers: &[(InterfaceId, bool)]) -> Choice {
        let confirmed = || answers.iter().filter(|(_, is_a)| *is_a).map(|(known, _)| *known);
        let mut having = confirmed().filter_map(|id| Some((id, self.find(id, operation)?)));
        let base = having.next();
        for &candidate in self.candidates.get(operation).into_iter().flatten() {
            // No interface has two operations of one name, so unrelated candidates are ruled out.
            if base
                .is_some_and(|(base, _)| !self.interface(candidate).is_a(&self.interface(base).id))
            {
                continue;
            }
            match answers.iter().find(|(asked, _)| *asked == candidate) {
                Some((_, true)) => return Choice::Made(self.find(candidate, operation)),
                Some((_, false)) => {}
                None => return Choice::Ask(candidate),
            }
        }
        Choice::Made(base.map(|(_, handling)| handling).or(self.built_in.get(operation).copied()))
    }

    pub(crate) fn reads(&self) -> impl Iterator<Item = &Read> {
        self.handlings.iter().flat_map(|handling| &handling.clauses).filter_map(Clause::read)
    }

    /// The rule of a shipped read. Another node may have named `id`.
    pub(crate) fn shipped_read(&self, id: HandlingId) -> Option<&Read> {
        self.handlings.get(id.0 as usize).filter(|it| it.is_shipped)?.clauses.first()?.read()
    }

    /// The IDL and the rules as they were compiled, so that their spelling does not count.
    pub(crate) fn canonical(&self) -> [String; 2] {
        let specification = &self.specification;
        let idl = format!("{:?} {:?}", specification.types(), specification.interfaces());
        let line = |Handling { name, clauses, plan, is_shipped, .. }: &Handling| {
            let clause = |Clause { conditions, action }: &Clause| {
                format!(
                    "{:?} {action:?}",
                    Vec::from_iter(conditions.iter().map(Condition::to_string))
                )
            };
            let parts = [Part::Arguments, Part::Results, Part::Exception];
            let walked = parts.map(|part| plan.may_hold_references(part));
            let clauses = Vec::from_iter(clauses.iter().map(clause));
            format!("{name} {walked:?} {is_shipped} {clauses:?}\n")
        };
        [idl, self.handlings.iter().map(line).collect()]
    }

    /// A line for each operation that is cached.
    pub(crate) fn describe(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for handling in &self.handlings {
            for Clause { conditions, action } in &handling.clauses {
                let Action::Read(read) = action else { continue };
                let ttl = humantime::format_duration(read.ttl.unwrap_or_default());
                let mode = match read.consistency {
                    Consistency::Strong => format!("strong, for at most {ttl}"),
                    Consistency::Propagate => format!("propagate, for at most {ttl}"),
                    Consistency::Ttl => format!("ttl, {ttl}"),
                    Consistency::Immutable => "immutable".to_owned(),
                };
                let when: String = conditions.iter().map(|each| format!(", when {each}")).collect();
                let shipped = if handling.is_shipped { ", shipped" } else { "" };
                let split = read.split.iter().map(|it| format!(", split by {it:?}"));
                let split: String = split.collect();
                lines.push(format!("{}  ({mode}{when}{shipped}{split})", handling.name));
            }
        }
        lines
    }
}

impl Clause {
    fn read(&self) -> Option<&Read> {
        if let Action::Read(read) = &self.action { Some(read) } else { None }
    }
}

impl Handling {
    /// The rule that makes this call a read, if one does.
    pub(crate) fn read(&self, body: &Body, dialect: Dialect) -> Option<&Read> {
        if let Ok(Some(Action::Read(read))) = self.action(body, dialect) {
            Some(read)
        } else {
            None
        }
    }

    /// What the first rule that matches these arguments says; `None` if none does.
    #[inline]
    pub(crate) fn action(
        &self,
        body: &Body,
        dialect: Dialect,
    ) -> Result<Option<&Action>, DecodeError> {
        'clauses: for clause in &self.clauses {
            for condition in &clause.conditions {
                if !condition.holds(&self.plan, body, dialect)? {
                    continue 'clauses;
                }
            }
            return Ok(Some(&clause.action));
        }
        Ok(None)
    }

    /// Whether a call is treated just like one that the IDL lacks.
    fn is_plain(&self) -> bool {
        let parts = [Part::Arguments, Part::Results, Part::Exception];
        self.clauses.is_empty()
            && !parts.into_iter().any(|part| self.plan.may_hold_references(part))
    }
}
