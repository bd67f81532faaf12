//! The object keys that the gateway hands out. Clients keep them for years, so this format stays.
//!
//! Version 1 is big-endian CDR, with zero padding:
//!
//! ```text
//! octet[7] "orbgate"; octet 1; octet side; unsigned short port; string host;
//! string type id, or empty; sequence<octet> the original key;
//! then, for each profile and component that the gateway's reference leaves out:
//!     octet 0 (profile) or 1 (component); unsigned short its position; unsigned long its tag;
//!     sequence<octet> its data
//! ```
//!
//! Where host and port are a profile's alternate or TLS address, that profile comes last, at position 65535.

use bytes::Bytes;
use orbgate_giop::{
    Address, ByteOrder, ComponentId, DecodeError, IiopProfile, Ior, Profile, ProfileId, Reader,
    Tagged, Writer, text,
};

use super::Listener;

const MAGIC: &[u8] = b"orbgate\x01";
const PROFILE: u8 = 0;
const COMPONENT: u8 = 1;
/// As many as a reference can have.
const MAX_PARTS: usize = 2048;
/// The position that marks the chosen profile itself.
const WHOLE: u16 = u16::MAX;

/// The components that are known to hold no address. Any other may lead around the gateway.
const KEPT: [ComponentId; 6] = [
    ComponentId::ORB_TYPE,
    ComponentId::CODE_SETS,
    ComponentId::JAVA_CODEBASE,
    ComponentId::OTS_POLICY,
    ComponentId::INV_POLICY,
    ComponentId::RMI_CUSTOM_MAX_STREAM_FORMAT,
];

/// One of the two sides of the gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Origin = 0,
    Client = 1,
}

impl Side {
    pub(crate) fn other(self) -> Self {
        if self == Self::Origin { Self::Client } else { Self::Origin }
    }
}

/// A decoded key. It borrows, because every call decodes one.
#[derive(Clone, Debug)]
pub(crate) struct GatewayKey<'a> {
    /// Where the object lives. A client's is a callback.
    pub(crate) side: Side,
    /// As the object's server published it.
    pub(crate) host: &'a str,
    pub(crate) port: u16,
    pub(crate) type_id: &'a [u8],
    pub(crate) key: &'a [u8],
    left_out: Reader<'a>,
}

/// What a reference to the gateway is made from.
pub(super) struct Original<'a> {
    pub(super) reference: &'a Ior,
    pub(super) side: Side,
    /// The position and content of the profile that the gateway goes by.
    pub(super) profile: (usize, IiopProfile),
    /// The address that the gateway goes by, which may be an alternate one.
    pub(super) address: Address,
    /// Whether the key tells the interface.
    pub(super) typed: bool,
}

impl<'a> GatewayKey<'a> {
    /// `None` for any other key. An error for one that starts like the gateway's and is not.
    #[inline]
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Result<Self, DecodeError>> {
        let read = |mut reader: Reader<'a>| {
            let side = match reader.u8()? {
                0 => Side::Origin,
                1 => Side::Client,
                other => return Err(DecodeError::invalid("side", other)),
            };
            let (port, host) = (reader.u16()?, str::from_utf8(reader.string()?));
            let host = host.map_err(|_| DecodeError::Violation("the host is not text"))?;
            let (type_id, key) = (reader.string()?, reader.octet_sequence()?);
            Ok(Self { side, host, port, type_id, key, left_out: reader })
        };
        Some(read(Reader::new(bytes.strip_prefix(MAGIC)?, ByteOrder::Big)))
    }

    /// The original of the gateway's reference that has this key in `profile`.
    pub(super) fn restore(
        mut self,
        type_id: &str,
        profile: &IiopProfile,
    ) -> Result<Ior, DecodeError> {
        let mut profile = IiopProfile {
            address: Address { host: self.host.to_owned(), port: self.port },
            key: Bytes::copy_from_slice(self.key),
            ..profile.clone()
        };
        profile.components.retain(|component| component.tag != ComponentId::SSL_SEC_TRANS);
        let mut others: Vec<(usize, Profile)> = Vec::new();
        while self.left_out.remaining() > 0 {
            let (kind, position) = (self.left_out.u8()?, usize::from(self.left_out.u16()?));
            let (tag, data) =
                (self.left_out.u32()?, Bytes::copy_from_slice(self.left_out.octet_sequence()?));
            match kind {
                _ if others.len() + profile.components.len() > MAX_PARTS => {
                    return Err(DecodeError::Violation("the key holds too many parts"));
                }
                PROFILE => others.push((position, Tagged { tag: tag.into(), data })),
                _ => insert(&mut profile.components, position, Tagged { tag: tag.into(), data }),
            }
        }
        // The key holds the chosen profile whole if its main address was not the one to go by.
        let is_whole = others.last().is_some_and(|(position, _)| *position == usize::from(WHOLE));
        let mut profiles =
            vec![others.pop_if(|_| is_whole).map_or_else(|| profile.encode(), |(_, whole)| whole)];
        others.into_iter().for_each(|(position, other)| insert(&mut profiles, position, other));
        Ok(Ior { type_id: type_id.to_owned(), profiles })
    }
}

impl Original<'_> {
    /// The reference to the same object at one of the gateway's listeners.
    pub(super) fn at(self, listener: &Listener) -> Ior {
        let Self { reference, profile: (chosen, original), .. } = &self;
        let mut key = Writer::new(ByteOrder::Big);
        key.octets(MAGIC);
        key.u8(self.side as u8);
        key.u16(self.address.port);
        key.string(self.address.host.as_bytes());
        key.string(&text::to_latin1(if self.typed { &reference.type_id } else { "" }));
        key.octet_sequence(&original.key);

        let mut leave_out = |kind, position: usize, tag, data: &[u8]| {
            key.u8(kind);
            key.u16(position as u16);
            key.u32(tag);
            key.octet_sequence(data);
        };
        for (position, other) in
            reference.profiles.iter().enumerate().filter(|(at, _)| at != chosen)
        {
            leave_out(PROFILE, position, other.tag.0, &other.data);
        }
        if self.address != original.address {
            leave_out(PROFILE, WHOLE.into(), ProfileId::INTERNET_IOP.0, &original.encode().data);
        }
        let mut components = Vec::new();
        for (position, component) in original.components.iter().enumerate() {
            match KEPT.contains(&component.tag) {
                true => components.push(component.clone()),
                false => leave_out(COMPONENT, position, component.tag.0, &component.data),
            }
        }
        let key = key.into_body().bytes().clone();
        let profile = listener.publish(IiopProfile { key, components, ..original.clone() });
        let mut wrapped = Ior::new(reference.type_id.clone(), &profile);
        // An IIOP 1.0 profile has no room for code sets, so they stand in a profile of their own.
        if let (None, Some(code_sets)) = (wrapped.code_sets(), reference.code_sets()) {
            let component = Tagged { tag: ComponentId::CODE_SETS, data: code_sets.encode() };
            wrapped.profiles.push(Profile::of_components(&[component]));
        }
        wrapped
    }
}

fn insert<T>(items: &mut Vec<T>, position: usize, item: T) {
    items.insert(position.min(items.len()), item);
}
