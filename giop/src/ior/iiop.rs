//! The IIOP profile and its components (§9.7.2).

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;

use super::{Profile, ProfileId};
use crate::{ByteOrder, DecodeError, Reader, Tagged, Version, Writer, text};

wire_enum! {
    /// What a component of a profile says.
    ComponentId(u32) {
        /// The vendor of the server's ORB.
        ORB_TYPE = 0,
        /// The code sets that the server accepts.
        CODE_SETS = 1,
        /// Policies that the server asks clients to apply.
        POLICIES = 2,
        /// A further address of the same server.
        ALTERNATE_IIOP_ADDRESS = 3,
        /// The server's TLS port.
        SSL_SEC_TRANS = 20,
        /// Where Java clients can load classes from.
        JAVA_CODEBASE = 25,
        /// Whether the object takes part in transactions.
        OTS_POLICY = 31,
        /// How transactions reach the object.
        INV_POLICY = 32,
        /// Security mechanisms, with their transport addresses.
        CSI_SEC_MECH_LIST = 33,
        /// The newest RMI stream format that the server reads.
        RMI_CUSTOM_MAX_STREAM_FORMAT = 38,
        /// omniORB's Unix socket.
        OMNIORB_UNIX_TRANS = 0x4154_5402,
    }
}

/// A fact about an object or its server.
pub type Component = Tagged<ComponentId>;

impl Component {
    /// The `SSL_SEC_TRANS` component for a TLS port. `is_required` says that there is no plain one.
    pub fn tls(port: u16, is_required: bool, wants_certificate: bool) -> Self {
        // Association options: integrity, confidentiality, and detection of replay and misordering.
        const PROTECTION: u16 = 0x1E;
        const TRUST_IN_TARGET: u16 = 0x20;
        const TRUST_IN_CLIENT: u16 = 0x40;
        let client = if wants_certificate { TRUST_IN_CLIENT } else { 0 };
        let requires = if is_required { PROTECTION | client } else { 0 };
        let fields = [PROTECTION | TRUST_IN_TARGET | client, requires, port];
        let data =
            Writer::encapsulate(ByteOrder::Big, |w| fields.into_iter().for_each(|it| w.u16(it)));
        Self { tag: ComponentId::SSL_SEC_TRANS, data }
    }
}

/// A host and a TCP port, spelled as a reference has them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// A name or an IP address, without brackets.
    pub host: String,
    /// The TCP port.
    pub port: u16,
}

impl Address {
    /// Decodes the data of an `ALTERNATE_IIOP_ADDRESS` component.
    pub fn decode(data: &[u8]) -> Result<Self, DecodeError> {
        Self::read(&mut Reader::encapsulation(data)?)
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { host: text::from_latin1(reader.string()?), port: reader.u16()? })
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = self.host.escape_debug();
        match self.host.contains(':') {
            true => write!(f, "[{host}]:{}", self.port),
            false => write!(f, "{host}:{}", self.port),
        }
    }
}

/// Where an object is on a TCP network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IiopProfile {
    /// The byte order of the profile's encapsulation.
    pub order: ByteOrder,
    /// The newest GIOP version that the server speaks.
    pub version: Version,
    /// Where the server listens.
    pub address: Address,
    /// The server's name for the object.
    pub key: Bytes,
    /// Further facts. An IIOP 1.0 profile has no room for any.
    pub components: Vec<Component>,
}

impl IiopProfile {
    /// A profile with no components.
    pub fn new(version: Version, address: Address, key: impl Into<Bytes>) -> Self {
        Self { order: ByteOrder::Big, version, address, key: key.into(), components: Vec::new() }
    }

    /// Decodes an `INTERNET_IOP` profile. Later minor versions read as 1.2, which they extend.
    pub fn decode(profile: &Profile) -> Result<Self, DecodeError> {
        if profile.tag != ProfileId::INTERNET_IOP {
            return Err(DecodeError::invalid("tag for an IIOP profile", profile.tag.0));
        }
        let share = |part: &[u8]| profile.data.slice_ref(part);
        let mut reader = Reader::encapsulation(&profile.data)?;
        let (major, minor) = (reader.u8()?, reader.u8()?);
        let version = Version::new(major, minor.min(2))?;
        Ok(Self {
            order: reader.order(),
            version,
            address: Address::read(&mut reader)?,
            key: share(reader.octet_sequence()?),
            components: match version {
                Version::V1_0 => Vec::new(),
                _ => Tagged::read_list(&mut reader, share)?,
            },
        })
    }

    /// The profile as a reference holds it.
    pub fn encode(&self) -> Profile {
        let data = Writer::encapsulate(self.order, |writer| {
            writer.octets(&[1, self.version.minor()]);
            writer.string(&text::to_latin1(&self.address.host));
            writer.u16(self.address.port);
            writer.octet_sequence(&self.key);
            if self.version > Version::V1_0 {
                Tagged::write_list(&self.components, writer);
            }
        });
        Tagged { tag: ProfileId::INTERNET_IOP, data }
    }

    /// The profile's address, then its alternates.
    pub fn addresses(&self) -> Vec<Address> {
        let alternates = (self.components.iter())
            .filter(|component| component.tag == ComponentId::ALTERNATE_IIOP_ADDRESS)
            .filter_map(|component| Address::decode(&component.data).ok());
        std::iter::once(self.address.clone()).chain(alternates).collect()
    }

    /// Where the server speaks TLS: the profile's host, with the port of its `SSL_SEC_TRANS`.
    pub fn tls_address(&self) -> Option<Address> {
        let component = self.components.iter().find(|it| it.tag == ComponentId::SSL_SEC_TRANS)?;
        let mut reader = Reader::encapsulation(&component.data).ok()?;
        let (_supports, _requires) = (reader.u16().ok()?, reader.u16().ok()?);
        let port = reader.u16().ok().filter(|port| *port != 0)?;
        Some(Address { host: self.address.host.clone(), port })
    }
}
