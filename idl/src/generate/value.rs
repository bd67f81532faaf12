//! Valuetypes and value boxes: a struct for the state, which a `Value` refers to.

use orbgate_giop::typecode::{Member, Type, TypeId, ValueModifier};

use super::code::Code;
use super::data::{self, Field};
use super::index::Scope;
use super::names::Names;
use crate::resolve::Declaration;

pub(super) fn valuetype(at: Scope<'_>, it: &Declaration, ty: TypeId, code: &mut Code) {
    let name = at.item(it);
    code.item(&it.comment, format!("`valuetype {}`", it.name));
    match state(at, ty) {
        Some((base, members)) => concrete(at, it, base, &members, code),
        None => {
            code.line("#[derive(Debug)]");
            code.line(format!("pub enum {name} {{}}"));
        }
    }
    code.implement(format!(" ::orbgate_stubs::Valuetype for {name}"), |code| {
        code.line(format!("const IDS: &[&str] = {};", at.ids(at.declaration(&it.name))));
        let body = format!("{}.type_code({:?})", at.idl(), it.name);
        code.function("type_code() -> ::orbgate_stubs::TypeCode", body);
    });
}

/// The base and the members of a type that has instances, and that the runtime can marshal.
fn state(at: Scope<'_>, ty: TypeId) -> Option<(Option<&Declaration>, Vec<Member>)> {
    match &at.types()[ty] {
        Type::ValueBox(_, content) => {
            Some((None, vec![Member { name: "value".to_owned(), ty: *content, public: true }]))
        }
        Type::Value(_, value) => {
            let is_plain =
                matches!(value.modifier, ValueModifier::NONE | ValueModifier::TRUNCATABLE)
                    && value.base.is_none_or(|base| state(at, base).is_some());
            let base = value.base.and_then(|base| at.declaration_of(base));
            is_plain.then(|| (base, value.members.clone()))
        }
        _ => None,
    }
}

fn concrete(
    at: Scope<'_>,
    it: &Declaration,
    base: Option<&Declaration>,
    members: &[Member],
    code: &mut Code,
) {
    let (name, mut names) = (at.item(it), Names::default());
    let own = data::fields(at, it, members, &mut names);
    let base = base.map(|base| Field {
        name: names.snake("base"),
        ty: at.item(base),
        comment: "",
        what: format!("The state of `{}`.", base.name),
    });
    data::record(&name, &Vec::from_iter(base.iter().cloned().chain(own)), None, code);
    code.implement(format!(" ::orbgate_stubs::State for {name}"), |code| {
        let (ty, found) = base.map_or(("Self".to_owned(), "None".to_owned()), |base| {
            (base.ty, format!("Some(&self.{})", base.name))
        });
        code.line(format!("type Base = {ty};"));
        code.function(format!("base(&self) -> {}<&Self::Base>", at.std("option", "Option")), found);
    });
    let ancestors = it.ancestors.iter().map(|name| at.declaration(name));
    let is_value =
        |it: &&Declaration| it.ty().is_some_and(|ty| matches!(at.types()[ty], Type::Value(..)));
    for formal in ancestors.filter(is_value).map(|it| at.item(it)).chain(["Self".to_owned()]) {
        code.implement(format!(" ::orbgate_stubs::IsA<{formal}> for {name}"), |_| {});
    }
}

/// Lists how to make each type that has instances.
pub(super) fn factories(root: Scope<'_>, code: &mut Code) {
    let mut scopes = vec![root];
    while let Some(scope) = scopes.pop() {
        for it in scope.children() {
            if it.ty().is_some_and(|ty| state(root, ty).is_some()) {
                code.line(format!("::orbgate_stubs::Factory::of::<{}>(),", root.item(it)));
            }
            scopes.extend(scope.module_of(it).map(|(_, inner)| inner));
        }
    }
}
