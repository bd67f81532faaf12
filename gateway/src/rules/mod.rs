//! Rules and IDL, compiled into how each operation of each interface is handled.

mod check;
mod compile;
mod condition;
mod deny;
mod fingerprint;
mod pattern;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use foldhash::HashMap;
use orbgate_giop::{Body, ContextId, DecodeError, Dialect};
use orbgate_idl::{Interface, Part, Plan, Specification};

use crate::config::Consistency;
use crate::{digest, split};
use condition::Condition;
use deny::Denial;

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
    /// Every wire name of the IDL.
    names: HashMap<Box<str>, WireName>,
    /// For each rule, its interface and what the fingerprints of its reads have in common.
    bases: Vec<(InterfaceId, u64)>,
    denials: Vec<Denial>,
    /// Of the IDL and of the rules as they were compiled, so that their spelling does not count.
    pub(crate) digests: [u128; 2],
    /// The wire names of the reads that are shipped for any interface.
    pub(crate) shipped: Vec<Box<str>>,
}

struct WireName {
    /// Its handling, if all interfaces that have it share one.
    only: Option<HandlingId>,
    is_guarded: bool,
}

/// One operation under the rules that name it. Interfaces that inherit both share it.
pub(crate) struct Handling {
    /// Such as `Bank::Account::balance`.
    pub(crate) name: String,
    /// The one in `name`. `None` for `Object`.
    pub(crate) interface: Option<InterfaceId>,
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
    Read(Arc<Read>),
    Write(Write),
    Pass,
    Deny,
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
    /// Its entries are only compared with the origin's replies, and never served.
    pub(crate) is_shadow: bool,
    /// The share of its hits that are checked against the origin.
    pub(crate) verify: f64,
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
    /// The interfaces whose objects it changes, and the kinds of their entries.
    pub(crate) interfaces: Vec<InterfaceId>,
    pub(crate) kinds: Vec<usize>,
}

/// What is known of how to handle a call.
pub(crate) enum Choice {
    /// This way, or with `None` as an operation that the IDL lacks.
    Made(Option<HandlingId>),
    /// That depends on whether the object is of this interface.
    Ask(InterfaceId),
    /// A rule denies it, although the IDL of that rule lacks it.
    Denied,
}

/// The number of an interface's scope.
pub(crate) fn kind(interface: &Interface) -> usize {
    digest::of([&interface.id]) as usize % KINDS
}

/// Whether one object can be of both interfaces.
fn overlap(specification: &Specification, one: &Interface, other: &Interface) -> bool {
    specification.interfaces().iter().any(|each| each.is_a(&one.id) && each.is_a(&other.id))
}

impl Rules {
    pub(crate) fn specification(&self) -> &Specification {
        &self.specification
    }

    pub(crate) fn overlap(&self, one: InterfaceId, other: InterfaceId) -> bool {
        overlap(&self.specification, self.interface(one), self.interface(other))
    }

    /// The kinds of the rules that may have cached something of an object of `interface`, or of any.
    pub(crate) fn kinds(&self, interface: Option<&Interface>) -> impl Iterator<Item = usize> {
        let ruled = self.bases.iter().map(|(id, _)| self.interface(*id));
        ruled
            .filter(move |it| interface.is_none_or(|named| overlap(&self.specification, it, named)))
            .map(kind)
    }

    /// The kinds that other writes reach under `other` than under these rules.
    pub(crate) fn changed_kinds(&self, other: &Self) -> BTreeSet<usize> {
        let [old, new] = [self, other].map(|rules| {
            let bases = rules.bases.iter().map(|(id, basis)| (kind(rules.interface(*id)), *basis));
            BTreeSet::from_iter(bases)
        });
        old.symmetric_difference(&new).map(|(kind, _)| *kind).collect()
    }

    pub(crate) fn handlings(&self) -> &[Handling] {
        &self.handlings
    }

    /// For metrics and advice: the likely handling of a call whose object was not worth asking.
    pub(crate) fn guess(&self, operation: &str) -> Option<HandlingId> {
        self.names.get(operation)?.only.filter(|_| !self.candidates.contains_key(operation))
    }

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
                Some((_, true)) => {
                    return self.guard(self.find(candidate, operation), operation, answers);
                }
                Some((_, false)) => {}
                None => return Choice::Ask(candidate),
            }
        }
        let known = base.map(|(_, handling)| handling).or(self.built_in.get(operation).copied());
        self.guard(known, operation, answers)
    }

    pub(crate) fn reads(&self) -> impl Iterator<Item = &Arc<Read>> {
        self.handlings.iter().flat_map(|handling| &handling.clauses).filter_map(Clause::read)
    }

    /// The shipped read with this fingerprint.
    pub(crate) fn shipped_with_id(&self, id: u64) -> Option<HandlingId> {
        let is_it = |it: &Handling| it.shipped_read().is_some_and(|read| read.id == id);
        self.handlings.iter().position(is_it).map(|position| HandlingId(position as u32))
    }

    fn canonical(&self) -> [String; 2] {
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
        let denial =
            |it: &Denial| format!("{:?} {} {}\n", it.interface, it.pattern, it.has_conditions);
        [idl, self.handlings.iter().map(line).chain(self.denials.iter().map(denial)).collect()]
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
                let proof = match (read.is_shadow, read.verify) {
                    (true, _) => ", in shadow only".to_owned(),
                    (false, 0.0) => String::new(),
                    (false, share) => format!(", verifying {share} of the hits"),
                };
                lines.push(format!("{}  ({mode}{when}{shipped}{split}{proof})", handling.name));
            }
        }
        lines
    }
}

impl Clause {
    pub(crate) fn read(&self) -> Option<&Arc<Read>> {
        if let Action::Read(read) = &self.action { Some(read) } else { None }
    }
}

impl Handling {
    /// The rule that makes this call a read, if one does.
    pub(crate) fn read(&self, body: &Body, dialect: Dialect) -> Option<&Arc<Read>> {
        if let Ok(Some(Action::Read(read))) = self.action(body, dialect) {
            Some(read)
        } else {
            None
        }
    }

    /// The rule that makes each of its calls a read, if one does.
    #[inline]
    pub(crate) fn unconditional_read(&self) -> Option<&Arc<Read>> {
        self.clauses.first().filter(|clause| clause.conditions.is_empty())?.read()
    }

    /// Its rule, if it is shipped.
    pub(crate) fn shipped_read(&self) -> Option<&Arc<Read>> {
        self.clauses.first().filter(|_| self.is_shipped)?.read()
    }

    pub(crate) fn may_be_denied(&self) -> bool {
        self.clauses.iter().any(|clause| matches!(clause.action, Action::Deny))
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
