//! `#if` and its relatives.

use super::macros::{self, Macros};
use crate::lex::{Kind, Token};
use crate::source::{Mistake, Span};
use crate::syntax::{self, Literal, Step};

/// The conditionals that are open in one file.
#[derive(Default)]
pub(super) struct Conditions(Vec<Group>);

struct Group {
    opened: Span,
    /// Whether the current branch is read.
    active: bool,
    /// Whether no later branch can be.
    decided: bool,
    seen_else: bool,
}

impl Conditions {
    /// Whether the current line is read.
    pub(super) fn hold(&self) -> bool {
        self.0.last().is_none_or(|group| group.active)
    }

    /// Applies a directive if it is a conditional one, and says whether it was.
    pub(super) fn directive(
        &mut self,
        name: &Token,
        rest: &[Token],
        macros: &mut Macros,
    ) -> Result<bool, Mistake> {
        let unopened = || name.span.mistake(format!("#{} has no #if", name.text));
        match &*name.text {
            "if" | "ifdef" | "ifndef" => {
                let decided = !self.hold();
                self.0.push(Group { opened: name.span, active: false, decided, seen_else: false });
            }
            "elif" | "else" => {}
            "endif" => return self.0.pop().map(|_| true).ok_or_else(unopened),
            _ => return Ok(false),
        }
        let group = self.0.last_mut().ok_or_else(unopened)?;
        if std::mem::replace(&mut group.seen_else, name.is("else")) {
            return Err(name.span.mistake(format!("#{} comes after #else", name.text)));
        }
        group.active = !group.decided
            && match &*name.text {
                "ifdef" => macros.is_defined(macros::name(name, rest)?),
                "ifndef" => !macros.is_defined(macros::name(name, rest)?),
                "else" => true,
                _ => evaluate(name, rest, macros)?,
            };
        group.decided |= group.active;
        Ok(true)
    }

    pub(super) fn finish(self) -> Result<(), Mistake> {
        self.0.last().map_or(Ok(()), |group| Err(group.opened.mistake("this #if has no #endif")))
    }
}

fn evaluate(directive: &Token, tokens: &[Token], macros: &mut Macros) -> Result<bool, Mistake> {
    let tokens = macros.expand(replace_defined(tokens, macros)?)?;
    // `None` stands for no value, which is an error only if `&&`, `||` or `?` does not skip it.
    let mut stack: Vec<Option<i128>> = Vec::new();
    for (step, span) in syntax::condition(&tokens, directive.span)?.0 {
        let mut pop = || stack.pop().flatten();
        let value = match step {
            Step::Literal(Literal::Integer(value)) => Some(value),
            Step::Literal(Literal::Char(value)) => Some(u32::from(value).into()),
            Step::Literal(Literal::Boolean(_)) | Step::Name(_) => Some(0),
            Step::Literal(_) => return Err(span.mistake("#if takes integers only")),
            Step::Unary("!") => pop().map(|value| (value == 0).into()),
            Step::Unary("~") => pop().map(|value| !value),
            Step::Unary("-") => pop().and_then(i128::checked_neg),
            Step::Unary(_) => pop(),
            Step::Binary(operator) => match (pop(), operator, pop()) {
                (_, "&&", Some(0)) => Some(0),
                (_, "||", Some(left)) if left != 0 => Some(1),
                (Some(right), _, Some(left)) => syntax::calculate(left, operator, right),
                _ => None,
            },
            Step::Choice => {
                let (no, yes) = (pop(), pop());
                pop().and_then(|test| if test != 0 { yes } else { no })
            }
        };
        stack.push(value);
    }
    let value = stack.pop().flatten().map(|value| value != 0);
    value.ok_or_else(|| directive.span.mistake("this condition divides by zero or overflows"))
}

fn replace_defined(mut tokens: &[Token], macros: &Macros) -> Result<Vec<Token>, Mistake> {
    let mut replaced = Vec::new();
    while let [token, rest @ ..] = tokens {
        tokens = rest;
        if !token.is("defined") {
            replaced.push(token.clone());
            continue;
        }
        let name;
        (name, tokens) = match rest {
            [open, name, close, rest @ ..] if open.is("(") && close.is(")") => (name, rest),
            [name, rest @ ..] if name.kind == Kind::Word => (name, rest),
            _ => return Err(token.span.mistake("`defined` needs the name of a macro")),
        };
        replaced.push(token.with(Kind::Number, if macros.is_defined(name) { "1" } else { "0" }));
    }
    Ok(replaced)
}
