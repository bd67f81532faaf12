//! The objects of a root, in redb. Each value is a big-endian CDR encapsulation of its type in mesh.idl.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use orbgate_giop::Reader;
use redb::{Database, ReadableTable, TableDefinition, WriteTransaction};

use super::messages::{Item, Snapshot};
use super::node::{Change, Stored};
use crate::mesh::wire::Wire;

/// That of the tables and of all in them.
const FORMAT: u64 = 1;

/// `format`, and `last_id`: the highest that a group has had.
const NUMBERS: TableDefinition<&str, u64> = TableDefinition::new("cascade numbers");
/// For each group, its snapshot with no items.
const GROUPS: TableDefinition<&str, &[u8]> = TableDefinition::new("groups");
/// For each group, its highest fence and its locks.
const LOCKS: TableDefinition<&str, &[u8]> = TableDefinition::new("locks");
/// These two are by group and object.
const DEFINITIONS: TableDefinition<(&str, u64), &[u8]> = TableDefinition::new("definitions");
const STATES: TableDefinition<(&str, u64), &[u8]> = TableDefinition::new("states");

const PAGE_CACHE: usize = 8 << 20;

pub(super) struct Vault(Database);

impl Vault {
    /// Also returns all groups, and the highest id. This is the only copy, so a file that cannot be
    /// read is an error, and stays as it is.
    pub(super) fn open(path: &Path) -> Result<(Self, Vec<Stored>, u64)> {
        let open = || {
            let mut builder = Database::builder();
            let database = builder
                .set_cache_size(PAGE_CACHE)
                .set_check_integrity_on_open(true)
                .create(path)?;
            let commit = database.begin_write()?;
            let is_new = commit.list_tables()?.next().is_none();
            let mut numbers = commit.open_table(NUMBERS)?;
            if is_new {
                numbers.insert("format", FORMAT)?;
            }
            let format =
                numbers.get("format")?.context("it is a database of something else")?.value();
            ensure!(
                format == FORMAT,
                "it has format {format}, and this version reads only {FORMAT}"
            );
            let last_id = numbers.get("last_id")?.map_or(0, |id| id.value());
            drop(numbers);
            let groups = read(&commit)?;
            commit.commit()?;
            Ok((Self(database), groups, last_id))
        };
        std::panic::catch_unwind(open).ok().context("it is damaged")?
    }

    /// When this returns, the change is on disk.
    pub(super) fn store(&self, group: &str, change: Change) -> Result<()> {
        let commit = self.0.begin_write()?;
        match change {
            Change::Locks(locks) => {
                drop(commit.open_table(LOCKS)?.insert(group, &*locks.encapsulated())?)
            }
            Change::Copy(before, after) => write(&commit, group, before.as_deref(), &after)?,
            Change::Removed => {
                for table in [GROUPS, LOCKS] {
                    commit.open_table(table)?.remove(group)?;
                }
                for table in [DEFINITIONS, STATES] {
                    commit
                        .open_table(table)?
                        .retain_in((group, 0)..=(group, u64::MAX), |_, _| false)?;
                }
            }
        }
        Ok(commit.commit()?)
    }
}

fn write(
    commit: &WriteTransaction,
    group: &str,
    before: Option<&Snapshot>,
    after: &Snapshot,
) -> Result<()> {
    let head = Snapshot { items: Vec::new(), ..after.clone() };
    commit.open_table(GROUPS)?.insert(group, &*head.encapsulated())?;
    if before.is_none() {
        commit.open_table(NUMBERS)?.insert("last_id", after.position.id)?;
    }
    let (mut definitions, mut states) =
        (commit.open_table(DEFINITIONS)?, commit.open_table(STATES)?);
    for Item { number, definition, state } in &after.items {
        let old = before.and_then(|before| before.item(*number));
        if old.is_none() {
            definitions.insert((group, *number), &*definition.encapsulated())?;
        }
        if old.is_none_or(|old| old.state != *state) {
            states.insert((group, *number), &state[..])?;
        }
    }
    for item in before.iter().flat_map(|it| &it.items).filter(|it| after.item(it.number).is_none())
    {
        definitions.remove((group, item.number))?;
        states.remove((group, item.number))?;
    }
    Ok(())
}

fn read(commit: &WriteTransaction) -> Result<Vec<Stored>> {
    let (locks, states) = (commit.open_table(LOCKS)?, commit.open_table(STATES)?);
    let (definitions, mut all) = (commit.open_table(DEFINITIONS)?, Vec::new());
    for row in commit.open_table(GROUPS)?.iter()? {
        let (group, head) = row?;
        let (group, mut copy): (_, Snapshot) = (group.value(), decode(head.value())?);
        for row in definitions.range((group, 0)..=(group, u64::MAX))? {
            let (key, definition) = row?;
            let state = Bytes::copy_from_slice(
                states.get(key.value())?.context("a state is missing")?.value(),
            );
            copy.items.push(Item {
                number: key.value().1,
                definition: Arc::new(decode(definition.value())?),
                state,
            });
        }
        let locks = locks.get(group)?.map(|it| decode(it.value())).transpose()?;
        all.push((group.to_owned(), copy, locks.unwrap_or_default()));
    }
    Ok(all)
}

fn decode<T: Wire>(bytes: &[u8]) -> Result<T> {
    T::read(&mut Reader::encapsulation(bytes)?).context("a record is damaged")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use orbgate_cache::cascade::{Lock, Mode};
    use orbgate_giop::{ByteOrder, Writer};

    use super::*;
    use crate::cascade::messages::{Ordering, Policy, Position};

    /// Writes a file as format 1 has it, field by field.
    fn write_format_1(path: &Path, format: u64) -> Result<()> {
        let database = Database::create(path)?;
        let commit = database.begin_write()?;
        for (key, number) in [("format", format), ("last_id", 7)] {
            commit
                .open_table(TableDefinition::<&str, u64>::new("cascade numbers"))?
                .insert(key, number)?;
        }
        let group = Writer::encapsulate(ByteOrder::Big, |out| {
            ((7_u64, 3_u64), (1_u32, 5000_u64), (0_u32, 1_u32, (8_u64, 9_u64))).write(out);
        });
        let locks = Writer::encapsulate(ByteOrder::Big, |out| {
            ((4_u64, 1_u32), (6_u64, 4_u64), (2_u32, 1000_u64)).write(out);
        });
        let definition = Writer::encapsulate(ByteOrder::Big, |out| {
            for (text, is_listed) in ["code", "idl", "It", "get", "ann", "bob", "*"]
                .into_iter()
                .zip([0, 0, 0, 1, 0, 1, 1])
            {
                (0..is_listed).for_each(|_| out.u32(1));
                out.octet_sequence(text.as_bytes());
            }
        });
        for (table, value) in [("groups", group), ("locks", locks)] {
            commit.open_table(TableDefinition::<&str, &[u8]>::new(table))?.insert("g", &*value)?;
        }
        for (table, value) in [("definitions", &*definition), ("states", b"state")] {
            commit
                .open_table(TableDefinition::<(&str, u64), &[u8]>::new(table))?
                .insert(("g", 1), value)?;
        }
        Ok(commit.commit()?)
    }

    #[test]
    fn format_1_opens_whole_and_a_later_one_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("it");
        write_format_1(&path, 2).unwrap();
        assert!(Vault::open(&path).err().unwrap().to_string().contains("it has format 2"));

        write_format_1(&path, 1).unwrap();
        let (_, stored, last_id) = Vault::open(&path).unwrap();
        let [(name, copy, locks)] = &stored[..] else { panic!("there is one group") };
        let lock = Lock { ticket: 6, fence: 4, mode: Mode::Write, time: Duration::from_micros(1) };
        assert_eq!((&**name, last_id, locks), ("g", 7, &(4, vec![lock])));
        let policy = Policy { ordering: Ordering::ByHolder, hold: Duration::from_micros(5) };
        assert_eq!(
            (copy.position, copy.policy, copy.applied(8)),
            (Position { id: 7, version: 3 }, policy, 9)
        );
        let Item { definition: it, state, .. } = copy.item(1).unwrap();
        let texts =
            [&it.idl, &it.interface, &it.queries[0], &it.owner, &it.readers[0], &it.writers[0]];
        assert_eq!(texts, ["idl", "It", "get", "ann", "bob", "*"]);
        assert_eq!([&it.module, state], ["code", "state"]);
    }
}
