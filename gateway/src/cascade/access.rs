//! Who calls: a user's token, and the keys of active objects, which name the user that they were
//! made for. Clients keep those for years, so their format stays.
//!
//! Version 1 is `orbgate-object`, the octet 1, a big-endian CDR encapsulation of the root's name, the
//! group's name, the group's id, the object's number and the user's name, and then 16 octets of proof.

use std::collections::BTreeMap;

use bytes::Bytes;
use orbgate_giop::Reader;

use super::messages::{Definition, Name, Position};
use crate::mesh::wire::Wire;

pub(super) const SERVICE: &[u8] = b"OrbgateCaching/";
pub(super) const OBJECT: &[u8] = b"orbgate-object\x01";
const PROOF_SIZE: usize = 16;

/// For each user, a key that comes of the mesh's secret and the user's token. So a new token ends
/// all references that the user has.
pub(super) struct Users {
    secret: [u8; 32],
    keys: BTreeMap<String, blake3::Hash>,
}

/// An active object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Target {
    pub(super) name: Name,
    /// Where it was registered.
    pub(super) object: Position,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Right {
    Query,
    Update,
    Own,
}

impl Users {
    pub(super) fn new(secret: &[u8], tokens: BTreeMap<String, String>) -> Self {
        let secret = blake3::derive_key("orbgate cascade users 1", secret);
        let key =
            |(name, token): (String, String)| (name, blake3::keyed_hash(&secret, token.as_bytes()));
        Self { secret, keys: tokens.into_iter().map(key).collect() }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.keys.keys().map(String::as_str)
    }

    /// Hashes compare in constant time.
    pub(super) fn with_token(&self, token: &[u8]) -> Option<&str> {
        let shown = blake3::keyed_hash(&self.secret, token);
        self.keys.iter().find(|(_, key)| **key == shown).map(|(name, _)| name.as_str())
    }

    pub(super) fn key(&self, target: &Target, user: &str) -> Option<Bytes> {
        let content = (target.name.clone(), target.object, user.to_owned()).encapsulated();
        Some([OBJECT, &content, &self.proof(user, &content)?].concat().into())
    }

    /// What a key names, and for whom if its proof holds.
    pub(super) fn read(&self, key: &[u8]) -> Option<(Target, Option<String>)> {
        let (content, shown) = key.strip_prefix(OBJECT)?.split_last_chunk::<PROOF_SIZE>()?;
        let (name, object, user): (_, _, String) =
            Wire::read(&mut Reader::encapsulation(content).ok()?).ok()?;
        let holds = self
            .proof(&user, content)
            .is_some_and(|proof| blake3::hash(&proof) == blake3::hash(shown));
        Some((Target { name, object }, holds.then_some(user)))
    }

    fn proof(&self, user: &str, content: &[u8]) -> Option<[u8; PROOF_SIZE]> {
        blake3::keyed_hash(self.keys.get(user)?.as_bytes(), content)
            .as_bytes()
            .first_chunk()
            .copied()
    }
}

impl Definition {
    pub(super) fn allows(&self, user: &str, right: Right) -> bool {
        let lists = |names: &[String]| names.iter().any(|name| name == user || name == "*");
        self.owner == user
            || (right <= Right::Update && lists(&self.writers))
            || (right == Right::Query && lists(&self.readers))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_of_version_1_stays_as_it_is_and_names_one_user() {
        let users =
            |token: &str| Users::new(b"secret", [("ann".to_owned(), token.to_owned())].into());
        let name = Name { root: "a".to_owned(), group: "g".to_owned() };
        let target = Target { name, object: Position { id: 7, version: 1 } };
        let key = users("one").key(&target, "ann").unwrap();
        assert_eq!(
            key.escape_ascii().to_string().replace("\\x00", "."),
            r"orbgate-object\x01.......\x01a......\x01g..............\x07.......\x01...\x03ann\xf9\x15\xe0\x13<\x89\xd6\xf87i[O\x80\xd5\x1b\x8d"
        );
        assert_eq!(users("one").read(&key), Some((target.clone(), Some("ann".to_owned()))));
        assert_eq!(users("other").read(&key), Some((target, None)));
    }
}
