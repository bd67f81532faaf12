//! How calls end, and how often.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Each connection counts in one of these, so that threads seldom write to the same cache line.
const STRIPES: usize = 16;

macro_rules! outcomes {
    ($($(#[$doc:meta])* $name:ident = $label:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Outcome {
            $($(#[$doc])* $name,)*
        }

        impl Outcome {
            pub(crate) const ALL: &[Self] = &[$(Self::$name),*];

            pub(crate) fn label(self) -> &'static str {
                match self {
                    $(Self::$name => $label,)*
                }
            }
        }
    };
}

outcomes! {
    Hit = "hit",
    /// Another node of the mesh had the entry.
    PeerHit = "peer_hit",
    /// Some of its cells were held, and the others were fetched.
    PartialHit = "partial_hit",
    /// An expired entry stood in for an origin that failed.
    Stale = "stale",
    Miss = "miss",
    /// Another call's fetch answered it.
    Shared = "shared",
    Write = "write",
    /// No rule names it, so it may have changed anything.
    Undeclared = "undeclared",
    Pass = "pass",
    /// A call from a server to a client's object.
    Callback = "callback",
    /// A read with a service context that is not known to be harmless.
    BypassContext = "bypass_context",
    BypassPrincipal = "bypass_principal",
    /// A read whose client does not wait for the result.
    BypassOneway = "bypass_oneway",
    /// A read whose arguments are too large for a key.
    BypassSize = "bypass_size",
    BypassUnwalkable = "bypass_unwalkable",
    /// A read while a write keeps its scope closed.
    BypassWriting = "bypass_writing",
    /// A read that one origin has forwarded to another, whose entries its writes would not reach.
    BypassForward = "bypass_forward",
    /// A strong read with no home to register at, or that of a node with other rules.
    BypassMesh = "bypass_mesh",
    /// The gateway answered with an exception, and sent the call nowhere.
    Refused = "refused",
}

impl Outcome {
    /// Whether a rule names the call as a read, so that making it twice does no harm.
    pub(super) fn is_read(self) -> bool {
        !matches!(
            self,
            Self::Write | Self::Undeclared | Self::Pass | Self::Callback | Self::Refused
        )
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    stripes: [Stripe; STRIPES],
    /// Bodies that could not be walked.
    pub(crate) unwalkable: AtomicU64,
    /// Entries that came before any client asked, and those of them that one has asked for.
    pub(crate) shipped: AtomicU64,
    pub(crate) shipped_used: AtomicU64,
}

#[derive(Default)]
#[repr(align(128))]
struct Stripe([AtomicU64; Outcome::ALL.len()]);

impl Counters {
    #[inline]
    pub(super) fn count(&self, outcome: Outcome, connection: u64) {
        self.stripes[connection as usize % STRIPES].0[outcome as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn count_shipped(&self, is_shipped: bool) {
        if is_shipped {
            self.shipped.fetch_add(1, Relaxed);
        }
    }

    #[inline]
    pub(super) fn count_use(&self, was_unused: bool) {
        if was_unused {
            self.shipped_used.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn total(&self, outcome: Outcome) -> u64 {
        self.stripes.iter().map(|stripe| stripe.0[outcome as usize].load(Relaxed)).sum()
    }
}
