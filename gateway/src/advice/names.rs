//! What names and types suggest. Traffic cannot show that a call changes nothing, so a name that
//! sounds like a change counts against an operation, whatever its replies were.

use orbgate_giop::typecode::{Basic, Opaque, Type, TypeId, Types};
use orbgate_idl::{Direction, Operation};

const CHANGING: &str = "abort accept acknowledge acquire activate add allocate append apply assign \
    attach begin bind book buy cancel change charge clear close cmd command commit configure connect \
    create credit deactivate debit decrement delete deposit deregister destroy detach disable \
    disconnect do enable end exec execute flush increment init insert invoke kill lock log login \
    logout make modify move new next notify open pay place pop post publish pull push put rebind \
    register release remove rename reserve reset restart resume rollback run save sell send set \
    shutdown start stop store submit subscribe suspend take toggle transfer unbind unlock \
    unregister unsubscribe update withdraw write";
const ASKING: &str =
    "can count describe exists fetch find get has is list lookup query read resolve search";
/// Not `user` or `session`: an answer often depends on those.
const CALLER: &str = "caller client ident pid requester requestor trace";

/// The words of an identifier, in lower case.
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut after_lower) = (String::new(), false);
    for c in name.chars() {
        if c.is_uppercase() && after_lower {
            spaced.push(' ');
        }
        after_lower = c.is_lowercase();
        spaced.push(if c.is_alphabetic() { c.to_ascii_lowercase() } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

fn is_in(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}

pub(super) fn sounds_like_asking(operation: &Operation) -> bool {
    let words = words(&operation.name);
    // As in `getAndSet`, or `find_or_create`.
    let goes_on = words.windows(2).any(|two| is_in("and or", &two[0]) && is_in(CHANGING, &two[1]));
    words.first().is_some_and(|first| is_in(ASKING, first)) && !goes_on
}

pub(super) fn sounds_like_changing(operation: &Operation) -> bool {
    !sounds_like_asking(operation)
        && words(&operation.name).iter().any(|word| is_in(CHANGING, word))
}

pub(super) fn sounds_like_a_caller(parameter: &str) -> bool {
    words(parameter).iter().any(|word| is_in(CALLER, word))
}

pub(super) fn returns_nothing(types: &Types, operation: &Operation) -> bool {
    *types.resolve(operation.result) == Type::Basic(Basic::Void)
        && operation.parameters.iter().all(|it| it.direction == Direction::In)
}

/// By its types. An iterator that has been nil so far will not be when the list grows.
pub(super) fn hands_out_iterators(types: &Types, operation: &Operation) -> bool {
    let interface = |ty: TypeId| match types.resolve(ty) {
        Type::Opaque(name, Opaque::Interface) => Some(name.name.as_str()),
        _ => None,
    };
    let mut outs = operation.parameters.iter().filter(|it| it.direction != Direction::In);
    outs.any(|it| interface(it.ty).is_some())
        || interface(operation.result).is_some_and(is_iterator)
}

pub(super) fn is_iterator(interface: &str) -> bool {
    words(interface).iter().any(|word| is_in("cursor enumerator iter iterator", word))
}
