//! Constant expressions, in IDL and in `#if`.

use nom::branch::alt;
use nom::combinator::cut;
use nom::sequence::terminated;
use nom::{Input, Parser};

use super::input::{Parsed, Tokens, nested, scoped_name, word};
use super::literal::literal;
use super::{Expression, Step};

/// Binary operators, from those that bind least.
const OPERATORS: [&[&str]; 10] = [
    &["||"],
    &["&&"],
    &["|"],
    &["^"],
    &["&"],
    &["==", "!="],
    &["<", ">", "<=", ">="],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "%"],
];

const ONLY_IN_C: [&str; 9] = ["||", "&&", "==", "!=", "<", ">", "<=", ">=", "!"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Language {
    C,
    Idl,
    /// IDL in angle brackets, where `>>` closes two of them.
    Template,
}

impl Language {
    fn has(self, operator: &str) -> bool {
        self == Self::C
            || !(ONLY_IN_C.contains(&operator) || (self, operator) == (Self::Template, ">>"))
    }
}

pub(super) fn constant(input: Tokens<'_>) -> Parsed<'_, Expression> {
    whole(input, Language::Idl)
}

pub(super) fn condition(input: Tokens<'_>) -> Parsed<'_, Expression> {
    whole(input, Language::C)
}

/// The last parameter of a template, and the `>` after it.
pub(super) fn bound(input: Tokens<'_>) -> Parsed<'_, Expression> {
    let closed = |language| terminated(move |input| whole(input, language), word(">"));
    alt((closed(Language::Idl), closed(Language::Template))).parse(input)
}

/// Applies a binary operator; `None` if that overflows or divides by zero.
pub(crate) fn calculate(left: i128, operator: &str, right: i128) -> Option<i128> {
    let shift = u32::try_from(right).ok().filter(|bits| *bits < 64);
    match operator {
        "+" => left.checked_add(right),
        "-" => left.checked_sub(right),
        "*" => left.checked_mul(right),
        "/" => left.checked_div(right),
        "%" => left.checked_rem(right),
        "<<" => left.checked_mul(1 << shift?),
        ">>" => Some(left >> shift?),
        "|" => Some(left | right),
        "^" => Some(left ^ right),
        "&" => Some(left & right),
        "||" => Some((left != 0 || right != 0).into()),
        "&&" => Some((left != 0 && right != 0).into()),
        "==" => Some((left == right).into()),
        "!=" => Some((left != right).into()),
        "<" => Some((left < right).into()),
        ">" => Some((left > right).into()),
        "<=" => Some((left <= right).into()),
        ">=" => Some((left >= right).into()),
        _ => None,
    }
}

fn whole(input: Tokens<'_>, language: Language) -> Parsed<'_, Expression> {
    let (input, mut expression) = binary(input, language, 0)?;
    let Some(mark) = input.token(0).filter(|mark| language == Language::C && mark.is("?")) else {
        return Ok((input, expression));
    };
    let branch = |input| nested(input, condition);
    let (input, (_, yes, _, no)) = (word("?"), branch, word(":"), branch).parse(input)?;
    expression.0.extend(yes.0.into_iter().chain(no.0).chain([(Step::Choice, mark.span)]));
    Ok((input, expression))
}

/// Operands joined by operators of level `least` or above.
fn binary(input: Tokens<'_>, language: Language, least: usize) -> Parsed<'_, Expression> {
    let (mut input, mut expression) = operand(input, language)?;
    while let Some(token) = input.token(0) {
        let doubled = token.is(">") && input.token(1).is_some_and(|t| t.is(">") && !t.spaced);
        let text = if doubled { ">>" } else { &token.text };
        let found = (OPERATORS.iter().enumerate().skip(least))
            .find_map(|(level, group)| Some((level, *group.iter().find(|known| **known == text)?)));
        let Some((level, operator)) = found.filter(|_| language.has(text)) else { break };
        let right;
        (input, right) = binary(input.take_from(1 + usize::from(doubled)), language, level + 1)?;
        expression.0.extend(right.0.into_iter().chain([(Step::Binary(operator), token.span)]));
    }
    Ok((input, expression))
}

fn operand(input: Tokens<'_>, language: Language) -> Parsed<'_, Expression> {
    let span = input.token(0).map(|token| token.span).unwrap_or_default();
    let unary = ["-", "+", "~", "!"].into_iter().find(|known| *known == input.peek(0));
    if let Some(operator) = unary.filter(|operator| language.has(operator)) {
        let (input, mut expression) = nested(input.take_from(1), |input| operand(input, language))?;
        expression.0.push((Step::Unary(operator), span));
        return Ok((input, expression));
    }
    if input.peek(0) == "(" {
        let inner = if language == Language::C { condition } else { constant };
        return cut(terminated(|input| nested(input, inner), word(")"))).parse(input.take_from(1));
    }
    let step = alt((literal.map(Step::Literal), scoped_name.map(Step::Name)));
    step.map(|step| Expression(vec![(step, span)])).parse(input)
}
