//! The frame of a reply: all that stands before and after its sequence.
//!
//! A frame may be the same for every call, like a unit, or depend on the call, like a count. Types
//! do not tell which. The rule vouches for the first, and this is the net below it: a frame serves
//! another call only in ways that replies have shown not to matter, and two frames that differ
//! end all splitting of the operation.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use bytes::Bytes;
use orbgate_giop::{Body, Writer};

/// The ways in which calls differ. Of the elements: all, the first, the last, and their number. Of
/// the range: its first and last value, and its length. And the number of cells.
pub(super) type Shape = [u64; 8];

/// One reply's frame, and the shape of the call that got it.
pub(super) struct Frame {
    pub(super) shape: Shape,
    pub(super) before: Body,
    pub(super) after: Body,
}

/// What the replies of one operation have shown.
#[derive(Default)]
pub(super) struct Evidence {
    /// A bit for each part of a shape that has changed while the frame did not.
    harmless: AtomicU8,
    is_refuted: AtomicBool,
}

impl Frame {
    pub(super) fn to_cell(&self) -> Body {
        let mut out = Writer::new(self.before.order());
        self.shape.iter().for_each(|part| out.u64(*part));
        [&self.before, &self.after].iter().for_each(|part| out.octet_sequence(part.bytes()));
        out.into_body()
    }

    pub(super) fn from_cell(cell: &Body) -> Option<Self> {
        let (mut reader, mut shape) = (cell.reader(), Shape::default());
        for part in &mut shape {
            *part = reader.u64().ok()?;
        }
        let mut part =
            || Some(Body::new(Bytes::copy_from_slice(reader.octet_sequence().ok()?), cell.order()));
        Some(Self { shape, before: part()?, after: part()? })
    }
}

impl Evidence {
    pub(super) fn is_refuted(&self) -> bool {
        self.is_refuted.load(Relaxed)
    }

    /// Learns from two frames for the same other arguments. Returns whether this is the first pair
    /// to differ.
    pub(super) fn compare(&self, one: &Frame, other: &Frame) -> bool {
        if (&one.before, &one.after) == (&other.before, &other.after) {
            self.harmless.fetch_or(differences(one.shape, other.shape), Relaxed);
            return false;
        }
        !self.is_refuted.swap(true, Relaxed)
    }

    pub(super) fn allows(&self, frame: &Frame, call: Shape) -> bool {
        !self.is_refuted() && differences(frame.shape, call) & !self.harmless.load(Relaxed) == 0
    }
}

fn differences(one: Shape, other: Shape) -> u8 {
    (0..one.len()).map(|part| u8::from(one[part] != other[part]) << part).sum()
}
