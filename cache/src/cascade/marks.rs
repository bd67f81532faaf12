//! What a session has read and written. Its client keeps that, and knows only how to merge it.

use std::collections::BTreeMap;

/// How far a session has come in one series of updates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// What was updated.
    pub subject: u64,
    /// Who has numbered those updates.
    pub source: u64,
    /// The highest that the session has seen.
    pub read: u64,
    /// The highest that it has made.
    pub written: u64,
}

/// One mark for each subject and source. Numbers only rise, so replies may be merged in any order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marks(BTreeMap<(u64, u64), Mark>);

impl Marks {
    /// All of them.
    pub fn iter(&self) -> impl Iterator<Item = Mark> {
        self.0.values().copied()
    }

    /// Those of one subject.
    pub fn of(&self, subject: u64) -> impl Iterator<Item = Mark> {
        self.0.range((subject, 0)..=(subject, u64::MAX)).map(|(_, mark)| *mark)
    }
}

impl Extend<Mark> for Marks {
    fn extend<I: IntoIterator<Item = Mark>>(&mut self, marks: I) {
        for mark in marks {
            let known = self.0.entry((mark.subject, mark.source)).or_insert(mark);
            (known.read, known.written) =
                (known.read.max(mark.read), known.written.max(mark.written));
        }
    }
}

impl FromIterator<Mark> for Marks {
    fn from_iter<I: IntoIterator<Item = Mark>>(marks: I) -> Self {
        let mut all = Self::default();
        all.extend(marks);
        all
    }
}
