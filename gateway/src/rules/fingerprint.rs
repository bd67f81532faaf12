//! What the entries of a read rest on, as a number that begins their keys.
//!
//! Entries outlive a restart or a reload for as long as it stays the same. So it must not depend on
//! the order of rules or on the release: a new setting may count only where it is used.

use orbgate_giop::typecode::{TypeId, Types};
use orbgate_giop::{ByteOrder, ContextId, Version, Writer};
use orbgate_idl::{Direction, Interface};

use super::pattern::{self, Role};
use super::{Condition, Read};
use crate::config::Rule;
use crate::digest;

/// The operations of an interface, with all of their types.
pub(super) fn interface(types: &Types, interface: &Interface, depth: usize) -> u64 {
    let type_code = |ty: TypeId| {
        let mut out = Writer::new(ByteOrder::Big);
        match types.write_type_code(ty, &mut out, Version::V1_2, depth) {
            Ok(()) => digest::of([out.into_body().bytes()]),
            Err(_) => digest::of([format!("{types:?}")]),
        }
    };
    let operations = interface.operations.iter().map(|operation| {
        let parameters = operation.parameters.iter().map(|it| {
            let [is_sent, is_returned] =
                [Direction::Out, Direction::In].map(|not| it.direction != not);
            format!("{} {is_sent} {is_returned} {}", it.name, type_code(it.ty))
        });
        let others = [&operation.result].into_iter().chain(&operation.raises);
        let others = others.map(|ty| type_code(*ty).to_string());
        format!("{}: {}", operation.name, Vec::from_iter(parameters.chain(others)).join(","))
    });
    digest::of(operations.chain([interface.id.clone()]))
}

/// What a rule says that operations change, if anything. One that is corrected may have hidden a write.
pub(super) fn changes(rule: &Rule, interface: &Interface) -> Option<u64> {
    let mut lines = Vec::new();
    for operation in &interface.operations {
        match pattern::role(rule, operation) {
            Some(Role::Write) => lines.push(format!("writes {}", operation.name)),
            Some(Role::Pass) => lines.push(format!("passes {}", operation.name)),
            _ => {}
        }
    }
    (!lines.is_empty()).then_some(())?;
    lines.extend(rule.invalidates.iter().map(|item| item.get_ref().clone()));
    for (name, values) in &rule.when {
        let values = serde_json::to_string(values.get_ref()).unwrap_or_default();
        lines.push(format!("{} {values}", name.get_ref()));
    }
    lines.sort();
    Some(digest::of(lines.iter().chain([&interface.id])))
}

/// `basis` stands for the rule's interface, and for the rules whose writes may reach it.
pub(super) fn read(name: &str, rule: &Rule, read: &Read, when: &[Condition], basis: u64) -> u64 {
    let nanos = |time: std::time::Duration| time.as_nanos().to_string();
    let ids = |ids: &[ContextId]| Vec::from_iter(ids.iter().map(|id| id.0.to_string())).join(",");
    let settings = [
        name.to_owned(),
        basis.to_string(),
        read.consistency.name().to_owned(),
        read.ttl.map(nanos).unwrap_or_default(),
        nanos(read.stale_if_error),
        Vec::from_iter(read.ignore.iter().map(usize::to_string)).join(","),
        ids(&read.vary_contexts),
        ids(&read.ignore_contexts),
        digest::of(&read.exceptions).to_string(),
        format!("{} {} {}", read.refresh, read.out_references, rule.string_references),
        read.split.as_ref().map(|split| split.0.clone()).unwrap_or_default(),
    ];
    // A shadow entry stays when it is found wrong, so it must not outlive its trial.
    let shadow = read.is_shadow.then(|| "shadow".to_owned());
    digest::of(settings.into_iter().chain(shadow).chain(when.iter().map(Condition::to_string)))
}
