//! The keys of the configuration file, and their defaults. docs/configuration.md explains them.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use orbgate_cache::PolicyName;
use orbgate_giop::{Address, Budget, Ior, ObjectUrl};
use serde::Deserialize;
use toml::Spanned;

use super::tls::{PeerTls, ServerTls};
use super::units::{Parsed, Period, Size};
use super::unplaced;
use crate::reference::Range;

pub(crate) const DEFAULT_TTL: Duration = Duration::from_secs(60);

pub(crate) type Names = Vec<Spanned<String>>;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) listen: Option<Spanned<Parsed<Address>>>,
    pub(crate) advertise: Option<Spanned<Parsed<Address>>>,
    pub(crate) admin: Option<Spanned<Parsed<Address>>>,
    pub(crate) admin_token_file: Option<Spanned<PathBuf>>,
    pub(crate) observe: Option<bool>,
    pub(crate) control: Option<bool>,
    pub(crate) drain_time: Option<Period>,
    pub(crate) tls: Option<ServerTls>,
    pub(crate) threads: Option<NonZero<u8>>,
    pub(crate) busy_poll: Option<bool>,
    pub(crate) idl: Idl,
    pub(crate) cache: Cache,
    pub(crate) limits: Limits,
    pub(crate) mesh: Option<Spanned<super::Mesh>>,
    pub(crate) cascade: Option<Spanned<super::Cascade>>,
    #[serde(rename = "origin")]
    pub(crate) origins: Vec<Origin>,
    #[serde(rename = "rule")]
    pub(crate) rules: Vec<Rule>,
}

impl Settings {
    pub(crate) fn threads(&self) -> usize {
        self.threads.map_or_else(crate::workers::cores, |threads| threads.get().into())
    }

    pub(crate) fn drain_time(&self) -> Duration {
        seconds_or(self.drain_time, 60)
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Idl {
    pub(crate) files: Vec<PathBuf>,
    pub(crate) include: Vec<PathBuf>,
    pub(crate) define: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Cache {
    pub(crate) memory: Size,
    pub(crate) policy: Parsed<PolicyName>,
    pub(crate) disk: Option<Disk>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Disk {
    pub(crate) path: Spanned<PathBuf>,
    pub(crate) size: Spanned<Size>,
}

impl Default for Cache {
    fn default() -> Self {
        Self { memory: Size(256 << 20), policy: Parsed::default(), disk: None }
    }
}

/// Where one is not set, the default of the crate that enforces it applies.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    message_size: Option<Size>,
    bytes_in_flight: Option<Size>,
    nesting_depth: Option<NonZero<u16>>,
    connections: Option<NonZero<usize>>,
    calls_in_flight: Option<NonZero<usize>>,
    message_time: Option<Period>,
    include_depth: Option<NonZero<u8>>,
    macro_expansion: Option<NonZero<usize>>,
}

impl Limits {
    pub(crate) fn nesting_depth(&self) -> usize {
        self.nesting_depth_or(1000)
    }

    pub(crate) fn nesting_depth_or(&self, default: usize) -> usize {
        self.nesting_depth.map_or(default, |depth| depth.get().into())
    }

    pub(crate) fn for_orb(&self) -> orbgate_orb::Limits {
        let mut limits = orbgate_orb::Limits::default();
        limits.message_size = self.message_size.map_or(limits.message_size, |size| size.0);
        // A larger message size is of no use without room for a request and its reply.
        let room = limits.bytes_in_flight.available().max(limits.message_size.saturating_mul(2));
        limits.bytes_in_flight = Budget::new(self.bytes_in_flight.map_or(room, |size| size.0));
        limits.connections = self.connections.map_or(limits.connections, NonZero::get);
        limits.calls_in_flight = self.calls_in_flight.map_or(limits.calls_in_flight, NonZero::get);
        limits.message_time = self.message_time.map_or(limits.message_time, |time| time.0);
        limits
    }

    pub(crate) fn for_idl(&self) -> orbgate_idl::Limits {
        let mut limits = orbgate_idl::Limits::default();
        limits.include_depth = self.include_depth.map_or(limits.include_depth, |n| n.get().into());
        limits.macro_expansion = self.macro_expansion.map_or(limits.macro_expansion, NonZero::get);
        limits
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Origin {
    pub(crate) name: Spanned<String>,
    #[serde(rename = "ref")]
    pub(crate) reference: Spanned<String>,
    pub(crate) ior_file: Option<Spanned<PathBuf>>,
    pub(crate) publish: Option<Spanned<Parsed<ObjectUrl>>>,
    #[serde(default)]
    pub(crate) aliases: Vec<Parsed<Address>>,
    #[serde(default)]
    pub(crate) reach: Vec<Parsed<Range>>,
    #[serde(default)]
    pub(crate) callbacks: Vec<Parsed<Range>>,
    pub(crate) listen: Option<Spanned<Parsed<Address>>>,
    pub(crate) advertise: Option<Spanned<Parsed<Address>>>,
    pub(crate) pool: Option<NonZero<u16>>,
    ship_calls: Option<NonZero<u16>>,
    pub(crate) home: Option<Spanned<String>>,
    #[serde(default)]
    pub(crate) via_home: bool,
    pub(crate) tls: Option<PeerTls>,
    timeout: Option<Period>,
    connect_timeout: Option<Period>,
    settle: Option<Period>,
}

impl Origin {
    pub(crate) fn from_flags(reference: String, ior_file: Option<PathBuf>) -> Self {
        Self {
            name: unplaced("origin".to_owned()),
            reference: unplaced(reference),
            ior_file: ior_file.map(unplaced),
            publish: None,
            aliases: Vec::new(),
            reach: Vec::new(),
            callbacks: Vec::new(),
            listen: None,
            advertise: None,
            pool: None,
            ship_calls: None,
            home: None,
            via_home: false,
            tls: None,
            timeout: None,
            connect_timeout: None,
            settle: None,
        }
    }

    /// Where the gateway dials for `root`.
    pub(crate) fn addresses(&self, root: &Ior) -> Vec<Address> {
        root.addresses_for(self.tls.is_some())
    }

    /// Fails if there is nowhere to dial.
    pub(super) fn check_way(&self, root: &Ior) -> Result<(), &'static str> {
        match (self.addresses(root).is_empty(), root.tls_addresses().is_empty()) {
            (false, _) => Ok(()),
            (true, true) => Err("this reference is nil, or has no IIOP address"),
            (true, false) => Err("this server speaks only TLS, so its origin needs `tls`"),
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        seconds_or(self.timeout, 60)
    }

    pub(crate) fn connect_timeout(&self) -> Duration {
        seconds_or(self.connect_timeout, 5)
    }

    pub(crate) fn ship_calls(&self) -> usize {
        self.ship_calls.map_or(16, |calls| calls.get().into())
    }

    pub(crate) fn settle(&self) -> Duration {
        seconds_or(self.settle, 5)
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    pub(crate) interface: Spanned<String>,
    #[serde(default)]
    pub(crate) reads: Names,
    #[serde(default)]
    pub(crate) writes: Names,
    #[serde(default)]
    pub(crate) passes: Names,
    #[serde(default)]
    pub(crate) deny: Names,
    #[serde(default)]
    pub(crate) invalidates: Names,
    #[serde(default)]
    pub(crate) when: BTreeMap<Spanned<String>, Spanned<toml::Value>>,
    #[serde(default)]
    pub(crate) ignore: Names,
    #[serde(default)]
    pub(crate) exceptions: Names,
    #[serde(default)]
    pub(crate) vary_contexts: Vec<u32>,
    #[serde(default)]
    pub(crate) ignore_contexts: Vec<u32>,
    #[serde(default)]
    pub(crate) consistency: Consistency,
    pub(crate) ttl: Option<Spanned<Period>>,
    pub(crate) refresh: Option<Spanned<bool>>,
    pub(crate) stale_if_error: Option<Spanned<Period>>,
    #[serde(default)]
    pub(crate) out_references: bool,
    #[serde(default)]
    pub(crate) string_references: bool,
    pub(crate) shadow: Option<Spanned<bool>>,
    pub(crate) verify: Option<Spanned<f64>>,
    pub(crate) ship: Option<Ship>,
    pub(crate) split: Option<Split>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Ship {
    pub(crate) reads: Names,
    pub(crate) depth: Option<u16>,
    pub(crate) objects: Option<NonZero<u16>>,
    pub(crate) bytes: Option<Size>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Split {
    pub(crate) each: Option<Spanned<String>>,
    pub(crate) range: Option<Names>,
    pub(crate) result: Option<Spanned<String>>,
    /// A splitter that a program has added, in place of all others.
    pub(crate) with: Option<Spanned<String>>,
}

impl Rule {
    /// The rule for `--cache Module::Interface::operation`.
    pub(crate) fn from_flag(flag: &str) -> Option<Self> {
        let (interface, operation) = flag.rsplit_once("::")?;
        Some(Self {
            interface: unplaced(interface.to_owned()),
            reads: vec![unplaced(operation.to_owned())],
            writes: Vec::new(),
            passes: Vec::new(),
            deny: Vec::new(),
            invalidates: Vec::new(),
            when: BTreeMap::new(),
            ignore: Vec::new(),
            exceptions: Vec::new(),
            vary_contexts: Vec::new(),
            ignore_contexts: Vec::new(),
            consistency: Consistency::default(),
            ttl: None,
            refresh: None,
            stale_if_error: None,
            out_references: false,
            string_references: false,
            shadow: None,
            verify: None,
            ship: None,
            split: None,
        })
    }

    pub(crate) fn is_shadow(&self) -> bool {
        self.shadow.as_ref().is_some_and(|shadow| *shadow.get_ref())
    }

    /// How long an entry lives; `None` for ever.
    pub(crate) fn lifetime(&self) -> Option<Duration> {
        let ttl = self.ttl.as_ref().map(|ttl| ttl.get_ref().0);
        (self.consistency != Consistency::Immutable).then(|| ttl.unwrap_or(DEFAULT_TTL))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Consistency {
    #[default]
    Strong,
    Propagate,
    Ttl,
    Immutable,
}

impl Consistency {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Strong => "strong",
            Self::Propagate => "propagate",
            Self::Ttl => "ttl",
            Self::Immutable => "immutable",
        }
    }

    /// Whether it promises linearizable reads.
    #[inline]
    pub(crate) fn is_strong(self) -> bool {
        matches!(self, Self::Strong | Self::Propagate)
    }
}

fn seconds_or(set: Option<Period>, default: u64) -> Duration {
    set.map_or(Duration::from_secs(default), |period| period.0)
}
