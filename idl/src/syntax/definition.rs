//! Modules, interfaces, valuetypes and what they hold.

use nom::branch::alt;
use nom::combinator::{cut, opt};
use nom::sequence::{delimited, terminated};
use nom::{Err, Input, Parser};
use orbgate_giop::typecode::{Basic, Opaque, ValueModifier};

use super::expression::constant;
use super::input::{
    Grammar, Parsed, Tokens, after, block, flag, identifier, list, scoped_name, word,
};
use super::literal::string;
use super::types::{declaration, member, type_spec};
use super::{
    Attribute, Definition, Forward, Identifier, OperationSpec, ScopedName, TypeSpec, ValueHeader,
};
use crate::Direction;

type Rule = for<'a> fn(Tokens<'a>) -> Parsed<'a, Definition>;

pub(super) fn specification(mut input: Tokens<'_>) -> Parsed<'_, Vec<Definition>> {
    let mut definitions = Vec::new();
    while input.token(0).is_some() {
        let next;
        (input, next) = definition(input)?;
        definitions.push(next);
    }
    Ok((input, definitions))
}

/// What may stand in a file or a module.
fn definition(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let rule: Rule = match (input.peek(0), input.peek(1)) {
        ("module", _) => module,
        ("interface", _) | ("abstract" | "local", "interface") => interface,
        ("valuetype" | "eventtype" | "abstract" | "custom", _) => value,
        ("import", _) => import,
        _ => anywhere(input).ok_or(Err::Error(input.expected("a definition")))?,
    };
    cut(terminated(rule, word(";"))).parse(input)
}

/// What may stand in an interface.
fn export(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let rule: Rule = match input.peek(0) {
        "" => return Err(Err::Failure(input.expected("`}`"))),
        "readonly" | "attribute" => attribute,
        _ => anywhere(input).unwrap_or(operation),
    };
    cut(terminated(rule, word(";"))).parse(input)
}

/// What may stand in a valuetype.
fn value_element(input: Tokens<'_>) -> Parsed<'_, Definition> {
    alt((
        after("public", member).map(|members| Definition::State(true, members)),
        after("private", member).map(|members| Definition::State(false, members)),
        after("factory", (identifier, parameters, raises("raises"), word(";")))
            .map(|_| Definition::Nothing),
        export,
    ))
    .parse(input)
}

/// The rule for the next definition, if it is of a kind that any scope may hold.
fn anywhere(input: Tokens<'_>) -> Option<Rule> {
    Some(match (input.peek(0), input.peek(2)) {
        (";", _) => |input| Ok((input, Definition::Nothing)),
        ("typedef", _) => {
            |input| after("typedef", declaration).map(Definition::Typedef).parse(input)
        }
        ("struct" | "union", ";") => forward_type,
        ("struct" | "union" | "enum", _) => |input| type_spec.map(Definition::Type).parse(input),
        ("native", ";") => |input| after("native", identifier).map(Definition::Native).parse(input),
        ("const", _) => constant_definition,
        ("exception", _) => exception,
        ("typeid" | "typeprefix", next) if next != "(" => identity,
        _ => return None,
    })
}

fn module(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let (input, (name, body)) = after("module", (identifier, block(definition))).parse(input)?;
    Ok((input, Definition::Module(name, body)))
}

fn import(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let imported = alt((scoped_name.map(drop), string.map(drop)));
    after("import", imported).map(|()| Definition::Nothing).parse(input)
}

fn forward_type(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let kind = if input.peek(0) == "struct" { Forward::Struct } else { Forward::Union };
    identifier.map(|name| Definition::Forward(name, kind)).parse(input.take_from(1))
}

fn constant_definition(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let (input, (ty, name, _, value)) =
        after("const", (type_spec, identifier, word("="), constant)).parse(input)?;
    Ok((input, Definition::Const(ty, name, value)))
}

fn exception(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let (input, (name, members)) = after("exception", (identifier, block(member))).parse(input)?;
    Ok((input, Definition::Exception(name, members)))
}

fn identity(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let make = if input.peek(0) == "typeid" { Definition::TypeId } else { Definition::TypePrefix };
    (scoped_name, string).map(|(name, text)| make(name, text)).parse(input.take_from(1))
}

fn interface(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let (kind, words) = match input.peek(0) {
        "abstract" => (Opaque::AbstractInterface, 2),
        "local" => (Opaque::LocalInterface, 2),
        _ => (Opaque::Interface, 1),
    };
    let (input, name) = identifier(input.take_from(words))?;
    if input.peek(0) == ";" {
        return Ok((input, Definition::Forward(name, Forward::Interface(kind))));
    }
    let (input, (bases, body)) =
        (opt(after(":", list(scoped_name))), block(export)).parse(input)?;
    Ok((input, Definition::Interface(name, kind, bases.unwrap_or_default(), body)))
}

fn value(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let keyword = alt((word("valuetype"), word("eventtype")));
    let (input, (is_abstract, custom, _, name)) =
        (flag("abstract"), flag("custom"), keyword, identifier).parse(input)?;
    match input.peek(0) {
        ";" => return Ok((input, Definition::Forward(name, Forward::Value))),
        ":" | "{" | "supports" => {}
        _ => return type_spec.map(|ty| Definition::ValueBox(name.clone(), ty)).parse(input),
    }
    let (input, (inherited, supports, body)) = (
        opt(after(":", (flag("truncatable"), list(scoped_name)))),
        opt(after("supports", list(scoped_name))),
        block(value_element),
    )
        .parse(input)?;
    let (truncatable, bases) = inherited.unwrap_or_default();
    let modifier = match () {
        () if is_abstract => ValueModifier::ABSTRACT,
        () if custom => ValueModifier::CUSTOM,
        () if truncatable => ValueModifier::TRUNCATABLE,
        () => ValueModifier::NONE,
    };
    let header = ValueHeader { name, modifier, bases, supports: supports.unwrap_or_default() };
    Ok((input, Definition::Value(header, body)))
}

fn attribute(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let (input, (readonly, _, ty, names)) =
        (flag("readonly"), word("attribute"), type_spec, list(identifier)).parse(input)?;
    let getter = if readonly { "raises" } else { "getraises" };
    let (input, (get_raises, set_raises)) = (raises(getter), raises("setraises")).parse(input)?;
    Ok((input, Definition::Attribute(Attribute { readonly, ty, names, get_raises, set_raises })))
}

fn operation(input: Tokens<'_>) -> Parsed<'_, Definition> {
    let result = alt((type_spec, word("void").map(|_| TypeSpec::Basic(Basic::Void))));
    let context = opt(after("context", delimited(word("("), list(string), word(")"))));
    let (input, (oneway, result, name, parameters, raises, context)) =
        (flag("oneway"), result, identifier, parameters, raises("raises"), context).parse(input)?;
    let has_context = context.is_some();
    let operation = OperationSpec { name, oneway, result, parameters, raises, has_context };
    Ok((input, Definition::Operation(operation)))
}

fn parameters(input: Tokens<'_>) -> Parsed<'_, Vec<(Direction, TypeSpec, Identifier)>> {
    let some = terminated(list(parameter), word(")"));
    after("(", alt((some, word(")").map(|_| Vec::new())))).parse(input)
}

fn parameter(input: Tokens<'_>) -> Parsed<'_, (Direction, TypeSpec, Identifier)> {
    let direction = match input.peek(0) {
        "in" => Direction::In,
        "out" => Direction::Out,
        "inout" => Direction::InOut,
        _ => return Err(Err::Error(input.expected("`in`, `out` or `inout`"))),
    };
    let (input, (ty, name)) = cut((type_spec, identifier)).parse(input.take_from(1))?;
    Ok((input, (direction, ty, name)))
}

fn raises<'a>(keyword: &'static str) -> impl Grammar<'a, Vec<ScopedName>> {
    let names = delimited(word("("), list(scoped_name), word(")"));
    opt(after(keyword, names)).map(Option::unwrap_or_default)
}
