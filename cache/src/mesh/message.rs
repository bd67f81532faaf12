//! What holders and homes tell each other.

use crate::Scope;

/// One run of one node. A restart makes another, since it forgets all that the first one held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HolderId(pub u64);

/// One node's time as the home of a domain. Nothing that was registered in one counts in another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Term {
    /// Rises with each election. It is 0 where there is none.
    pub fence: u64,
    /// Tells it from every other term, of this node too.
    pub office: u64,
}

/// Asks the home to register a holder for the scopes of one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// Who asks.
    pub holder: HolderId,
    /// The term that it holds its entries under.
    pub term: Term,
    /// Rises with each ticket of the holder, and names the registration.
    pub number: u64,
    /// What the entry depends on.
    pub scopes: [Scope; 3],
    /// Whether a write must wait until the entry is gone.
    pub is_strong: bool,
}

/// Lets the home register a holder for entries that the holder cannot name beforehand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenTicket {
    /// Who asks.
    pub holder: HolderId,
    /// The term that it holds its entries under.
    pub term: Term,
    /// Names all of those registrations.
    pub number: u64,
}

impl OpenTicket {
    /// The ticket for one entry.
    pub fn for_entry(self, scopes: [Scope; 3], is_strong: bool) -> Ticket {
        let Self { holder, term, number } = self;
        Ticket { holder, term, number, scopes, is_strong }
    }
}

/// Asks for a lease, and reports what has piled up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Renewal {
    /// Who asks.
    pub holder: HolderId,
    /// The fence of the latest election that it knows of.
    pub fence: u64,
    /// The term of `answered` and `ended`. It is the default before the first.
    pub term: Term,
    /// The serial number up to which it has applied all notices.
    pub answered: u64,
    /// The scopes that it holds nothing of any more, each with the registration that ends.
    pub ended: Vec<(Scope, u64)>,
    /// The scopes that it has seen a reason to invalidate, such as a failure of the origin.
    pub doubted: Vec<Scope>,
}

/// The answer to a [`Renewal`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    /// To be applied before the lease is used.
    pub notice: Notice,
    /// False if the holder has not answered the notice of its last grant.
    pub is_leased: bool,
    /// Whether the home has waited out what an earlier one may have left behind.
    pub is_settled: bool,
}

/// All invalidations that a holder has not yet answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    /// Whom it is for.
    pub holder: HolderId,
    /// Whom it is from.
    pub term: Term,
    /// The scopes, each with the serial number of its latest write.
    pub scopes: Vec<(Scope, u64)>,
}

impl Notice {
    /// What answering this notice answers.
    pub fn serial(&self) -> u64 {
        self.scopes.iter().map(|(_, serial)| *serial).max().unwrap_or(0)
    }
}
