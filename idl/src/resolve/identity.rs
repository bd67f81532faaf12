//! Repository ids, and the pragmas that shape them (CORBA 3.3, Part 1, §14.7.5).

use std::rc::Rc;

use super::Unit;
use super::scope::{SymbolId, Symbols};
use crate::preprocess::Event;
use crate::source::Mistake;
use crate::syntax::{Pragma, ScopedName};

/// Real ids are under 200 bytes. Each repeats those around it, so a long one would multiply.
const MAX_ID_LENGTH: usize = 2048;

/// What a symbol's repository id is made of. Pragmas may change it until the file ends.
#[derive(Default)]
pub(super) struct Identity {
    /// The prefix at its definition, with the names of the scopes that were entered since.
    pub(super) prefix: Rc<str>,
    version: Option<String>,
    explicit: Option<String>,
    /// Set by `typeprefix`, for this symbol and all inside it.
    type_prefix: Option<String>,
}

/// The prefix of each file and scope that is open.
#[derive(Default)]
pub(super) struct Prefixes(Vec<Rc<str>>);

impl Prefixes {
    pub(super) fn current(&self) -> Rc<str> {
        self.0.last().cloned().unwrap_or_default()
    }

    pub(super) fn enter(&mut self, scope: &str) {
        self.0.push(join(&self.current(), scope).into());
    }

    pub(super) fn leave(&mut self) {
        self.0.pop();
    }
}

fn join(prefix: &str, name: &str) -> String {
    if prefix.is_empty() { name.to_owned() } else { format!("{prefix}/{name}") }
}

impl Symbols {
    pub(super) fn repository_id(&self, id: SymbolId) -> Result<String, Mistake> {
        let symbol = &self[id];
        if let Some(explicit) = &symbol.identity.explicit {
            return Ok(explicit.clone());
        }
        let path = match self.outward(id).find_map(|id| self[id].identity.type_prefix.as_ref()) {
            Some(prefix) => join(prefix, &self.path(id, "/")),
            None => join(&symbol.identity.prefix, &symbol.name),
        };
        if path.len() > MAX_ID_LENGTH {
            return Err(symbol.span.mistake("this repository id is longer than 2048 bytes"));
        }
        Ok(format!("IDL:{path}:{}", symbol.identity.version.as_deref().unwrap_or("1.0")))
    }
}

impl Unit<'_> {
    /// Applies the pragmas and includes that come before the token with index `at`.
    pub(super) fn catch_up(&mut self, at: usize) -> Result<(), Mistake> {
        while let Some((_, event)) = self.events.next_if(|(index, _)| *index <= at) {
            match event {
                Event::EnterFile => self.prefixes.0.push(Rc::default()),
                Event::LeaveFile => self.prefixes.leave(),
                Event::Pragma(Pragma::Prefix(prefix)) => {
                    self.prefixes.leave();
                    self.prefixes.0.push(prefix.into());
                }
                Event::Pragma(Pragma::Id(name, id)) => self.set_id(&name, id)?,
                Event::Pragma(Pragma::Version(name, version)) => {
                    self.set_version(&name, &version)?
                }
            }
        }
        Ok(())
    }

    pub(super) fn set_id(&mut self, name: &ScopedName, id: String) -> Result<(), Mistake> {
        set_once(&mut self.identity(name)?.explicit, id, name, "repository id")
    }

    pub(super) fn set_prefix(&mut self, name: &ScopedName, prefix: String) -> Result<(), Mistake> {
        set_once(&mut self.identity(name)?.type_prefix, prefix, name, "prefix")
    }

    fn set_version(&mut self, name: &ScopedName, version: &str) -> Result<(), Mistake> {
        let numbers = version.split_once('.').map(|(a, b)| (a.parse::<u16>(), b.parse::<u16>()));
        let Some((Ok(major), Ok(minor))) = numbers else {
            return Err(name.last().span.mistake(format!("`{version}` is not a version like 1.0")));
        };
        set_once(&mut self.identity(name)?.version, format!("{major}.{minor}"), name, "version")
    }

    fn identity(&mut self, name: &ScopedName) -> Result<&mut Identity, Mistake> {
        let id = self.symbols.find(self.scope, name, true)?;
        Ok(&mut self.symbols[id].identity)
    }
}

fn set_once(
    slot: &mut Option<String>,
    value: String,
    name: &ScopedName,
    what: &str,
) -> Result<(), Mistake> {
    match slot.replace(value) {
        Some(earlier) if Some(&earlier) != slot.as_ref() => {
            Err(name.last().span.mistake(format!("`{name}` already has the {what} `{earlier}`")))
        }
        _ => Ok(()),
    }
}
