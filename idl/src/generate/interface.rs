//! Interfaces: a stub, a trait for servants, and types for each operation.

use orbgate_giop::typecode::{Basic, Opaque, Type, TypeId};

use super::code::Code;
use super::data::{self, Field};
use super::index::{Role, Scope};
use super::names::{self, Names};
use crate::resolve::Declaration;
use crate::{Direction, Operation};

const SYSTEM: &str = "::orbgate_stubs::SystemException";

/// An operation, as one scope refers to it.
struct Method<'a> {
    at: Scope<'a>,
    owner: &'a Declaration,
    operation: &'a Operation,
    /// Its name in the trait of its owner.
    name: String,
}

pub(super) fn interface(at: Scope<'_>, it: &Declaration, code: &mut Code) {
    let ancestors = it.ancestors.iter().map(|name| at.declaration(name));
    let bases: Vec<_> = ancestors.filter(|base| at.is_remote(base)).collect();
    let it = at.declaration(&it.name);
    let all: Vec<_> = bases.iter().chain([&it]).flat_map(|owner| methods(at, owner)).collect();
    stub(at, it, &bases, &all, code);
    servant(at, it, &bases, code);
    dispatch(at, it, &all, code);
}

/// Writes the types of the operations that an interface itself defines.
pub(super) fn operations<'a>(at: Scope<'a>, owner: &'a Declaration, code: &mut Code) {
    for method in methods(at, owner).into_iter().filter(|_| at.is_remote(owner)) {
        let (request, operation) = (method.path(Role::Request), method.operation);
        code.item("", format!("The arguments of `{}`.", method.scoped_name()));
        data::record(&request, &method.inputs(), None, code);
        code.implement(format!(" ::orbgate_stubs::Operation for {request}"), |code| {
            code.line(format!("const NAME: &str = {:?};", operation.name));
            if operation.oneway {
                code.line("const IS_ONEWAY: bool = true;");
            }
            code.line(format!(
                "const IDL: {}<&::orbgate_stubs::Idl> = Some(&{});",
                at.std("option", "Option"),
                at.idl()
            ));
            code.line(format!("type Output = {};", method.output()));
            code.line(format!("type Error = {};", method.error()));
        });
        if let outputs @ [_, _, ..] = &method.outputs()[..] {
            code.item("", format!("The results of `{}`.", method.scoped_name()));
            data::record(&method.path(Role::Reply), outputs, None, code);
        }
        if !method.raises().is_empty() {
            raised(&method, code);
        }
    }
}

fn stub(
    at: Scope<'_>,
    it: &Declaration,
    bases: &[&Declaration],
    all: &[Method<'_>],
    code: &mut Code,
) {
    let name = at.item(it);
    code.item(
        &it.comment,
        format!("A reference to an object of `{}`. The default is nil.", it.name),
    );
    code.line("#[derive(Clone, Debug, Default, PartialEq)]");
    code.block(format!("pub struct {name} {{"), "}", |code| {
        code.line("object: ::orbgate_stubs::Object,");
    });
    if !all.is_empty() {
        let mut names = Names::default();
        code.implement(format!(" {name}"), |code| {
            all.iter().for_each(|method| {
                method.call(&names.snake(names::spoken(&method.operation.name)), code)
            });
        });
    }
    code.implement(format!(" ::orbgate_stubs::Interface for {name}"), |code| {
        code.line(format!("const NAME: &str = {:?};", it.name));
        code.line(format!("const IDS: &[&str] = {};", at.ids(at.declaration(&it.name))));
        code.function("unchecked(object: ::orbgate_stubs::Object) -> Self", "Self { object }");
        code.function("as_object(&self) -> &::orbgate_stubs::Object", "&self.object");
    });
    for base in bases {
        code.implement(
            format!(" {}<{name}> for {}", at.std("convert", "From"), at.item(base)),
            |code| {
                let body = "::orbgate_stubs::Interface::unchecked(derived.object)";
                code.function(format!("from(derived: {name}) -> Self"), body);
            },
        );
    }
}

fn servant<'a>(at: Scope<'a>, it: &'a Declaration, bases: &[&Declaration], code: &mut Code) {
    let (send, sync) = (at.std("marker", "Send"), at.std("marker", "Sync"));
    let bounds = match bases {
        [] => format!("{send} + {sync} + 'static"),
        _ => Vec::from_iter(bases.iter().map(|it| at.path(&it.name, Role::Servant))).join(" + "),
    };
    code.item("", format!("What a servant of `{}` implements, each as an `async fn`.", it.name));
    code.block(
        format!("pub trait {}: {bounds} {{", at.path(&it.name, Role::Servant)),
        "}",
        |code| {
            for method in methods(at, it) {
                let inputs =
                    method.inputs().into_iter().map(|it| format!(", {}: {}", it.name, it.ty));
                let future =
                    format!("impl ::std::future::Future<Output = {}> + {send}", method.result());
                method.document(code);
                code.line(format!(
                    "fn {}(&self{}) -> {future};",
                    method.name,
                    String::from_iter(inputs)
                ));
            }
        },
    );
}

fn dispatch(at: Scope<'_>, it: &Declaration, all: &[Method<'_>], code: &mut Code) {
    let (generic, servant) = (at.generic(), at.path(&it.name, Role::Servant));
    let head =
        format!("<{generic}: {servant}> ::orbgate_stubs::Serve<{generic}> for {}", at.item(it));
    let signature = format!(
        "dispatch<'a>(servant: &'a {generic}, call: ::orbgate_stubs::Incoming<'a>) -> ::orbgate_stubs::orb::Answer<'a>"
    );
    code.implement(head, |code| {
        if all.is_empty() {
            return code.function(signature.replace("servant:", "_:"), "call.refuse()");
        }
        code.block(format!("fn {signature} {{"), "}", |code| {
            code.block("match call.operation() {", "}", |code| {
                for method in all {
                    let inputs: String =
                        method.inputs().iter().map(|it| format!(", it.{}", it.name)).collect();
                    let (it, owner) =
                        (if inputs.is_empty() { "_" } else { "it" }, &method.owner.name);
                    code.line(format!(
                        "{:?} => call.serve(move |{it}: {}| {}::{}(servant{inputs})),",
                        method.operation.name,
                        method.path(Role::Request),
                        at.path(owner, Role::Servant),
                        method.name,
                    ));
                }
                code.line("_ => call.refuse(),");
            });
        });
    });
}

/// The enum of all that an operation can raise.
fn raised(method: &Method<'_>, code: &mut Code) {
    let (at, name, mut names) = (method.at, method.path(Role::Error), Names::default());
    names.camel("System");
    let variant = |ty: TypeId| {
        let named = at.types()[ty].name().cloned().unwrap_or_default();
        (names.camel(&named.name), at.rust_type(ty), named.id)
    };
    let user: Vec<_> = method.raises().into_iter().map(variant).collect();
    let system = ("System".to_owned(), SYSTEM.to_owned(), "CORBA::SystemException".to_owned());
    code.item("", format!("How `{}` can fail.", method.scoped_name()));
    code.line("#[derive(Clone, Debug, PartialEq)]");
    code.block(format!("pub enum {name} {{"), "}", |code| {
        for (variant, ty, id) in user.iter().chain([&system]) {
            code.doc("", format!("`{id}`"));
            code.line(format!("{variant}({ty}),"));
        }
    });
    for (variant, ty, _) in user.iter().chain([&system]) {
        code.implement(format!(" {}<{ty}> for {name}", at.std("convert", "From")), |code| {
            code.function(
                format!("from(exception: {ty}) -> Self"),
                format!("Self::{variant}(exception)"),
            );
        });
    }
    code.implement(format!(" ::orbgate_stubs::Raised for {name}"), |code| {
        let signature = "fn exception(&self) -> ::orbgate_stubs::Exception<'_> {";
        code.block(signature, "}", |code| {
            code.block("match self {", "}", |code| {
                for (variant, ..) in &user {
                    code.line(format!(
                        "Self::{variant}(it) => ::orbgate_stubs::Exception::User(it),"
                    ));
                }
                code.line("Self::System(it) => ::orbgate_stubs::Exception::System(it),");
            });
        });
        code.blank();
        let decode = data::DECODE.replace("(from", "(id: &str, from");
        code.block(format!("fn {decode} {{"), "}", |code| {
            code.block("match id {", "}", |code| {
                for (variant, _, id) in &user {
                    code.line(format!("{id:?} => from.get().map(Self::{variant}),"));
                }
                code.line("_ => Ok(Self::System(from.unlisted())),");
            });
        });
    });
    data::error(
        &name,
        "::std::fmt::Display::fmt(&::orbgate_stubs::Raised::exception(self), f)",
        code,
    );
}

fn methods<'a>(at: Scope<'a>, owner: &'a Declaration) -> Vec<Method<'a>> {
    let mut names = Names::default();
    let method = |operation: &'a std::sync::Arc<Operation>| Method {
        at,
        owner,
        operation,
        name: names.snake(names::spoken(&operation.name)),
    };
    owner.operations.iter().map(method).collect()
}

impl<'a> Method<'a> {
    fn scoped_name(&self) -> String {
        format!("{}::{}", self.owner.name, self.operation.name)
    }

    fn path(&self, role: Role) -> String {
        self.at.path(&self.scoped_name(), role)
    }

    fn field(&self, name: String, ty: TypeId, spelled: &str) -> Field<'a> {
        let what = format!("`{} {spelled}`", self.at.idl_type(ty));
        Field { name, ty: self.at.rust_type(ty), comment: "", what }
    }

    fn parameters(&self, except: Direction, names: &mut Names) -> Vec<Field<'a>> {
        let those = self.operation.parameters.iter().filter(|it| it.direction != except);
        those.map(|it| self.field(names.snake(&it.name), it.ty, &it.name)).collect()
    }

    fn inputs(&self) -> Vec<Field<'a>> {
        let mut names = Names::default();
        let mut inputs = self.parameters(Direction::Out, &mut names);
        inputs.extend(self.operation.has_context.then(|| Field {
            name: names.snake("context"),
            ty: "::orbgate_stubs::Context".to_owned(),
            comment: "",
            what: "The properties of its context clause.".to_owned(),
        }));
        inputs
    }

    fn outputs(&self) -> Vec<Field<'a>> {
        let (mut names, result) = (Names::default(), self.operation.result);
        let mut outputs = self.parameters(Direction::In, &mut names);
        if self.at.types()[result] != Type::Basic(Basic::Void) {
            outputs.insert(0, self.field(names.snake("result"), result, "result"));
        }
        outputs
    }

    /// A native exception cannot be marshalled, and one that is listed twice counts once.
    fn raises(&self) -> Vec<TypeId> {
        let all = &self.operation.raises;
        let is_first = |(at, ty): &(usize, &TypeId)| !all[..*at].contains(ty);
        let listed = all.iter().enumerate().filter(is_first).map(|(_, ty)| *ty);
        listed.filter(|ty| matches!(self.at.types()[*ty], Type::Exception(..))).collect()
    }

    fn output(&self) -> String {
        match &self.outputs()[..] {
            [] => "()".to_owned(),
            [only] => only.ty.clone(),
            _ => self.path(Role::Reply),
        }
    }

    fn error(&self) -> String {
        if self.raises().is_empty() { SYSTEM.to_owned() } else { self.path(Role::Error) }
    }

    fn result(&self) -> String {
        self.at.result(&self.output(), &self.error())
    }

    fn document(&self, code: &mut Code) {
        let (at, Operation { name, parameters, result, oneway, .. }) = (self.at, self.operation);
        let parameter = |it: &crate::Parameter| {
            let direction = format!("{:?}", it.direction).to_lowercase();
            format!("{direction} {} {}", at.idl_type(it.ty), it.name)
        };
        let parameters = Vec::from_iter(parameters.iter().map(parameter)).join(", ");
        let feature = name.strip_prefix("_get_").or(name.strip_prefix("_set_")).unwrap_or(name);
        let what = format!(
            "`{}{} {name}({parameters})`",
            if *oneway { "oneway " } else { "" },
            at.idl_type(*result)
        );
        code.item(at.comment(self.owner, feature), what);
    }

    /// Writes the stub's method. It borrows strings and references, and takes all else.
    fn call(&self, name: &str, code: &mut Code) {
        let sent = self.operation.parameters.iter().filter(|it| it.direction != Direction::Out);
        let mut types = sent.map(|it| self.at.types().resolve(it.ty));
        let (mut parameters, mut fields) = (String::new(), Vec::new());
        for Field { name, ty, .. } in self.inputs() {
            let (ty, field) = match types.next() {
                Some(Type::String(0)) => ("&str".to_owned(), format!("{name}: {name}.to_owned()")),
                Some(Type::Opaque(_, Opaque::Interface)) => (
                    format!("&{ty}"),
                    format!("{name}: {}::clone({name})", self.at.std("clone", "Clone")),
                ),
                _ => (ty, name.clone()),
            };
            parameters += &format!(", {name}: {ty}");
            fields.push(format!(" {field}"));
        }
        let end = if fields.is_empty() { "" } else { " " };
        let request = format!("{} {{{}{end}}}", self.path(Role::Request), fields.join(","));
        self.document(code);
        code.block(
            format!("pub async fn {name}(&self{parameters}) -> {} {{", self.result()),
            "}",
            |code| {
                code.line(format!("self.object.invoke({request}).await"));
            },
        );
    }
}
