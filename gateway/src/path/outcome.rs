//! How calls end.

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
    /// Under `shadow`: an entry would have answered it, and rightly.
    ShadowHit = "shadow_hit",
    /// An entry would have answered it otherwise than the origin has.
    ShadowWrong = "shadow_wrong",
    ShadowMiss = "shadow_miss",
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
    /// A call on an active object that this node's copy has answered.
    Query = "query",
    Update = "update",
    Denied = "denied",
    /// The gateway answered with another exception, and sent the call nowhere.
    Refused = "refused",
}

impl Outcome {
    /// Whether a rule names the call as a read, so that making it twice does no harm.
    pub(crate) fn is_read(self) -> bool {
        !matches!(
            self,
            Self::Write
                | Self::Undeclared
                | Self::Pass
                | Self::Callback
                | Self::Update
                | Self::Denied
                | Self::Refused
        )
    }

    /// Whether it was answered with no call of its own on the origin.
    pub(crate) fn is_hit(self) -> bool {
        matches!(self, Self::Hit | Self::PeerHit | Self::Shared | Self::Stale | Self::Query)
    }
}
