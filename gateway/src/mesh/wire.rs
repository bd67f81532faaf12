//! The messages and service contexts of mesh.idl, in CDR.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orbgate_cache::Scope;
use orbgate_cache::mesh::{
    Grant, HolderId, Notice, OpenTicket, Renewal, Search, Term, Ticket, Update,
};
use orbgate_giop::{
    Body, ByteOrder, Completion, ContextId, DecodeError, Reader, Reply, ReplyStatus,
    ServiceContexts, SystemException, Writer,
};
use orbgate_orb::Fingerprint;

type Decoded<T> = Result<T, DecodeError>;

pub(crate) trait Wire: Sized {
    fn write(&self, out: &mut Writer);
    fn read(from: &mut Reader<'_>) -> Decoded<Self>;

    fn to_body(&self) -> Body {
        Body::build(|out| self.write(out))
    }

    fn encapsulated(&self) -> Bytes {
        Writer::encapsulate(ByteOrder::Big, |out| self.write(out))
    }
}

pub(crate) fn arguments<T: Wire>(body: &Body) -> Result<T, SystemException> {
    T::read(&mut body.reader()).map_err(|_| SystemException::new("MARSHAL", 6, Completion::No))
}

/// What rides on a message as a service context.
pub(crate) trait Context: Wire {
    const ID: ContextId;

    fn put(&self, contexts: &mut ServiceContexts) {
        contexts.set(Self::ID, self.encapsulated());
    }

    fn get(contexts: &ServiceContexts) -> Option<Self> {
        Self::read(&mut Reader::encapsulation(contexts.get(Self::ID)?).ok()?).ok()
    }
}

/// Removes the mesh's contexts. No client or server may send one, or see one.
#[inline]
pub(crate) fn remove_contexts(contexts: &mut ServiceContexts) {
    if contexts.iter().next().is_some() {
        [Seal::ID, Relay::ID, Receipt::ID].into_iter().for_each(|id| contexts.remove(id));
    }
}

/// Who sent a message to whom, and the proof that the sender has the secret.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Seal {
    /// The first field, in every version.
    pub(super) protocol: u8,
    pub(super) sender: HolderId,
    pub(super) receiver: HolderId,
    /// Never the same twice for one sender.
    pub(super) number: u64,
    /// Of the sender's IDL, rules and origins.
    pub(super) digests: [u64; 3],
    pub(super) proof: [u8; 32],
}

/// An object, but for its key.
#[derive(Clone, Debug, Default)]
pub(crate) struct Whereabouts {
    pub(crate) origin: String,
    /// With no `host`, 0 for any endpoint of the origin, or one more than its position. Else a port.
    pub(crate) place: u32,
    pub(crate) host: Bytes,
    pub(crate) type_id: Bytes,
}

/// What a home needs to know of a call that another node has taken.
#[derive(Debug, Default)]
pub(crate) struct Relay {
    pub(crate) object: Whereabouts,
    /// It travels as a call with a reply, so that its node learns whether it was sent.
    pub(crate) is_oneway: bool,
    /// No client waits for it, so it can wait for a write to end.
    pub(crate) is_patient: bool,
    /// A forward has led it to its object.
    pub(crate) is_forwarded: bool,
    pub(crate) fill: Option<Ticket>,
    /// It checks an entry, so only the origin may answer it.
    pub(crate) is_check: bool,
    /// The fingerprint of its read. The ticket holds only if the home takes it for the same.
    pub(crate) read: u64,
    /// The certificate of its client.
    pub(crate) identity: Option<Fingerprint>,
    /// The call has been answered, and the node now wants the graph around it, as [`Parcel`]s.
    pub(crate) ship: Option<OpenTicket>,
}

/// One read of one object, for which the home has registered the node that asked for a graph.
#[derive(Debug, Default)]
pub(crate) struct Parcel {
    pub(crate) object: Whereabouts,
    pub(crate) key: Bytes,
    /// The fingerprint of the read.
    pub(crate) read: u64,
    pub(crate) took: Duration,
    /// `None` if the reply must not be kept.
    pub(crate) copy: Option<Copy>,
}

/// What became of a ticket.
#[derive(Debug, Default)]
pub(crate) struct Receipt {
    /// `None` if the reply must not be kept.
    pub(crate) version: Option<u32>,
    pub(crate) life: Duration,
}

/// What a search is for.
#[derive(Clone, Debug)]
pub(crate) struct Wanted {
    pub(crate) domain: u32,
    pub(crate) term: Term,
    /// The entry may be under either.
    pub(crate) keys: Vec<Bytes>,
}

/// Another node's entry.
#[derive(Debug, Default)]
pub(crate) struct Copy {
    pub(crate) is_exception: bool,
    pub(crate) is_little_endian: bool,
    pub(crate) body: Bytes,
    pub(crate) life: Duration,
    /// `None` if it has none in the term of the search.
    pub(crate) version: Option<u32>,
}

impl Copy {
    pub(crate) fn of(
        Reply { status, body, .. }: &Reply,
        life: Duration,
        version: Option<u32>,
    ) -> Self {
        Self {
            is_exception: *status == ReplyStatus::USER_EXCEPTION,
            is_little_endian: body.order() == ByteOrder::Little,
            body: body.bytes().clone(),
            life,
            version,
        }
    }

    pub(crate) fn reply(&self) -> Reply {
        let order = if self.is_little_endian { ByteOrder::Little } else { ByteOrder::Big };
        let status =
            if self.is_exception { ReplyStatus::USER_EXCEPTION } else { ReplyStatus::NO_EXCEPTION };
        Reply::new(status, Body::new(self.body.clone(), order))
    }
}

impl Context for Seal {
    const ID: ContextId = ContextId(0x4F52_4701);
}

impl Context for Relay {
    const ID: ContextId = ContextId(0x4F52_4702);
}

impl Context for Receipt {
    const ID: ContextId = ContextId(0x4F52_4703);
}

macro_rules! structs {
    ($($name:ident { $($field:tt),* })*) => {$(
        impl Wire for $name {
            fn write(&self, out: &mut Writer) {
                $(self.$field.write(out);)*
            }

            fn read(from: &mut Reader<'_>) -> Result<Self, DecodeError> {
                Ok(Self { $($field: Wire::read(from)?),* })
            }
        }
    )*};
}

/// The variants come in the order of their declaration.
macro_rules! enums {
    ($($name:ident { $($variant:ident),* })*) => {$(
        impl Wire for $name {
            fn write(&self, out: &mut Writer) {
                out.u32(*self as u32);
            }

            fn read(from: &mut Reader<'_>) -> Result<Self, DecodeError> {
                let number = from.u32()?;
                let variant = [$(Self::$variant),*].get(number as usize).copied();
                variant.ok_or(DecodeError::invalid(stringify!($name), number))
            }
        }
    )*};
}

pub(crate) use {enums, structs};

structs! {
    Scope { 0 }
    HolderId { 0 }
    Term { fence, office }
    Ticket { holder, term, number, scopes, is_strong }
    Renewal { holder, fence, term, answered, ended, doubted }
    Notice { holder, term, scopes }
    Grant { notice, is_leased, is_settled }
    Update { is_whole, added, removed, fill }
    Search { visited, hops, time }
    Wanted { domain, term, keys }
    Copy { is_exception, is_little_endian, body, life, version }
    Seal { protocol, sender, receiver, number, digests, proof }
    OpenTicket { holder, term, number }
    Whereabouts { origin, place, host, type_id }
    Relay { object, is_oneway, is_patient, is_forwarded, is_check, fill, read, identity, ship }
    Parcel { object, key, read, took, copy }
    Receipt { version, life }
}

/// The types that one expression writes, and one reads.
macro_rules! simple {
    ($($(<$($item:ident),*>)? for $ty:ty: |$it:tt, $cdr:tt| $write:expr, $read:expr;)*) => {$(
        impl $(<$($item: Wire),*>)? Wire for $ty {
            fn write(&self, $cdr: &mut Writer) {
                let $it = self;
                $write
            }

            fn read($cdr: &mut Reader<'_>) -> Decoded<Self> {
                $read
            }
        }
    )*};
}

simple! {
    for (): |_, _| (), Ok(());
    for bool: |it, cdr| cdr.bool(*it), cdr.bool();
    for u8: |it, cdr| cdr.u8(*it), cdr.u8();
    for u32: |it, cdr| cdr.u32(*it), cdr.u32();
    for u64: |it, cdr| cdr.u64(*it), cdr.u64();
    for f64: |it, cdr| cdr.f64(*it), cdr.f64();
    for Duration: |it, cdr|
        cdr.u64(it.as_nanos().try_into().unwrap_or(u64::MAX)),
        cdr.u64().map(Self::from_nanos);
    for Bytes: |it, cdr| cdr.octet_sequence(it), cdr.octet_sequence().map(Self::copy_from_slice);
    for String: |it, cdr|
        cdr.octet_sequence(it.as_bytes()),
        cdr.octet_sequence().map(|text| Self::from_utf8_lossy(text).into_owned());
    <T> for Vec<T>: |it, cdr| write_all(it, cdr), (0..cdr.length()?).map(|_| T::read(cdr)).collect();
    <T> for Arc<T>: |it, cdr| T::write(it, cdr), T::read(cdr).map(Self::new);
    <T> for Option<T>: |it, cdr| write_all(it.as_slice(), cdr), Ok(Vec::read(cdr)?.pop());
    <A, B> for (A, B): |it, cdr| { it.0.write(cdr); it.1.write(cdr) }, Ok((A::read(cdr)?, B::read(cdr)?));
    <A, B, C> for (A, B, C): |it, cdr|
        { it.0.write(cdr); it.1.write(cdr); it.2.write(cdr) },
        Ok((A::read(cdr)?, B::read(cdr)?, C::read(cdr)?));
}

impl<T: Wire, const N: usize> Wire for [T; N] {
    fn write(&self, out: &mut Writer) {
        self.iter().for_each(|item| item.write(out));
    }

    fn read(from: &mut Reader<'_>) -> Decoded<Self> {
        let items: Vec<T> = (0..N).map(|_| T::read(from)).collect::<Decoded<_>>()?;
        items.try_into().map_err(|_| DecodeError::Violation("an array is cut short"))
    }
}

fn write_all<T: Wire>(items: &[T], out: &mut Writer) {
    out.length(items.len());
    items.iter().for_each(|item| item.write(out));
}

#[cfg(test)]
pub(crate) mod tests {
    use orbgate_giop::{Dialect, Version};
    use orbgate_idl::{Loader, Part, Plan};

    use super::*;

    /// Checks a body against mesh.idl, and that it is read back whole.
    pub(crate) fn check<T: Wire>(operation: &str, part: Part, value: T) {
        let mut loader = Loader::default();
        loader.text("mesh.idl", include_str!("mesh.idl")).unwrap();
        let specification = Arc::new(loader.finish());
        let found = specification.interfaces().iter().find_map(|it| it.operation(operation));
        let plan = Plan::new(specification.clone(), found.unwrap().clone(), 10, false);
        let (body, dialect) =
            (value.to_body(), Dialect { version: Version::V1_2, code_sets: None });
        plan.inspect(part, &body, dialect).expect(operation);
        assert_eq!(T::read(&mut body.reader()).unwrap().to_body(), body, "{operation}");
    }

    #[test]
    fn every_message_is_what_the_idl_says() {
        let (holder, term, name) = (HolderId(7), Term { fence: 8, office: 9 }, || "é".to_owned());
        let (scopes, marks) = ([1, 2, 3].map(Scope), vec![(Scope(4), 5), (Scope(6), 7)]);
        let ticket = Ticket { holder, term, number: 1, scopes, is_strong: true };
        let notice = Notice { holder, term, scopes: marks.clone() };
        let renewal =
            Renewal { holder, fence: 1, term, answered: 2, ended: marks, doubted: scopes.into() };
        let (life, key) = (Duration::from_secs(5), Bytes::from("key"));
        let search = Search { visited: vec![1, 2], hops: 3, time: life };
        let update = Update { is_whole: true, added: vec![1], removed: vec![2, 3], fill: 0.5 };
        let copy = Copy { body: key.clone(), life, version: Some(1), ..Copy::default() };
        let object = Whereabouts { origin: name(), ..Whereabouts::default() };
        let (fill, ship) = (Some(ticket), Some(OpenTicket { holder, term, number: 2 }));
        let relay = Relay {
            object: object.clone(),
            fill,
            ship,
            identity: Some([1; 32]),
            ..Relay::default()
        };
        let parcel = Parcel { object, copy: Some(Copy::default()), ..Parcel::default() };

        check("greet", Part::Results, name());
        check("renew", Part::Arguments, (name(), 1_u32, renewal));
        check(
            "renew",
            Part::Results,
            Some(Grant { notice: notice.clone(), is_leased: true, is_settled: false }),
        );
        check("listen", Part::Arguments, (1_u32, notice.clone()));
        check("listen", Part::Results, Some(notice.clone()));
        check("leave", Part::Arguments, (1_u32, holder));
        check("invalidate", Part::Arguments, (1_u32, notice));
        check("register", Part::Arguments, (1_u32, ticket, 2_u32));
        check("close", Part::Arguments, (scopes.to_vec(), life, true));
        check("close", Part::Results, Some(1_u64));
        check("open", Part::Arguments, (1_u64, life));
        check("open", Part::Results, true);
        check("gossip", Part::Arguments, (name(), update));
        check(
            "find",
            Part::Arguments,
            (Wanted { domain: 1, term, keys: vec![key] }, search.clone()),
        );
        check("find", Part::Results, (Some(copy), search));
        check("all", Part::Arguments, (Seal::default(), relay, Receipt { version: Some(1), life }));
        check("all", Part::Results, vec![parcel]);
    }
}
