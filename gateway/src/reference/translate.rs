//! References as they cross the gateway, and the objects that keys and references name.

use bytes::Bytes;
use orbgate_giop::{Address, ComponentId, IiopProfile, Ior, text};
use tracing::warn;

use super::key::Original;
use super::{GatewayKey, Origins, Place, Side, Site};

/// How many addresses outside every reach are warned of.
const MAX_WARNINGS: usize = 256;

/// An object, however the way to it was spelled.
#[derive(Clone, Debug)]
pub(crate) struct Named {
    pub(crate) site: Site,
    /// Its own server's key for it.
    pub(crate) key: Bytes,
    /// May be empty.
    pub(crate) type_id: Bytes,
}

impl Named {
    /// A copy that does not hold on to a whole message.
    pub(crate) fn detached(&self) -> Self {
        let [key, type_id] = [&self.key, &self.type_id].map(|bytes| Bytes::copy_from_slice(bytes));
        Self { site: self.site.clone(), key, type_id }
    }
}

/// Why a key names no object.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Unreachable {
    Damaged,
    OutOfReach,
}

impl Origins {
    /// The object that a key stands for at a listener.
    #[inline]
    pub(crate) fn object_for_key(&self, key: Bytes, listener: usize) -> Result<Named, Unreachable> {
        let Some(decoded) = GatewayKey::decode(&key) else {
            let origin =
                self.all.iter().position(|origin| origin.listener == listener).unwrap_or(0);
            let root = self.all.get(origin).ok_or(Unreachable::Damaged)?;
            return Ok(Named {
                site: Site { origin, place: root.root_place() },
                key,
                type_id: Bytes::new(),
            });
        };
        let decoded = decoded.map_err(|_| Unreachable::Damaged)?;
        let site = self.site(decoded.side, decoded.host, decoded.port, listener);
        let (site, type_id) =
            (site.ok_or(Unreachable::OutOfReach)?, key.slice_ref(decoded.type_id));
        Ok(self.named(site, key.slice_ref(decoded.key), type_id))
    }

    /// The object that a reference names, be it the gateway's or one that a server on `side` made.
    pub(crate) fn object_for(&self, reference: &Ior, side: Side, listener: usize) -> Option<Named> {
        let profile = reference.iiop_profiles().next()?;
        if let Some(listener) = self.gateway_listener(&profile, listener) {
            return self.object_for_key(profile.key, listener).ok();
        }
        let (site, original) = self.choose(reference, side, listener)?;
        Some(self.named(site, original.profile.1.key, text::to_latin1(&reference.type_id).into()))
    }

    /// The gateway's reference for an origin.
    pub(crate) fn gateway_reference(&self, origin: usize) -> Ior {
        let (root, listener) = (&self.all[origin].root, self.all[origin].listener);
        self.choose(root, Side::Origin, listener)
            .map(|(_, original)| original.at(&self.listeners[listener]))
            .unwrap_or_default()
    }

    /// What a reference becomes on its way to `receiver`; `None` if it stays as it is.
    ///
    /// An object of the receiver's side gets its original reference back, and one of the other side
    /// gets a reference to the gateway, if this is one.
    pub(crate) fn translate(
        &self,
        reference: &Ior,
        receiver: Side,
        listener: usize,
    ) -> Option<Ior> {
        let profile = reference.iiop_profiles().next()?;
        if let Some(listener) = self.gateway_listener(&profile, listener) {
            return self.restore(reference, &profile, receiver, listener);
        }
        let sender = Some(receiver.other()).filter(|_| !self.listeners.is_empty())?;
        let Some((site, original)) = self.choose(reference, sender, listener) else {
            if sender == Side::Origin {
                self.warn_of(
                    profile
                        .tls_address()
                        .filter(|_| profile.address.port == 0)
                        .unwrap_or(profile.address),
                );
            }
            return None;
        };
        Some(original.at(&self.listeners[self.all[site.origin].listener]))
    }

    /// A root of several profiles is one object, whichever of them the key was made from.
    #[inline]
    fn named(&self, mut site: Site, key: Bytes, type_id: Bytes) -> Named {
        let origin = &self.all[site.origin];
        if site.place == Place::Endpoint(0) && key == origin.root_key {
            site.place = origin.root_place();
        }
        Named { site, key, type_id }
    }

    /// If the profile leads to this gateway, or to another for the same origins: by which listener.
    fn gateway_listener(&self, profile: &IiopProfile, current: usize) -> Option<usize> {
        let by_key = || {
            let key = GatewayKey::decode(&profile.key)?.ok()?;
            self.site(key.side, key.host, key.port, current).map(|_| current)
        };
        let by_tls = || self.listener_at(&profile.tls_address()?);
        self.listener_at(&profile.address).or_else(by_tls).or_else(by_key)
    }

    fn restore(
        &self,
        reference: &Ior,
        profile: &IiopProfile,
        receiver: Side,
        listener: usize,
    ) -> Option<Ior> {
        if let Some(key) = GatewayKey::decode(&profile.key) {
            let key = key.ok()?;
            if key.side == receiver {
                return key.restore(&reference.type_id, profile).ok();
            }
            // Another node of a mesh made it, and this node's clients should stay with this node.
            let site = self.site(key.side, key.host, key.port, listener)?;
            let here = self.listeners.get(self.all[site.origin].listener)?.publish(profile.clone());
            (receiver == Side::Client && here != *profile).then_some(())?;
            let mut moved = reference.clone();
            *moved.profiles.first_mut()? = here.encode();
            return Some(moved);
        }
        // The client made this one itself, from `corbaloc::gateway/KEY`.
        let site = self.object_for_key(profile.key.clone(), listener).ok()?.site;
        let address =
            self.peer(&site).addresses.first().filter(|_| receiver == Side::Origin)?.clone();
        let (origin, mut profile) =
            (&self.all[site.origin], IiopProfile { address, ..profile.clone() });
        profile.components.retain(|component| component.tag != ComponentId::SSL_SEC_TRANS);
        if let Some(root) = origin.tls.as_ref().and(origin.root.iiop_profiles().next()) {
            profile = IiopProfile { key: profile.key, ..root };
        }
        Some(Ior::new(reference.type_id.clone(), &profile))
    }

    /// The first address of a reference that the gateway may dial.
    fn choose<'a>(
        &self,
        reference: &'a Ior,
        side: Side,
        listener: usize,
    ) -> Option<(Site, Original<'a>)> {
        reference.profiles.iter().enumerate().find_map(|(position, profile)| {
            let profile = IiopProfile::decode(profile).ok()?;
            let site = |at: Address| Some((self.site(side, &at.host, at.port, listener)?, at));
            let secure = profile.tls_address().filter(|_| side == Side::Origin).and_then(site);
            let secure = secure.filter(|(site, _)| self.all[site.origin].tls.is_some());
            let (site, address) =
                secure.or_else(|| profile.addresses().into_iter().find_map(site))?;
            // A root from a corbaloc has no type id, and must get the same key when it comes with one.
            let origin = &self.all[site.origin];
            let typed = !(origin.root.type_id.is_empty() && origin.root_key == profile.key);
            Some((site, Original { reference, side, profile: (position, profile), address, typed }))
        })
    }

    fn warn_of(&self, mut address: Address) {
        address.host = address.host.chars().take(255).collect();
        let mut warned = self.warned.lock();
        if warned.len() < MAX_WARNINGS && warned.insert(address.clone()) {
            warn!(
                "references to {address} pass unchanged, so calls on them go around the gateway; \
                 if that is an origin's server, add it to the origin's `aliases` or `reach`"
            );
        }
    }
}
