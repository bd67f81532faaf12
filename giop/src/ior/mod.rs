//! Object references (§7.6).

mod iiop;
mod url;

use std::fmt;

use bytes::Bytes;

pub use iiop::{Address, Component, ComponentId, IiopProfile};
pub use url::{NameComponent, ObjectUrl, UrlError};

use crate::{ByteOrder, CodeSetSupport, DecodeError, Reader, Tagged, Writer, text};

wire_enum! {
    /// The protocol that a profile describes.
    ProfileId(u32) {
        /// GIOP over TCP.
        INTERNET_IOP = 0,
        /// Components that apply to the other profiles.
        MULTIPLE_COMPONENTS = 1,
    }
}

/// One way to reach an object.
pub type Profile = Tagged<ProfileId>;

impl Profile {
    /// A `MULTIPLE_COMPONENTS` profile.
    pub fn of_components(components: &[Component]) -> Self {
        let data = Writer::encapsulate(ByteOrder::Big, |w| Tagged::write_list(components, w));
        Self { tag: ProfileId::MULTIPLE_COMPONENTS, data }
    }

    /// The components of a `MULTIPLE_COMPONENTS` profile; `None` for any other or a broken one.
    pub fn components(&self) -> Option<Vec<Component>> {
        (self.tag == ProfileId::MULTIPLE_COMPONENTS).then_some(())?;
        Tagged::read_list(&mut Reader::encapsulation(&self.data).ok()?, Bytes::copy_from_slice).ok()
    }
}

/// An interoperable object reference. It displays as `IOR:` and hex digits.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ior {
    /// The repository id of the object's interface or of one of its bases. May be empty.
    pub type_id: String,
    /// The ways to reach the object. A nil reference has none.
    pub profiles: Vec<Profile>,
}

impl Ior {
    /// A reference with one IIOP profile.
    pub fn new(type_id: impl Into<String>, profile: &IiopProfile) -> Self {
        Self { type_id: type_id.into(), profiles: vec![profile.encode()] }
    }

    /// Reads a reference from a CDR stream.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            type_id: text::from_latin1(reader.string()?),
            profiles: Tagged::read_list(reader, Bytes::copy_from_slice)?,
        })
    }

    /// Writes the reference to a CDR stream.
    pub fn write(&self, writer: &mut Writer) {
        writer.string(&text::to_latin1(&self.type_id));
        Tagged::write_list(&self.profiles, writer);
    }

    /// Whether the reference names no object.
    pub fn is_nil(&self) -> bool {
        self.profiles.is_empty()
    }

    /// The well-formed IIOP profiles, in order.
    pub fn iiop_profiles(&self) -> impl Iterator<Item = IiopProfile> {
        self.profiles.iter().filter_map(|profile| IiopProfile::decode(profile).ok())
    }

    /// Every plain TCP address of the object: those of its profiles, then their alternates.
    pub fn addresses(&self) -> Vec<Address> {
        let mut addresses = Vec::new();
        for address in self.iiop_profiles().flat_map(|profile| profile.addresses()) {
            // Port 0 means that the server speaks TLS only.
            if address.port != 0 && !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        addresses
    }

    /// Every TLS address of the object.
    pub fn tls_addresses(&self) -> Vec<Address> {
        self.iiop_profiles().filter_map(|profile| profile.tls_address()).collect()
    }

    /// Where a client dials, with TLS or without. A URL cannot say that its port speaks TLS, so in
    /// a reference with no TLS address the plain ones are taken for such.
    pub fn addresses_for(&self, has_tls: bool) -> Vec<Address> {
        let secure = has_tls.then(|| self.tls_addresses()).filter(|found| !found.is_empty());
        secure.unwrap_or_else(|| self.addresses())
    }

    /// The code sets that the server accepts, if the reference states them.
    pub fn code_sets(&self) -> Option<CodeSetSupport> {
        let own = self.iiop_profiles().flat_map(|profile| profile.components);
        let shared = self.profiles.iter().filter_map(Profile::components).flatten();
        let component = own.chain(shared).find(|c| c.tag == ComponentId::CODE_SETS)?;
        CodeSetSupport::decode(&component.data).ok()
    }

    /// The `IOR:` string, with its outer encapsulation in the given byte order.
    pub fn to_string_in(&self, order: ByteOrder) -> String {
        format!("IOR:{}", hex::encode(Writer::encapsulate(order, |writer| self.write(writer))))
    }
}

impl fmt::Display for Ior {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_string_in(ByteOrder::Big))
    }
}

impl std::str::FromStr for Ior {
    type Err = UrlError;

    /// Parses `IOR:` and hex digits, in either case (§7.6.9).
    fn from_str(text: &str) -> Result<Self, UrlError> {
        let digits = url::strip_scheme(text, "IOR:").ok_or(UrlError::UnknownScheme)?;
        let bytes = hex::decode(digits).map_err(|error| UrlError::Hex(error.to_string()))?;
        Ok(Self::read(&mut Reader::encapsulation(&bytes)?)?)
    }
}
