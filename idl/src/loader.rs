//! From files to a specification: preprocess, parse, resolve.

use std::path::{Path, PathBuf};

use orbgate_giop::text;

use crate::preprocess::Preprocessor;
use crate::resolve::Resolver;
use crate::source::{Mistake, Shelf, Sources};
use crate::{Diagnostic, Specification, syntax};

/// What an IDL file may make the loader do.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// How deep includes may nest.
    pub include_depth: usize,
    /// How many tokens one file may come to, with its includes and macros.
    pub macro_expansion: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { include_depth: 64, macro_expansion: 4_000_000 }
    }
}

/// Reads IDL files. Each is compiled on its own, as by an IDL compiler, and the results are merged.
#[derive(Default)]
pub struct Loader {
    limits: Limits,
    /// The `#define` lines that come before each file.
    definitions: String,
    resolver: Resolver,
    pub(crate) include_path: Vec<PathBuf>,
    pub(crate) shelf: Shelf,
    /// The files that it was given.
    pub(crate) roots: Vec<Root>,
}

/// A file's path, its position on the shelf, the `#define` lines before it, and how many include
/// folders had been named.
pub(crate) type Root = (PathBuf, usize, String, usize);

/// The files that generated code was made from, inside that code.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Embedded {
    pub include: &'static [&'static str],
    pub roots: &'static [(&'static str, usize, &'static str, usize)],
    pub files: &'static [(&'static [&'static str], &'static str)],
}

impl Embedded {
    /// Reads them as the generator did.
    pub fn load(&self) -> Result<Specification, Diagnostic> {
        let mut loader = Loader::declaring();
        loader.shelf.is_closed = true;
        for (paths, text) in self.files {
            loader.shelf.add(paths.iter().map(PathBuf::from).collect(), (*text).to_owned());
        }
        for &(path, position, definitions, folders) in self.roots {
            loader.include_path = self.include.iter().take(folders).map(PathBuf::from).collect();
            loader.definitions = definitions.to_owned();
            loader.load(path.as_ref(), position)?;
        }
        Ok(loader.finish())
    }
}

impl Loader {
    /// A loader with other limits than the default ones.
    pub fn with_limits(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// A loader for text from someone who may not read this machine's files. It finds no `#include`.
    pub fn without_files(tokens: usize) -> Self {
        let mut loader = Self::with_limits(Limits { macro_expansion: tokens, ..Limits::default() });
        loader.shelf.is_closed = true;
        loader
    }

    /// A loader whose specification has its declarations.
    pub(crate) fn declaring() -> Self {
        Self { resolver: Resolver::new(true), ..Self::default() }
    }

    /// Adds a folder to look for files in.
    pub fn include(&mut self, folder: impl Into<PathBuf>) {
        self.include_path.push(folder.into());
    }

    /// Defines a macro for the files that follow: `NAME`, which is then 1, or `NAME=VALUE`.
    pub fn define(&mut self, definition: &str) {
        let (name, value) = definition.split_once('=').unwrap_or((definition, "1"));
        self.definitions += &format!("#define {name} {value}\n");
    }

    /// Reads a file. One that is not at `path` is looked for in the include folders.
    pub fn file(&mut self, path: &Path) -> Result<(), Diagnostic> {
        let elsewhere = self.include_path.iter().map(|folder| folder.join(path));
        let found = [path.to_owned()].into_iter().chain(elsewhere).find(|path| path.exists());
        let path = found.as_deref().unwrap_or(path);
        let position = self.shelf.read(path)?;
        self.load(path, position)
    }

    /// Reads IDL from memory, as if it were the file at `path`.
    pub fn text(&mut self, path: impl AsRef<Path>, text: &str) -> Result<(), Diagnostic> {
        let position = self.shelf.put(path.as_ref(), text::decode_file(text.as_bytes()));
        self.load(path.as_ref(), position)
    }

    /// All that was read.
    pub fn finish(self) -> Specification {
        self.resolver.finish()
    }

    fn load(&mut self, path: &Path, position: usize) -> Result<(), Diagnostic> {
        let mut sources = Sources::default();
        let folders = self.include_path.len();
        self.roots.push((path.to_owned(), position, self.definitions.clone(), folders));
        self.compile(&mut sources, path, position).map_err(|mistake| sources.explain(mistake))
    }

    fn compile(
        &mut self,
        sources: &mut Sources,
        path: &Path,
        position: usize,
    ) -> Result<(), Mistake> {
        let name = Path::new("<definitions>");
        let definitions = self.shelf.put(name, self.definitions.clone());
        let mut preprocessor =
            Preprocessor::new(sources, &mut self.shelf, &self.include_path, self.limits);
        preprocessor.file(name, definitions)?;
        preprocessor.file(path, position)?;
        let unit = preprocessor.finish();
        self.resolver.unit(&syntax::specification(&unit.tokens)?, unit.events, sources)
    }
}
