//! The values of constant expressions (CORBA 3.3, Part 1, §7.10).

use orbgate_giop::typecode::{Basic, Type, TypeId};

use super::Unit;
use super::scope::Meaning;
use crate::source::Mistake;
use crate::syntax::{Expression, Literal, Step, calculate};

#[derive(Clone, Debug)]
pub(crate) enum Constant {
    Literal(Literal),
    /// An enum, and a position in it.
    Enumerator(TypeId, u32),
}

impl Constant {
    /// The value as a union's label.
    pub(crate) fn label(self) -> Option<i128> {
        match self {
            Self::Literal(Literal::Integer(value)) => Some(value),
            Self::Literal(Literal::Boolean(value)) => Some(value.into()),
            Self::Literal(Literal::Char(value)) => Some(u32::from(value).into()),
            Self::Enumerator(_, position) => Some(position.into()),
            Self::Literal(_) => None,
        }
    }
}

impl Unit<'_> {
    /// The value of a bound or a length, which lies in `range`.
    pub(super) fn count(
        &self,
        expression: &Expression,
        range: std::ops::RangeInclusive<u32>,
    ) -> Result<u32, Mistake> {
        let value = match self.evaluate(expression, Some(u32::MAX.into()))? {
            Constant::Literal(Literal::Integer(value)) => u32::try_from(value).ok(),
            _ => None,
        };
        value.filter(|value| range.contains(value)).ok_or_else(|| {
            let (least, most) = range.into_inner();
            expression.span().mistake(format!("this must be an integer from {least} to {most}"))
        })
    }

    /// The value of an expression that must be of type `ty`.
    pub(super) fn constant(
        &self,
        expression: &Expression,
        ty: TypeId,
    ) -> Result<Constant, Mistake> {
        let ty = self.types.resolve(ty);
        let range = if let Type::Basic(basic) = ty { basic.range() } else { None };
        let all_ones = range.as_ref().filter(|range| *range.start() == 0).map(|range| *range.end());
        let value = self.evaluate(expression, all_ones)?;
        let is_real = matches!(
            ty,
            Type::Basic(Basic::Float | Basic::Double | Basic::LongDouble) | Type::Fixed(..)
        );
        let fits = match value {
            Constant::Enumerator(of, _) => std::ptr::eq(&self.types[of], ty),
            Constant::Literal(Literal::Integer(value)) if is_real => {
                return Ok(Constant::Literal(Literal::Real(value as f64)));
            }
            Constant::Literal(Literal::Integer(value)) => range.is_some_and(|r| r.contains(&value)),
            Constant::Literal(Literal::Real(_)) => is_real,
            Constant::Literal(Literal::Boolean(_)) => *ty == Type::Basic(Basic::Boolean),
            Constant::Literal(Literal::Char(_)) => {
                matches!(ty, Type::Basic(Basic::Char | Basic::WChar))
            }
            Constant::Literal(Literal::String(_)) => {
                matches!(ty, Type::String(_) | Type::WString(_))
            }
        };
        fits.then_some(value)
            .ok_or_else(|| expression.span().mistake("this value does not fit its type"))
    }

    /// For an unsigned type, `all_ones` is what `~0` means.
    fn evaluate(
        &self,
        expression: &Expression,
        all_ones: Option<i128>,
    ) -> Result<Constant, Mistake> {
        let mut stack = Vec::new();
        for (step, span) in &expression.0 {
            let mut pop = || match stack.pop() {
                Some(Constant::Literal(literal)) => Some(literal),
                _ => None,
            };
            let value = match step {
                Step::Name(name) => {
                    match &self.symbols[self.symbols.find(self.scope, name, false)?].meaning {
                        Meaning::Constant(_, value) => Some(value.clone()),
                        _ => return Err(span.mistake(format!("`{name}` is not a constant"))),
                    }
                }
                Step::Literal(literal) => Some(Constant::Literal(literal.clone())),
                Step::Unary(operator) => {
                    pop().and_then(|value| unary(operator, value, all_ones)).map(Constant::Literal)
                }
                Step::Binary(operator) => (pop().zip(pop()))
                    .and_then(|(right, left)| binary(left, operator, right))
                    .map(Constant::Literal),
                Step::Choice => None,
            };
            let cause = "this operation overflows, divides by zero, or does not suit its operands";
            stack.push(value.ok_or_else(|| span.mistake(cause))?);
        }
        stack.pop().ok_or_else(|| expression.span().mistake("a value is missing"))
    }
}

fn unary(operator: &str, value: Literal, all_ones: Option<i128>) -> Option<Literal> {
    match (operator, &value) {
        ("~", Literal::Integer(value)) => Some(Literal::Integer(!value & all_ones.unwrap_or(-1))),
        ("~", _) => None,
        _ => binary(Literal::Integer(0), operator, value),
    }
}

fn binary(left: Literal, operator: &str, right: Literal) -> Option<Literal> {
    let real = |value| match value {
        Literal::Integer(value) => Some(value as f64),
        Literal::Real(value) => Some(value),
        _ => None,
    };
    if let (Literal::Integer(left), Literal::Integer(right)) = (&left, &right) {
        return calculate(*left, operator, *right).map(Literal::Integer);
    }
    let (left, right) = (real(left)?, real(right)?);
    Some(Literal::Real(match operator {
        "+" => left + right,
        "-" => left - right,
        "*" => left * right,
        "/" if right != 0.0 => left / right,
        _ => return None,
    }))
}
