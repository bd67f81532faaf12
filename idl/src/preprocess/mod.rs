//! The C preprocessor, on tokens.

mod annotations;
mod condition;
mod macros;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use crate::Limits;
use crate::lex::{Kind, Token, lex, spell};
use crate::source::{Mistake, Shelf, Sources, Span};
use crate::syntax::{self, Pragma};
use condition::Conditions;
use macros::Macros;

/// Files that need not exist, because what people use of them is built in.
const BUILT_IN: [&str; 2] = ["orb.idl", "corba.idl"];

/// A file with all that it includes.
#[derive(Debug, Default)]
pub(crate) struct Unit {
    pub(crate) tokens: Vec<Token>,
    /// Each with the index of the token that it comes before.
    pub(crate) events: Vec<(usize, Event)>,
}

/// What bears on repository ids, and may stand between any two tokens.
#[derive(Debug)]
pub(crate) enum Event {
    EnterFile,
    LeaveFile,
    Pragma(Pragma),
}

pub(crate) struct Preprocessor<'a> {
    sources: &'a mut Sources,
    shelf: &'a mut Shelf,
    include_path: &'a [PathBuf],
    include_depth: usize,
    macros: Macros,
    /// By their positions on the shelf.
    files: HashMap<usize, Rc<File>>,
    /// The files that said `#pragma once`.
    once: HashSet<u32>,
    unit: Unit,
}

struct File {
    number: u32,
    tokens: Vec<Token>,
    /// Each directive, and each run of lines between two.
    pieces: Vec<Range<usize>>,
}

impl<'a> Preprocessor<'a> {
    pub(crate) fn new(
        sources: &'a mut Sources,
        shelf: &'a mut Shelf,
        include: &'a [PathBuf],
        limits: Limits,
    ) -> Self {
        Self {
            sources,
            shelf,
            include_path: include,
            include_depth: limits.include_depth,
            macros: Macros::new(limits.macro_expansion),
            files: HashMap::new(),
            once: HashSet::new(),
            unit: Unit::default(),
        }
    }

    /// Appends a file of the shelf to the unit.
    pub(crate) fn file(&mut self, path: &Path, position: usize) -> Result<(), Mistake> {
        let file = self.open(path, position)?;
        self.run(&file, 0)
    }

    pub(crate) fn finish(self) -> Unit {
        self.unit
    }

    fn open(&mut self, path: &Path, position: usize) -> Result<Rc<File>, Mistake> {
        if let Some(known) = self.files.get(&position) {
            return Ok(known.clone());
        }
        let (number, text) =
            self.sources.add(path.to_owned(), self.shelf.files[position].1.clone());
        let tokens = lex(number, text)?;
        let mut pieces: Vec<Range<usize>> = Vec::new();
        for (index, token) in tokens.iter().enumerate() {
            let bounds = |piece: &Range<usize>| token.is("#") || tokens[piece.start].is("#");
            match pieces.last_mut() {
                Some(piece) if !(token.starts_line && bounds(piece)) => piece.end += 1,
                _ => pieces.push(index..index + 1),
            }
        }
        let file = Rc::new(File { number, tokens, pieces });
        self.files.insert(position, file.clone());
        Ok(file)
    }

    fn run(&mut self, file: &File, depth: usize) -> Result<(), Mistake> {
        let mut conditions = Conditions::default();
        for piece in &file.pieces {
            let tokens = &file.tokens[piece.clone()];
            self.macros.charge(1, tokens[0].span)?;
            match tokens {
                [hash] if hash.is("#") => {}
                [hash, name, rest @ ..] if hash.is("#") => {
                    self.macros.charge(rest.len() / 8, name.span)?;
                    let is_conditional = conditions.directive(name, rest, &mut self.macros)?;
                    if !is_conditional && conditions.hold() {
                        self.directive(name, rest, depth)?;
                    }
                }
                _ if conditions.hold() => {
                    let expanded = self.macros.expand(tokens.to_vec())?;
                    self.unit.tokens.extend(annotations::strip(expanded));
                }
                _ => {}
            }
        }
        conditions.finish()
    }

    fn directive(&mut self, name: &Token, rest: &[Token], depth: usize) -> Result<(), Mistake> {
        match &*name.text {
            "define" => return self.macros.define(name, rest),
            "undef" => self.macros.undefine(macros::name(name, rest)?),
            "include" => return self.include(name, rest, depth),
            "pragma" if rest.first().is_some_and(|word| word.is("once")) => {
                self.once.insert(name.span.file);
            }
            "pragma" => {
                if let Some(pragma) = syntax::pragma(rest)? {
                    self.event(Event::Pragma(pragma));
                }
            }
            "error" => return Err(name.span.mistake(format!("#error {}", spell(rest)))),
            "warning" | "line" | "ident" | "sccs" => {}
            _ if name.kind == Kind::Number => {}
            other => return Err(name.span.mistake(format!("unknown directive `#{other}`"))),
        }
        Ok(())
    }

    fn include(&mut self, directive: &Token, rest: &[Token], depth: usize) -> Result<(), Mistake> {
        let (name, span) = self.included_name(directive, rest)?;
        if depth >= self.include_depth {
            let cause = "includes nest deeper than limits.include_depth; is a guard missing?";
            return Err(span.mistake(cause));
        }
        let beside = self.sources.path(span).parent().filter(|_| !rest[0].is("<"));
        // A file in angle brackets is looked for beside its includer too, but last.
        let folders = (beside.into_iter().chain(self.include_path.iter().map(PathBuf::as_path)))
            .chain(self.sources.path(span).parent());
        let Some(path) = folders.map(|folder| folder.join(&name)).find(|path| self.shelf.has(path))
        else {
            let file_name = name.rsplit('/').next().unwrap_or_default();
            if BUILT_IN.contains(&file_name) {
                return Ok(());
            }
            let help =
                "name its folder with -I, in `include` under [idl], or with `Generator::include`";
            return Err(span.mistake(format!("cannot find `{name}`; {help}")));
        };
        let position = self.shelf.read(&path).map_err(|error| span.mistake(error.to_string()))?;
        let file = self.open(&path, position)?;
        if !self.once.contains(&file.number) {
            self.event(Event::EnterFile);
            self.run(&file, depth + 1)?;
            self.event(Event::LeaveFile);
        }
        Ok(())
    }

    fn included_name(
        &mut self,
        directive: &Token,
        rest: &[Token],
    ) -> Result<(String, Span), Mistake> {
        let tokens = match rest.first() {
            Some(first) if first.kind == Kind::Word => self.macros.expand(rest.to_vec())?,
            _ => rest.to_vec(),
        };
        let name = match (tokens.first(), tokens.iter().position(|token| token.is(">"))) {
            (Some(name), _) if name.kind == Kind::String => name.quoted().to_owned(),
            (Some(open), Some(close)) if open.is("<") => spell(&tokens[1..close]),
            _ => return Err(directive.span.mistake("#include needs \"file\" or <file>")),
        };
        let span = Span { end: rest[rest.len() - 1].span.end, ..rest[0].span };
        Ok((name.replace('\\', "/"), span))
    }

    fn event(&mut self, event: Event) {
        self.unit.events.push((self.unit.tokens.len(), event));
    }
}
