//! An entry as the file holds it. Nothing in it depends on the run that wrote it, but `version`.

use bytes::Bytes;
use orbgate_giop::{Body, ByteOrder, DecodeError, Reader, Writer};

use crate::digest;

/// A scope as it is known in every run: the fingerprint of its domain, and its place in that.
pub(super) type Topic = (u64, u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// It begins with the fingerprints of the read and the origin.
    pub(super) key: Bytes,
    pub(super) topics: [Topic; 3],
    /// That of its scopes, in the run that wrote it.
    pub(super) version: u32,
    /// In nanoseconds since 1970.
    pub(super) expires: u64,
    /// Whether a later run may serve it.
    pub(super) survives: bool,
    /// If the body has references, the fingerprint of the addresses that they were made from.
    pub(super) addresses: Option<u64>,
    /// If a home has registered it, its version there.
    pub(super) registered: Option<u32>,
    pub(super) is_exception: bool,
    pub(super) is_unused: bool,
    pub(super) body: Body,
}

impl Record {
    /// A checksum, and then the fields in big-endian CDR.
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = Writer::new(ByteOrder::Big);
        for (domain, place) in self.topics {
            out.u64(domain);
            out.u32(place);
        }
        [self.version, self.registered.unwrap_or(0)].into_iter().for_each(|it| out.u32(it));
        [self.expires, self.addresses.unwrap_or(0)].into_iter().for_each(|it| out.u64(it));
        let (has_addresses, is_registered) = (self.addresses.is_some(), self.registered.is_some());
        let is_big = self.body.order() == ByteOrder::Big;
        [self.survives, has_addresses, is_registered, self.is_exception, self.is_unused, is_big]
            .into_iter()
            .for_each(|flag| out.bool(flag));
        [&self.key, self.body.bytes()].into_iter().for_each(|bytes| out.octet_sequence(bytes));
        let fields = out.into_body();
        [&digest::wide([fields.bytes()]).to_be_bytes()[..], fields.bytes()].concat()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (checksum, fields) = bytes.split_first_chunk().ok_or(DecodeError::Truncated)?;
        if u128::from_be_bytes(*checksum) != digest::wide([fields]) {
            return Err(DecodeError::Violation("a record does not match its checksum"));
        }
        let mut from = Reader::new(fields, ByteOrder::Big);
        let mut topic = || Ok::<_, DecodeError>((from.u64()?, from.u32()?));
        let topics = [topic()?, topic()?, topic()?];
        let (version, registered) = (from.u32()?, from.u32()?);
        let (expires, addresses) = (from.u64()?, from.u64()?);
        let flags = from.octets(6)?;
        let [survives, has_addresses, is_registered, is_exception, is_unused, is_big] =
            std::array::from_fn(|at| flags[at] != 0);
        let mut bytes = || from.octet_sequence().map(Bytes::copy_from_slice);
        let order = if is_big { ByteOrder::Big } else { ByteOrder::Little };
        let (key, body) = (bytes()?, Body::new(bytes()?, order));
        let (addresses, registered) =
            (has_addresses.then_some(addresses), is_registered.then_some(registered));
        Ok(Self {
            key,
            topics,
            version,
            expires,
            survives,
            addresses,
            registered,
            is_exception,
            is_unused,
            body,
        })
    }
}
