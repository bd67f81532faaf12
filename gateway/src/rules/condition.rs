//! A rule's `when`.

use std::fmt;

use orbgate_giop::typecode::{Basic, Type, Types};
use orbgate_giop::{Body, DecodeError, Dialect};
use orbgate_idl::{Direction, Operation, Plan, Scalar};
use toml::Value;

use crate::config::suggestion;

/// One parameter, and the values that it may have.
pub(super) struct Condition {
    parameter: usize,
    numbers: Vec<i128>,
    texts: Vec<String>,
    written: String,
}

/// The position of a parameter that requests carry.
pub(super) fn input(operation: &Operation, name: &str) -> Option<usize> {
    operation
        .parameters
        .iter()
        .position(|each| each.name == name && each.direction != Direction::Out)
}

impl Condition {
    /// The error is for a value that does not suit the parameter.
    pub(super) fn new(
        types: &Types,
        operation: &Operation,
        parameter: usize,
        values: &Value,
    ) -> Result<Self, String> {
        let name = &operation.parameters[parameter].name;
        let values = values.as_array().map_or(std::slice::from_ref(values), Vec::as_slice);
        if values.is_empty() {
            return Err(format!("`{name}` needs at least one value"));
        }
        let (mut numbers, mut texts, mut written) = (Vec::new(), Vec::new(), Vec::new());
        for value in values {
            match (types.resolve(operation.parameters[parameter].ty), value) {
                (Type::String(_), Value::String(text)) => texts.push(text.clone()),
                (Type::Enum(ty, enumerators), Value::String(text)) => {
                    let simple = text.rsplit("::").next().unwrap_or(text);
                    let Some(position) = enumerators.iter().position(|each| each == simple) else {
                        let help = suggestion(simple, enumerators.iter().map(String::as_str));
                        return Err(format!("`{}` has no enumerator `{text}`{help}", ty.name));
                    };
                    numbers.push(position as i128);
                }
                (Type::Basic(Basic::Boolean), Value::Boolean(value)) => {
                    numbers.push((*value).into())
                }
                (Type::Basic(basic), Value::Integer(value))
                    if basic.range().is_some_and(|range| range.contains(&(*value).into())) =>
                {
                    numbers.push((*value).into());
                }
                _ => {
                    let help = "`when` matches string, enum, boolean and integer parameters";
                    return Err(format!(
                        "this is no value for `{name}` of `{}`; {help}",
                        operation.name
                    ));
                }
            }
            written.push(match value {
                Value::String(text) => text.clone(),
                Value::Boolean(value) => value.to_string(),
                _ => value.as_integer().unwrap_or_default().to_string(),
            });
        }
        Ok(Self {
            parameter,
            numbers,
            texts,
            written: format!("{name} is {}", written.join(" or ")),
        })
    }

    pub(super) fn holds(
        &self,
        plan: &Plan,
        body: &Body,
        dialect: Dialect,
    ) -> Result<bool, DecodeError> {
        let text = match plan.scalar(body, dialect, self.parameter)? {
            Scalar::Number(number) => return Ok(self.numbers.contains(&number)),
            Scalar::Text(text) => text,
        };
        let text = dialect.decode_narrow(text)?;
        Ok(self.texts.iter().any(|wanted| *wanted == text))
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}
