//! Partial hits: how a read is cut into cells that are cached one by one.
//!
//! A rule's `split.each` uses the built-in splitter. For a call of another shape, implement
//! [`Splitter`], add it with [`Config::splitter`](crate::Config::splitter), and name it in the rule
//! as `split = { with = "NAME" }`.
//!
//! The gateway looks the cells up, asks the origin for the missing ones, and keeps them coherent.
//! Wherever a method returns `None`, the client gets the origin's reply to its whole call.

mod cover;
mod frame;
mod grid;
mod layout;

use orbgate_giop::{Body, Dialect};

pub(crate) use grid::Grid;

/// A call with more cells than this is cached whole.
pub const MAX_CELLS: usize = 1 << 16;

/// Cuts the calls of the reads of one rule.
pub trait Splitter: Send + Sync {
    /// How to cut a call, or `None` to cache it whole. The arguments fit the IDL.
    fn split(
        &self,
        operation: &str,
        arguments: &Body,
        dialect: Dialect,
    ) -> Option<Box<dyn Split + '_>>;
}

/// One call, as cells that are numbered from 0. A cell's content is in a form of your choice.
///
/// The disk tier keeps names and contents, so give the splitter a new name when their form changes.
pub trait Split: Send + Sync {
    /// How many cells there are.
    fn cells(&self) -> usize;

    /// Appends all that tells a cell from any other of this object and operation. Returns whether
    /// that holds text other than ASCII, which only calls in the same dialect spell alike.
    fn name(&self, cell: usize, name: &mut Vec<u8>) -> bool;

    /// A few calls that together bring the cells that are not held.
    fn pieces(&self, held: &[Option<Body>]) -> Option<Vec<Piece>>;

    /// The contents of `cells`, which are those of a piece or of the whole call, from its results.
    fn cut(&self, cells: &[usize], results: &Body, held: &[Option<Body>]) -> Option<Vec<Body>>;

    /// The results of the whole call.
    fn stitch(&self, held: &[Option<Body>]) -> Option<Body>;
}

/// A call of the same operation that brings some of the cells.
#[derive(Clone, Debug)]
pub struct Piece {
    /// Its arguments.
    pub arguments: Body,
    /// The cells that its results hold.
    pub cells: Vec<usize>,
}

/// A splitter, and what it is known by in fingerprints and messages.
#[derive(Clone)]
pub(crate) struct Named(pub(crate) String, pub(crate) std::sync::Arc<dyn Splitter>);

impl std::fmt::Debug for Named {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
