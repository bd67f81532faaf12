//! IDL with every name resolved.

use std::collections::HashMap;
use std::sync::Arc;

use orbgate_giop::typecode::{TypeId, Types};

use crate::resolve::Declaration;

/// All that some IDL files define.
#[derive(Debug, Default)]
pub struct Specification {
    pub(crate) types: Types,
    pub(crate) interfaces: Vec<Interface>,
    /// The operations that every object has.
    pub(crate) built_in: Vec<Arc<Operation>>,
    /// The types that the wire names by repository id: valuetypes and exceptions.
    pub(crate) by_id: HashMap<Box<[u8]>, TypeId>,
    /// Empty, unless it was read for generated code.
    pub(crate) declarations: Vec<Declaration>,
}

impl Specification {
    /// The table that every [`TypeId`] of the specification points into.
    pub fn types(&self) -> &Types {
        &self.types
    }

    /// The interfaces that can be called remotely, in the order of their first declarations.
    pub fn interfaces(&self) -> &[Interface] {
        &self.interfaces
    }

    /// The interface with this scoped name, such as `Bank::Account`, or this repository id.
    pub fn interface(&self, name: &str) -> Option<&Interface> {
        let name = name.trim_start_matches("::");
        self.interfaces.iter().find(|interface| interface.name == name || interface.id == name)
    }

    /// The type with this scoped name, in a specification for generated code.
    #[doc(hidden)]
    pub fn declared_type(&self, name: &str) -> Option<TypeId> {
        let named = self.declarations.iter().filter(|it| it.name == name);
        named.min_by_key(|it| it.rank())?.ty()
    }

    /// The operations that every object has, such as `_is_a`.
    pub fn built_in_operations(&self) -> &[Arc<Operation>] {
        &self.built_in
    }
}

/// An interface that is not local.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Interface {
    /// The scoped name, such as `Bank::Account`.
    pub name: String,
    /// The repository id.
    pub id: String,
    /// The repository ids of its bases, direct and indirect.
    pub ancestors: Vec<Arc<str>>,
    /// Its operations and attribute accessors, inherited ones first.
    pub operations: Vec<Arc<Operation>>,
}

impl Interface {
    /// The operation with this wire name.
    pub fn operation(&self, name: &str) -> Option<&Arc<Operation>> {
        self.operations.iter().find(|operation| operation.name == name)
    }

    /// Whether this is the interface with the repository id `id`, or derives from it.
    pub fn is_a(&self, id: &str) -> bool {
        self.id == id || self.ancestors.iter().any(|ancestor| **ancestor == *id)
    }
}

/// An operation, or one accessor of an attribute.
#[derive(Debug)]
#[non_exhaustive]
pub struct Operation {
    /// The name on the wire: for an attribute, `_get_name` or `_set_name`.
    pub name: String,
    /// Whether it has no reply.
    pub oneway: bool,
    /// The type of the result, which may be `void`.
    pub result: TypeId,
    /// The parameters.
    pub parameters: Vec<Parameter>,
    /// The user exceptions that it declares.
    pub raises: Vec<TypeId>,
    /// Whether a context clause adds strings after the arguments.
    pub has_context: bool,
}

/// A parameter of an operation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Parameter {
    /// The identifier. That of a `_set_` accessor is `value`.
    pub name: String,
    /// Which way it travels.
    pub direction: Direction,
    /// The type.
    pub ty: TypeId,
}

/// Which way a parameter travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// In the request.
    In,
    /// In the reply.
    Out,
    /// In both.
    InOut,
}
