//! What nodes tell each other of active objects, as mesh.idl has it. A root stores some of the same.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use orbgate_cache::cascade::{Lock, Mark, Mode};
use orbgate_giop::{Body, ByteOrder, DecodeError, Reader, Reply, ReplyStatus, Writer};

use super::guest::Program;
use crate::digest;
use crate::mesh::wire::{Wire, enums, structs};

/// How many writers a group remembers. The one whose last update is oldest goes first.
const MAX_WRITERS: usize = 1024;

/// A group of objects, which have one root, one order of updates, and one tree. Most have one object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub(super) root: String,
    pub(super) group: String,
}

/// A place in the order of a group. A group that is made anew under its name has a higher id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) id: u64,
    pub(super) version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ordering {
    ByRoot,
    ByHolder,
    LocalFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Policy {
    pub(super) ordering: Ordering,
    /// Zero adapts.
    pub(super) hold: Duration,
}

/// All of an object that never changes.
#[derive(Default)]
pub(super) struct Definition {
    pub(super) module: Bytes,
    pub(super) idl: String,
    pub(super) interface: String,
    pub(super) queries: Vec<String>,
    pub(super) owner: String,
    pub(super) readers: Vec<String>,
    pub(super) writers: Vec<String>,
    pub(super) program: Compiled,
}

/// What a node has made of a definition. It does not travel.
pub(super) type Compiled = OnceLock<Result<Arc<Program>, String>>;

#[derive(Clone)]
pub(super) struct Item {
    /// The version that its registration made.
    pub(super) number: u64,
    pub(super) definition: Arc<Definition>,
    pub(super) state: Bytes,
}

/// A group at one position.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub(super) position: Position,
    pub(super) policy: Policy,
    pub(super) items: Vec<Item>,
    /// For each writer, the number of its last update.
    pub(super) applied: Vec<(u64, u64)>,
}

/// A call on one object. Its arguments are [canonical](super::guest::CANONICAL).
#[derive(Clone, Debug)]
pub(super) struct Step {
    pub(super) object: u64,
    pub(super) operation: String,
    pub(super) arguments: Bytes,
}

/// Steps that take effect together. The numbers of one writer rise.
#[derive(Clone)]
pub(super) struct Update {
    pub(super) number: u64,
    pub(super) steps: Vec<Step>,
}

/// The oldest updates of one writer that its root has not answered.
#[derive(Clone)]
pub(super) struct Batch {
    pub(super) id: u64,
    pub(super) writer: u64,
    /// That of a write lock, or 0.
    pub(super) fence: u64,
    pub(super) updates: Vec<Update>,
}

/// The reply to an update's last step, or to the first that has failed.
#[derive(Clone)]
pub(super) struct Ending {
    pub(super) step: u32,
    pub(super) reply: Reply,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Done,
    /// Nothing was done, and it may be asked again.
    NotYet,
    /// The lock or the group has gone.
    Never,
    Unknown,
}

pub(super) struct Verdict {
    pub(super) status: Status,
    pub(super) version: u64,
    /// By number, for the updates that were new to the root.
    pub(super) endings: Vec<(u64, Ending)>,
}

/// An update in its place. It has its steps or the states that they led to, whichever is smaller,
/// and neither if it has failed.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) version: u64,
    pub(super) writer: u64,
    pub(super) update: Update,
    pub(super) states: Vec<(u64, Bytes)>,
    /// Of the states after its steps. A node with other limits might not reach them.
    pub(super) check: u64,
}

#[derive(Clone)]
pub(super) struct Member {
    pub(super) node: String,
    pub(super) domain: String,
    pub(super) rank: Option<u64>,
}

pub(super) struct Admission {
    pub(super) rank: u64,
    pub(super) newest: Position,
    /// Those that may be its parent, in groups, the nearest first.
    pub(super) parents: Vec<Vec<String>>,
}

/// What a child asks its parent for.
pub(super) struct Wish {
    pub(super) child: String,
    pub(super) rank: u64,
    pub(super) position: Position,
    pub(super) needs_copy: bool,
}

#[derive(Default)]
pub(super) struct News {
    pub(super) entries: Vec<Entry>,
    pub(super) copy: Option<Snapshot>,
}

/// Asks for a lock. With a fence, it renews or upgrades that one.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub(super) id: u64,
    pub(super) lock: Lock,
    pub(super) patience: Duration,
}

#[derive(Clone, Copy)]
pub(super) struct Granted {
    pub(super) status: Status,
    pub(super) fence: u64,
    /// The newest.
    pub(super) version: u64,
    /// How long the root has kept the claim waiting.
    pub(super) waited: Duration,
}

impl Snapshot {
    pub(super) fn item(&self, number: u64) -> Option<&Item> {
        self.items.iter().find(|item| item.number == number)
    }

    pub(super) fn set_state(&mut self, number: u64, state: Bytes) {
        self.items
            .iter_mut()
            .filter(|item| item.number == number)
            .for_each(|it| it.state = state.clone());
    }

    pub(super) fn applied(&self, writer: u64) -> u64 {
        self.applied.iter().find(|(known, _)| *known == writer).map_or(0, |(_, number)| *number)
    }

    pub(super) fn note_applied(&mut self, writer: u64, number: u64) {
        self.applied.retain(|(known, _)| *known != writer);
        self.applied.insert(0, (writer, number));
        self.applied.truncate(MAX_WRITERS);
    }

    /// Of the states that some steps are on.
    pub(super) fn check(&self, steps: &[Step]) -> u64 {
        digest::of(steps.iter().filter_map(|step| Some(&self.item(step.object)?.state)))
    }

    pub(super) fn size(&self) -> usize {
        self.items.iter().map(|item| item.definition.size() + item.state.len()).sum()
    }
}

impl Definition {
    pub(super) fn size(&self) -> usize {
        let names =
            self.queries.iter().chain(&self.readers).chain(&self.writers).chain([&self.interface]);
        self.module.len()
            + self.idl.len()
            + names.map(|name| size_of::<String>() + name.len()).sum::<usize>()
    }
}

impl Update {
    pub(super) fn size(&self) -> usize {
        self.steps.iter().map(|step| 16 + step.operation.len() + step.arguments.len()).sum()
    }
}

impl Entry {
    pub(super) fn has_failed(&self) -> bool {
        self.update.steps.is_empty() && self.states.is_empty()
    }

    pub(super) fn size(&self) -> usize {
        40 + self.update.size()
            + self.states.iter().map(|(_, state)| 12 + state.len()).sum::<usize>()
    }
}

impl Ending {
    pub(super) fn has_failed(&self) -> bool {
        self.reply.status != ReplyStatus::NO_EXCEPTION
    }
}

impl From<Status> for Verdict {
    fn from(status: Status) -> Self {
        Self { status, version: 0, endings: Vec::new() }
    }
}

impl From<Status> for Granted {
    fn from(status: Status) -> Self {
        Self { status, fence: 0, version: 0, waited: Duration::ZERO }
    }
}

structs! {
    Name { root, group }
    Position { id, version }
    Policy { ordering, hold }
    Definition { module, idl, interface, queries, owner, readers, writers, program }
    Item { number, definition, state }
    Snapshot { position, policy, items, applied }
    Step { object, operation, arguments }
    Update { number, steps }
    Batch { id, writer, fence, updates }
    Ending { step, reply }
    Verdict { status, version, endings }
    Entry { version, writer, update, states, check }
    Member { node, domain, rank }
    Admission { rank, newest, parents }
    Wish { child, rank, position, needs_copy }
    News { entries, copy }
    Lock { ticket, fence, mode, time }
    Claim { id, lock, patience }
    Granted { status, fence, version, waited }
    Mark { subject, source, read, written }
}

enums! {
    Ordering { ByRoot, ByHolder, LocalFirst }
    Status { Done, NotYet, Never, Unknown }
    Mode { Read, Upgrade, Write, Update }
}

impl Wire for Compiled {
    fn write(&self, _: &mut Writer) {}

    fn read(_: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self::new())
    }
}

impl Wire for Reply {
    fn write(&self, out: &mut Writer) {
        (self.status.0, self.body.order() == ByteOrder::Little, self.body.bytes().clone())
            .write(out);
    }

    fn read(from: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let (status, is_little, bytes) = Wire::read(from)?;
        let order = if is_little { ByteOrder::Little } else { ByteOrder::Big };
        Ok(Self::new(ReplyStatus(status), Body::new(bytes, order)))
    }
}

#[cfg(test)]
mod tests {
    use orbgate_idl::Part::{Arguments, Results};

    use super::*;
    use crate::mesh::wire::tests::check;

    #[test]
    fn every_message_is_what_the_idl_says() {
        let (text, bytes, time) =
            (|| "é".to_owned(), || Bytes::from("abc"), Duration::from_secs(1));
        let (name, position) =
            (|| Name { root: text(), group: text() }, Position { id: 1, version: 2 });
        let definition =
            Definition { module: bytes(), queries: vec![text()], ..Definition::default() };
        let items = vec![Item { number: 1, definition: definition.into(), state: bytes() }];
        let policy = Policy { ordering: Ordering::LocalFirst, hold: time };
        let copy = Some(Snapshot { position, policy, items, applied: vec![(1, 2)] });
        let update = Update {
            number: 1,
            steps: vec![Step { object: 1, operation: text(), arguments: bytes() }],
        };
        let entry = Entry {
            version: 1,
            writer: 2,
            update: update.clone(),
            states: vec![(1, bytes())],
            check: 3,
        };
        let ending = Ending { step: 1, reply: Reply::ok(5_u32.to_body()) };
        let lock = Lock { ticket: 1, fence: 2, mode: Mode::Write, time };

        check(
            "tree_join",
            Arguments,
            (name(), Member { node: text(), domain: text(), rank: Some(1) }),
        );
        let parents = vec![vec![text()]];
        check("tree_join", Results, Some(Admission { rank: 1, newest: position, parents }));
        check("tree_part", Arguments, (name(), text()));
        check("tree_probe", Arguments, (name(), 1_u64));
        check(
            "tree_follow",
            Arguments,
            (name(), Wish { child: text(), rank: 1, position, needs_copy: true }),
        );
        check("tree_follow", Results, Some(News { entries: vec![entry], copy }));
        check(
            "tree_submit",
            Arguments,
            (name(), Batch { id: 1, writer: 2, fence: 3, updates: vec![update] }),
        );
        check(
            "tree_submit",
            Results,
            Verdict { endings: vec![(1, ending)], ..Status::Unknown.into() },
        );
        check("tree_lock", Arguments, (name(), Claim { id: 1, lock, patience: time }));
        check("tree_lock", Results, Granted::from(Status::Never));
        check("tree_unlock", Arguments, (name(), 1_u64));
        check("tree_waiters", Arguments, (name(), 1_u32));
        check("tree_remove", Arguments, (name(), position));
        check("tree_remove", Results, Status::Done);
    }
}
