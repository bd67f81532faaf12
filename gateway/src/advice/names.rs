//! What names and types suggest. Traffic cannot show that a call changes nothing, so a name that
//! sounds like a change counts against an operation, whatever its replies were.

use orbgate_giop::typecode::{Basic, Opaque, Type, TypeId, Types};
use orbgate_idl::{Direction, Operation};

const CHANGING: &str = "abort accept acknowledge acquire activate add allocate append apply assign \
    attach begin bind cancel change clear cmd commit configure connect create deactivate decrement \
    delete deregister destroy detach disable disconnect do enable exec execute flush increment init \
    insert invoke kill make modify move new next notify pop publish pull push put rebind register \
    remove rename reset restart resume rollback save send set shutdown submit subscribe suspend take \
    toggle unbind unlock unregister unsubscribe update withdraw write";
/// These are nouns too, as they are before a [`PROPERTY`] in `credit_limit` or `start_time`.
const AMBIGUOUS: &str = "book buy charge close command credit debit deposit end lock log login logout \
    open pay place post release reserve run sell start stop store transfer";
const PROPERTY: &str =
    "count date fee history info level limit list name price rate size state status time";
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
    let goes_on = words.windows(2).any(|two| {
        is_in("and or", &two[0]) && (is_in(CHANGING, &two[1]) || is_in(AMBIGUOUS, &two[1]))
    });
    words.first().is_some_and(|first| is_in(ASKING, first)) && !goes_on
}

pub(super) fn sounds_like_changing(operation: &Operation) -> bool {
    let words = words(&operation.name);
    let is_property = words.last().is_some_and(|last| is_in(PROPERTY, last));
    let is_verb = |word: &String| is_in(CHANGING, word) || (is_in(AMBIGUOUS, word) && !is_property);
    !sounds_like_asking(operation) && words.iter().any(is_verb)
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
