//! The names that the files declare, as generated code needs them.

use std::sync::Arc;

use orbgate_giop::typecode::TypeId;

use super::scope::{Meaning, SymbolId};
use super::{Constant, Resolver};
use crate::Operation;
use crate::source::Sources;

/// A scoped name. Each file that declares or includes it has one of its own.
#[derive(Debug)]
pub(crate) struct Declaration {
    /// Such as `Bank::Account`.
    pub(crate) name: String,
    pub(crate) what: Declared,
    /// The comment just before it, on one line.
    pub(crate) comment: String,
    pub(crate) is_built_in: bool,
    /// The names of all that it inherits from or supports, bases first.
    pub(crate) ancestors: Vec<String>,
    /// Those that it defines itself.
    pub(crate) operations: Vec<Arc<Operation>>,
}

#[derive(Debug)]
pub(crate) enum Declared {
    Module,
    Type(TypeId),
    /// A type that its file names, and does not define.
    Forward(TypeId),
    Constant(TypeId, Constant),
    /// A member, enumerator, attribute or operation.
    Part,
}

impl Declaration {
    pub(crate) fn ty(&self) -> Option<TypeId> {
        if let Declared::Type(ty) | Declared::Forward(ty) = self.what { Some(ty) } else { None }
    }

    /// Among those of one name, the first with the lowest rank counts.
    pub(crate) fn rank(&self) -> (bool, bool) {
        (matches!(self.what, Declared::Forward(_)), self.is_built_in)
    }
}

impl Resolver {
    /// Notes all that was declared since `root`. The built-in names have no `sources`.
    pub(super) fn declare_all(&mut self, root: SymbolId, sources: Option<&Sources>) {
        let symbols = &self.symbols;
        let declaration = |id| {
            let symbol = &symbols[id];
            Declaration {
                name: symbols.path(id, "::"),
                what: match symbol.meaning.clone() {
                    Meaning::Module => Declared::Module,
                    Meaning::Type(ty) => Declared::Type(ty),
                    Meaning::Forward(ty, _) => Declared::Forward(ty),
                    Meaning::Constant(Some(ty), value) => Declared::Constant(ty, value),
                    Meaning::Constant(None, _) | Meaning::Feature => Declared::Part,
                },
                comment: sources.map(|it| it.comment_before(symbol.span)).unwrap_or_default(),
                is_built_in: sources.is_none(),
                ancestors: symbol.ancestors.iter().map(|base| symbols.path(*base, "::")).collect(),
                operations: symbol.operations.clone(),
            }
        };
        if self.declares {
            self.specification.declarations.extend(symbols.since(root).skip(1).map(declaration));
        }
    }
}
