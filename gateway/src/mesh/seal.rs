//! Every message proves that its sender has the secret, by a keyed hash in a service context.
//!
//! The proof covers the whole message, one run of one receiver, and a number that is accepted once.
//! So a message cannot be forged, changed or played again. It is not hidden.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use orbgate_cache::mesh::HolderId;
use orbgate_giop::{Body, Completion, ContextId, Reply, Request, ServiceContexts, SystemException};
use orbgate_orb::Interceptor;
use parking_lot::Mutex;
use tracing::warn;

use super::wire::{Context, Seal, Wire};
use crate::throttle::Throttle;

const PROTOCOL: u8 = 1;
/// By how many later messages of its sender one may be overtaken, in words of 64.
const WINDOW: usize = 1 << 14;
/// How many senders are remembered, at 128 KiB each. The one that was silent longest goes first.
const MAX_SENDERS: usize = 2048;

pub(super) const OTHER_SECRET: SystemException =
    SystemException::new("NO_PERMISSION", 11, Completion::No);
pub(super) const OTHER_PROTOCOL: SystemException =
    SystemException::new("NO_PERMISSION", 12, Completion::No);
/// The message is for an earlier run of this node, or has come before.
pub(super) const OUT_OF_DATE: SystemException =
    SystemException::new("NO_PERMISSION", 13, Completion::No);

pub(super) struct Sealer {
    key: [u8; 32],
    pub(super) id: HolderId,
    /// Those of the IDL and the rules change with a reload.
    pub(super) digests: Mutex<[u64; 3]>,
    sent: AtomicU64,
    seen: Mutex<VecDeque<(HolderId, Window)>>,
    complaints: Throttle,
}

/// The numbers that have come lately, as a ring of bits.
struct Window {
    highest_word: u64,
    words: Vec<u64>,
}

impl Sealer {
    pub(super) fn new(secret: &[u8], id: HolderId, digests: [u64; 3]) -> Self {
        let (key, (sent, seen, complaints)) =
            (blake3::derive_key("orbgate mesh seal 1", secret), Default::default());
        Self { key, id, digests: digests.into(), sent, seen, complaints }
    }

    /// What the sender of a seal has otherwise than this node, if anything.
    pub(super) fn disagreement(&self, seal: &Seal) -> Option<&'static str> {
        let names = ["IDL", "rules", "origins, homes or lease"];
        let own = *self.digests.lock();
        (0..3).find(|at| seal.digests[*at] != own[*at]).map(|at| names[at])
    }

    /// Seals a request, and returns the seal that its reply must refer to.
    pub(super) fn seal(&self, request: &mut Request, receiver: HolderId) -> Seal {
        let mut seal = self.blank(receiver, self.sent.fetch_add(1, Relaxed));
        seal.proof = self.prove_request(seal, request).into();
        seal.put(&mut request.contexts);
        seal
    }

    /// Takes the seal off a reply, and returns it if it holds.
    pub(super) fn open(&self, asked: &Seal, reply: &mut Reply) -> Option<Seal> {
        let seal = Seal::get(&reply.contexts)?;
        reply.contexts.remove(Seal::ID);
        (self.prove_reply(seal, asked, reply) == seal.proof).then_some(seal)
    }

    fn check(&self, request: &Request) -> Result<(), SystemException> {
        let protocol = request.contexts.get(Seal::ID).and_then(|data| data.get(1).copied());
        if protocol.is_some_and(|protocol| protocol != PROTOCOL) {
            return Err(OTHER_PROTOCOL);
        }
        let seal =
            Seal::get(&request.contexts).filter(|it| self.prove_request(*it, request) == it.proof);
        let seal = seal.ok_or(OTHER_SECRET)?;
        // A greeting changes nothing, and is how a node learns this one's id.
        let is_greeting =
            seal.receiver == HolderId::default() && super::servant::is_greeting(request);
        (is_greeting || (seal.receiver == self.id && self.is_new(&seal)))
            .then_some(())
            .ok_or(OUT_OF_DATE)
    }

    fn is_new(&self, seal: &Seal) -> bool {
        let mut seen = self.seen.lock();
        let known = seen.iter().position(|(sender, _)| *sender == seal.sender);
        let fresh =
            || (seal.sender, Window { highest_word: seal.number / 64, words: vec![0; WINDOW] });
        let mut sender = known.and_then(|position| seen.remove(position)).unwrap_or_else(fresh);
        let is_new = sender.1.admit(seal.number);
        seen.push_front(sender);
        seen.truncate(MAX_SENDERS);
        is_new
    }

    fn blank(&self, receiver: HolderId, number: u64) -> Seal {
        let (sender, digests) = (self.id, *self.digests.lock());
        Seal { protocol: PROTOCOL, sender, receiver, number, digests, proof: [0; 32] }
    }

    fn prove_request(&self, seal: Seal, request: &Request) -> blake3::Hash {
        let key = request.target.key().unwrap_or_default();
        let head: [&[u8]; 4] =
            [&[request.response.0], &key, request.operation.as_bytes(), &request.principal];
        self.prove(seal, &head, &request.contexts, &request.body)
    }

    fn prove_reply(&self, seal: Seal, asked: &Seal, reply: &Reply) -> blake3::Hash {
        self.prove(
            seal,
            &[&asked.proof, &reply.status.0.to_be_bytes()],
            &reply.contexts,
            &reply.body,
        )
    }

    fn prove(
        &self,
        seal: Seal,
        head: &[&[u8]],
        contexts: &ServiceContexts,
        body: &Body,
    ) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new_keyed(&self.key);
        let mut add =
            |part: &[u8]| _ = hasher.update(&(part.len() as u64).to_be_bytes()).update(part);
        let order = orbgate_giop::ByteOrder::Big;
        add(&orbgate_giop::Writer::encapsulate(order, |out| {
            Seal { proof: [0; 32], ..seal }.write(out)
        }));
        head.iter().for_each(|part| add(part));
        // The code sets belong to the connection, which adds and removes them itself.
        for context in
            contexts.iter().filter(|it| ![Seal::ID, ContextId::CODE_SETS].contains(&it.tag))
        {
            add(&context.tag.0.to_be_bytes());
            add(&context.data);
        }
        add(&[u8::from(body.order() == order)]);
        add(body.bytes());
        hasher.finalize()
    }
}

impl Window {
    fn admit(&mut self, number: u64) -> bool {
        let (word, bit) = (number / 64, 1 << (number % 64));
        for passed in (self.highest_word + 1..=word).take(WINDOW) {
            self.words[passed as usize % WINDOW] = 0;
        }
        self.highest_word = self.highest_word.max(word);
        let bits = &mut self.words[word as usize % WINDOW];
        self.highest_word - word < WINDOW as u64 && std::mem::replace(bits, *bits | bit) & bit == 0
    }
}

/// The mesh listener's interceptor: it lets only sealed requests in, and seals their replies.
pub(super) struct Guard(pub(super) Arc<Sealer>);

impl Interceptor for Guard {
    fn request(&self, request: &mut Request) -> Result<(), SystemException> {
        self.0.check(request).inspect_err(|refusal| {
            if *refusal != OUT_OF_DATE && self.0.complaints.allows() {
                warn!("refused a message at the mesh listener: its sender {}", explain(refusal));
            }
        })
    }

    fn reply(&self, request: &Request, reply: &mut Reply) {
        if let Some(asked) = Seal::get(&request.contexts) {
            let seal = self.0.blank(asked.sender, asked.number);
            Seal { proof: self.0.prove_reply(seal, &asked, reply).into(), ..seal }
                .put(&mut reply.contexts);
        }
    }
}

/// What a refusal says of the other node.
pub(super) fn explain(refusal: &SystemException) -> String {
    match refusal {
        it if *it == OTHER_SECRET => "does not have the same secret".to_owned(),
        it if *it == OTHER_PROTOCOL => {
            format!("does not speak version {PROTOCOL} of the mesh protocol")
        }
        other => format!("answers {other}"),
    }
}

#[cfg(test)]
mod tests {
    use orbgate_giop::Version;

    use super::*;

    fn node(secret: &str, id: u64) -> Arc<Sealer> {
        Arc::new(Sealer::new(secret.as_bytes(), HolderId(id), [1, 2, 3]))
    }

    fn sealed(sender: &Sealer, receiver: u64) -> (Request, Seal) {
        let mut request = Request::new(Version::V1_2, "key", "deposit", 5_u32.to_body());
        let seal = sender.seal(&mut request, HolderId(receiver));
        (request, seal)
    }

    #[test]
    fn a_request_counts_once_unchanged_and_at_its_own_receiver() {
        let (sender, receiver) = (node("secret", 1), node("secret", 2));
        let [early, late] = [(); 2].map(|()| sealed(&sender, 2).0);
        let changed = Request { body: 6_u32.to_body(), ..early.clone() };
        let mut newer = early.clone();
        Seal { protocol: 2, ..Seal::default() }.put(&mut newer.contexts);
        for (request, verdict) in [
            (changed, Err(OTHER_SECRET)),
            (sealed(&node("other", 1), 2).0, Err(OTHER_SECRET)),
            (newer, Err(OTHER_PROTOCOL)),
            (sealed(&sender, 3).0, Err(OUT_OF_DATE)),
            (sealed(&sender, 0).0, Err(OUT_OF_DATE)),
            (late, Ok(())),
            (early.clone(), Ok(())),
            (early, Err(OUT_OF_DATE)),
        ] {
            assert_eq!(receiver.check(&request), verdict);
        }
    }

    #[test]
    fn a_reply_counts_only_for_its_own_request() {
        let sender = node("secret", 1);
        let ((request, asked), (_, other)) = (sealed(&sender, 2), sealed(&sender, 2));
        let mut reply = Reply::ok(1_u32.to_body());
        Guard(node("secret", 2)).reply(&request, &mut reply);
        assert!(sender.open(&other, &mut reply.clone()).is_none());
        assert!(
            sender.open(&asked, &mut Reply { body: 2_u32.to_body(), ..reply.clone() }).is_none()
        );
        assert_eq!(sender.open(&asked, &mut reply).unwrap().sender, HolderId(2));
    }

    #[test]
    fn a_number_that_has_left_the_window_is_refused() {
        let mut window = Window { highest_word: 0, words: vec![0; WINDOW] };
        let far = 64 * WINDOW as u64;
        let verdicts = [5, far + 5, 6, 64, 64, u64::MAX].map(|number| window.admit(number));
        assert_eq!(verdicts, [true, true, false, true, false, true]);
    }
}
