//! The file under the database: a header of our own, and then redb's pages.
//!
//! redb doubles its file whenever it needs room. Here only a number in the header doubles, and the
//! file grows with the pages that are written, so that it can be filled without passing its limit.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::digest;

const MAGIC: &[u8; 8] = b"orbgate\n";
/// That of the header, the tables, the records, and the keys and scopes in them.
const VERSION: u64 = 1;
/// A page, so that redb's stay aligned.
const HEADER_SIZE: u64 = 4096;

/// Clones share the file.
#[derive(Clone, Debug)]
pub(super) struct Medium {
    file: Arc<File>,
    limit: u64,
    header: Arc<Mutex<Header>>,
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
        Ok(Self { file, limit, header: Arc::new(Mutex::new(header)) })
    }

    pub(super) fn commits(&self) -> u64 {
        self.header.lock().commits
    }

    pub(super) fn note_commits(&self, commits: u64) -> io::Result<()> {
        self.change(|header| header.commits = commits)
    }

    fn change(&self, change: impl FnOnce(&mut Header)) -> io::Result<()> {
        let mut header = self.header.lock();
        change(&mut header);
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
        Ok(self.header.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset.saturating_add(out.len() as u64) > self.len()? {
            return Err(io::Error::new(ErrorKind::InvalidData, "a page lies past the end").into());
        }
        Ok(read_sparse(&self.file, HEADER_SIZE + offset, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.change(|header| header.length = length)?;
        if self.file.metadata()?.len() > HEADER_SIZE + length {
            self.file.set_len(HEADER_SIZE + length)?;
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if HEADER_SIZE + offset + data.len() as u64 > self.limit {
            return Err(io::Error::other("it would grow beyond its `size`").into());
        }
        Ok(self.file.write_all_at(data, HEADER_SIZE + offset)?)
    }
}

/// What lies past the end of the file has not been written, and reads as zeros.
fn read_sparse(file: &File, mut offset: u64, mut out: &mut [u8]) -> io::Result<()> {
    while !out.is_empty() {
        match file.read_at(out, offset) {
            Ok(0) => break,
            Ok(count) => (offset, out) = (offset + count as u64, &mut out[count..]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    out.fill(0);
    Ok(())
}
