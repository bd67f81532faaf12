//! Hosts as references spell them, and the ranges of `reach` and `callbacks`.
//!
//! Names are looked up once, at start. A call never waits for DNS to learn whose a reference is.

use std::fmt;
use std::net::{IpAddr, ToSocketAddrs};
use std::str::FromStr;

use foldhash::HashMap;
use ipnet::IpNet;
use orbgate_giop::Address;
use tracing::warn;

/// What is known of this machine and of the names in the configuration.
#[derive(Debug, Default)]
pub(crate) struct Hosts {
    interfaces: Vec<IpAddr>,
    own_name: String,
    /// By name in lower case.
    resolved: HashMap<String, Vec<IpAddr>>,
}

impl Hosts {
    pub(crate) fn of_this_machine() -> Self {
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        Self {
            interfaces: interfaces.iter().map(if_addrs::Interface::ip).collect(),
            own_name: gethostname::gethostname().to_string_lossy().into_owned(),
            resolved: HashMap::default(),
        }
    }

    /// An address by which other machines can reach this one.
    pub(crate) fn public_address(&self) -> Option<IpAddr> {
        self.interfaces.iter().copied().find(|ip| ip.is_ipv4() && !ip.is_loopback())
    }

    /// Looks a name up, so that its addresses count as the same host.
    pub(crate) fn learn(&mut self, host: &str) {
        if self.is_local(host) || ip(host).is_some() || !self.addresses(host).is_empty() {
            return;
        }
        match (host, 0).to_socket_addrs() {
            Ok(found) => {
                drop(self.resolved.insert(host.to_lowercase(), found.map(|at| at.ip()).collect()))
            }
            Err(error) => {
                warn!("cannot look up {host}, so only that name is known to be it: {error}")
            }
        }
    }

    pub(crate) fn is_local(&self, host: &str) -> bool {
        let is_own =
            |ip: &IpAddr| ip.is_loopback() || ip.is_unspecified() || self.interfaces.contains(ip);
        match ip(host) {
            Some(ip) => is_own(&ip),
            None if host.eq_ignore_ascii_case("localhost") => true,
            None => {
                host.eq_ignore_ascii_case(&self.own_name) || self.addresses(host).iter().any(is_own)
            }
        }
    }

    /// Whether two spellings are one host. All addresses of this machine are.
    pub(crate) fn same(&self, one: &str, other: &str) -> bool {
        one.eq_ignore_ascii_case(other)
            || (self.is_local(one) && self.is_local(other))
            || self.ips(one).any(|ip| self.ips(other).any(|other| other == ip))
    }

    fn ips(&self, host: &str) -> impl Iterator<Item = IpAddr> {
        ip(host).into_iter().chain(self.addresses(host).iter().copied())
    }

    fn addresses(&self, name: &str) -> &[IpAddr] {
        let found = self.resolved.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map_or(&[], |(_, addresses)| addresses)
    }
}

pub(super) fn ip(host: &str) -> Option<IpAddr> {
    host.parse().ok().map(|ip: IpAddr| ip.to_canonical())
}

/// A network or a host, on one port or all.
#[derive(Clone, Debug)]
pub(crate) struct Range {
    hosts: HostSet,
    port: Option<u16>,
}

#[derive(Clone, Debug)]
enum HostSet {
    Network(IpNet),
    One(String),
}

impl Range {
    /// The host, if it is only one.
    pub(super) fn host(&self) -> Option<&str> {
        if let HostSet::One(host) = &self.hosts { Some(host) } else { None }
    }

    pub(super) fn contains(&self, hosts: &Hosts, host: &str, port: u16) -> bool {
        self.port.is_none_or(|own| own == port)
            && match &self.hosts {
                HostSet::One(own) => hosts.same(own, host),
                HostSet::Network(network) => {
                    ip(host).is_some_and(|ip| network.contains(&ip))
                        || (network.network().is_loopback() && hosts.is_local(host))
                }
            }
    }

    pub(super) fn overlaps(&self, other: &Self, hosts: &Hosts) -> bool {
        let has_start_of = |one: &Self, other: &Self| {
            let port = other.port.or(one.port).unwrap_or(1);
            match &other.hosts {
                HostSet::Network(network) => {
                    one.contains(hosts, &network.network().to_string(), port)
                }
                HostSet::One(host) => {
                    one.contains(hosts, host, port)
                        || hosts.ips(host).any(|ip| one.contains(hosts, &ip.to_string(), port))
                }
            }
        };
        has_start_of(self, other) || has_start_of(other, self)
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.hosts {
            HostSet::Network(network) => write!(f, "{network}")?,
            HostSet::One(host) => f.write_str(host)?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl From<Address> for Range {
    fn from(Address { host, port }: Address) -> Self {
        Self { hosts: HostSet::One(host), port: Some(port) }
    }
}

#[derive(Debug)]
pub(crate) struct NotARange(String);

impl fmt::Display for NotARange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "`{}` is not a network, host or address such as 10.0.0.0/8, db1 or db1:2809",
            self.0
        )
    }
}

impl FromStr for Range {
    type Err = NotARange;

    fn from_str(text: &str) -> Result<Self, NotARange> {
        if let Ok(network) = text.parse::<IpNet>() {
            return Ok(Self { hosts: HostSet::Network(network.trunc()), port: None });
        }
        if let Ok(address) = text.parse::<Address>() {
            return Ok(address.into());
        }
        let bare = if ip(text).is_some() { format!("[{text}]:1") } else { format!("{text}:1") };
        let Address { host, .. } = bare.parse().map_err(|_| NotARange(text.to_owned()))?;
        Ok(Self { hosts: HostSet::One(host), port: None })
    }
}
