//! Looks up every name, and turns definitions into types and interfaces.

mod constant;
mod declarations;
mod identity;
mod interface;
mod scope;
mod types;

use std::collections::HashMap;
use std::iter::Peekable;
use std::sync::Arc;

use orbgate_giop::text;
use orbgate_giop::typecode::{Basic, Name, Opaque, Type, TypeId, Types};

use crate::lex::lex;
use crate::preprocess::Event;
use crate::source::{Mistake, Sources, Span};
use crate::syntax::{self, Block, Definition, Forward, Identifier, Pragma};
use crate::{Interface, Operation, Specification};
pub(crate) use constant::Constant;
pub(crate) use declarations::{Declaration, Declared};
use identity::Prefixes;
use scope::{Meaning, SymbolId, Symbols};

/// Builds one specification from any number of files.
pub(crate) struct Resolver {
    specification: Specification,
    symbols: Symbols,
    /// Where in the specification the interface with each repository id is.
    positions: HashMap<String, usize>,
    /// Whether the specification is to have its declarations.
    declares: bool,
}

/// The state while one file is resolved.
struct Unit<'a> {
    types: &'a mut Types,
    symbols: &'a mut Symbols,
    scope: SymbolId,
    prefixes: Prefixes,
    events: Peekable<std::vec::IntoIter<(usize, Event)>>,
    /// The structs and unions that are named and not yet complete.
    incomplete: HashMap<TypeId, SymbolId>,
    /// How many bases and operations have been inherited.
    inherited: usize,
}

impl Default for Resolver {
    fn default() -> Self {
        Self::new(false)
    }
}

impl Resolver {
    /// A resolver that knows the built-in module `CORBA`.
    pub(crate) fn new(declares: bool) -> Self {
        let (specification, symbols, positions) = Default::default();
        let mut resolver = Self { specification, symbols, positions, declares };
        resolver.add_corba().expect("the built-in IDL is valid");
        resolver
    }

    pub(crate) fn unit(
        &mut self,
        definitions: &[Definition],
        events: Vec<(usize, Event)>,
        sources: &Sources,
    ) -> Result<(), Mistake> {
        let root = self.symbols.add_root();
        let known = self.specification.interfaces.len();
        for (interface, span) in self.resolve(root, definitions, events)? {
            let interfaces = &mut self.specification.interfaces;
            match *self.positions.entry(interface.id.clone()).or_insert(interfaces.len()) {
                position if position >= known => interfaces.push(interface),
                position if interface::agree(&interfaces[position], &interface) => {}
                _ => {
                    let cause = format!("an earlier file defines {} differently", interface.id);
                    return Err(span.mistake(cause));
                }
            }
        }
        self.declare_all(root, Some(sources));
        Ok(())
    }

    pub(crate) fn finish(self) -> Specification {
        self.specification
    }

    fn add_corba(&mut self) -> Result<(), Mistake> {
        let (root, span) = (self.symbols.add_root(), Span::default());
        let corba = self.symbols.add(Some(root), "CORBA".into(), span, Meaning::Module);
        self.symbols.corba = Some(corba);
        for (name, ty) in [
            ("TypeCode", Type::Basic(Basic::TypeCode)),
            ("Principal", Type::Basic(Basic::Principal)),
            ("Object", types::object()),
            ("ValueBase", types::value_base()),
        ] {
            let meaning = Meaning::Type(self.specification.types.add(ty));
            let id = self.symbols.add(Some(corba), name.into(), span, meaning);
            self.symbols[id].identity.prefix = "omg.org/CORBA".into();
        }
        let definitions = syntax::specification(&lex(0, include_str!("corba.idl"))?)?;
        let prefix = vec![(0, Event::Pragma(Pragma::Prefix("omg.org".into())))];
        let interfaces = self.resolve(root, &definitions, prefix)?;
        let operations = interfaces.last().into_iter().flat_map(|(last, _)| &last.operations);
        self.specification.built_in.extend(operations.map(|operation| {
            let (name, parameters) = (format!("_{}", operation.name), operation.parameters.clone());
            Arc::new(Operation { name, parameters, raises: Vec::new(), ..**operation })
        }));
        self.declare_all(root, None);
        Ok(())
    }

    /// Resolves definitions in the scope `root`, and returns the interfaces among them.
    fn resolve(
        &mut self,
        root: SymbolId,
        definitions: &[Definition],
        events: Vec<(usize, Event)>,
    ) -> Result<Vec<(Interface, Span)>, Mistake> {
        let mut unit = Unit {
            types: &mut self.specification.types,
            symbols: &mut self.symbols,
            scope: root,
            prefixes: Prefixes::default(),
            events: events.into_iter().peekable(),
            incomplete: HashMap::new(),
            inherited: 0,
        };
        definitions.iter().try_for_each(|definition| unit.definition(definition))?;
        unit.catch_up(usize::MAX)?;
        let undefined = unit.incomplete.values().map(|id| &unit.symbols[*id]);
        if let Some(symbol) = undefined.min_by_key(|symbol| (symbol.span.file, symbol.span.start)) {
            return Err(symbol.span.mistake(format!("`{}` is never defined", symbol.name)));
        }
        self.assign_ids(root)?;
        Ok(interface::collect(&self.symbols, &self.specification.types, root))
    }

    /// Repository ids are final only when the file has ended.
    fn assign_ids(&mut self, root: SymbolId) -> Result<(), Mistake> {
        let Specification { types, by_id, .. } = &mut self.specification;
        for symbol in self.symbols.since(root) {
            let meaning = self.symbols[symbol].meaning.clone();
            let (Meaning::Type(ty) | Meaning::Forward(ty, _)) = meaning else { continue };
            let id = self.symbols.repository_id(symbol)?;
            if let (Meaning::Type(_), Type::Value(..) | Type::ValueBox(..) | Type::Exception(..)) =
                (meaning, &types[ty])
            {
                by_id.entry(text::to_latin1(&id).into()).or_insert(ty);
            }
            if let Some(name) = types.get_mut(ty).name_mut() {
                name.id = id;
            }
        }
        Ok(())
    }
}

impl Unit<'_> {
    fn definition(&mut self, definition: &Definition) -> Result<(), Mistake> {
        match definition {
            Definition::Module(name, body) => self.module(name, body),
            Definition::Forward(name, kind) => self.forward(name, *kind).map(drop),
            Definition::Interface(name, kind, bases, body) => {
                self.interface(name, *kind, bases, body)
            }
            Definition::Value(header, body) => self.value(header, body),
            Definition::ValueBox(name, content) => {
                let content = self.type_spec(content)?;
                self.declare_type(name, |name| Type::ValueBox(name, content)).map(drop)
            }
            Definition::Const(ty, name, expression) => {
                let ty = self.type_spec(ty)?;
                self.declare(name, Meaning::Constant(Some(ty), self.constant(expression, ty)?))
                    .map(drop)
            }
            Definition::Typedef(declaration) => self.typedef(declaration),
            Definition::Type(ty) => self.type_spec(ty).map(drop),
            Definition::Native(name) => {
                self.declare_type(name, |name| Type::Opaque(name, Opaque::Native)).map(drop)
            }
            Definition::Exception(name, members) => self.exception(name, members),
            Definition::Operation(operation) => self.operation(operation),
            Definition::Attribute(attribute) => self.attribute(attribute),
            Definition::TypeId(name, id) => self.set_id(name, id.clone()),
            Definition::TypePrefix(name, prefix) => self.set_prefix(name, prefix.clone()),
            Definition::State(..) | Definition::Nothing => Ok(()),
        }
    }

    fn module(&mut self, name: &Identifier, body: &Block<Definition>) -> Result<(), Mistake> {
        self.catch_up(name.at)?;
        let module = match self.symbols.child(self.scope, &name.text) {
            Some(id) if matches!(self.symbols[id].meaning, Meaning::Module) => id,
            _ => self.declare(name, Meaning::Module)?,
        };
        self.inside(module, body, Self::definition)
    }

    /// Resolves the items of a block in the scope of `symbol`.
    fn inside<T>(
        &mut self,
        symbol: SymbolId,
        block: &Block<T>,
        mut item: impl FnMut(&mut Self, &T) -> Result<(), Mistake>,
    ) -> Result<(), Mistake> {
        let outer = std::mem::replace(&mut self.scope, symbol);
        self.symbols.repository_id(symbol)?;
        self.prefixes.enter(&self.symbols[symbol].name);
        block.items.iter().try_for_each(|each| item(self, each))?;
        self.catch_up(block.end)?;
        self.prefixes.leave();
        self.scope = outer;
        Ok(())
    }

    fn declare(&mut self, name: &Identifier, meaning: Meaning) -> Result<SymbolId, Mistake> {
        self.catch_up(name.at)?;
        if self.symbols.child(self.scope, &name.text).is_some() {
            return Err(already_defined(name));
        }
        let id = self.symbols.add(Some(self.scope), name.text.clone(), name.span, meaning);
        self.symbols[id].identity.prefix = self.prefixes.current();
        Ok(id)
    }

    fn declare_type(
        &mut self,
        name: &Identifier,
        make: impl FnOnce(Name) -> Type,
    ) -> Result<(SymbolId, TypeId), Mistake> {
        let ty = self.types.add(make(named(name)));
        Ok((self.declare(name, Meaning::Type(ty))?, ty))
    }

    /// Names a type that may be defined later, or has been already.
    fn forward(&mut self, name: &Identifier, kind: Forward) -> Result<(SymbolId, TypeId), Mistake> {
        self.catch_up(name.at)?;
        if let Some(id) = self.symbols.child(self.scope, &name.text) {
            return match self.symbols[id].meaning {
                Meaning::Forward(ty, earlier) if earlier == kind => Ok((id, ty)),
                Meaning::Type(ty) if types::is_of_kind(&self.types[ty], kind) => Ok((id, ty)),
                _ => Err(already_defined(name)),
            };
        }
        let (id, ty) = self.declare_type(name, |name| types::placeholder(name, kind))?;
        self.symbols[id].meaning = Meaning::Forward(ty, kind);
        if let Forward::Struct | Forward::Union = kind {
            self.incomplete.insert(ty, id);
        }
        Ok((id, ty))
    }

    /// Begins the definition of a type that may have been named before.
    fn define(&mut self, name: &Identifier, kind: Forward) -> Result<(SymbolId, TypeId), Mistake> {
        let (id, ty) = self.forward(name, kind)?;
        let symbol = &mut self.symbols[id];
        if let Meaning::Type(_) = std::mem::replace(&mut symbol.meaning, Meaning::Type(ty)) {
            return Err(already_defined(name));
        }
        (symbol.span, symbol.identity.prefix) = (name.span, self.prefixes.current());
        Ok((id, ty))
    }
}

/// A type's name, until its repository id is known.
fn named(name: &Identifier) -> Name {
    Name { id: String::new(), name: name.text.to_string() }
}

fn already_defined(name: &Identifier) -> Mistake {
    name.span.mistake(format!("`{}` is already defined in this scope", name.text))
}
