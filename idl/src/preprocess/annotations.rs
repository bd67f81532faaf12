//! Drops IDL 4 annotations, which do not bear on what GIOP sends.

use std::iter::Peekable;

use crate::lex::{Kind, Token};

/// The tokens without `@name(...)` and `@annotation Name { ... };`.
pub(super) fn strip(tokens: Vec<Token>) -> Vec<Token> {
    let mut kept = Vec::with_capacity(tokens.len());
    let mut tokens = tokens.into_iter().peekable();
    while let Some(token) = tokens.next() {
        let in_name = |next: &Token| next.kind == Kind::Word || next.is("::");
        let Some(first) = tokens.next_if(|next| token.is("@") && in_name(next)) else {
            kept.push(token);
            continue;
        };
        if first.is("annotation") {
            while tokens.next_if(|next| !next.is("{")).is_some() {}
            skip_group(&mut tokens, "{", "}");
            tokens.next_if(|next| next.is(";"));
        } else {
            while tokens.next_if(|next| in_name(next) && !next.spaced).is_some() {}
            skip_group(&mut tokens, "(", ")");
        }
    }
    kept
}

fn skip_group(tokens: &mut Peekable<impl Iterator<Item = Token>>, open: &str, close: &str) {
    let mut depth = 0;
    while let Some(token) = tokens.next_if(|next| depth > 0 || next.is(open)) {
        depth += i32::from(token.is(open)) - i32::from(token.is(close));
        if depth == 0 {
            return;
        }
    }
}
