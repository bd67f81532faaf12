//! The files that have been read, and places in them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use orbgate_giop::text;

use crate::Diagnostic;

/// Far above any real IDL, configuration or IOR file. It stops a read of an endless device.
const MAX_FILE_SIZE: u64 = 16 << 20;

/// Reads a text file in any of the encodings that [`text::decode_file`] knows.
pub fn read_text(path: &Path) -> Result<String, Diagnostic> {
    let read = || {
        let mut bytes = Vec::new();
        if File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_SIZE
        {
            return Err(io::Error::other("it is larger than 16 MiB"));
        }
        Ok(text::decode_file(&bytes))
    };
    read().map_err(|error| Diagnostic::new(format!("cannot read {}: {error}", path.display())))
}

/// Where a loader finds files. It keeps what it has read, so that the same can be read again
/// where there are no files.
#[derive(Debug, Default)]
pub(crate) struct Shelf {
    /// Each file's text, after all the paths that it was found by.
    pub(crate) files: Vec<(Vec<PathBuf>, String)>,
    /// The position of each file, by those paths and by its canonical one.
    positions: BTreeMap<PathBuf, usize>,
    /// Whether it has all that there is.
    pub(crate) is_closed: bool,
}

impl Shelf {
    /// Adds a file, in place of any other at `path`, and returns its position.
    pub(crate) fn put(&mut self, path: &Path, text: String) -> usize {
        let known = self.position(path).filter(|known| self.files[*known].1 == text);
        known.unwrap_or_else(|| self.add(vec![path.to_owned()], text))
    }

    pub(crate) fn add(&mut self, paths: Vec<PathBuf>, text: String) -> usize {
        let canonical = self.canonical(&paths[0]);
        let keys = paths.iter().cloned().chain(canonical);
        self.positions.extend(keys.map(|path| (path, self.files.len())));
        self.files.push((paths, text));
        self.files.len() - 1
    }

    pub(crate) fn has(&self, path: &Path) -> bool {
        if self.is_closed { self.positions.contains_key(path) } else { path.is_file() }
    }

    /// The position of a file, which is read if it is new.
    pub(crate) fn read(&mut self, path: &Path) -> Result<usize, Diagnostic> {
        match self.position(path) {
            Some(known) => Ok(known),
            None => Ok(self.add(vec![path.to_owned()], read_text(path)?)),
        }
    }

    fn position(&mut self, path: &Path) -> Option<usize> {
        let position = *self.positions.get(&self.canonical(path).unwrap_or(path.to_owned()))?;
        let paths = &mut self.files[position].0;
        if !paths.iter().any(|known| known == path) {
            paths.push(path.to_owned());
        }
        Some(position)
    }

    fn canonical(&self, path: &Path) -> Option<PathBuf> {
        (!self.is_closed).then(|| path.canonicalize().ok())?
    }
}

/// Some bytes of one of the [`Sources`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span {
    pub(crate) file: u32,
    pub(crate) start: u32,
    pub(crate) end: u32,
}

/// A mistake whose place has yet to be looked up.
#[derive(Debug)]
pub(crate) struct Mistake {
    span: Span,
    message: String,
}

impl Span {
    pub(crate) fn mistake(self, message: impl Into<String>) -> Mistake {
        Mistake { span: self, message: message.into() }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Sources(Vec<(PathBuf, String)>);

impl Sources {
    /// Adds a file, and returns its number and its text.
    pub(crate) fn add(&mut self, path: PathBuf, text: String) -> (u32, &str) {
        let number = self.0.len();
        self.0.push((path, text));
        (number as u32, &self.0[number].1)
    }

    pub(crate) fn path(&self, span: Span) -> &Path {
        &self.0[span.file as usize].0
    }

    /// The comment on the lines just above a declaration that is the first on its line.
    pub(crate) fn comment_before(&self, span: Span) -> String {
        let text = self.0[span.file as usize].1.get(..span.start as usize).unwrap_or_default();
        let (above, line) = text.rsplit_once('\n').unwrap_or(("", text));
        let is_own = |line: &&str| line.trim_start().starts_with("//");
        let block = above.trim_end_matches([' ', '\t']).strip_suffix("*/");
        let lines: Vec<&str> = match block.and_then(|it| it.rsplit_once("/*")) {
            _ if line.contains(['{', ';', ',']) => Vec::new(),
            Some((before, inside)) if before.trim_end_matches([' ', '\t']).ends_with('\n') => {
                inside.split('\n').rev().collect()
            }
            _ => above.split('\n').rev().take_while(is_own).collect(),
        };
        let bare = lines.iter().rev().map(|line| line.trim().trim_start_matches(['/', '*', '!']));
        Vec::from_iter(bare.flat_map(str::split_whitespace)).join(" ")
    }

    pub(crate) fn explain(&self, Mistake { span, message }: Mistake) -> Diagnostic {
        let (path, text) = &self.0[span.file as usize];
        Diagnostic::at(path, text, span.start as usize..span.end as usize, message)
    }
}
