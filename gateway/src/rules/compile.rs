//! Builds the tables of [`Rules`], so that no name is matched while a call waits.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use orbgate_giop::{ContextId, text};
use orbgate_idl::{Interface, Operation, Plan, Specification};
use tracing::warn;

use super::condition::{Condition, input};
use super::pattern::{self, Role};
use super::{Action, Clause, Handling, HandlingId, InterfaceId, Reach, Read, Rules, Write};
use super::{Denial, WireName, check, fingerprint, kind, overlap};
use crate::config::Rule;
use crate::split::{Grid, Named};
use crate::{Config, Error, digest};

impl Rules {
    /// Reads the IDL of a configuration, and checks its rules against that.
    /// Values may nest `depth` deep.
    pub(crate) fn compile(config: &Config, depth: usize) -> Result<Self, Error> {
        let specification = config.specification()?;
        let mut rules = Vec::new();
        for rule in &config.settings.rules {
            check::rule(config, &specification, rule)?;
            let name = &rule.interface;
            rules.push((rule, check::interface(config, &specification, name, name.get_ref())?));
        }
        let (handlings, shared, bases) = Default::default();
        let mut compiler = Compiler {
            config,
            specification: &specification,
            depth,
            rules,
            bases,
            handlings,
            shared,
        };
        compiler.bases = compiler.rules.iter().map(|(_, it)| compiler.basis(it)).collect();

        let mut built_in = HashMap::default();
        for operation in specification.built_in_operations() {
            built_in.insert(operation.name.as_str().into(), compiler.handling(None, operation)?);
        }
        // Bases come first, so each handling is named after the interface that introduces it.
        let mut in_order: Vec<_> = specification.interfaces().iter().enumerate().collect();
        in_order.sort_by_key(|(_, each)| each.ancestors.len());
        let mut tables = vec![HashMap::default(); in_order.len()];
        for (position, interface) in in_order {
            tables[position] = compiler.table(interface)?;
        }
        for (rule, interface) in &compiler.rules {
            let table = &tables[compiler.id(interface).0];
            let handling = |name: &str| Some(&compiler.handlings[table.get(name)?.0 as usize]);
            check::ship(config, rule, interface, handling)?;
        }
        let shipped = compiler.handlings.iter().filter(|handling| handling.is_shipped);
        let shipped =
            BTreeSet::from_iter(shipped.map(|it| it.plan.operation().name.as_str().into()));
        let ids = specification.interfaces().iter().enumerate().rev();
        let by_type_id = ids.map(|(at, each)| (text::to_latin1(&each.id).into(), InterfaceId(at)));
        let ruled = compiler.rules.iter().map(|(_, interface)| compiler.id(interface));

        let mut compiled = Self {
            specification: specification.clone(),
            by_type_id: by_type_id.collect(),
            tables,
            built_in,
            candidates: HashMap::default(),
            names: HashMap::default(),
            bases: ruled.zip(compiler.bases.iter().copied()).collect(),
            denials: compiler.denials(),
            digests: [0; 2],
            handlings: compiler.handlings,
            shipped: shipped.into_iter().collect(),
        };
        compiled.candidates = compiled.list_candidates();
        compiled.names = compiled.list_names();
        compiled.digests = compiled.canonical().map(|text| digest::wide([text]));
        Ok(compiled)
    }

    fn list_names(&self) -> HashMap<Box<str>, WireName> {
        let mut names: HashMap<Box<str>, WireName> = HashMap::default();
        for (id, handling) in (0..).map(HandlingId).zip(&self.handlings) {
            let name = handling.plan.operation().name.as_str();
            let first = WireName { only: Some(id), is_guarded: self.is_guarded(name) };
            names.entry(name.into()).and_modify(|known| known.only = None).or_insert(first);
        }
        names
    }

    /// An interface is worth asking about unless all of its bases handle the operation as it does.
    fn list_candidates(&self) -> HashMap<Box<str>, Vec<InterfaceId>> {
        let mut candidates: HashMap<Box<str>, Vec<InterfaceId>> = HashMap::default();
        for (id, table) in (0..).map(InterfaceId).zip(&self.tables) {
            let ancestors = self.interface(id).ancestors.iter();
            let bases: Vec<_> =
                ancestors.filter_map(|id| self.interface_with_id(&text::to_latin1(id))).collect();
            for (name, handling) in table {
                let inherited = bases.iter().filter_map(|base| self.find(*base, name));
                let mut inherited = inherited.chain(self.built_in.get(name).copied()).peekable();
                if inherited.peek().is_none() || inherited.any(|other| other != *handling) {
                    candidates.entry(name.clone()).or_default().push(id);
                }
            }
        }
        candidates.retain(|name, interfaces| {
            interfaces.sort_by_key(|id| Reverse(self.interface(*id).ancestors.len()));
            let mut handlings = interfaces.iter().filter_map(|id| self.find(*id, name));
            handlings.any(|id| !self.handling(id).is_plain())
        });
        candidates
    }
}

struct Compiler<'a> {
    config: &'a Config,
    specification: &'a Arc<Specification>,
    depth: usize,
    rules: Vec<(&'a Rule, &'a Interface)>,
    /// For each rule, what the fingerprints of its reads have in common.
    bases: Vec<u64>,
    handlings: Vec<Handling>,
    /// The handling of each operation under each list of rules.
    shared: HashMap<(*const Operation, Vec<usize>), HandlingId>,
}

impl Compiler<'_> {
    fn id(&self, interface: &Interface) -> InterfaceId {
        let all = self.specification.interfaces().iter();
        InterfaceId(all.take_while(|each| !std::ptr::eq(*each, interface)).count())
    }

    fn denials(&self) -> Vec<Denial> {
        let mut denials = Vec::new();
        for (rule, interface) in &self.rules {
            denials.extend(rule.deny.iter().map(|pattern| Denial {
                interface: self.id(interface),
                pattern: pattern.get_ref().clone(),
                has_conditions: !rule.when.is_empty(),
            }));
        }
        denials
    }

    fn table(&mut self, interface: &Interface) -> Result<HashMap<Box<str>, HandlingId>, Error> {
        // An attribute `component` takes the wire name of a built-in, so the interface comes last.
        let operations =
            self.specification.built_in_operations().iter().chain(&interface.operations);
        let entry = |each: &Arc<Operation>| {
            Ok((each.name.as_str().into(), self.handling(Some(interface), each)?))
        };
        operations.map(entry).collect()
    }

    fn handling(
        &mut self,
        interface: Option<&Interface>,
        operation: &Arc<Operation>,
    ) -> Result<HandlingId, Error> {
        let is_built_in = self
            .specification
            .built_in_operations()
            .iter()
            .any(|each| Arc::ptr_eq(each, operation));
        let applies = |position: &usize| {
            let (rule, owner) = self.rules[*position];
            let names_none = pattern::lists(rule).iter().all(|(_, names)| names.is_empty());
            let role = pattern::role(rule, operation);
            // A pattern covers what its interface has. What a derived one adds, nobody vouched for,
            // so that can only be denied.
            interface.is_some_and(|interface| interface.is_a(&owner.id))
                && (is_built_in
                    || owner.operation(&operation.name).is_some()
                    || role == Some(Role::Deny))
                && (names_none || role.is_some() || pattern::ships(rule, operation))
        };
        let key = (Arc::as_ptr(operation), (0..self.rules.len()).filter(applies).collect());
        if let Some(known) = self.shared.get(&key) {
            return Ok(*known);
        }
        let strings = key.1.iter().any(|position| self.rules[*position].0.string_references);
        let plan = Plan::new(self.specification.clone(), operation.clone(), self.depth, strings);
        let name = format!("{}::{}", interface.map_or("Object", |each| &each.name), operation.name);
        let rules = || key.1.iter().map(|position| self.rules[*position].0);
        check::ranges(self.config, rules())?;
        let is_listed = rules().any(|rule| pattern::ships(rule, operation));
        let mut clauses: Vec<Clause> = Vec::new();
        let mut deciding: Option<usize> = None;
        for &position in &key.1 {
            let Some(clause) = self.clause(position, &plan, &name)? else { continue };
            if let Some(earlier) = deciding {
                self.note_hidden(earlier, position, interface, operation)?;
                continue;
            }
            deciding = clause.conditions.is_empty().then_some(position);
            clauses.push(clause);
        }
        if is_built_in {
            clauses.push(Clause { conditions: Vec::new(), action: Action::Pass });
        }
        let is_shipped = is_listed && clauses.first().is_some_and(|it| it.read().is_some());
        let (id, has_complained) = (HandlingId(self.handlings.len() as u32), false.into());
        let interface = interface.map(|interface| self.id(interface));
        self.handlings.push(Handling {
            name,
            interface,
            plan,
            clauses,
            is_shipped,
            has_complained,
        });
        self.shared.insert(key, id);
        Ok(id)
    }

    /// Warns of a rule that names an operation of its own interface in full, and never decides it.
    /// For `deny`, that is an error.
    fn note_hidden(
        &self,
        earlier: usize,
        later: usize,
        interface: Option<&Interface>,
        operation: &Operation,
    ) -> Result<(), Error> {
        let (rule, owner) = self.rules[later];
        let mut names = pattern::lists(rule).into_iter().flat_map(|(_, names)| names);
        let name = names.find(|name| *name.get_ref() == operation.name);
        if let Some(name) = name.filter(|_| interface.is_some_and(|it| it.id == owner.id)) {
            let cause = format!(
                "this never applies, because rule {} decides `{}` first; put this rule before it",
                earlier + 1,
                operation.name
            );
            match rule.deny.contains(name) {
                true => return Err(self.config.mistake(name, cause)),
                false => warn!("{}", self.config.mistake(name, cause)),
            }
        }
        Ok(())
    }

    fn clause(&self, position: usize, plan: &Plan, name: &str) -> Result<Option<Clause>, Error> {
        let (rule, operation) = (self.rules[position].0, plan.operation());
        let Some(role) = pattern::role(rule, operation) else { return Ok(None) };
        let mut conditions = Vec::new();
        for (name, values) in &rule.when {
            let Some(parameter) = input(operation, name.get_ref()) else { return Ok(None) };
            let condition =
                Condition::new(self.specification.types(), operation, parameter, values.get_ref());
            conditions.push(condition.map_err(|cause| self.config.mistake(values, cause))?);
        }
        let action = match role {
            Role::Read => {
                let read = self.read(position, plan)?;
                let id = fingerprint::read(name, rule, &read, &conditions, self.bases[position]);
                Action::Read(Arc::new(Read { id, ..read }))
            }
            Role::Write => Action::Write(self.write(rule, plan)?),
            Role::Pass => Action::Pass,
            Role::Deny => Action::Deny,
        };
        Ok(Some(Clause { conditions, action }))
    }

    fn read(&self, position: usize, plan: &Plan) -> Result<Read, Error> {
        let ((rule, interface), operation) = (self.rules[position], plan.operation());
        let types = self.specification.types();
        let ignore = rule.ignore.iter().filter_map(|name| input(operation, name.get_ref()));
        let ignore: Vec<usize> = ignore.collect();
        let contexts = |ids: &[u32]| ids.iter().copied().map(ContextId).collect();
        let raised = rule
            .exceptions
            .iter()
            .flat_map(|name| check::exceptions(types, operation, name.get_ref()));
        Ok(Read {
            id: 0,
            kind: kind(interface),
            consistency: rule.consistency,
            ttl: rule.lifetime(),
            refresh: rule.refresh.as_ref().is_some_and(|refresh| *refresh.get_ref()),
            stale_if_error: rule
                .stale_if_error
                .as_ref()
                .map(|time| time.get_ref().0)
                .unwrap_or_default(),
            vary_contexts: contexts(&rule.vary_contexts),
            ignore_contexts: contexts(&rule.ignore_contexts),
            exceptions: raised.map(|name| text::to_latin1(&name.id)).collect(),
            out_references: rule.out_references,
            is_shadow: rule.is_shadow(),
            verify: rule.verify.as_ref().map_or(0.0, |share| *share.get_ref()),
            ship: rule.ship.as_ref().map(|ship| Reach {
                depth: ship.depth.map_or(8, usize::from),
                objects: ship.objects.map_or(1000, |objects| objects.get().into()),
                bytes: ship.bytes.map_or(4 << 20, |size| size.0),
            }),
            split: self.splitter(rule, plan, &ignore)?,
            ignore,
        })
    }

    /// The reads that lack the parameter of `each` are cached whole.
    fn splitter(&self, rule: &Rule, plan: &Plan, ignore: &[usize]) -> Result<Option<Named>, Error> {
        let Some(split) = &rule.split else { return Ok(None) };
        if let Some(name) = &split.with {
            return check::splitter(self.config, name).map(Some);
        }
        let each = split.each.as_ref();
        let Some(each) = each.filter(|it| input(plan.operation(), it.get_ref()).is_some()) else {
            return Ok(None);
        };
        let grid = Grid::new(self.specification.types(), plan, (each, split), ignore)
            .map_err(|(setting, cause)| self.config.mistake(setting, cause))?;
        let range = split.range.iter().map(|it| format!(" and {}..{}", it[0], it[1]));
        let result = split.result.iter().map(|path| format!(" in {path}"));
        let name = [each.to_string()].into_iter().chain(range).chain(result).collect();
        Ok(Some(Named(name, Arc::new(grid))))
    }

    /// An interface's types, and what the rules say of the writes that may reach its objects.
    fn basis(&self, interface: &Interface) -> u64 {
        let near = self.overlapping(interface);
        let rules = self.rules.iter().enumerate();
        let rules =
            rules.filter(|(at, (rule, _))| near.contains(at) || !rule.invalidates.is_empty());
        let changes = rules.filter_map(|(_, (rule, owner))| fingerprint::changes(rule, owner));
        let own = fingerprint::interface(self.specification.types(), interface, self.depth);
        digest::of([own].into_iter().chain(BTreeSet::from_iter(changes)).map(u64::to_le_bytes))
    }

    fn write(&self, rule: &Rule, plan: &Plan) -> Result<Write, Error> {
        let mut write = Write { arguments: Vec::new(), interfaces: Vec::new(), kinds: Vec::new() };
        for item in &rule.invalidates {
            if let Some(name) = item.get_ref().strip_prefix("interface:") {
                let named = check::interface(self.config, self.specification, item, name)?;
                write.interfaces.push(self.id(named));
                write
                    .kinds
                    .extend(self.overlapping(named).iter().map(|at| kind(self.rules[*at].1)));
            }
            let argument = item.get_ref().strip_prefix("arg:");
            if let Some(parameter) = argument.and_then(|name| input(plan.operation(), name)) {
                if !plan.parameter_may_hold_references(parameter) {
                    let cause = format!(
                        "in `{}`, this parameter holds no object reference",
                        plan.operation().name
                    );
                    return Err(self.config.mistake(item, cause));
                }
                write.arguments.push(parameter);
            }
        }
        Ok(write)
    }

    /// The rules that may have cached something of an object of `interface`.
    fn overlapping(&self, interface: &Interface) -> Vec<usize> {
        let overlaps = |at: &usize| overlap(self.specification, interface, self.rules[*at].1);
        (0..self.rules.len()).filter(overlaps).collect()
    }
}
