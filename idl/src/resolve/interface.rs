//! Interfaces and valuetypes: inheritance, operations and attributes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use orbgate_giop::typecode::{Basic, Opaque, Type, TypeId, Types, Value, ValueModifier};

use super::scope::{Meaning, SymbolId, Symbols};
use super::{Unit, already_defined, named};
use crate::source::{Mistake, Span};
use crate::syntax::{
    Attribute, Block, Definition, Forward, Identifier, OperationSpec, ScopedName, ValueHeader,
};
use crate::{Direction, Interface, Operation, Parameter};

/// Each interface lists all that it inherits, which a long chain would make quadratic.
const MAX_INHERITED: usize = 4_000_000;
/// Each name that an interface uses may be looked for in all of its bases.
const MAX_ANCESTORS: usize = 256;

impl Unit<'_> {
    pub(super) fn interface(
        &mut self,
        name: &Identifier,
        kind: Opaque,
        bases: &[ScopedName],
        body: &Block<Definition>,
    ) -> Result<(), Mistake> {
        let bases = self.bases(bases, "an interface", is_interface)?;
        let (symbol, _) = self.define(name, Forward::Interface(kind))?;
        self.inherit(symbol, bases.iter().map(|(base, _)| *base))?;
        self.inside(symbol, body, Self::definition)?;

        let mut names = HashSet::new();
        for operation in operations(self.symbols, symbol) {
            self.inherited += 1;
            if !names.insert(&operation.name) {
                let cause = format!("`{}` has two operations `{}`", name.text, operation.name);
                return Err(name.span.mistake(cause));
            }
        }
        Ok(())
    }

    pub(super) fn value(
        &mut self,
        header: &ValueHeader,
        body: &Block<Definition>,
    ) -> Result<(), Mistake> {
        let bases = self.bases(&header.bases, "a valuetype", |ty| matches!(ty, Type::Value(..)))?;
        let supported = self.bases(&header.supports, "an interface", is_interface)?;
        let (symbol, ty) = self.define(&header.name, Forward::Value)?;
        self.inherit(symbol, bases.iter().chain(&supported).map(|(base, _)| *base))?;

        let mut members = Vec::new();
        self.inside(symbol, body, |unit, definition| {
            if let Definition::State(public, declaration) = definition {
                members.extend(unit.members(declaration, *public)?);
            }
            unit.definition(definition)
        })?;
        let has_state = |ty: &TypeId| matches!(&self.types[*ty], Type::Value(_, v) if v.modifier != ValueModifier::ABSTRACT);
        let base = bases.iter().map(|(_, ty)| *ty).find(has_state);
        let value = Value { modifier: header.modifier, base, members };
        self.types.set(ty, Type::Value(named(&header.name), value));
        Ok(())
    }

    pub(super) fn operation(&mut self, spec: &OperationSpec) -> Result<(), Mistake> {
        let result = self.type_spec(&spec.result)?;
        self.declare(&spec.name, Meaning::Feature)?;
        let (mut parameters, mut names) = (Vec::new(), HashSet::new());
        for (direction, ty, name) in &spec.parameters {
            if !names.insert(&name.text) {
                return Err(already_defined(name));
            }
            let (direction, ty) = (*direction, self.type_spec(ty)?);
            parameters.push(Parameter { name: name.text.to_string(), direction, ty });
        }
        let answers = self.types[result] != Type::Basic(Basic::Void)
            || parameters.iter().any(|parameter| parameter.direction != Direction::In)
            || !spec.raises.is_empty();
        if spec.oneway && answers {
            let cause = "a oneway operation has no result, out parameter or exception";
            return Err(spec.name.span.mistake(cause));
        }
        let (name, raises) = (spec.name.text.to_string(), self.raises(&spec.raises)?);
        let OperationSpec { oneway, has_context, .. } = *spec;
        self.add_operation(Operation { name, oneway, result, parameters, raises, has_context });
        Ok(())
    }

    pub(super) fn attribute(&mut self, attribute: &Attribute) -> Result<(), Mistake> {
        let (ty, void) = (self.type_spec(&attribute.ty)?, self.types.add(Type::Basic(Basic::Void)));
        let accessor = |name, result, parameters, raises| Operation {
            name,
            oneway: false,
            result,
            parameters,
            raises,
            has_context: false,
        };
        for name in &attribute.names {
            self.declare(name, Meaning::Feature)?;
            let raises = self.raises(&attribute.get_raises)?;
            self.add_operation(accessor(format!("_get_{}", name.text), ty, Vec::new(), raises));
            if !attribute.readonly {
                let value = Parameter { name: "value".to_owned(), direction: Direction::In, ty };
                let raises = self.raises(&attribute.set_raises)?;
                self.add_operation(accessor(
                    format!("_set_{}", name.text),
                    void,
                    vec![value],
                    raises,
                ));
            }
        }
        Ok(())
    }

    fn add_operation(&mut self, operation: Operation) {
        self.symbols[self.scope].operations.push(Arc::new(operation));
    }

    fn raises(&mut self, names: &[ScopedName]) -> Result<Vec<TypeId>, Mistake> {
        let exception = |name: &ScopedName| {
            let ty = self.named_type(name)?;
            match self.types[ty] {
                Type::Exception(..) | Type::Opaque(_, Opaque::Native) => Ok(ty),
                _ => Err(name.last().span.mistake(format!("`{name}` is not an exception"))),
            }
        };
        names.iter().map(exception).collect()
    }

    /// Looks up bases, which must be defined and be `what`. A typedef of one will do.
    fn bases(
        &mut self,
        names: &[ScopedName],
        what: &str,
        is_right: fn(&Type) -> bool,
    ) -> Result<Vec<(SymbolId, TypeId)>, Mistake> {
        let base = |name: &ScopedName| {
            let mut ty = self.named_type(name)?;
            while let Type::Alias(_, target) = self.types[ty] {
                ty = target;
            }
            let symbol = self.symbols.of_type(ty).filter(|_| is_right(&self.types[ty]));
            let cause = match symbol.map(|symbol| (symbol, &self.symbols[symbol].meaning)) {
                Some((symbol, Meaning::Type(_))) => return Ok((symbol, ty)),
                Some(_) => format!("`{name}` must be defined before it is inherited from"),
                None => format!("`{name}` is not {what}"),
            };
            Err(name.last().span.mistake(cause))
        };
        names.iter().map(base).collect()
    }

    fn inherit(
        &mut self,
        symbol: SymbolId,
        bases: impl Iterator<Item = SymbolId>,
    ) -> Result<(), Mistake> {
        let mut seen = HashSet::new();
        let all = bases.flat_map(|base| self.symbols[base].ancestors.iter().copied().chain([base]));
        let ancestors: Vec<SymbolId> = all.filter(|ancestor| seen.insert(*ancestor)).collect();
        self.inherited += ancestors.len();
        if ancestors.len() > MAX_ANCESTORS || self.inherited > MAX_INHERITED {
            let cause = "this inherits from over 256 bases, or the file over 4,000,000 operations";
            return Err(self.symbols[symbol].span.mistake(cause));
        }
        self.symbols[symbol].ancestors = ancestors;
        Ok(())
    }
}

/// The remote interfaces that were defined since `root`.
pub(super) fn collect(symbols: &Symbols, types: &Types, root: SymbolId) -> Vec<(Interface, Span)> {
    let mut ids: HashMap<SymbolId, Arc<str>> = HashMap::new();
    let mut id_of = |symbol| {
        let id = || symbols.repository_id(symbol).unwrap_or_default().into();
        ids.entry(symbol).or_insert_with(id).clone()
    };
    let is_remote = |symbol: &SymbolId| {
        let Meaning::Type(ty) = symbols[*symbol].meaning else { return false };
        matches!(types[ty], Type::Opaque(_, Opaque::Interface | Opaque::AbstractInterface))
    };
    let interface = |symbol| {
        let interface = Interface {
            name: symbols.path(symbol, "::"),
            id: id_of(symbol).to_string(),
            ancestors: symbols[symbol].ancestors.iter().map(|base| id_of(*base)).collect(),
            operations: operations(symbols, symbol).cloned().collect(),
        };
        (interface, symbols[symbol].span)
    };
    symbols.since(root).filter(is_remote).map(interface).collect()
}

/// Whether two files give an interface the same operations, as when both include it.
pub(super) fn agree(one: &Interface, other: &Interface) -> bool {
    fn outline(interface: &Interface) -> impl Iterator<Item = (&str, Vec<Direction>)> {
        let directions = |each: &Operation| each.parameters.iter().map(|p| p.direction).collect();
        interface.operations.iter().map(move |each| (each.name.as_str(), directions(each)))
    }
    outline(one).eq(outline(other))
}

fn operations(symbols: &Symbols, interface: SymbolId) -> impl Iterator<Item = &Arc<Operation>> {
    let owners = symbols[interface].ancestors.iter().copied().chain([interface]);
    owners.flat_map(|owner| &symbols[owner].operations)
}

fn is_interface(ty: &Type) -> bool {
    matches!(ty, Type::Opaque(_, kind) if *kind != Opaque::Native)
}
