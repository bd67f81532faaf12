//! The IDL inside generated code.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use orbgate_idl::Specification;
use orbgate_idl::runtime::Embedded;

use crate::{Factory, TypeCode};

/// The IDL that some code was generated from. That code has it as the static `IDL`.
#[derive(Debug)]
pub struct Idl {
    sources: Embedded,
    factories: &'static [Factory],
    /// It is read when a TypeCode or a cache first needs it.
    specification: OnceLock<Arc<Specification>>,
    type_codes: Mutex<Option<HashMap<&'static str, TypeCode>>>,
}

impl Idl {
    #[doc(hidden)]
    pub const fn new(sources: Embedded, factories: &'static [Factory]) -> Self {
        Self { sources, factories, specification: OnceLock::new(), type_codes: Mutex::new(None) }
    }

    /// Its types and interfaces.
    pub fn specification(&self) -> &Arc<Specification> {
        let load = || self.sources.load().expect("the generator has read the same text");
        self.specification.get_or_init(|| Arc::new(load()))
    }

    #[doc(hidden)]
    pub fn type_code(&'static self, name: &'static str) -> TypeCode {
        let make = || {
            let root =
                self.specification().declared_type(name).expect("it was generated from this");
            TypeCode::declared(self, root)
        };
        let mut known = self.type_codes.lock().unwrap_or_else(PoisonError::into_inner);
        known.get_or_insert_default().entry(name).or_insert_with(make).clone()
    }

    pub(crate) fn factory(&self, id: &str) -> Option<&'static Factory> {
        self.factories.iter().find(|factory| factory.ids[0] == id)
    }
}
