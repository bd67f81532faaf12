//! Types by name, for an `any` or a `TypeCode`. It reads what [`Types::spell`] writes.

use anyhow::{Context, Result, bail, ensure};
use orbgate_giop::typecode::{Basic, Name, Opaque, Type, TypeId, Types};

use crate::config::suggestion;

const OBJECT: &str = "IDL:omg.org/CORBA/Object:1.0";
const MAX_NESTING: usize = 64;

/// The type that `text` stands for. One that the IDL does not declare is added to `types`.
pub(super) fn parse(types: &mut Types, text: &str) -> Result<TypeId> {
    let text = text.trim();
    ensure!(text.matches('<').count() <= MAX_NESTING, "this type nests too deep");
    let template = text.strip_suffix('>').and_then(|rest| rest.split_once('<'));
    let Some((kind, inside)) = template.map(|(kind, inside)| (kind.trim(), inside)) else {
        return simple(types, text);
    };
    let number =
        |text: &str| text.trim().parse::<u32>().with_context(|| format!("`{text}` is no number"));
    let last = inside.rsplit_once(',').filter(|(_, last)| !last.contains('>'));
    let ty = match (kind, last) {
        ("string", None) => Type::String(number(inside)?),
        ("wstring", None) => Type::WString(number(inside)?),
        ("fixed", Some((digits, scale))) => {
            let (digits, scale) = (number(digits)?, number(scale)?);
            ensure!((1..=31).contains(&digits) && scale <= digits, "there is no `{text}`");
            Type::Fixed(digits as u16, scale as i16)
        }
        ("sequence", None) => Type::Sequence(parse(types, inside)?, 0),
        ("sequence", Some((element, bound))) => {
            Type::Sequence(parse(types, element)?, number(bound)?)
        }
        ("array", Some((element, length))) => Type::Array(parse(types, element)?, number(length)?),
        _ => bail!("there is no type `{text}`"),
    };
    Ok(types.add(ty))
}

fn simple(types: &mut Types, name: &str) -> Result<TypeId> {
    let ty = match (name, Basic::NAMED.iter().find(|(_, basic)| *basic == name)) {
        (_, Some((basic, _))) => Type::Basic(*basic),
        ("string", _) => Type::String(0),
        ("wstring", _) => Type::WString(0),
        ("Object" | OBJECT, _) => Type::Opaque(
            Name { id: OBJECT.to_owned(), name: "Object".to_owned() },
            Opaque::Interface,
        ),
        _ => return declared(types, name),
    };
    Ok(types.add(ty))
}

/// The type with this repository id or scoped name.
pub(super) fn declared(types: &Types, name: &str) -> Result<TypeId> {
    let path = format!("/{}:", name.trim_start_matches("::").replace("::", "/"));
    let is_it = |id: &str| id == name || id.replacen(':', "/", 1).contains(&path);
    let named = || types.iter().filter_map(|(ty, each)| Some((ty, each.name()?)));
    let mut found = named().filter(|(_, each)| is_it(&each.id));
    let (ty, first) = found.next().with_context(|| {
        let help = suggestion(name, named().map(|(_, each)| each.name.as_str()));
        format!("there is no type `{name}`{help}")
    })?;
    match found.find(|(_, other)| other.id != first.id) {
        Some((_, other)) => bail!("`{name}` may be {} or {}; name one", first.id, other.id),
        None => Ok(ty),
    }
}
