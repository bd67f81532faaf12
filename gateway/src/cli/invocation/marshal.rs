//! JSON into CDR, by IDL type. docs/commands.md gives the mapping.

use std::cell::RefCell;

use anyhow::{Context, Result, anyhow, bail, ensure};
use orbgate_giop::typecode::{
    self, Basic, Member, Name, Opaque, Type, TypeId, Types, Union, ValueModifier,
};
use orbgate_giop::{CodeSet, Dialect, Ior, Version, Writer, number, text};
use orbgate_idl::runtime::{begin_value, share_value};
use serde_json::Value;

use super::spelled;
use crate::config::suggestion;
use crate::reference::read_reference;

const TYPE_CODE_DEPTH: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Marshal<'a> {
    pub(super) types: &'a Types,
    pub(super) dialect: Dialect,
    /// Where each valuetype of the call has begun, for `_same`.
    pub(super) instances: &'a RefCell<Vec<usize>>,
}

impl Marshal<'_> {
    /// Marshals a word of the command line. Where text is wanted, it need not be quoted.
    pub(super) fn argument(self, ty: TypeId, word: &str, out: &mut Writer) -> Result<()> {
        let is_text = matches!(
            self.types.resolve(ty),
            Type::String(_)
                | Type::WString(_)
                | Type::Enum(..)
                | Type::Fixed(..)
                | Type::Basic(Basic::Char | Basic::WChar | Basic::TypeCode)
        );
        let is_reference = matches!(self.types.resolve(ty), Type::Opaque(..));
        let value = match serde_json::from_str(word) {
            Ok(value @ Value::String(_)) => value,
            Ok(value) if !is_text => value,
            Err(error) if !(is_text || is_reference || float(&word.into()).is_ok()) => {
                bail!("this is not JSON: {error}")
            }
            _ => word.into(),
        };
        self.value(ty, &value, out)
    }

    fn value(self, ty: TypeId, value: &Value, out: &mut Writer) -> Result<()> {
        match (self.types.resolve(ty), value) {
            (Type::Basic(Basic::Any), _) => self.any(value, out)?,
            (Type::Basic(Basic::TypeCode), Value::String(name)) => {
                self.type_code(name, out).map(drop)?;
            }
            (Type::String(bound), Value::String(text)) => {
                within(*bound, text.chars().count())?;
                ensure!(!text.contains('\0'), "a string cannot hold a zero");
                out.string(&self.narrow(text)?);
            }
            (Type::WString(bound), Value::String(text)) => {
                within(*bound, text.chars().count())?;
                self.wide("")?;
                self.dialect.write_wide(text, true, out)?;
            }
            (Type::Basic(Basic::Null | Basic::Void), Value::Null) => {}
            (Type::Basic(Basic::Principal), Value::Array(_)) => {
                out.octet_sequence(&serde_json::from_value::<Vec<u8>>(value.clone())?);
            }
            (Type::Basic(Basic::Float), _) => {
                let wide = float(value)?;
                ensure!((wide as f32).is_finite() == wide.is_finite(), "{value} is no `float`");
                out.u32((wide as f32).to_bits());
            }
            (Type::Basic(Basic::Double), _) => out.f64(float(value)?),
            (Type::Basic(Basic::LongDouble), _) => {
                out.primitives(16, &number::quadruple(float(value)?).to_ne_bytes());
            }
            (Type::Fixed(digits, scale), Value::String(_) | Value::Number(_)) => {
                let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
                let packed = number::pack_fixed(&text, *digits, *scale);
                out.octets(
                    &packed.with_context(|| format!("{text} is no `fixed<{digits}, {scale}>`"))?,
                );
            }
            (Type::Sequence(element, bound), Value::Array(items)) => {
                within(*bound, items.len())?;
                out.length(items.len());
                self.items(*element, items, out)?;
            }
            (Type::Array(element, length), Value::Array(items)) => {
                ensure!(items.len() == *length as usize, "this needs {length} elements");
                self.items(*element, items, out)?;
            }
            (Type::Struct(_, members), Value::Object(_)) => self.members(members, value, out)?,
            (Type::Union(_, union), Value::Object(_)) => self.union(union, value, out)?,
            (Type::Exception(name, members), Value::Object(_)) => {
                out.string(&text::to_latin1(&name.id));
                self.members(members, value, out)?;
            }
            (Type::Value(..) | Type::ValueBox(..), _) => self.instance(ty, value, out)?,
            (Type::Opaque(_, Opaque::AbstractInterface), Value::Object(_)) => {
                out.bool(false);
                self.instance(ty, value, out)?;
            }
            (Type::Opaque(_, kind), Value::Null | Value::String(_)) => {
                if *kind == Opaque::AbstractInterface {
                    out.bool(true);
                }
                value.as_str().map_or(Ok(Ior::default()), reference)?.write(out);
            }
            (ty, _) => self.write_label(ty, self.label(ty, value)?, out)?,
        }
        Ok(())
    }

    /// A value where one of the type `formal` is expected.
    fn instance(self, formal: TypeId, value: &Value, out: &mut Writer) -> Result<()> {
        if let Some(number) = value.get("_same") {
            let begun =
                number.as_u64().and_then(|it| self.instances.borrow().get(it as usize).copied());
            let begun = begun.with_context(|| format!("no value number {number} has begun"))?;
            share_value(out, begun);
            return Ok(());
        }
        let mut state = value.clone();
        let actual = match state.as_object_mut().and_then(|members| members.remove("_type")) {
            Some(name) => spelled::declared(self.types, name.as_str().unwrap_or_default())?,
            None => formal,
        };
        let mut begin = |name: &Name| self.instances.borrow_mut().push(begin_value(out, &name.id));
        match (self.types.resolve(actual), &state) {
            (_, Value::Null) => out.u32(0),
            (Type::ValueBox(name, inner), _) => {
                begin(name);
                self.value(*inner, state.get("_value").unwrap_or(&state), out)?;
            }
            (Type::Value(name, it), Value::Object(_)) if it.modifier != ValueModifier::ABSTRACT => {
                begin(name);
                self.members(&self.state(actual)?, &state, out)?;
            }
            (ty, Value::Object(_)) => {
                bail!("{} has no state, so `_type` must name a valuetype", describe(ty))
            }
            (ty, _) => bail!("{value} is no {}", describe(ty)),
        }
        Ok(())
    }

    /// An integer, boolean, character or enumerator as a number.
    fn label(self, ty: &Type, value: &Value) -> Result<i128> {
        let label = match (ty, value) {
            (Type::Basic(Basic::Boolean), Value::Bool(value)) => Some((*value).into()),
            (Type::Basic(Basic::Char), Value::String(text)) => {
                let [byte] = *self.narrow(text)? else {
                    bail!("a `char` is one byte, and {value} is not")
                };
                Some(byte.into())
            }
            (Type::Basic(Basic::WChar), Value::String(text)) => {
                self.wide(text)?.try_into().ok().map(|unit| u16::from_be_bytes(unit).into())
            }
            (Type::Basic(basic), Value::Number(number)) => {
                number.as_i128().filter(|it| basic.range().is_some_and(|range| range.contains(it)))
            }
            (Type::Enum(name, enumerators), Value::String(text)) => {
                let found = enumerators.iter().position(|each| each == text).with_context(|| {
                    let help = suggestion(text, enumerators.iter().map(String::as_str));
                    format!("`{}` has no enumerator `{text}`{help}", name.name)
                });
                Some(found? as i128)
            }
            _ => None,
        };
        label.with_context(|| format!("{value} is no {}", describe(ty)))
    }

    fn write_label(self, ty: &Type, label: i128, out: &mut Writer) -> Result<()> {
        if let Type::Basic(Basic::WChar) = ty {
            self.wide("")?;
        }
        typecode::write_label(out, ty, label, self.dialect.version);
        Ok(())
    }

    fn items(self, element: TypeId, items: &[Value], out: &mut Writer) -> Result<()> {
        items.iter().enumerate().try_for_each(|(index, item)| {
            self.value(element, item, out).with_context(|| format!("in element {index}"))
        })
    }

    fn members(self, members: &[Member], object: &Value, out: &mut Writer) -> Result<()> {
        let names = || members.iter().map(|member| member.name.as_str());
        let mut given = object.as_object().into_iter().flat_map(|object| object.keys());
        if let Some(unknown) = given.find(|key| names().all(|name| name != *key)) {
            bail!("there is no member `{unknown}`{}", suggestion(unknown, names()));
        }
        members.iter().try_for_each(|Member { name, ty, .. }| {
            let value = object.get(name).with_context(|| format!("`{name}` is missing"))?;
            self.value(*ty, value, out).with_context(|| format!("in `{name}`"))
        })
    }

    /// The members of a valuetype, those of its bases first.
    fn state(self, ty: TypeId) -> Result<Vec<Member>> {
        let Type::Value(name, value) = self.types.resolve(ty) else { return Ok(Vec::new()) };
        ensure!(value.modifier != ValueModifier::CUSTOM, "`{}` marshals itself", name.name);
        let inherited = value.base.map_or(Ok(Vec::new()), |base| self.state(base))?;
        Ok([inherited, value.members.clone()].concat())
    }

    fn union(self, union: &Union, object: &Value, out: &mut Writer) -> Result<()> {
        let discriminator = self.types.resolve(union.discriminator);
        let label = match object.get("_d") {
            Some(label) => self.label(discriminator, label).context("in `_d`")?,
            None => {
                let case = union.cases.iter().find(|case| object.get(&case.member.name).is_some());
                let is_free = |label: &i128| union.cases.iter().all(|it| it.label != Some(*label));
                let label = case.and_then(|case| case.label.or_else(|| (0..).find(is_free)));
                label.context("a union is written {\"MEMBER\": VALUE}")?
            }
        };
        self.write_label(discriminator, label, out)?;
        let mut rest = object.clone();
        rest.as_object_mut().map(|members| members.remove("_d"));
        let selected = union.select(label);
        self.members(selected.map_or(&[], std::slice::from_ref), &rest, out).with_context(|| {
            format!("where the label selects `{}`", selected.map_or("nothing", |it| &it.name))
        })
    }

    fn any(self, any: &Value, out: &mut Writer) -> Result<()> {
        let (name, value) = match (any, any["type"].as_str().zip(any.get("value"))) {
            (_, Some(typed)) => typed,
            (Value::Null, _) => {
                out.u32(Basic::Null as u32);
                return Ok(());
            }
            (Value::Bool(_), _) => ("boolean", any),
            (Value::String(_), _) => ("string", any),
            (Value::Number(number), _) => (if number.is_f64() { "double" } else { "long" }, any),
            _ => bail!("an any is written {{\"type\": NAME, \"value\": VALUE}}"),
        };
        let (types, ty) = self.type_code(name, out)?;
        Marshal { types: &types, ..self }.value(ty, value, out)
    }

    /// Writes the TypeCode for a name. Returns that type, in a table that has it.
    fn type_code(self, name: &str, out: &mut Writer) -> Result<(Types, TypeId)> {
        let mut types = self.types.clone();
        let ty = spelled::parse(&mut types, name)?;
        types.write_type_code(ty, out, self.dialect.version, TYPE_CODE_DEPTH)?;
        Ok((types, ty))
    }

    fn narrow(self, text: &str) -> Result<Vec<u8>> {
        let bytes = self.dialect.encode_narrow(text).map_err(|_| {
            let narrow = self.dialect.narrow();
            anyhow!("{text:?} cannot be written in the object's code set, {narrow:?}")
        });
        Ok(bytes?.into())
    }

    fn wide(self, text: &str) -> Result<Vec<u8>> {
        ensure!(
            self.dialect.version > Version::V1_0
                && self.dialect.code_sets.is_some_and(|sets| sets.wide == CodeSet::UTF_16),
            "wide characters need a reference that offers UTF-16, which a corbaloc: URL cannot"
        );
        Ok(text.encode_utf16().flat_map(u16::to_be_bytes).collect())
    }
}

/// JSON has no numbers for what is not finite, so those come as strings.
fn float(number: &Value) -> Result<f64> {
    match number.as_str() {
        Some("NaN") => Ok(f64::NAN),
        Some("Infinity") => Ok(f64::INFINITY),
        Some("-Infinity") => Ok(f64::NEG_INFINITY),
        _ => number.as_f64().with_context(|| format!("{number} is no number")),
    }
}

fn within(bound: u32, length: usize) -> Result<()> {
    ensure!(bound == 0 || length <= bound as usize, "this is longer than its bound of {bound}");
    Ok(())
}

fn reference(text: &str) -> Result<Ior> {
    let (url, _) = read_reference(text, "".as_ref()).map_err(|cause| anyhow!(cause))?;
    ensure!(url.name.is_empty(), "an argument cannot be a corbaname: URL");
    Ok(url.ior)
}

fn describe(ty: &Type) -> String {
    let basic =
        Basic::NAMED.iter().find(|(basic, _)| *ty == Type::Basic(*basic)).map(|(_, name)| *name);
    let name = basic.or(ty.name().map(|name| name.name.as_str())).unwrap_or(match ty {
        Type::Sequence(..) => "sequence",
        Type::Array(..) => "array",
        Type::Fixed(..) => "fixed",
        Type::String(_) | Type::WString(_) => "string",
        _ => "TypeCode",
    });
    format!("`{name}`")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_double_keeps_its_last_digit() {
        let read = super::float(&"945.2706955539223".parse().unwrap());
        assert_eq!(read.unwrap(), 945.270_695_553_922_3);
    }
}
