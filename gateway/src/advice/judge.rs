//! What each operation is, by the calls that were seen.
//!
//! An operation is a read only if every change of its reply is explained by a call that the rules
//! will make invalidate it. So the same calls, replayed under those rules, get no wrong answer.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use orbgate_idl::Direction;

use super::timeline::{Pair, Timeline, has_changed, pairs, question};
use super::{Role, Said, Sighting, names};
use crate::config::DEFAULT_TTL;
use crate::rules::{Action, Handling, InterfaceId, Rules};

/// A read has been repeated this often, and any other operation that gets a rule called as often.
const MIN_CALLS: usize = 5;
/// So many changes show that a call on another object is their cause.
const MIN_CHANGES: usize = 3;
/// So many equal replies show that a parameter, or a call in between, makes no difference.
const MIN_EQUAL: usize = 10;
/// A read that hits less often is not worth its risk.
const MIN_HIT_RATIO: f64 = 0.1;

/// What is found of one operation in one role.
pub(super) struct Finding<'a> {
    pub(super) handling: Option<&'a Handling>,
    pub(super) calls: Vec<&'a Sighting>,
    pub(super) verdict: Verdict,
    /// Whether a rule has decided already, or none can.
    pub(super) is_fixed: bool,
    /// Why it is no read.
    pub(super) objection: Option<Objection>,
    pub(super) pairs: Vec<Pair<'a>>,
    /// The positions of the parameters that only tell callers apart.
    pub(super) ignored: Vec<usize>,
    /// For a write, the interfaces whose objects it changes from afar.
    pub(super) reaches: BTreeSet<usize>,
    /// For a read, how many of its changes each operation has come before.
    pub(super) causes: BTreeMap<usize, usize>,
    /// For a read, an operation that has changed only after it, but was seldom called without it.
    pub(super) precedes: Option<usize>,
    /// For a read, its hits in the replay, and the seconds that those took.
    pub(super) hits: (usize, f64),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Read,
    Write,
    Pass,
    /// It may change anything.
    Unnamed,
}

#[derive(Clone, Copy)]
pub(super) enum Objection {
    ReturnsNothing,
    Iterators,
    SoundsLikeChanging,
    Private,
    SeldomRepeated,
    KeepsChanging,
    /// So many changes have no cause among the calls.
    ChangesAlone(usize),
    /// It has come before changes of this other operation.
    Changes(usize),
    SeldomHits,
}

struct Judge<'a> {
    rules: &'a Rules,
    all: Vec<Finding<'a>>,
    timeline: Timeline,
}

/// `sightings` are in the order of their starts. Findings name each other by their positions.
pub(super) fn judge<'a>(rules: &'a Rules, sightings: &[&'a Sighting]) -> Vec<Finding<'a>> {
    let mut grouped: BTreeMap<_, Vec<&Sighting>> = BTreeMap::new();
    for &call in sightings {
        grouped.entry((call.handling.map(|id| id.0), call.role)).or_default().push(call);
    }
    let mut judge = Judge { rules, all: Vec::new(), timeline: Timeline::default() };
    for calls in grouped.into_values() {
        judge.timeline.add(&calls);
        judge.all.push(Finding::at_first_sight(rules, calls));
    }
    for read in judge.reads() {
        judge.weigh_repeats(read);
    }
    // Each operation that proves to be no read may explain the changes of another.
    loop {
        let reads = judge.reads();
        (0..judge.all.len()).for_each(|witness| judge.unmask(witness));
        reads.iter().for_each(|read| judge.explain(*read));
        if judge.reads() == reads {
            break;
        }
    }
    (0..judge.all.len()).for_each(|write| judge.clear_if_harmless(write));
    for read in judge.reads() {
        judge.replay(read);
    }
    judge.all
}

impl<'a> Finding<'a> {
    fn at_first_sight(rules: &'a Rules, calls: Vec<&'a Sighting>) -> Self {
        let (role, handling) = (calls[0].role, calls[0].handling.map(|id| rules.handling(id)));
        let free = handling.filter(|it| role == Role::Undeclared && it.clauses.is_empty());
        let verdict = match role {
            Role::Write => Verdict::Write,
            Role::Undeclared if free.is_none() => Verdict::Unnamed,
            _ => Verdict::Read,
        };
        let clauses = handling.iter().flat_map(|it| &it.clauses);
        let reaches = clauses.flat_map(|clause| match &clause.action {
            Action::Write(write) => &write.interfaces[..],
            _ => &[],
        });
        let (objection, pairs, ignored, causes, precedes, hits) = Default::default();
        let (reaches, is_fixed) = (reaches.map(|id| id.0).collect(), free.is_none());
        let mut finding = Self {
            handling,
            calls,
            verdict,
            is_fixed,
            objection,
            pairs,
            ignored,
            reaches,
            causes,
            precedes,
            hits,
        };
        if let Some(objection) = free.and_then(|handling| finding.objection_to(rules, handling)) {
            finding.object(objection);
        }
        finding
    }

    fn objection_to(&self, rules: &Rules, handling: &Handling) -> Option<Objection> {
        let (types, operation) = (rules.specification().types(), handling.plan.operation());
        let count = |said| self.calls.iter().filter(|call| call.said == said).count();
        Some(match () {
            () if names::returns_nothing(types, operation) => Objection::ReturnsNothing,
            () if names::hands_out_iterators(types, operation)
                || count(Said::OutReference) > 0
                || handling
                    .interface
                    .is_some_and(|id| names::is_iterator(&rules.interface(id).name)) =>
            {
                Objection::Iterators
            }
            () if names::sounds_like_changing(operation) => Objection::SoundsLikeChanging,
            () if count(Said::Private) * 2 > self.calls.len() => Objection::Private,
            () => return None,
        })
    }

    fn object(&mut self, objection: Objection) {
        self.verdict = if self.calls.len() < MIN_CALLS { Verdict::Unnamed } else { Verdict::Write };
        self.objection = Some(objection);
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = &Pair<'a>> {
        self.pairs.iter().filter(|pair| has_changed(pair))
    }

    /// Whether the replies of another operation have changed after it, be that a read or not.
    fn is_suspect(&self) -> bool {
        self.precedes.is_some() || matches!(self.objection, Some(Objection::Changes(_)))
    }

    fn interface(&self) -> Option<InterfaceId> {
        self.handling?.interface
    }
}

impl<'a> Judge<'a> {
    fn reads(&self) -> Vec<usize> {
        self.those(|it| it.verdict == Verdict::Read)
    }

    fn those(&self, is_it: impl Fn(&Finding<'_>) -> bool) -> Vec<usize> {
        (0..self.all.len()).filter(|number| is_it(&self.all[*number])).collect()
    }

    fn weigh_repeats(&mut self, read: usize) {
        let ignored =
            if self.all[read].is_fixed { Vec::new() } else { self.caller_parameters(read) };
        let finding = &mut self.all[read];
        (finding.pairs, finding.ignored) = (pairs(&finding.calls, &ignored), ignored);
        match (finding.pairs.len(), finding.changes().count()) {
            _ if finding.is_fixed => {}
            (..MIN_CALLS, _) => finding.object(Objection::SeldomRepeated),
            (repeats, changes) if changes * 2 > repeats => finding.object(Objection::KeepsChanging),
            _ => {}
        }
    }

    /// A parameter that has made no difference may only have lacked the occasion. So its name must
    /// speak of a caller, or each connection must keep to one value while the replies vary.
    fn caller_parameters(&self, read: usize) -> Vec<usize> {
        let Finding { handling: Some(handling), calls, .. } = &self.all[read] else {
            return Vec::new();
        };
        let others = self.those(|it| it.verdict != Verdict::Read);
        let replies: HashSet<Said> = calls.iter().map(|call| call.said).collect();
        let is_caller = |at: usize, name: &str| {
            let mut first = HashMap::default();
            let keeps_to_one = calls.iter().all(|it| {
                *first.entry(it.connection).or_insert(it.arguments[at]) == it.arguments[at]
            });
            let mut crossing = pairs(calls, &[at]);
            crossing.retain(|[first, second]| first.arguments[at] != second.arguments[at]);
            let agree = |is_disturbed: &dyn Fn(&Pair<'_>) -> bool| {
                let quiet: Vec<_> = crossing.iter().filter(|pair| !is_disturbed(pair)).collect();
                quiet.len() >= MIN_EQUAL && !quiet.into_iter().any(has_changed)
            };
            (names::sounds_like_a_caller(name) || (keeps_to_one && replies.len() > 1))
                && (agree(&|pair| self.timeline.near(pair).any(|it| others.contains(&it)))
                    || agree(&|pair| others.iter().any(|it| self.timeline.is_anywhere(*it, pair))))
        };
        let parameters = handling.plan.operation().parameters.iter().enumerate();
        let parameters = parameters.take(calls[0].arguments.len() - 1);
        let found =
            parameters.filter(|(at, it)| it.direction == Direction::In && is_caller(*at, &it.name));
        found.map(|(at, _)| at).collect()
    }

    /// Finds the operations between a pair of `read` that would end its entry, by the verdicts so far.
    fn enders(&self, read: usize) -> impl Fn(&Pair<'_>) -> Vec<usize> {
        let reaches = |write: &Finding<'_>| {
            let overlaps =
                |own| write.reaches.iter().any(|it| self.rules.overlap(InterfaceId(*it), own));
            write.verdict == Verdict::Write && self.all[read].interface().is_some_and(overlaps)
        };
        let (far, unnamed) = (self.those(reaches), self.those(|it| it.verdict == Verdict::Unnamed));
        move |pair| {
            let near = self
                .timeline
                .near(pair)
                .filter(|it| *it != read && self.all[*it].verdict == Verdict::Write);
            let far = far.iter().filter(|it| self.timeline.is_anywhere(**it, pair));
            let unnamed = unnamed.iter().filter(|it| self.timeline.is_at_same_origin(**it, pair));
            near.chain(far.chain(unnamed).copied()).collect()
        }
    }

    /// The pairs of an operation between which nothing came that would end its entry.
    fn open_pairs(&self, read: usize) -> Vec<Pair<'a>> {
        let enders = self.enders(read);
        self.all[read].pairs.iter().filter(|pair| enders(pair).is_empty()).copied().collect()
    }

    /// Finds the writes that pass for reads by a constant reply: the reply of `witness` changes
    /// after them, and never without one. With no case without, they are only noted.
    fn unmask(&mut self, witness: usize) {
        let is_free = |it: &usize| {
            *it != witness && self.all[*it].verdict == Verdict::Read && !self.all[*it].is_fixed
        };
        let met = |pair: &Pair<'_>| {
            (has_changed(pair), Vec::from_iter(self.timeline.near(pair).filter(is_free)))
        };
        let cases: Vec<(bool, Vec<usize>)> = self.open_pairs(witness).iter().map(met).collect();
        // How many cases there are, and how many of them are changes.
        let tally = |is_it: &dyn Fn(&[usize]) -> bool| {
            let those = cases.iter().filter(|(_, between)| is_it(between));
            those.fold((0, 0), |(all, changes), (has_changed, _)| {
                (all + 1, changes + usize::from(*has_changed))
            })
        };
        let seen = BTreeSet::from_iter(
            cases.iter().filter(|(has_changed, _)| *has_changed).flat_map(|(_, it)| it),
        );
        let (mut suspects, mut constant) = (Vec::new(), Vec::new());
        for &other in seen {
            match (tally(&|it| it.contains(&other)), tally(&|it| !it.contains(&other))) {
                ((_, ..MIN_CHANGES), _) => {}
                (_, (..MIN_EQUAL, 0)) => constant.push(other),
                ((with, changes), (without, others)) if changes * without > 2 * others * with => {
                    suspects.push(other)
                }
                _ => {}
            }
        }
        if let (MIN_EQUAL.., 0) = tally(&|between| !between.iter().any(|it| suspects.contains(it)))
        {
            suspects.into_iter().for_each(|it| self.all[it].object(Objection::Changes(witness)));
        }
        constant.into_iter().for_each(|it| self.all[it].precedes = Some(witness));
    }

    /// Looks for the causes of the changes that no write on their own object has come before.
    fn explain(&mut self, read: usize) {
        let Some(interface) =
            self.all[read].interface().filter(|_| self.all[read].verdict == Verdict::Read)
        else {
            return;
        };
        let open = self.open_pairs(read);
        let mut alone: Vec<Pair<'a>> =
            open.iter().filter(|pair| has_changed(pair)).copied().collect();
        if alone.is_empty() {
            return;
        }
        // How many of the pairs that something has come between have changed, and their share.
        let record = |is_between: &dyn Fn(&Pair<'_>) -> bool| {
            let met: Vec<_> = open.iter().filter(|pair| is_between(pair)).collect();
            let changed = met.iter().filter(|pair| has_changed(pair)).count();
            (changed, changed as f64 / met.len().max(1) as f64)
        };
        let timeline = &self.timeline;
        let (writes, mut causes) =
            (self.those(|it| it.verdict == Verdict::Write && !it.is_fixed), Vec::new());
        for &write in &writes {
            if let (changed, 0.5..) = record(&|pair| timeline.is_anywhere(write, pair)) {
                causes.push(write);
                alone.retain(|pair| changed < MIN_CHANGES || !timeline.is_anywhere(write, pair));
            }
        }
        let is_fixed = self.all[read].is_fixed;
        if is_fixed {
            let came_before =
                |write: &usize| alone.iter().any(|it| timeline.is_anywhere(*write, it));
            causes.extend(writes.into_iter().filter(came_before));
        }
        // Reads come between all the time, so from afar one is to blame only if it hardly ever misses.
        let is_culprit = |other: &usize| {
            let is_between = |pair: &Pair<'_>| timeline.is_anywhere(*other, pair);
            *other != read
                && alone.iter().any(is_between)
                && matches!(record(&is_between), (MIN_CHANGES.., 0.9..))
        };
        let others = self.those(|it| it.verdict == Verdict::Read && !it.is_fixed);
        match (others.into_iter().find(is_culprit), alone.len()) {
            (Some(culprit), _) => self.all[culprit].object(Objection::Changes(read)),
            (None, 1..) if !is_fixed => self.all[read].object(Objection::ChangesAlone(alone.len())),
            _ => causes.into_iter().for_each(|it| _ = self.all[it].reaches.insert(interface.0)),
        }
    }

    /// Makes a write a pass, if it has often come between equal replies of its object and no change
    /// rests on it alone. With arguments, it may have others that change something.
    fn clear_if_harmless(&mut self, write: usize) {
        let finding = &self.all[write];
        let Some(operation) = finding.handling.map(|handling| handling.plan.operation()) else {
            return;
        };
        let is_bare = operation.parameters.iter().all(|it| it.direction == Direction::Out);
        if finding.is_fixed
            || finding.verdict != Verdict::Write
            || !finding.reaches.is_empty()
            || finding.is_suspect()
            || operation.oneway
            || names::sounds_like_changing(operation)
            || !(is_bare || names::sounds_like_asking(operation))
        {
            return;
        }
        let (mut equal, mut changed) = (0, 0);
        for read in self.reads() {
            let enders = self.enders(read);
            for pair in self.all[read].pairs.iter().filter(|pair| enders(pair) == [write]) {
                *(if has_changed(pair) { &mut changed } else { &mut equal }) += 1;
            }
        }
        if changed == 0 && equal >= MIN_EQUAL {
            self.all[write].verdict = Verdict::Pass;
        }
    }

    /// Plays the calls of a read against a cache that starts empty and never fills up.
    fn replay(&mut self, read: usize) {
        let (mut hits, mut causes) = ((0, 0.0), BTreeMap::new());
        {
            let (finding, enders) = (&self.all[read], self.enders(read));
            let mut entries: HashMap<_, &Sighting> = HashMap::default();
            for &call in finding.calls.iter().filter(|call| call.said != Said::Private) {
                let key = question(call, &finding.ignored);
                let is_valid = |filled: &&Sighting| {
                    call.start < filled.start + DEFAULT_TTL && enders(&[filled, call]).is_empty()
                };
                if entries.get(&key).is_some_and(is_valid) {
                    hits = (hits.0 + 1, hits.1 + f64::from(call.seconds));
                } else if let Said::Results(_) = call.said {
                    entries.insert(key, call);
                }
            }
            for cause in finding.changes().flat_map(|pair| BTreeSet::from_iter(enders(pair))) {
                *causes.entry(cause).or_default() += 1;
            }
        }
        let finding = &mut self.all[read];
        (finding.hits, finding.causes) = (hits, causes);
        if !finding.is_fixed && (hits.0 as f64) < finding.calls.len() as f64 * MIN_HIT_RATIO {
            finding.verdict = if finding.is_suspect() { Verdict::Write } else { Verdict::Pass };
            finding.objection = Some(Objection::SeldomHits);
        }
    }
}
