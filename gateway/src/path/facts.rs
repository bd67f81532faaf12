//! What origins have said about single objects: their interfaces, and where they have moved.
//!
//! The table is bounded. What falls out of it is asked again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use orbgate_cache::{Cost, PolicyName, Store, Time};
use orbgate_idl::Key;
use parking_lot::Mutex;

use super::flight::Flights;
use super::push_object;
use crate::reference::Named;
use crate::rules::{InterfaceId, Rules};

/// Room for some 40,000 objects.
const MEMORY: usize = 16 << 20;
/// What an object takes beside its keys.
const OVERHEAD: usize = 384;

pub(super) struct Facts {
    store: Store<Fact>,
    /// Makes reading and changing a fact one step.
    changing: Mutex<()>,
    /// Most systems never forward, and their calls need not look.
    has_forwards: AtomicBool,
    /// The `_is_a` questions that are under way.
    pub(super) questions: Flights<(Arc<[u8]>, InterfaceId), ()>,
}

#[derive(Clone, Default)]
pub(super) struct Fact {
    /// Its answers to `_is_a`, and the digest of the IDL whose interfaces those are.
    answers: Vec<(InterfaceId, bool)>,
    idl: u128,
    pub(super) forward: Option<Box<Named>>,
    /// Whether its server has said that it takes its calls.
    pub(super) is_located: bool,
}

impl Fact {
    #[inline]
    pub(super) fn answers(&self, rules: &Rules) -> &[(InterfaceId, bool)] {
        if self.idl == rules.digests[0] { &self.answers } else { &[] }
    }

    pub(super) fn note_answer(&mut self, rules: &Rules, interface: InterfaceId, answer: bool) {
        self.answers.retain(|(asked, _)| self.idl == rules.digests[0] && *asked != interface);
        self.answers.push((interface, answer));
        self.idl = rules.digests[0];
    }
}

impl Facts {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            store: Store::new(MEMORY, PolicyName::Lru, seed),
            changing: Mutex::default(),
            has_forwards: AtomicBool::new(false),
            questions: Flights::default(),
        }
    }

    /// What `look` makes of the facts about an object, if there are any.
    #[inline]
    pub(super) fn get<T>(
        &self,
        object: &Named,
        now: Time,
        look: impl FnOnce(&Fact) -> T,
    ) -> Option<T> {
        self.store.get(&key(object), now, |found| Some(look(found.meta)))
    }

    #[inline]
    pub(super) fn forward(&self, object: &Named, now: Time) -> Option<Named> {
        self.has_forwards.load(Relaxed).then_some(())?;
        self.get(object, now, |fact| fact.forward.as_deref().cloned())?
    }

    pub(super) fn change(&self, object: &Named, now: Time, change: impl FnOnce(&mut Fact)) {
        let _changing = self.changing.lock();
        let mut fact = self.get(object, now, Fact::clone).unwrap_or_default();
        change(&mut fact);
        self.has_forwards.fetch_or(fact.forward.is_some(), Relaxed);
        let key = key(object);
        let forward = fact.forward.as_ref().map_or(0, |to| to.key.len() + to.type_id.len());
        let size = OVERHEAD + key.len() + forward + size_of_val(&fact.answers[..]);
        self.store.insert(&key, &[], fact, Cost::new(size, Duration::ZERO), now);
    }

    pub(super) fn forget(&self, object: &Named) {
        self.store.remove(&key(object));
    }
}

#[inline]
pub(super) fn key(object: &Named) -> Key {
    let mut key = Key::default();
    push_object(&mut key, object);
    key
}
