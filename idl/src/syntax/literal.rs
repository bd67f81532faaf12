//! Numbers, characters and strings.

use nom::multi::many1;
use nom::{Err, Input, Parser};

use super::Literal;
use super::input::{Parsed, Tokens, kind};
use crate::lex::Kind;

pub(super) fn literal(input: Tokens<'_>) -> Parsed<'_, Literal> {
    let no_value = || Err::Error(input.expected("a value"));
    let token = input.token(0).ok_or_else(no_value)?;
    let (literal, wanted) = match token.kind {
        Kind::String => return string.map(|text| Literal::String(text.into())).parse(input),
        Kind::Number => (number(&token.text), "a number of at most 64 bits"),
        Kind::Char => (unescape(token.quoted()).parse().ok().map(Literal::Char), "one character"),
        _ if token.is("TRUE") || token.is("FALSE") => {
            (Some(Literal::Boolean(token.is("TRUE"))), "")
        }
        _ => return Err(no_value()),
    };
    Ok((input.take_from(1), literal.ok_or(Err::Failure(input.expected(wanted)))?))
}

/// Adjacent strings are one.
pub(super) fn string(input: Tokens<'_>) -> Parsed<'_, String> {
    let part = kind(Kind::String, "a string").map(|token| unescape(token.quoted()));
    many1(part).map(|parts| parts.concat()).parse(input)
}

fn number(text: &str) -> Option<Literal> {
    // The suffixes are those of C, for `#if`.
    let text = text.trim_end_matches(['u', 'U', 'l', 'L']);
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        _ if text.contains(['.', 'e', 'E', 'd', 'D']) => {
            return text.trim_end_matches(['d', 'D']).parse().ok().map(Literal::Real);
        }
        [b'0', ..] => (text, 8),
        _ => (text, 10),
    };
    u64::from_str_radix(digits, radix).ok().map(|value| Literal::Integer(value.into()))
}

fn unescape(text: &str) -> String {
    let mut plain = String::new();
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        if c != '\\' {
            plain.push(c);
            continue;
        }
        let letter = chars.next_if(|next| !next.is_digit(8));
        let mut code = |radix, length| {
            let digits = std::iter::from_fn(|| chars.next_if(|next| next.is_digit(radix)));
            let code = u32::from_str_radix(&digits.take(length).collect::<String>(), radix);
            code.ok().and_then(char::from_u32).unwrap_or(char::REPLACEMENT_CHARACTER)
        };
        plain.push(match letter {
            None => code(8, 3),
            Some('x') => code(16, 2),
            Some('u') => code(16, 4),
            Some('\n') => continue,
            Some('n') => '\n',
            Some('t') => '\t',
            Some('r') => '\r',
            Some('a') => '\x07',
            Some('b') => '\x08',
            Some('v') => '\x0b',
            Some('f') => '\x0c',
            Some(other) => other,
        });
    }
    plain
}
