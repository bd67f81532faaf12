//! Cuts text into the tokens that the preprocessor and the parser share.

use std::rc::Rc;

use nom::branch::alt;
use nom::bytes::complete::{is_not, tag, take_until, take_while, take_while1};
use nom::character::complete::{anychar, char, none_of, one_of, satisfy, space0};
use nom::combinator::{consumed, opt, recognize, value};
use nom::multi::{many_m_n, many0_count};
use nom::{IResult, Parser};

use crate::source::{Mistake, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    Number,
    String,
    Char,
    /// Punctuation, and whatever else: lines that `#if` leaves out may hold anything.
    Mark,
}

#[derive(Clone, Debug)]
pub(crate) struct Token {
    pub(crate) kind: Kind,
    pub(crate) text: Rc<str>,
    pub(crate) span: Span,
    pub(crate) starts_line: bool,
    /// Whether space or a comment comes before it.
    pub(crate) spaced: bool,
}

impl Token {
    pub(crate) fn is(&self, text: &str) -> bool {
        *self.text == *text
    }

    /// Another token that stands where this one does.
    pub(crate) fn with(&self, kind: Kind, text: &str) -> Self {
        Self { kind, text: text.into(), ..*self }
    }

    /// What stands between the quotes of a string or a character.
    pub(crate) fn quoted(&self) -> &str {
        let text = self.text.trim_start_matches('L');
        &text[1..text.len() - 1]
    }
}

/// The tokens as they were written, with single spaces.
pub(crate) fn spell(tokens: &[Token]) -> String {
    let pieces = tokens.iter().flat_map(|token| [if token.spaced { " " } else { "" }, &token.text]);
    pieces.skip(1).collect()
}

pub(crate) fn lex(file: u32, text: &str) -> Result<Vec<Token>, Mistake> {
    let mut tokens = Vec::new();
    let (mut rest, mut starts_line, mut spaced) = (text, true, false);
    loop {
        let start = (text.len() - rest.len()) as u32;
        let span = |length: usize| Span { file, start, end: start + length as u32 };
        if let Ok((after, gap)) = gap(rest) {
            (rest, starts_line, spaced) = (after, starts_line || gap == "\n", true);
            continue;
        }
        if rest.starts_with("/*") {
            return Err(span(2).mistake("this comment never ends"));
        }
        let Ok((after, (text, kind))) = consumed(token).parse(rest) else { return Ok(tokens) };
        tokens.push(Token { kind, text: text.into(), span: span(text.len()), starts_line, spaced });
        (rest, starts_line, spaced) = (after, false, false);
    }
}

fn gap(text: &str) -> IResult<&str, &str> {
    let splice = || recognize((char('\\'), space0, char('\n')));
    alt((
        tag("\n"),
        take_while1(|c: char| c.is_whitespace() && c != '\n'),
        splice(),
        recognize((tag("//"), many0_count(alt((is_not("\\\n"), splice(), tag("\\")))))),
        recognize((tag("/*"), take_until("*/"), tag("*/"))),
    ))
    .parse(text)
}

fn token(text: &str) -> IResult<&str, Kind> {
    let in_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    let inside = |ends| alt((recognize((char('\\'), anychar)), recognize(none_of(ends))));
    let open_string = || (opt(char('L')), char('"'), many0_count(inside("\"\n")));
    let character = (opt(char('L')), char('\''), many_m_n(1, 8, inside("'\n")), char('\''));
    let hexadecimal = (char('0'), one_of("xX"), take_while(in_word));
    let digit_or_sign = alt((
        recognize((one_of("eE"), one_of("+-"))),
        recognize(satisfy(move |c| in_word(c) || c == '.')),
    ));
    let decimal = (opt(char('.')), satisfy(|c| c.is_ascii_digit()), many0_count(digit_or_sign));
    let pairs = ["::", "##", "...", "<<", "<=", ">=", "==", "!=", "&&", "||"].map(tag);
    alt((
        value(Kind::String, (open_string(), char('"'))),
        value(Kind::Mark, open_string()),
        value(Kind::Char, character),
        value(Kind::Number, hexadecimal),
        value(Kind::Number, decimal),
        value(Kind::Word, take_while1(in_word)),
        value(Kind::Mark, alt(pairs)),
        value(Kind::Mark, anychar),
    ))
    .parse(text)
}
