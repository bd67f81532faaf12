//! Types and declarators.

use nom::branch::alt;
use nom::combinator::{cut, opt};
use nom::multi::{many0, many1};
use nom::sequence::terminated;
use nom::{Err, Input, Parser};
use orbgate_giop::typecode::Basic;

use super::expression::{bound, constant};
use super::input::{Parsed, Tokens, after, block, identifier, list, nested, scoped_name, word};
use super::{Branch, Declaration, Expression, Identifier, TypeSpec};

/// Longer spellings come before their beginnings.
const BASIC: [(&[&str], Basic); 14] = [
    (&["unsigned", "long", "long"], Basic::ULongLong),
    (&["unsigned", "long"], Basic::ULong),
    (&["unsigned", "short"], Basic::UShort),
    (&["long", "long"], Basic::LongLong),
    (&["long", "double"], Basic::LongDouble),
    (&["long"], Basic::Long),
    (&["short"], Basic::Short),
    (&["float"], Basic::Float),
    (&["double"], Basic::Double),
    (&["boolean"], Basic::Boolean),
    (&["char"], Basic::Char),
    (&["wchar"], Basic::WChar),
    (&["octet"], Basic::Octet),
    (&["any"], Basic::Any),
];

pub(super) fn type_spec(input: Tokens<'_>) -> Parsed<'_, TypeSpec> {
    let spelled = |words: &[&str]| (0..words.len()).all(|index| input.peek(index) == words[index]);
    if let Some((words, basic)) = BASIC.into_iter().find(|(words, _)| spelled(words)) {
        return Ok((input.take_from(words.len()), TypeSpec::Basic(basic)));
    }
    let no_type = || Err::Error(input.expected("a type"));
    let first = input.token(0).ok_or_else(no_type)?;
    let rest = input.take_from(1);
    match &*first.text {
        "Object" => Ok((rest, TypeSpec::Object)),
        "ValueBase" => Ok((rest, TypeSpec::ValueBase)),
        "string" => opt(after("<", bound)).map(TypeSpec::String).parse(rest),
        "wstring" => opt(after("<", bound)).map(TypeSpec::WString).parse(rest),
        "fixed" => {
            let parameters = (terminated(constant, word(",")), bound);
            opt(after("<", parameters)).map(TypeSpec::Fixed).parse(rest)
        }
        "sequence" => cut(sequence).parse(rest),
        "struct" => cut(structure).parse(rest),
        "union" => cut(union).parse(rest),
        "enum" => cut(enumeration).parse(rest),
        _ => scoped_name.map(TypeSpec::Named).parse(input).map_err(|error| match error {
            Err::Error(_) => no_type(),
            failure => failure,
        }),
    }
}

/// A type and its declarators, without the semicolon.
pub(super) fn declaration(input: Tokens<'_>) -> Parsed<'_, Declaration> {
    let (input, (ty, declarators)) = (type_spec, cut(list(declarator))).parse(input)?;
    Ok((input, Declaration { ty, declarators }))
}

pub(super) fn member(input: Tokens<'_>) -> Parsed<'_, Declaration> {
    terminated(declaration, word(";")).parse(input)
}

fn declarator(input: Tokens<'_>) -> Parsed<'_, (Identifier, Vec<Expression>)> {
    (identifier, many0(after("[", terminated(constant, word("]"))))).parse(input)
}

fn inner_type(input: Tokens<'_>) -> Parsed<'_, Box<TypeSpec>> {
    nested(input, type_spec).map(|(input, ty)| (input, Box::new(ty)))
}

fn sequence(input: Tokens<'_>) -> Parsed<'_, TypeSpec> {
    let end = alt((word(">").map(|_| None), after(",", bound).map(Some)));
    let (input, (_, element, bound)) = (word("<"), inner_type, end).parse(input)?;
    Ok((input, TypeSpec::Sequence(element, bound)))
}

fn structure(input: Tokens<'_>) -> Parsed<'_, TypeSpec> {
    (identifier, block(member)).map(|(name, members)| TypeSpec::Struct(name, members)).parse(input)
}

fn union(input: Tokens<'_>) -> Parsed<'_, TypeSpec> {
    let header = (identifier, word("switch"), word("("), inner_type, word(")"));
    let (input, ((name, _, _, discriminator, _), branches)) =
        (header, block(branch)).parse(input)?;
    Ok((input, TypeSpec::Union(name, discriminator, branches)))
}

fn branch(input: Tokens<'_>) -> Parsed<'_, Branch> {
    let label = alt((after("case", constant).map(Some), word("default").map(|_| None)));
    let labels = many1(terminated(label, cut(word(":"))));
    let (input, (labels, ty, name, _)) = (labels, type_spec, declarator, word(";")).parse(input)?;
    Ok((input, Branch { labels, member: Declaration { ty, declarators: vec![name] } }))
}

fn enumeration(input: Tokens<'_>) -> Parsed<'_, TypeSpec> {
    let (input, (name, _, enumerators, _)) =
        (identifier, word("{"), list(identifier), word("}")).parse(input)?;
    Ok((input, TypeSpec::Enum(name, enumerators)))
}
