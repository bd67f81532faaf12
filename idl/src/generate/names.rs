//! IDL identifiers as those of Rust.

use std::collections::HashSet;

use heck::{ToShoutySnakeCase, ToSnakeCase, ToUpperCamelCase};

const KEYWORDS: &str = "abstract as async await become box break const continue crate do dyn else \
    enum extern false final fn for gen if impl in let loop macro match mod move mut override priv pub \
    ref return self Self static struct super trait true try type typeof unsafe unsized use virtual \
    where while yield";

/// The names in one namespace. One that is taken, or a keyword, gets underscores at its end.
#[derive(Default)]
pub(super) struct Names(HashSet<String>);

impl Names {
    pub(super) fn snake(&mut self, name: &str) -> String {
        self.take(name.to_snake_case(), "x")
    }

    pub(super) fn camel(&mut self, name: &str) -> String {
        self.take(name.to_upper_camel_case(), "X")
    }

    pub(super) fn shouty(&mut self, name: &str) -> String {
        self.take(name.to_shouty_snake_case(), "X")
    }

    fn take(&mut self, mut name: String, prefix: &str) -> String {
        if !name.starts_with(char::is_alphabetic) {
            name.insert_str(0, prefix);
        }
        while KEYWORDS.split(' ').any(|keyword| keyword == name) || !self.0.insert(name.clone()) {
            name.push('_');
        }
        name
    }
}

/// The identifier in a scoped name, and the scope around it.
pub(super) fn split(name: &str) -> (&str, &str) {
    name.rsplit_once("::").unwrap_or(("", name))
}

/// An operation's name for people: `owner` for `_get_owner`, and `set_owner` for `_set_owner`.
pub(super) fn spoken(wire_name: &str) -> &str {
    wire_name.strip_prefix("_get_").unwrap_or(wire_name.trim_start_matches('_'))
}
