//! Unions, as enums. A variant holds the discriminator unless there is only one that it can have.

use orbgate_giop::typecode::{Basic, Member, Type, Union};

use super::code::Code;
use super::data::{self, DECODE, ENCODE};
use super::index::Scope;
use super::names::Names;
use crate::resolve::Declaration;

struct Variant<'a> {
    name: String,
    /// `None` for the discriminators that select no member.
    member: Option<&'a Member>,
    /// Its labels as patterns. The default has none: it takes what the others leave.
    labels: Vec<String>,
}

pub(super) fn union(at: Scope<'_>, it: &Declaration, union: &Union, code: &mut Code) {
    let (name, switch, variants) =
        (at.item(it), at.rust_type(union.discriminator), variants(at, union));
    code.item(&it.comment, format!("`union {}`", it.name));
    code.line("#[derive(Clone, Debug, PartialEq)]");
    code.block(format!("pub enum {name} {{"), "}", |code| {
        for variant @ Variant { name, member, labels } in &variants {
            let what = member.map(|it| format!("`{} {}`", at.idl_type(it.ty), it.name));
            let when = match labels.is_empty() {
                true => "any other discriminator".to_owned(),
                false => format!("`{}`", labels.join(" | ")),
            };
            let comment = member.map_or("", |member| at.comment(it, &member.name));
            code.doc(comment, format!("{}, for {when}.", what.unwrap_or("No member".to_owned())));
            let member = member.map(|it| at.rust_type(it.ty)).unwrap_or_default();
            code.line(format!("{name}({}),", variant.parts(&switch, &member)));
        }
    });
    code.implement(format!(" ::orbgate_stubs::Cdr for {name}"), |code| {
        code.block(format!("fn {ENCODE} {{"), "}", |code| {
            code.block("match self {", "}", |code| {
                variants.iter().for_each(|it| code.line(it.encode(&switch, &variants)));
            });
        });
        code.blank();
        code.block(format!("fn {DECODE} {{"), "}", |code| {
            code.line(format!("let label = from.get::<{switch}>()?;"));
            code.block("match label {", "}", |code| {
                for variant in &variants {
                    let pattern = if variant.labels.is_empty() {
                        "_".to_owned()
                    } else {
                        variant.labels.join(" | ")
                    };
                    let parts = variant.parts("label", "from.get()?");
                    code.line(format!("{pattern} => Ok(Self::{}({parts})),", variant.name));
                }
            });
        });
    });
    data::described(at, it, code);
}

/// The default comes last.
fn variants<'a>(at: Scope<'_>, union: &'a Union) -> Vec<Variant<'a>> {
    let mut names = Names::default();
    let variant = |cases: &'a [orbgate_giop::typecode::Case]| {
        let labels = cases.iter().map(|it| Some(data::label(at, union.discriminator, it.label?)));
        let (member, labels) =
            (&cases[0].member, labels.collect::<Option<_>>().unwrap_or_default());
        Variant { name: names.camel(&member.name), member: Some(member), labels }
    };
    let by_member = union.cases.chunk_by(|one, other| one.member.name == other.member.name);
    let mut variants: Vec<_> = by_member.map(variant).collect();
    variants.sort_by_key(|variant| variant.labels.is_empty());
    let possible = match at.types().resolve(union.discriminator) {
        Type::Basic(Basic::Boolean) => 2,
        Type::Enum(_, enumerators) => enumerators.len(),
        _ => usize::MAX,
    };
    if union.cases.len() < possible && union.cases.iter().all(|case| case.label.is_some()) {
        variants.push(Variant { name: names.camel("Other"), member: None, labels: Vec::new() });
    }
    variants
}

impl Variant<'_> {
    /// Those of a discriminator and a member that it holds.
    fn parts(&self, label: &str, member: &str) -> String {
        let parts = [(self.labels.len() != 1).then_some(label), self.member.map(|_| member)];
        Vec::from_iter(parts.into_iter().flatten()).join(", ")
    }

    fn encode(&self, switch: &str, all: &[Self]) -> String {
        let others = Vec::from_iter(all.iter().flat_map(|it| it.labels.iter().cloned()));
        let label = match &self.labels[..] {
            [only] => format!("&{only}, true"),
            [] if others.is_empty() => "label, true".to_owned(),
            [] => format!("label, !matches!(*label, {})", others.join(" | ")),
            labels => format!("label, matches!(*label, {})", labels.join(" | ")),
        };
        let (parts, member) =
            (self.parts("label", "member"), self.member.map_or("&()", |_| "member"));
        format!("Self::{}({parts}) => out.branch::<{switch}>({label}, {member}),", self.name)
    }
}
