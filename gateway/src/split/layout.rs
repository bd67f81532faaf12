//! Where the sequences of a split operation lie, and why one cannot be split.

use orbgate_giop::typecode::{Basic, Type, TypeId, Types};
use orbgate_idl::{Direction, Operation};
use toml::Spanned;

use crate::config::{self, suggestion};

/// A setting, and what is wrong with it.
pub(crate) type Mistake<'a> = (&'a Spanned<String>, String);

pub(super) struct Layout {
    pub(super) inputs: Vec<Input>,
    /// The types that a reply has before and after its sequence. CDR adds nothing around a struct.
    pub(super) before: Vec<TypeId>,
    pub(super) after: Vec<TypeId>,
    pub(super) cell: TypeId,
    /// The most rows and columns that a reply can hold.
    pub(super) bounds: [usize; 2],
    pub(super) has_range: bool,
}

/// What a parameter is to the split.
#[derive(Clone, Copy)]
pub(super) enum Input {
    /// The sequence, with elements of this type.
    Each(TypeId),
    /// The first or the last value of the range.
    End(usize, TypeId, Basic),
    Other(TypeId),
    Ignored(TypeId),
}

impl Layout {
    /// `ignored` has the positions of the parameters that are left out of keys.
    pub(super) fn new<'a>(
        types: &Types,
        operation: &Operation,
        (each, split): (&'a Spanned<String>, &'a config::Split),
        ignored: &[usize],
    ) -> Result<Self, Mistake<'a>> {
        let name = &operation.name;
        if operation.has_context {
            return Err((each, format!("`{name}` has a context clause, so it cannot be split")));
        }
        let (setting, has_range) = (split.result.as_ref().unwrap_or(each), split.range.is_some());
        let inputs = inputs(types, operation, (each, split), ignored)?;
        let (before, found, after) = locate(types, operation, split.result.as_ref())?;
        let Some((row, rows)) = sequence(types, found) else {
            let cause = match split.result {
                Some(_) => format!("this is no sequence in the reply of `{name}`"),
                None => format!(
                    "`{name}` does not return a sequence; if one is in a struct or an out \
                     parameter, name it with `result`"
                ),
            };
            return Err((setting, cause));
        };
        let (cell, columns) = match sequence(types, row) {
            _ if !has_range => (row, 1),
            Some(inner) => inner,
            None => {
                let cause = "a sequence of sequences: a row for each element, and in it a cell for \
                             each value of the range";
                return Err((setting, format!("with `range`, `{name}` must answer with {cause}")));
            }
        };
        Ok(Self { inputs, before, after, cell, bounds: [rows, columns], has_range })
    }

    pub(super) fn has_frame(&self) -> bool {
        !(self.before.is_empty() && self.after.is_empty())
    }
}

/// The element and the greatest length.
fn sequence(types: &Types, ty: TypeId) -> Option<(TypeId, usize)> {
    let Type::Sequence(element, bound) = *types.resolve(ty) else { return None };
    Some((element, if bound == 0 { usize::MAX } else { bound as usize }))
}

fn inputs<'a>(
    types: &Types,
    operation: &Operation,
    (each, split): (&'a Spanned<String>, &'a config::Split),
    ignored: &[usize],
) -> Result<Vec<Input>, Mistake<'a>> {
    let sent =
        || operation.parameters.iter().enumerate().filter(|it| it.1.direction != Direction::Out);
    let mut inputs: Vec<Input> = sent()
        .map(
            |(at, it)| {
                if ignored.contains(&at) { Input::Ignored(it.ty) } else { Input::Other(it.ty) }
            },
        )
        .collect();
    for (number, setting) in [each].into_iter().chain(split.range.iter().flatten()).enumerate() {
        let (name, owner) = (setting.get_ref(), &operation.name);
        let Some(position) = sent().position(|(_, parameter)| parameter.name == *name) else {
            let help = suggestion(name, sent().map(|(_, parameter)| parameter.name.as_str()));
            return Err((setting, format!("`{owner}` has no in parameter `{name}`{help}")));
        };
        let Input::Other(ty) = inputs[position] else {
            return Err((
                setting,
                format!("`{name}` has another part in `split` or `ignore` already"),
            ));
        };
        inputs[position] = match (number, types.resolve(ty)) {
            (0, Type::Sequence(element, _)) => Input::Each(*element),
            (0, _) => return Err((setting, format!("`{name}` of `{owner}` is not a sequence"))),
            (_, Type::Basic(basic)) if basic.range().is_some() => {
                Input::End(number - 1, ty, *basic)
            }
            _ => return Err((setting, format!("`{name}` of `{owner}` is not an integer"))),
        };
    }
    Ok(inputs)
}

/// The type that `path` names in a reply, between those before and after it.
fn locate<'a>(
    types: &Types,
    operation: &Operation,
    path: Option<&'a Spanned<String>>,
) -> Result<(Vec<TypeId>, TypeId, Vec<TypeId>), Mistake<'a>> {
    let outputs = operation.parameters.iter().filter(|it| it.direction != Direction::In);
    let outputs: Vec<(&str, TypeId)> = outputs.map(|it| (&*it.name, it.ty)).collect();
    let mut fields = [&[("return", operation.result)], &outputs[..]].concat();
    let mut steps: Vec<&str> = path.iter().flat_map(|path| path.get_ref().split('.')).collect();
    if !fields.iter().any(|(name, _)| steps.first() == Some(name)) {
        steps.insert(0, "return");
    }
    let (mut before, mut found, mut after) = (Vec::new(), operation.result, Vec::new());
    for step in steps {
        let Some(position) = fields.iter().position(|(name, _)| *name == step) else {
            let help = suggestion(step, fields.iter().chain(&outputs).map(|(name, _)| *name));
            let cause = format!("the reply of `{}` has no `{step}` there{help}", operation.name);
            return path.map_or(Ok((before, found, after)), |path| Err((path, cause)));
        };
        before.extend(fields[..position].iter().map(|(_, ty)| *ty));
        after.splice(..0, fields[position + 1..].iter().map(|(_, ty)| *ty));
        found = fields[position].1;
        fields = match types.resolve(found) {
            Type::Struct(_, members) => members.iter().map(|it| (&*it.name, it.ty)).collect(),
            _ => Vec::new(),
        };
    }
    before.retain(|ty| *types.resolve(*ty) != Type::Basic(Basic::Void));
    Ok((before, found, after))
}
