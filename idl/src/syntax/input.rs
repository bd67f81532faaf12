//! Tokens as nom's input, and the parsers that all others are made of.

use std::iter::Enumerate;
use std::slice::Iter;

use nom::combinator::{cut, opt};
use nom::error::{ErrorKind, ParseError};
use nom::multi::{many_till, many0};
use nom::sequence::preceded;
use nom::{Err, Finish, IResult, Input, Needed, Parser};

use super::{Block, Identifier, ScopedName};
use crate::lex::{Kind, Token};
use crate::source::{Mistake, Span};

/// How deep braces, parentheses and templates may nest. Each level is a recursive call.
const MAX_NESTING: u8 = 64;

/// The keywords that no version of IDL has allowed as names.
const RESERVED: &[&str] = &[
    "any",
    "attribute",
    "boolean",
    "case",
    "char",
    "const",
    "context",
    "default",
    "double",
    "enum",
    "exception",
    "FALSE",
    "float",
    "in",
    "inout",
    "interface",
    "long",
    "module",
    "octet",
    "oneway",
    "out",
    "raises",
    "readonly",
    "sequence",
    "short",
    "string",
    "struct",
    "switch",
    "TRUE",
    "typedef",
    "union",
    "unsigned",
    "void",
];

#[derive(Clone, Copy, Debug)]
pub(super) struct Tokens<'a> {
    rest: &'a [Token],
    /// The index of the first of `rest`.
    at: usize,
    depth: u8,
}

/// What was wanted at the token with index `at`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Expected {
    at: usize,
    what: &'static str,
    /// Whether `what` is the token itself, and not a description.
    literal: bool,
}

pub(super) type Parsed<'a, T> = IResult<Tokens<'a>, T, Expected>;

/// A parser of `T` from tokens.
pub(super) trait Grammar<'a, T>: Parser<Tokens<'a>, Output = T, Error = Expected> {}
impl<'a, T, P: Parser<Tokens<'a>, Output = T, Error = Expected>> Grammar<'a, T> for P {}

impl<'a> Tokens<'a> {
    /// Parses all of `tokens`. If there are none, a mistake is shown at `place`.
    pub(super) fn parse_all<T>(
        tokens: &'a [Token],
        place: Span,
        parser: impl Fn(Self) -> Parsed<'a, T>,
    ) -> Result<T, Mistake> {
        let Expected { at, what, literal } =
            match parser(Self { rest: tokens, at: 0, depth: 0 }).finish() {
                Ok((input, value)) if input.rest.is_empty() => return Ok(value),
                Ok((input, _)) => input.expected("the end of the line"),
                Err(expected) => expected,
            };
        let what = if literal { format!("`{what}`") } else { what.to_owned() };
        Err(match tokens.get(at) {
            Some(found) => {
                let text: String = found.text.chars().take(40).collect();
                found.span.mistake(format!("expected {what}, found `{text}`"))
            }
            None => {
                let last = tokens.last().map_or(place, |last| last.span);
                last.mistake(format!("expected {what} after this"))
            }
        })
    }

    /// The text of the token `ahead` of the next, or nothing past the end.
    pub(super) fn peek(self, ahead: usize) -> &'a str {
        self.rest.get(ahead).map_or("", |token| &token.text)
    }

    pub(super) fn token(self, ahead: usize) -> Option<&'a Token> {
        self.rest.get(ahead)
    }

    pub(super) fn expected(self, what: &'static str) -> Expected {
        Expected { at: self.at, what, literal: false }
    }
}

/// The token with exactly this text.
pub(super) fn word<'a>(text: &'static str) -> impl Fn(Tokens<'a>) -> Parsed<'a, &'a Token> {
    move |input| match input.rest.first() {
        Some(token) if token.is(text) => Ok((input.take_from(1), token)),
        _ => Err(Err::Error(Expected { at: input.at, what: text, literal: true })),
    }
}

/// Whether the token with this text comes next. If so, it is consumed.
pub(super) fn flag<'a>(text: &'static str) -> impl Grammar<'a, bool> {
    opt(word(text)).map(|token| token.is_some())
}

pub(super) fn kind<'a>(
    kind: Kind,
    what: &'static str,
) -> impl Fn(Tokens<'a>) -> Parsed<'a, &'a Token> {
    move |input| match input.rest.first() {
        Some(token) if token.kind == kind => Ok((input.take_from(1), token)),
        _ => Err(Err::Error(input.expected(what))),
    }
}

pub(super) fn identifier(input: Tokens<'_>) -> Parsed<'_, Identifier> {
    let (rest, token) = kind(Kind::Word, "a name")(input)?;
    if RESERVED.contains(&&*token.text) {
        return Err(Err::Error(input.expected("a name (a keyword is one only after a `_`)")));
    }
    let text = token.text.strip_prefix('_').map_or_else(|| token.text.clone(), Into::into);
    Ok((rest, Identifier { text, span: token.span, at: input.at }))
}

pub(super) fn scoped_name(input: Tokens<'_>) -> Parsed<'_, ScopedName> {
    (flag("::"), identifier, many0(after("::", identifier)))
        .map(|(absolute, first, rest)| ScopedName { absolute, first, rest })
        .parse(input)
}

/// The token `text`, which commits to `parser`.
pub(super) fn after<'a, T>(text: &'static str, parser: impl Grammar<'a, T>) -> impl Grammar<'a, T> {
    preceded(word(text), cut(parser))
}

/// One item or more, with commas between.
pub(super) fn list<'a, T>(item: fn(Tokens<'a>) -> Parsed<'a, T>) -> impl Grammar<'a, Vec<T>> {
    (item, many0(after(",", item))).map(|(first, mut rest)| {
        rest.insert(0, first);
        rest
    })
}

/// Items in braces.
pub(super) fn block<'a, T>(item: fn(Tokens<'a>) -> Parsed<'a, T>) -> impl Grammar<'a, Block<T>> {
    move |input| {
        let items = many_till(|input| nested(input, item), word("}"));
        let (input, (items, _)) = after("{", items).parse(input)?;
        Ok((input, Block { items, end: input.at - 1 }))
    }
}

/// Runs a parser that may lead back to its caller.
pub(super) fn nested<'a, T>(
    input: Tokens<'a>,
    parser: impl FnOnce(Tokens<'a>) -> Parsed<'a, T>,
) -> Parsed<'a, T> {
    if input.depth >= MAX_NESTING {
        return Err(Err::Failure(input.expected("at most 64 levels of nesting")));
    }
    let (rest, value) = parser(Tokens { depth: input.depth + 1, ..input })?;
    Ok((Tokens { depth: input.depth, ..rest }, value))
}

impl ParseError<Tokens<'_>> for Expected {
    fn from_error_kind(input: Tokens<'_>, _: ErrorKind) -> Self {
        input.expected("something else")
    }

    fn append(_: Tokens<'_>, _: ErrorKind, other: Self) -> Self {
        other
    }

    /// The alternative that got furthest is the one that the author meant.
    fn or(self, other: Self) -> Self {
        if other.at > self.at { other } else { self }
    }
}

impl<'a> Input for Tokens<'a> {
    type Item = &'a Token;
    type Iter = Iter<'a, Token>;
    type IterIndices = Enumerate<Self::Iter>;

    fn input_len(&self) -> usize {
        self.rest.len()
    }

    fn take(&self, index: usize) -> Self {
        Self { rest: &self.rest[..index], ..*self }
    }

    fn take_from(&self, index: usize) -> Self {
        Self { rest: &self.rest[index..], at: self.at + index, ..*self }
    }

    fn take_split(&self, index: usize) -> (Self, Self) {
        (self.take_from(index), self.take(index))
    }

    fn position<P: Fn(Self::Item) -> bool>(&self, predicate: P) -> Option<usize> {
        self.rest.iter().position(predicate)
    }

    fn iter_elements(&self) -> Self::Iter {
        self.rest.iter()
    }

    fn iter_indices(&self) -> Self::IterIndices {
        self.rest.iter().enumerate()
    }

    fn slice_index(&self, count: usize) -> Result<usize, Needed> {
        (count <= self.rest.len()).then_some(count).ok_or(Needed::Unknown)
    }
}
