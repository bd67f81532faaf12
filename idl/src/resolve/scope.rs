//! The tree of names, and the rules for finding one in it (CORBA 3.3, Part 1, §7.20).

use std::collections::HashMap;
use std::ops::{Index, IndexMut};
use std::rc::Rc;
use std::sync::Arc;

use orbgate_giop::typecode::TypeId;

use super::constant::Constant;
use super::identity::Identity;
use crate::Operation;
use crate::source::{Mistake, Span};
use crate::syntax::{Forward, Identifier, ScopedName};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct SymbolId(usize);

/// A declared name. Any may be a scope for others.
pub(super) struct Symbol {
    pub(super) name: Rc<str>,
    pub(super) span: Span,
    pub(super) parent: Option<SymbolId>,
    pub(super) meaning: Meaning,
    pub(super) identity: Identity,
    /// All that an interface or a valuetype inherits from, bases before what derives from them.
    pub(super) ancestors: Vec<SymbolId>,
    /// The operations that an interface itself defines.
    pub(super) operations: Vec<Arc<Operation>>,
    children: HashMap<Rc<str>, SymbolId>,
}

#[derive(Clone)]
pub(super) enum Meaning {
    Module,
    Type(TypeId),
    /// A type that has been named, and not yet defined.
    Forward(TypeId, Forward),
    /// A value, with its declared type. An enumerator has none.
    Constant(Option<TypeId>, Constant),
    /// An operation, attribute or member. Only pragmas refer to these.
    Feature,
}

#[derive(Default)]
pub(super) struct Symbols {
    all: Vec<Symbol>,
    by_type: HashMap<TypeId, SymbolId>,
    /// The built-in module `CORBA`, which answers where a file does not.
    pub(super) corba: Option<SymbolId>,
}

impl Symbols {
    pub(super) fn add_root(&mut self) -> SymbolId {
        self.add(None, "".into(), Span::default(), Meaning::Module)
    }

    pub(super) fn add(
        &mut self,
        parent: Option<SymbolId>,
        name: Rc<str>,
        span: Span,
        meaning: Meaning,
    ) -> SymbolId {
        let id = SymbolId(self.all.len());
        if let Some(parent) = parent {
            self[parent].children.insert(name.clone(), id);
        }
        if let Meaning::Type(ty) = meaning {
            self.by_type.insert(ty, id);
        }
        let (identity, ancestors, operations, children) = Default::default();
        self.all.push(Symbol {
            name,
            span,
            parent,
            meaning,
            identity,
            ancestors,
            operations,
            children,
        });
        id
    }

    /// The symbol that declares a type.
    pub(super) fn of_type(&self, ty: TypeId) -> Option<SymbolId> {
        self.by_type.get(&ty).copied()
    }

    /// `first`, and all that was added after it.
    pub(super) fn since(&self, first: SymbolId) -> impl Iterator<Item = SymbolId> + use<> {
        (first.0..self.all.len()).map(SymbolId)
    }

    /// The symbol and the scopes around it, from the inside.
    pub(super) fn outward(&self, id: SymbolId) -> impl Iterator<Item = SymbolId> {
        std::iter::successors(Some(id), |id| self[*id].parent)
    }

    pub(super) fn path(&self, id: SymbolId, separator: &str) -> String {
        let names: Vec<&str> = self.outward(id).map(|id| &*self[id].name).collect();
        names.into_iter().rev().skip(1).collect::<Vec<_>>().join(separator)
    }

    pub(super) fn child(&self, scope: SymbolId, name: &str) -> Option<SymbolId> {
        self[scope].children.get(name).copied()
    }

    /// What `name` means in `scope`. Features hide outer names only if `features` is set.
    pub(super) fn find(
        &self,
        scope: SymbolId,
        name: &ScopedName,
        features: bool,
    ) -> Result<SymbolId, Mistake> {
        let scopes =
            || self.outward(scope).filter(|id| !name.absolute || self[*id].parent.is_none());
        let first = &name.first;
        let found = scopes().find_map(|id| self.member(id, first, features).transpose());
        let built_in = self.corba.and_then(|corba| match &*first.text {
            "CORBA" => Some(corba),
            "TypeCode" => self.child(corba, "TypeCode"),
            _ => None,
        });
        let mut found =
            found.transpose()?.or(built_in).ok_or_else(|| self.unknown(scopes(), first, name))?;
        for part in &name.rest {
            let unknown = || self.unknown([found].into_iter(), part, name);
            found = self.member(found, part, features)?.ok_or_else(unknown)?;
        }
        Ok(found)
    }

    /// What `scope` declares or inherits under `name`.
    fn member(
        &self,
        scope: SymbolId,
        name: &Identifier,
        features: bool,
    ) -> Result<Option<SymbolId>, Mistake> {
        let declared = |scope| {
            let visible =
                |id: &SymbolId| features || !matches!(self[*id].meaning, Meaning::Feature);
            self.child(scope, &name.text).filter(visible)
        };
        if let Some(own) = declared(scope) {
            return Ok(Some(own));
        }
        if &*self[scope].name == "CORBA" {
            return Ok(self.corba.and_then(declared));
        }
        let mut bases = self[scope].ancestors.iter().rev().filter(|id| declared(**id).is_some());
        let Some(nearest) = bases.next() else { return Ok(None) };
        if let Some(other) = bases.find(|base| !self[*nearest].ancestors.contains(base)) {
            let (one, other) = (self.path(*other, "::"), self.path(*nearest, "::"));
            let cause = format!("`{}` is inherited from both `{one}` and `{other}`", name.text);
            return Err(name.span.mistake(cause));
        }
        Ok(declared(*nearest))
    }

    fn unknown(
        &self,
        scopes: impl Iterator<Item = SymbolId>,
        part: &Identifier,
        name: &ScopedName,
    ) -> Mistake {
        let known = scopes.flat_map(|scope| self[scope].children.keys());
        let similar =
            known.filter(|known| **known != part.text && known.eq_ignore_ascii_case(&part.text));
        let help = similar.min().map(|known| format!("; did you mean `{known}`?"));
        part.span.mistake(format!("`{name}` is not defined{}", help.unwrap_or_default()))
    }
}

impl Index<SymbolId> for Symbols {
    type Output = Symbol;

    fn index(&self, id: SymbolId) -> &Symbol {
        &self.all[id.0]
    }
}

impl IndexMut<SymbolId> for Symbols {
    fn index_mut(&mut self, id: SymbolId) -> &mut Symbol {
        &mut self.all[id.0]
    }
}
