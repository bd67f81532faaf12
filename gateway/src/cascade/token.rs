//! The token of a session, and the interceptor that carries it for a Rust client.

use std::sync::Arc;

use bitflags::bitflags;
use orbgate_cache::cascade::{Mark, Marks};
use orbgate_giop::{ContextId, DecodeError, Reader, Reply, Request, SystemException, Writer};
use orbgate_orb::Interceptor;
use parking_lot::Mutex;

use crate::mesh::wire::{Context, Wire};

bitflags! {
    /// What a request asks of the copy that serves it.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Guarantees: u32 {
        /// A query sees the session's earlier updates.
        const READ_YOUR_WRITES = 1;
        /// A query sees all that the session's earlier queries saw.
        const MONOTONIC_READS = 2;
        /// An update comes after the session's earlier ones, in every copy.
        const MONOTONIC_WRITES = 4;
        /// An update comes after those that the session has seen, in every copy.
        const WRITES_FOLLOW_READS = 8;
        /// All four.
        const CAUSAL = 15;
        /// A query also sees the updates that its node has taken and the root has yet to order.
        const DIRTY = 16;
    }
}

/// `SessionToken` in caching.idl.
#[derive(Clone, Debug, Default)]
pub(crate) struct Token {
    pub(crate) guarantees: Guarantees,
    /// That of a lock, or 0.
    pub(crate) fence: u64,
    pub(crate) marks: Marks,
}

/// An interceptor that makes the calls of a client one session, whichever nodes they go to. Clones
/// are the same session.
///
/// ```
/// use orbgate::{ClientSession, Guarantees};
/// use orbgate_stubs::{Orb, orb::Client};
///
/// let session = ClientSession::new(Guarantees::CAUSAL);
/// let orb = Orb::new(Client::default().intercept(session.clone()));
/// session.ask(Guarantees::READ_YOUR_WRITES);
/// ```
#[derive(Clone, Debug)]
pub struct ClientSession(Arc<Mutex<Token>>);

impl ClientSession {
    /// A session that has neither read nor written.
    pub fn new(guarantees: Guarantees) -> Self {
        Self(Arc::new(Token { guarantees, ..Token::default() }.into()))
    }

    /// Asks for other guarantees from the next request on.
    pub fn ask(&self, guarantees: Guarantees) {
        self.0.lock().guarantees = guarantees;
    }

    /// Makes the next calls on active objects under the lock with this fence, or with 0 under none.
    pub fn under(&self, fence: u64) {
        self.0.lock().fence = fence;
    }

    /// Forgets what it has read and written, as it must if that has been lost with a node.
    pub fn reset(&self) {
        self.0.lock().marks = Marks::default();
    }
}

impl Interceptor for ClientSession {
    fn request(&self, request: &mut Request) -> Result<(), SystemException> {
        self.0.lock().put(&mut request.contexts);
        Ok(())
    }

    fn reply(&self, _: &Request, reply: &mut Reply) {
        self.0
            .lock()
            .marks
            .extend(Token::get(&reply.contexts).iter().flat_map(|it| it.marks.iter()));
    }
}

impl Token {
    /// Tells a reply's client to raise these marks.
    pub(crate) fn raise(marks: impl IntoIterator<Item = Mark>, reply: &mut Reply) {
        Self { marks: marks.into_iter().collect(), ..Self::default() }.put(&mut reply.contexts);
    }
}

impl Context for Token {
    const ID: ContextId = ContextId(0x4F52_4705);
}

impl Wire for Token {
    fn write(&self, out: &mut Writer) {
        (self.guarantees.bits(), self.fence, Vec::from_iter(self.marks.iter())).write(out);
    }

    /// A guarantee that this node does not know cannot be given.
    fn read(from: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let (bits, fence, marks): (u32, _, Vec<Mark>) = Wire::read(from)?;
        let guarantees =
            Guarantees::from_bits(bits).ok_or(DecodeError::invalid("guarantees", bits))?;
        Ok(Self { guarantees, fence, marks: marks.into_iter().collect() })
    }
}
