//! The object adapter: which servant answers for which key.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use orbgate_giop::{
    Address, Body, CodeSet, CodeSetSupport, Completion, Component, ComponentId, IiopProfile, Ior,
    Reply, SystemException, Version,
};
use parking_lot::RwLock;

use crate::{Answer, Call, Servant, failure};

const OBJECT_ID: &[u8] = b"IDL:omg.org/CORBA/Object:1.0";

/// A table of objects, and a default servant for all other keys. Clones share the table.
#[derive(Clone)]
pub struct Adapter {
    address: Address,
    objects: Arc<RwLock<HashMap<Bytes, Arc<Activated>>>>,
    default: Option<Arc<dyn Servant>>,
}

struct Activated {
    type_ids: Vec<String>,
    servant: Box<dyn Servant>,
}

impl Adapter {
    /// An adapter whose references send clients to `address`.
    pub fn new(address: Address) -> Self {
        Self { address, objects: Arc::default(), default: None }
    }

    /// Lets `servant` answer for every key that is not active, `_is_a` and `_non_existent` too.
    #[must_use]
    pub fn with_default(self, servant: impl Servant + 'static) -> Self {
        Self { default: Some(Arc::new(servant)), ..self }
    }

    /// Makes `servant` the object `key`, in place of any other, and returns its reference.
    ///
    /// `type_ids` are the repository ids of its interface and then of the bases. The adapter
    /// answers `_is_a` and `_non_existent` itself.
    pub fn activate(
        &self,
        key: impl Into<Bytes>,
        type_ids: &[&str],
        servant: impl Servant + 'static,
    ) -> Ior {
        let key = key.into();
        let reference = self.reference(key.clone(), type_ids.first().unwrap_or(&""));
        let type_ids = type_ids.iter().map(|id| (*id).to_owned()).collect();
        let object = Activated { type_ids, servant: Box::new(servant) };
        self.objects.write().insert(key, Arc::new(object));
        reference
    }

    /// Ends an object. Calls that it has begun go on. Returns whether it was active.
    pub fn deactivate(&self, key: &[u8]) -> bool {
        self.objects.write().remove(key).is_some()
    }

    /// The reference for a key, whether or not it is active. It offers UTF-8 and UTF-16.
    pub fn reference(&self, key: impl Into<Bytes>, type_id: &str) -> Ior {
        let code_sets =
            CodeSetSupport { narrow: vec![CodeSet::UTF_8], wide: vec![CodeSet::UTF_16] };
        let mut profile = IiopProfile::new(Version::V1_2, self.address.clone(), key);
        profile
            .components
            .push(Component { tag: ComponentId::CODE_SETS, data: code_sets.encode() });
        Ior::new(type_id, &profile)
    }
}

impl Servant for Adapter {
    fn invoke(&self, call: Call) -> Answer<'_> {
        let key = call.request.target.key().unwrap_or_default();
        let object = self.objects.read().get(&key).cloned();
        match (object, &self.default) {
            (Some(object), _) => match object.built_in(&call) {
                Some(reply) => Answer::Ready(reply),
                None => Answer::later(async move { object.servant.invoke(call).get().await }),
            },
            (None, Some(default)) => default.invoke(call),
            (None, None) => {
                Answer::Ready(SystemException::new("OBJECT_NOT_EXIST", 0, Completion::No).into())
            }
        }
    }

    fn locate(&self, key: &[u8]) -> bool {
        self.objects.read().contains_key(key)
            || self.default.as_ref().is_some_and(|default| default.locate(key))
    }
}

impl Activated {
    fn built_in(&self, call: &Call) -> Option<Reply> {
        let answer = match &*call.request.operation {
            "_non_existent" | "_not_existent" => false,
            "_is_a" => match call.request.body.reader().string() {
                Ok(id) => id == OBJECT_ID || self.type_ids.iter().any(|own| own.as_bytes() == id),
                Err(_) => return Some(failure::malformed(Completion::No).into()),
            },
            _ => return None,
        };
        Some(Reply::ok(Body::build(|writer| writer.bool(answer))))
    }
}
