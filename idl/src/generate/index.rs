//! What is to be written, under which names, and how one scope refers to another.

use std::collections::{HashMap, HashSet};

use orbgate_giop::typecode::{Basic, Opaque, Type, TypeId, Types};

use super::names::{self, Names};
use crate::resolve::{Declaration, Declared};
use crate::{Operation, Specification};

/// What the resolver adds to module `CORBA`, and the runtime has.
const PROVIDED: [&str; 4] =
    ["CORBA::TypeCode", "CORBA::Principal", "CORBA::Object", "CORBA::ValueBase"];

pub(super) struct Index<'a> {
    types: &'a Types,
    /// The declaration that counts for each name.
    by_name: HashMap<&'a str, &'a Declaration>,
    by_type: HashMap<TypeId, &'a str>,
    /// What is written in each scope, in order.
    children: HashMap<&'a str, Vec<&'a Declaration>>,
    /// The Rust identifiers, by scoped name and role.
    idents: HashMap<(String, Role), String>,
    /// All identifiers of types and traits. They could hide those of the prelude.
    taken: HashSet<String>,
}

/// One IDL name leads to several in Rust.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Role {
    Item,
    Module,
    Servant,
    /// These are of operations, whose scoped names end in their wire names.
    Request,
    Reply,
    Error,
}

/// A module of the output.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    index: &'a Index<'a>,
    name: &'a str,
}

impl<'a> Index<'a> {
    pub(super) fn new(specification: &'a Specification) -> Self {
        let all = &specification.declarations;
        let mut by_name: HashMap<&str, &Declaration> = HashMap::new();
        for declaration in all {
            let known = by_name.entry(&declaration.name).or_insert(declaration);
            *known = std::cmp::min_by_key(*known, declaration, |it| it.rank());
        }
        let by_type = all.iter().filter_map(|it| Some((it.ty()?, it.name.as_str()))).collect();
        let (types, (children, idents, taken)) = (specification.types(), Default::default());
        let mut index = Self { types, by_name, by_type, children, idents, taken };

        let needed = index.needed(all.iter().filter(|it| !it.is_built_in));
        let counts = |it: &&Declaration| std::ptr::eq(*it, index.by_name[&*it.name]);
        let is_item = |it: &&Declaration| !matches!(it.what, Declared::Part);
        for it in all.iter().filter(counts).filter(is_item).filter(|it| needed.contains(&*it.name))
        {
            index.children.entry(names::split(&it.name).0).or_default().push(it);
        }
        index.name_all("");
        index
    }

    pub(super) fn root(&self) -> Scope<'_> {
        Scope { index: self, name: "" }
    }

    /// The names of `own`, and of the built-in declarations that those use.
    fn needed(&self, own: impl Iterator<Item = &'a Declaration>) -> HashSet<&'a str> {
        let (mut needed, mut names) = (HashSet::new(), Vec::from_iter(own.map(|it| &*it.name)));
        while let Some(name) = names.pop() {
            if name.is_empty() || PROVIDED.contains(&name) || !needed.insert(name) {
                continue;
            }
            let declaration = self.by_name[name];
            names.extend(declaration.ancestors.iter().map(String::as_str));
            names.push(names::split(name).0);
            let mut used =
                Vec::from_iter(declaration.operations.iter().flat_map(|it| types_of(it)));
            match declaration.what {
                Declared::Constant(ty, _) => used.push(ty),
                _ => used.extend(declaration.ty().into_iter().flat_map(|ty| self.parts(ty))),
            }
            while let Some(ty) = used.pop() {
                match self.by_type.get(&ty) {
                    Some(name) => names.push(name),
                    None => used.extend(self.parts(ty)),
                }
            }
        }
        needed
    }

    fn parts(&self, ty: TypeId) -> Vec<TypeId> {
        match &self.types[ty] {
            Type::Sequence(part, _) | Type::Array(part, _) => vec![*part],
            Type::Alias(_, part) | Type::ValueBox(_, part) => vec![*part],
            Type::Struct(_, all) | Type::Exception(_, all) => all.iter().map(|it| it.ty).collect(),
            Type::Value(_, value) => value.members.iter().map(|it| it.ty).collect(),
            Type::Union(_, union) => {
                union.cases.iter().map(|it| it.member.ty).chain([union.discriminator]).collect()
            }
            _ => Vec::new(),
        }
    }

    /// What the IDL declares is named first, so that a helper gives way to it.
    fn name_all(&mut self, scope: &'a str) {
        let (children, mut names) = (self.children.get(scope).cloned(), Names::default());
        let (children, mut given) = (children.unwrap_or_default(), Vec::new());
        names.shouty("IDL");
        for child in &children {
            let (name, own) = (&child.name, names::split(&child.name).1);
            match child.what {
                Declared::Module => {}
                Declared::Constant(..) => given.push((name.clone(), Role::Item, names.shouty(own))),
                _ => given.push((name.clone(), Role::Item, names.camel(own))),
            }
            if self.children.contains_key(&**name) || !self.remote_operations(child).is_empty() {
                given.push((name.clone(), Role::Module, names.snake(own)));
                self.name_all(name);
            }
        }
        for child in children.iter().filter(|child| self.is_remote(child)) {
            let servant = format!("{}_servant", names::split(&child.name).1);
            given.push((child.name.clone(), Role::Servant, names.camel(&servant)));
        }
        let owner = self.by_name.get(scope);
        for operation in owner.map_or(&[][..], |owner| self.remote_operations(owner)) {
            for (role, end) in
                [(Role::Request, ""), (Role::Reply, "_reply"), (Role::Error, "_error")]
            {
                let ident = names.camel(&format!("{}{end}", names::spoken(&operation.name)));
                given.push((format!("{scope}::{}", operation.name), role, ident));
            }
        }
        self.taken.extend(given.iter().map(|(.., ident)| ident.clone()));
        self.idents.extend(given.into_iter().map(|(name, role, ident)| ((name, role), ident)));
    }

    fn is_remote(&self, declaration: &Declaration) -> bool {
        let ty = declaration.ty().map(|ty| &self.types[ty]);
        matches!(ty, Some(Type::Opaque(_, Opaque::Interface | Opaque::AbstractInterface)))
    }

    fn remote_operations<'d>(&self, it: &'d Declaration) -> &'d [std::sync::Arc<Operation>] {
        if self.is_remote(it) { &it.operations } else { &[] }
    }
}

fn types_of(operation: &Operation) -> impl Iterator<Item = TypeId> {
    let parameters = operation.parameters.iter().map(|it| it.ty);
    parameters.chain([operation.result]).chain(operation.raises.iter().copied())
}

impl<'a> Scope<'a> {
    pub(super) fn is_root(self) -> bool {
        self.name.is_empty()
    }

    pub(super) fn types(self) -> &'a Types {
        self.index.types
    }

    pub(super) fn children(self) -> impl Iterator<Item = &'a Declaration> {
        self.index.children.get(self.name).into_iter().flatten().copied()
    }

    /// The module for what a declaration holds, if it holds anything.
    pub(super) fn module_of(self, declaration: &'a Declaration) -> Option<(&'a str, Self)> {
        let ident = self.index.idents.get(&(declaration.name.clone(), Role::Module))?;
        Some((ident, Self { name: &declaration.name, ..self }))
    }

    pub(super) fn declaration(self, name: &str) -> &'a Declaration {
        self.index.by_name[name]
    }

    pub(super) fn is_remote(self, declaration: &Declaration) -> bool {
        self.index.is_remote(declaration)
    }

    /// The comment on a member or an operation.
    pub(super) fn comment(self, owner: &Declaration, name: &str) -> &'a str {
        self.index.by_name.get(&*format!("{}::{name}", owner.name)).map_or("", |it| &it.comment)
    }

    /// The repository ids of a type and of its ancestors, as an expression.
    pub(super) fn ids(self, declaration: &'a Declaration) -> String {
        let ancestors = declaration.ancestors.iter().map(|name| self.declaration(name));
        let types = [declaration].into_iter().chain(ancestors).filter_map(Declaration::ty);
        format!("&{:?}", Vec::from_iter(types.filter_map(|ty| Some(&self.types()[ty].name()?.id))))
    }

    /// The path from here to what has a scoped name.
    pub(super) fn path(self, name: &str, role: Role) -> String {
        let scopes = |name: &'_ str| -> Vec<String> {
            let outer = std::iter::successors(Some(name), |name| Some(names::split(name).0));
            let outer = Vec::from_iter(outer.take_while(|name| !name.is_empty()));
            let module = |name: &str| self.index.idents[&(name.to_owned(), Role::Module)].clone();
            outer.into_iter().rev().map(module).collect()
        };
        let (here, there) = (scopes(self.name), scopes(names::split(name).0));
        let common = here.iter().zip(&there).take_while(|(one, other)| one == other).count();
        let down: String = there[common..].iter().map(|module| format!("{module}::")).collect();
        "super::".repeat(here.len() - common) + &down + &self.index.idents[&(name.to_owned(), role)]
    }

    pub(super) fn item(self, declaration: &Declaration) -> String {
        self.path(&declaration.name, Role::Item)
    }

    /// The path to the static that holds the IDL.
    pub(super) fn idl(self) -> String {
        "super::".repeat(self.name.split("::").filter(|it| !it.is_empty()).count()) + "IDL"
    }

    /// A name of the prelude, in full if the IDL has the same.
    pub(super) fn std(self, module: &str, name: &str) -> String {
        match self.index.taken.contains(name) {
            true => format!("::std::{module}::{name}"),
            false => name.to_owned(),
        }
    }

    pub(super) fn result(self, ok: &str, error: &str) -> String {
        format!("{}<{ok}, {error}>", self.std("result", "Result"))
    }

    /// A name for a type parameter.
    pub(super) fn generic(self) -> String {
        let mut names =
            std::iter::successors(Some("S".to_owned()), |name| Some(format!("{name}_")));
        names.find(|name| !self.index.taken.contains(name)).unwrap_or_default()
    }

    /// The declaration of a type, which may be of another file.
    pub(super) fn declaration_of(self, ty: TypeId) -> Option<&'a Declaration> {
        let name = self.index.by_type.get(&ty).filter(|name| !PROVIDED.contains(name))?;
        Some(self.declaration(name))
    }

    /// The type as it stands in a member or a parameter.
    pub(super) fn rust_type(self, id: TypeId) -> String {
        let runtime = |name: &str| format!("::orbgate_stubs::{name}");
        let bounded = |inner: String, bound| match bound {
            0 => inner,
            _ => runtime(&format!("Bounded<{inner}, {bound}>")),
        };
        let declared = self.declaration_of(id).map(|it| self.item(it));
        match (&self.types()[id], declared) {
            (Type::Value(..) | Type::ValueBox(..), declared) => {
                runtime(&format!("Value<{}>", declared.unwrap_or_else(|| runtime("ValueBase"))))
            }
            (Type::Opaque(_, Opaque::AbstractInterface), Some(stub)) => {
                runtime(&format!("Abstract<{stub}>"))
            }
            (_, Some(declared)) => declared,
            (Type::Basic(basic), _) => basic_type(*basic).to_owned(),
            (Type::String(bound), _) => bounded(self.std("string", "String"), *bound),
            (Type::WString(bound), _) => bounded(runtime("WString"), *bound),
            (Type::Fixed(digits, scale), _) => runtime(&format!("Fixed<{digits}, {scale}>")),
            (Type::Sequence(element, bound), _) => {
                bounded(format!("{}<{}>", self.std("vec", "Vec"), self.rust_type(*element)), *bound)
            }
            (Type::Array(element, length), _) => {
                format!("[{}; {length}]", self.rust_type(*element))
            }
            _ => runtime("Object"),
        }
    }

    /// The type as the IDL spells it, for the documentation.
    pub(super) fn idl_type(self, id: TypeId) -> String {
        match (&self.types()[id], self.types()[id].name()) {
            (_, Some(name)) => name.name.clone(),
            (Type::Sequence(element, 0), _) => format!("sequence<{}>", self.idl_type(*element)),
            (Type::Sequence(element, n), _) => {
                format!("sequence<{}, {n}>", self.idl_type(*element))
            }
            (Type::Array(element, n), _) => format!("array<{}, {n}>", self.idl_type(*element)),
            _ => self.types().spell(id),
        }
    }
}

fn basic_type(basic: Basic) -> &'static str {
    match basic {
        Basic::Null | Basic::Void => "()",
        Basic::Short => "i16",
        Basic::Long => "i32",
        Basic::LongLong => "i64",
        Basic::Octet => "u8",
        Basic::UShort => "u16",
        Basic::ULong => "u32",
        Basic::ULongLong => "u64",
        Basic::Float => "f32",
        Basic::Double => "f64",
        Basic::Boolean => "bool",
        Basic::Char => "char",
        Basic::WChar => "::orbgate_stubs::WChar",
        Basic::LongDouble => "::orbgate_stubs::LongDouble",
        Basic::Any => "::orbgate_stubs::Any",
        Basic::TypeCode => "::orbgate_stubs::TypeCode",
        Basic::Principal => "::std::vec::Vec<u8>",
    }
}
