//! Constants, typedefs, structs, exceptions and enums.

use orbgate_giop::typecode::{Basic, Member, Name, Type, TypeId};

use super::code::Code;
use super::index::Scope;
use super::names::Names;
use crate::resolve::{Constant, Declaration};
use crate::syntax::Literal;

pub(super) const ENCODE: &str =
    "encode(&self, out: &mut ::orbgate_stubs::Encoder<'_>) -> ::orbgate_stubs::Marshalled";
pub(super) const DECODE: &str =
    "decode(from: &mut ::orbgate_stubs::Decoder<'_>) -> ::orbgate_stubs::Marshalled<Self>";

/// A field of a struct in the output.
#[derive(Clone)]
pub(super) struct Field<'a> {
    pub(super) name: String,
    pub(super) ty: String,
    pub(super) comment: &'a str,
    /// What it is in the IDL.
    pub(super) what: String,
}

pub(super) fn constant(
    at: Scope<'_>,
    declaration: &Declaration,
    ty: TypeId,
    value: &Constant,
    code: &mut Code,
) {
    let (rust, value) = match (value, at.types().resolve(ty)) {
        (Constant::Literal(Literal::String(text)), _) => ("&str".to_owned(), format!("{text:?}")),
        (Constant::Literal(Literal::Real(real)), Type::Basic(Basic::Float)) => {
            ("f32".to_owned(), float("f32", (*real as f32).into(), format!("{:?}", *real as f32)))
        }
        (Constant::Literal(Literal::Real(real)), _) => {
            ("f64".to_owned(), float("f64", *real, format!("{real:?}")))
        }
        _ => (at.rust_type(ty), label(at, ty, value.clone().label().unwrap_or_default())),
    };
    code.item(&declaration.comment, format!("`const {} {}`", at.idl_type(ty), declaration.name));
    code.line(format!("pub const {}: {rust} = {value};", at.item(declaration)));
}

fn float(ty: &str, value: f64, digits: String) -> String {
    match value {
        f64::INFINITY => format!("{ty}::INFINITY"),
        f64::NEG_INFINITY => format!("{ty}::NEG_INFINITY"),
        _ if value.is_nan() => format!("{ty}::NAN"),
        _ => digits,
    }
}

/// An integer, boolean, character or enumerator, as an expression that is a pattern too.
pub(super) fn label(at: Scope<'_>, mut ty: TypeId, number: i128) -> String {
    while let Type::Alias(_, target) = at.types()[ty] {
        ty = target;
    }
    let character = || char::from_u32(number as u32).unwrap_or_default();
    match &at.types()[ty] {
        Type::Basic(Basic::Boolean) => (number != 0).to_string(),
        Type::Basic(Basic::Char) => format!("{:?}", character()),
        Type::Basic(Basic::WChar) => format!("::orbgate_stubs::WChar({:?})", character()),
        Type::Enum(_, all) => format!("{}::{}", at.rust_type(ty), variants(all)[number as usize]),
        _ => number.to_string(),
    }
}

pub(super) fn alias(at: Scope<'_>, declaration: &Declaration, target: &str, code: &mut Code) {
    code.item(&declaration.comment, format!("`{}`", declaration.name));
    code.line(format!("pub type {} = {target};", at.item(declaration)));
}

pub(super) fn structure(at: Scope<'_>, it: &Declaration, members: &[Member], code: &mut Code) {
    code.item(&it.comment, format!("`struct {}`", it.name));
    record(&at.item(it), &fields(at, it, members, &mut Names::default()), None, code);
    described(at, it, code);
}

pub(super) fn exception(
    at: Scope<'_>,
    it: &Declaration,
    Name { id, .. }: &Name,
    members: &[Member],
    code: &mut Code,
) {
    let name = at.item(it);
    code.item(&it.comment, format!("`exception {}`", it.name));
    record(&name, &fields(at, it, members, &mut Names::default()), Some(id), code);
    described(at, it, code);
    error(&name, "write!(f, \"{self:?}\")", code);
}

pub(super) fn error(name: &str, display: &str, code: &mut Code) {
    code.implement(format!(" ::std::fmt::Display for {name}"), |code| {
        code.function(
            "fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result",
            display,
        );
    });
    code.implement(format!(" ::std::error::Error for {name}"), |_| {});
}

pub(super) fn enumeration(at: Scope<'_>, it: &Declaration, all: &[String], code: &mut Code) {
    let (name, variants) = (at.item(it), variants(all));
    code.item(&it.comment, format!("`enum {}`", it.name));
    code.line("#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]");
    code.block(format!("pub enum {name} {{"), "}", |code| {
        for (variant, enumerator) in variants.iter().zip(all) {
            code.doc("", format!("`{enumerator}`"));
            code.line(format!("{variant},"));
        }
    });
    code.implement(format!(" ::orbgate_stubs::Cdr for {name}"), |code| {
        code.function(ENCODE, "out.put(&(*self as u32))");
        code.blank();
        code.block(format!("fn {DECODE} {{"), "}", |code| {
            code.block("from.enumerator(&[", "])", |code| {
                variants.iter().for_each(|variant| code.line(format!("Self::{variant},")));
            });
        });
    });
    described(at, it, code);
}

fn variants(enumerators: &[String]) -> Vec<String> {
    let mut names = Names::default();
    enumerators.iter().map(|name| names.camel(name)).collect()
}

pub(super) fn fields<'a>(
    at: Scope<'a>,
    owner: &Declaration,
    members: &[Member],
    names: &mut Names,
) -> Vec<Field<'a>> {
    let field = |Member { name, ty, .. }: &Member| Field {
        name: names.snake(name),
        ty: at.rust_type(*ty),
        comment: at.comment(owner, name),
        what: format!("`{} {name}`", at.idl_type(*ty)),
    };
    members.iter().map(field).collect()
}

/// A struct that is marshalled field by field, after the repository id of an exception.
pub(super) fn record(name: &str, fields: &[Field<'_>], id: Option<&str>, code: &mut Code) {
    code.line("#[derive(Clone, Debug, PartialEq)]");
    code.block(format!("pub struct {name} {{"), "}", |code| {
        for field in fields {
            code.doc(field.comment, &field.what);
            code.line(format!("pub {}: {},", field.name, field.ty));
        }
    });
    let unused = |signature: &str, name: &str| match fields.is_empty() && id.is_none() {
        true => format!("fn {} {{", signature.replace(name, "_:")),
        false => format!("fn {signature} {{"),
    };
    code.implement(format!(" ::orbgate_stubs::Cdr for {name}"), |code| {
        code.block(unused(ENCODE, "out:"), "}", |code| {
            id.inspect(|id| code.line(format!("out.exception({id:?})?;")));
            fields.iter().for_each(|it| code.line(format!("out.put(&self.{})?;", it.name)));
            code.line("Ok(())");
        });
        code.blank();
        code.block(unused(DECODE, "from:"), "}", |code| {
            id.inspect(|id| code.line(format!("from.exception({id:?});")));
            code.block("Ok(Self {", "})", |code| {
                fields.iter().for_each(|it| code.line(format!("{}: from.get()?,", it.name)));
            });
        });
    });
}

pub(super) fn described(at: Scope<'_>, it: &Declaration, code: &mut Code) {
    code.implement(format!(" ::orbgate_stubs::Described for {}", at.item(it)), |code| {
        let body = format!("{}.type_code({:?})", at.idl(), it.name);
        code.function("type_code() -> ::orbgate_stubs::TypeCode", body);
    });
}
