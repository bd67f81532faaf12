//! Where the pages of the database lie in the file.
//!
//! redb doubles its length whenever it needs room, and then writes anywhere in it. So the file
//! holds only the extents that have been written, in slots, and can be filled up to its limit.
//! After the header come groups: a page that names the extent in each of 1024 slots, as big-endian
//! numbers from 1, and then those slots.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;

pub(super) const PAGE: u64 = 4096;
const EXTENT: u64 = 16 * PAGE;
const GROUP: u64 = PAGE / 4;

#[derive(Debug)]
pub(super) struct Extents {
    slots: BTreeMap<u64, u64>,
    free: Vec<u64>,
    limit: u64,
}

impl Extents {
    pub(super) fn load(file: &File, limit: u64) -> io::Result<Self> {
        let (mut extents, length) =
            (Self { slots: BTreeMap::new(), free: Vec::new(), limit }, file.metadata()?.len());
        for slot in (0..).take_while(|slot| data_at(*slot) < length) {
            let mut name = [0; 4];
            read_sparse(file, name_at(slot), &mut name)?;
            match u64::from(u32::from_be_bytes(name)).checked_sub(1) {
                Some(extent) if !extents.slots.contains_key(&extent) => {
                    _ = extents.slots.insert(extent, slot)
                }
                _ => extents.free.push(slot),
            }
        }
        Ok(extents)
    }

    /// Where the byte at `offset` lies, if its extent has been written.
    pub(super) fn find(&self, offset: u64) -> Option<u64> {
        Some(data_at(*self.slots.get(&(offset / EXTENT))?) + offset % EXTENT)
    }

    /// Where the byte at `offset` is to be written.
    pub(super) fn place(&mut self, file: &File, offset: u64) -> io::Result<u64> {
        if let Some(known) = self.find(offset) {
            return Ok(known);
        }
        let slot = self.free.pop().unwrap_or(self.slots.len() as u64);
        if data_at(slot) + EXTENT > self.limit {
            return Err(io::Error::other("it would grow beyond its `size`"));
        }
        file.write_all_at(&[0; EXTENT as usize], data_at(slot))?;
        file.write_all_at(&((offset / EXTENT) as u32 + 1).to_be_bytes(), name_at(slot))?;
        self.slots.insert(offset / EXTENT, slot);
        Ok(data_at(slot) + offset % EXTENT)
    }

    /// Frees the slots of the extents that lie past `length`.
    pub(super) fn truncate(&mut self, file: &File, length: u64) -> io::Result<()> {
        for slot in self.slots.split_off(&length.div_ceil(EXTENT)).into_values() {
            self.free.push(slot);
            file.write_all_at(&[0; 4], name_at(slot))?;
        }
        Ok(())
    }
}

/// Cuts `length` bytes from `offset` where extents end. Gives each part's offset, and its range in them.
pub(super) fn parts(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let end = offset + length as u64;
    (offset / EXTENT..end.div_ceil(EXTENT)).map(move |extent| {
        let [start, end] = [extent, extent + 1].map(|it| (it * EXTENT).clamp(offset, end));
        (start, (start - offset) as usize..(end - offset) as usize)
    })
}

fn group_at(slot: u64) -> u64 {
    PAGE + slot / GROUP * (PAGE + GROUP * EXTENT)
}

fn name_at(slot: u64) -> u64 {
    group_at(slot) + slot % GROUP * 4
}

fn data_at(slot: u64) -> u64 {
    group_at(slot) + PAGE + slot % GROUP * EXTENT
}

/// What lies past the end of the file reads as zeros.
pub(super) fn read_sparse(file: &File, mut offset: u64, mut out: &mut [u8]) -> io::Result<()> {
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
