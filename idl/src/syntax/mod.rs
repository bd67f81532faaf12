//! The grammar of IDL (CORBA 3.3, Part 1, §7.4), as nom parsers over tokens.
//!
//! A word is a keyword only where the grammar has one, so IDL that predates a keyword and uses it
//! as a name still reads.

mod ast;
mod definition;
mod expression;
mod input;
mod literal;
mod types;

use nom::Parser;
use nom::combinator::cut;
use nom::sequence::preceded;

pub(crate) use ast::*;
pub(crate) use expression::calculate;

use crate::lex::{Kind, Token};
use crate::source::{Mistake, Span};
use input::{Tokens, kind, scoped_name, word};

/// Parses a whole preprocessed file.
pub(crate) fn specification(tokens: &[Token]) -> Result<Vec<Definition>, Mistake> {
    Tokens::parse_all(tokens, Span::default(), definition::specification)
}

/// Parses what follows the `#if` at `directive`.
pub(crate) fn condition(tokens: &[Token], directive: Span) -> Result<Expression, Mistake> {
    Tokens::parse_all(tokens, directive, expression::condition)
}

/// Parses what follows a `#pragma`; `None` for one that does not bear on repository ids.
pub(crate) fn pragma(tokens: &[Token]) -> Result<Option<Pragma>, Mistake> {
    let Some(first) = tokens.first() else { return Ok(None) };
    // Some people end a pragma like a definition.
    let tokens =
        if tokens[tokens.len() - 1].is(";") { &tokens[..tokens.len() - 1] } else { tokens };
    let pragma = match &*first.text {
        "prefix" => Tokens::parse_all(tokens, first.span, |input| {
            preceded(word("prefix"), cut(literal::string)).map(Pragma::Prefix).parse(input)
        }),
        "ID" => Tokens::parse_all(tokens, first.span, |input| {
            let (input, (_, name, id)) = (word("ID"), scoped_name, literal::string).parse(input)?;
            Ok((input, Pragma::Id(name, id)))
        }),
        "version" => Tokens::parse_all(tokens, first.span, |input| {
            let version = kind(Kind::Number, "a version such as 1.0");
            let (input, (_, name, version)) =
                (word("version"), scoped_name, version).parse(input)?;
            Ok((input, Pragma::Version(name, version.text.to_string())))
        }),
        _ => return Ok(None),
    };
    pragma.map(Some)
}
