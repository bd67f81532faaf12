//! The file under the database: a header of our own, and then redb's pages in [extents](Extents).
//!
//! redb checks its pages when it opens a file, and trusts them afterwards. So this remembers a
//! checksum of each, and fails a read of one that has changed before redb can stumble over it.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::FixedState;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::extents::{Extents, PAGE, parts, read_sparse};
use crate::digest;

const MAGIC: &[u8; 8] = b"orbgate\n";
/// That of the header, the tables, the records, and the keys and scopes in them.
const VERSION: u64 = 1;

/// Clones share the file.
#[derive(Clone, Debug)]
pub(super) struct Medium {
    file: Arc<File>,
    state: Arc<Mutex<State>>,
}

#[derive(Debug)]
struct State {
    header: Header,
    extents: Extents,
    /// By the number of the page.
    checksums: HashMap<u32, u32>,
}

/// On disk: the magic, then the version, these two and a checksum, as big-endian 64-bit numbers.
#[derive(Clone, Copy, Debug, Default)]
struct Header {
    /// What redb takes the length to be.
    length: u64,
    /// The database has had this many commits at least. With fewer, it has lost an invalidation.
    commits: u64,
}

impl Medium {
    pub(super) fn open(file: Arc<File>, limit: u64) -> io::Result<Self> {
        let header = match file.metadata()?.len() {
            0 => Header::default(),
            _ => Header::read(&file)?,
        };
        let state =
            State { header, extents: Extents::load(&file, limit)?, checksums: HashMap::default() };
        Ok(Self { file, state: Arc::new(Mutex::new(state)) })
    }

    pub(super) fn commits(&self) -> u64 {
        self.state.lock().header.commits
    }

    pub(super) fn note_commits(&self, commits: u64) -> io::Result<()> {
        self.change(|header| header.commits = commits)
    }

    fn change(&self, change: impl FnOnce(&mut Header)) -> io::Result<()> {
        let header = &mut self.state.lock().header;
        change(header);
        self.file.write_all_at(&header.to_bytes(), 0)
    }
}

impl Header {
    fn to_bytes(self) -> Vec<u8> {
        let numbers = [VERSION, self.length, self.commits].map(u64::to_be_bytes).concat();
        [&MAGIC[..], &numbers, &digest::of([&numbers]).to_be_bytes()].concat()
    }

    fn read(file: &File) -> io::Result<Self> {
        let mut bytes = [0; 40];
        read_sparse(file, 0, &mut bytes)?;
        let number = |at: usize| u64::from_be_bytes(bytes.as_chunks().0[at]);
        let header = Self { length: number(2), commits: number(3) };
        let cause = match number(1) {
            _ if !bytes.starts_with(MAGIC) => "it is damaged, or is no cache of orbgate".to_owned(),
            VERSION if header.to_bytes() == bytes => return Ok(header),
            VERSION => "its header is damaged".to_owned(),
            other => format!("its format has version {other}, and this release reads {VERSION}"),
        };
        Err(io::Error::new(ErrorKind::InvalidData, cause))
    }
}

impl StorageBackend for Medium {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.state.lock().header.length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset.saturating_add(out.len() as u64) > self.len()? {
            return Err(io::Error::new(ErrorKind::InvalidData, "a page lies past the end").into());
        }
        for (start, part) in parts(offset, out.len()) {
            let extent = self.state.lock().extents.find(start);
            match extent {
                Some(place) => read_sparse(&self.file, place, &mut out[part])?,
                None => out[part].fill(0),
            }
        }
        for (page, checksum) in checksums(offset, out) {
            if *self.state.lock().checksums.entry(page).or_insert(checksum) != checksum {
                return Err(io::Error::new(ErrorKind::InvalidData, "a page is damaged").into());
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.change(|header| header.length = length)?;
        let State { extents, checksums, .. } = &mut *self.state.lock();
        checksums.retain(|page, _| u64::from(*page) < length / PAGE);
        Ok(extents.truncate(&self.file, length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        for (start, part) in parts(offset, data.len()) {
            let place = self.state.lock().extents.place(&self.file, start)?;
            self.file.write_all_at(&data[part], place)?;
        }
        let written = Vec::from_iter(checksums(offset, data));
        self.state.lock().checksums.extend(written);
        Ok(())
    }
}

/// redb reads and writes whole pages, but for its header in the first.
fn checksums(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (u32, u32)> {
    let pages = (offset / PAGE..).zip(bytes.chunks_exact(PAGE as usize));
    let pages = pages.filter(move |(number, _)| *number > 0 && offset.is_multiple_of(PAGE));
    pages.map(|(number, page)| (number as u32, FixedState::default().hash_one(page) as u32))
}
