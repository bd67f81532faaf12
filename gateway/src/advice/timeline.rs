//! Which calls came between two others.

use foldhash::HashMap;
use orbgate_cache::Time;

use super::{Arguments, Said, Sighting};

/// Two calls with the same object and arguments, the earlier one first.
pub(super) type Pair<'a> = [&'a Sighting; 2];

pub(super) fn has_changed([first, second]: &Pair<'_>) -> bool {
    first.said != second.said
}

/// What tells a call from others of its operation.
pub(super) fn question(call: &Sighting, ignored: &[usize]) -> (u64, Arguments) {
    let mut arguments = call.arguments;
    ignored.iter().for_each(|position| arguments[*position] = 0);
    (call.object, arguments)
}

/// Each call that has a reply, with the last equal one before it.
pub(super) fn pairs<'a>(calls: &[&'a Sighting], ignored: &[usize]) -> Vec<Pair<'a>> {
    let mut last = HashMap::default();
    let answered =
        calls.iter().filter(|it| matches!(it.said, Said::Results(_) | Said::Exception(_)));
    answered
        .filter_map(|call| Some([last.insert(question(call, ignored), *call)?, *call]))
        .collect()
}

/// Some calls: the start of each, and the latest end so far. They must come in order.
#[derive(Default)]
pub(super) struct Spans(Vec<(Time, Time)>);

impl Spans {
    pub(super) fn push(&mut self, call: &Sighting) {
        let end = self.0.last().map_or(call.end, |(_, end)| call.end.max(*end));
        self.0.push((call.start, end));
    }

    /// Whether one of them may have taken effect between the two.
    pub(super) fn meet(&self, [first, second]: &Pair<'_>) -> bool {
        let begun = self.0.partition_point(|(start, _)| *start <= second.end.max(first.end));
        self.0[..begun].last().is_some_and(|(_, end)| *end >= first.start)
    }
}

/// The calls of each operation, which go by their numbers.
#[derive(Default)]
pub(super) struct Timeline {
    anywhere: Vec<Spans>,
    by_domain: HashMap<(usize, u32), Spans>,
    /// For each object, the operations that were called on it or got it as an argument.
    near: HashMap<u64, Vec<(usize, Spans)>>,
}

impl Timeline {
    /// Adds the next operation.
    pub(super) fn add(&mut self, calls: &[&Sighting]) {
        let (number, mut all) = (self.anywhere.len(), Spans::default());
        for call in calls {
            all.push(call);
            self.by_domain.entry((number, call.domain)).or_default().push(call);
            for object in [call.object].into_iter().chain(call.named).filter(|it| *it != 0) {
                let operations = self.near.entry(object).or_default();
                if operations.last().is_none_or(|(last, _)| *last != number) {
                    operations.push((number, Spans::default()));
                }
                operations.last_mut().into_iter().for_each(|(_, spans)| spans.push(call));
            }
        }
        self.anywhere.push(all);
    }

    /// The operations that came between, on the pair's object or with it as an argument.
    pub(super) fn near(&self, pair: &Pair<'_>) -> impl Iterator<Item = usize> {
        let operations = self.near.get(&pair[0].object).into_iter().flatten();
        operations.filter(|(_, spans)| spans.meet(pair)).map(|(number, _)| *number)
    }

    pub(super) fn is_at_same_origin(&self, operation: usize, pair: &Pair<'_>) -> bool {
        self.by_domain.get(&(operation, pair[0].domain)).is_some_and(|spans| spans.meet(pair))
    }

    pub(super) fn is_anywhere(&self, operation: usize, pair: &Pair<'_>) -> bool {
        self.anywhere[operation].meet(pair)
    }
}
