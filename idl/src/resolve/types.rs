//! Data types.

use std::collections::HashSet;

use orbgate_giop::typecode::{
    Basic, Case, Member, Name, Opaque, Type, TypeId, Union, Value, ValueModifier,
};

use super::constant::Constant;
use super::scope::{Meaning, SymbolId};
use super::{Unit, named};
use crate::source::Mistake;
use crate::syntax::{
    Block, Branch, Declaration, Expression, Forward, Identifier, ScopedName, TypeSpec,
};

pub(super) fn object() -> Type {
    Type::Opaque(in_corba("Object"), Opaque::Interface)
}

pub(super) fn value_base() -> Type {
    placeholder(in_corba("ValueBase"), Forward::Value)
}

fn in_corba(name: &str) -> Name {
    Name { id: format!("IDL:omg.org/CORBA/{name}:1.0"), name: name.to_owned() }
}

/// What stands for a type until it is defined. A valuetype may stay so: the wire then names it.
pub(super) fn placeholder(name: Name, kind: Forward) -> Type {
    match kind {
        Forward::Interface(kind) => Type::Opaque(name, kind),
        Forward::Struct | Forward::Union => Type::Struct(name, Vec::new()),
        Forward::Value => {
            let modifier = ValueModifier::ABSTRACT;
            Type::Value(name, Value { modifier, base: None, members: Vec::new() })
        }
    }
}

pub(super) fn is_of_kind(ty: &Type, kind: Forward) -> bool {
    match ty {
        Type::Opaque(_, opaque) => kind == Forward::Interface(*opaque),
        Type::Value(..) => kind == Forward::Value,
        Type::Struct(..) => kind == Forward::Struct,
        Type::Union(..) => kind == Forward::Union,
        _ => false,
    }
}

impl Unit<'_> {
    pub(super) fn type_spec(&mut self, spec: &TypeSpec) -> Result<TypeId, Mistake> {
        let ty = match spec {
            TypeSpec::Basic(basic) => Type::Basic(*basic),
            TypeSpec::Object => object(),
            TypeSpec::ValueBase => value_base(),
            TypeSpec::String(bound) => Type::String(self.bound(bound.as_ref())?),
            TypeSpec::WString(bound) => Type::WString(self.bound(bound.as_ref())?),
            TypeSpec::Fixed(None) => Type::Fixed(31, 0),
            TypeSpec::Fixed(Some((digits, scale))) => {
                let digits = self.count(digits, 1..=31)?;
                Type::Fixed(digits as u16, self.count(scale, 0..=digits)? as i16)
            }
            TypeSpec::Sequence(element, bound) => {
                Type::Sequence(self.type_spec(element)?, self.bound(bound.as_ref())?)
            }
            TypeSpec::Named(name) => return self.data_type(name),
            TypeSpec::Struct(name, members) => return self.structure(name, members),
            TypeSpec::Union(name, switch, branches) => return self.union(name, switch, branches),
            TypeSpec::Enum(name, enumerators) => return self.enumeration(name, enumerators),
        };
        Ok(self.types.add(ty))
    }

    /// The type that `name` stands for, which may be an exception.
    pub(super) fn named_type(&mut self, name: &ScopedName) -> Result<TypeId, Mistake> {
        self.catch_up(name.first.at)?;
        match self.symbols[self.symbols.find(self.scope, name, false)?].meaning {
            Meaning::Type(ty) | Meaning::Forward(ty, _) => Ok(ty),
            _ => Err(name.last().span.mistake(format!("`{name}` is not a type"))),
        }
    }

    pub(super) fn typedef(&mut self, declaration: &Declaration) -> Result<(), Mistake> {
        for (name, ty) in self.declaration(declaration)? {
            self.declare_type(name, |name| Type::Alias(name, ty))?;
        }
        Ok(())
    }

    pub(super) fn exception(
        &mut self,
        name: &Identifier,
        body: &Block<Declaration>,
    ) -> Result<(), Mistake> {
        let (symbol, ty) = self.declare_type(name, |name| Type::Exception(name, Vec::new()))?;
        let members = self.members_of(symbol, body)?;
        self.types.set(ty, Type::Exception(named(name), members));
        Ok(())
    }

    /// Declares members in the current scope.
    pub(super) fn members(
        &mut self,
        declaration: &Declaration,
        public: bool,
    ) -> Result<Vec<Member>, Mistake> {
        let mut members = Vec::new();
        for (name, ty) in self.declaration(declaration)? {
            self.declare(name, Meaning::Feature)?;
            members.push(Member { name: name.text.to_string(), ty, public });
        }
        Ok(members)
    }

    fn data_type(&mut self, name: &ScopedName) -> Result<TypeId, Mistake> {
        let ty = self.named_type(name)?;
        if let Type::Exception(..) = self.types[ty] {
            return Err(name.last().span.mistake(format!("`{name}` is an exception, not a type")));
        }
        Ok(ty)
    }

    fn bound(&self, bound: Option<&Expression>) -> Result<u32, Mistake> {
        bound.map_or(Ok(0), |bound| self.count(bound, 1..=u32::MAX))
    }

    /// Each declarator's name, and its type with any array dimensions.
    fn declaration<'d>(
        &mut self,
        declaration: &'d Declaration,
    ) -> Result<Vec<(&'d Identifier, TypeId)>, Mistake> {
        let element = self.type_spec(&declaration.ty)?;
        let mut declared = Vec::new();
        for (name, dimensions) in &declaration.declarators {
            if let Some(symbol) = self.incomplete.get(&element) {
                let cause = "is not complete here, so only a sequence can hold it";
                return Err(name.span.mistake(format!("`{}` {cause}", self.symbols[*symbol].name)));
            }
            let mut ty = element;
            for dimension in dimensions.iter().rev() {
                ty = self.types.add(Type::Array(ty, self.bound(Some(dimension))?));
            }
            declared.push((name, ty));
        }
        Ok(declared)
    }

    fn members_of(
        &mut self,
        symbol: SymbolId,
        body: &Block<Declaration>,
    ) -> Result<Vec<Member>, Mistake> {
        let mut members = Vec::new();
        self.inside(symbol, body, |unit, declaration| {
            members.extend(unit.members(declaration, true)?);
            Ok(())
        })?;
        Ok(members)
    }

    fn structure(
        &mut self,
        name: &Identifier,
        body: &Block<Declaration>,
    ) -> Result<TypeId, Mistake> {
        let (symbol, ty) = self.define(name, Forward::Struct)?;
        let members = self.members_of(symbol, body)?;
        self.types.set(ty, Type::Struct(named(name), members));
        self.incomplete.remove(&ty);
        Ok(ty)
    }

    fn union(
        &mut self,
        name: &Identifier,
        switch: &TypeSpec,
        branches: &Block<Branch>,
    ) -> Result<TypeId, Mistake> {
        let (symbol, ty) = self.define(name, Forward::Union)?;
        // An enum that is defined in the switch belongs to the union's scope.
        let outer = std::mem::replace(&mut self.scope, symbol);
        self.prefixes.enter(&name.text);
        let discriminator = self.type_spec(switch)?;
        self.prefixes.leave();
        self.scope = outer;

        let can_switch = match self.types.resolve(discriminator) {
            Type::Basic(Basic::Boolean | Basic::Char | Basic::WChar) | Type::Enum(..) => true,
            Type::Basic(basic) => basic.range().is_some(),
            _ => false,
        };
        if !can_switch {
            return Err(name.span.mistake("a union switches on an integer, char, boolean or enum"));
        }
        let (mut cases, mut seen) = (Vec::new(), HashSet::new());
        self.inside(symbol, branches, |unit, branch| {
            let member = unit.members(&branch.member, true)?.remove(0);
            for expression in &branch.labels {
                let value = expression.as_ref().map(|label| unit.constant(label, discriminator));
                let label = value.transpose()?.and_then(Constant::label);
                if !seen.insert(label) {
                    let span = expression.as_ref().map_or(name.span, Expression::span);
                    return Err(span.mistake(format!("`{}` has a label twice", name.text)));
                }
                cases.push(Case { label, member: member.clone() });
            }
            Ok(())
        })?;
        self.types.set(ty, Type::Union(named(name), Union { discriminator, cases }));
        self.incomplete.remove(&ty);
        Ok(ty)
    }

    fn enumeration(&mut self, name: &Identifier, items: &[Identifier]) -> Result<TypeId, Mistake> {
        let names = items.iter().map(|item| item.text.to_string()).collect();
        let (_, ty) = self.declare_type(name, |name| Type::Enum(name, names))?;
        for (position, item) in (0..).zip(items) {
            self.declare(item, Meaning::Constant(None, Constant::Enumerator(ty, position)))?;
        }
        Ok(ty)
    }
}
