//! From files to a specification: preprocess, parse, resolve.

use std::path::{Path, PathBuf};

use orbgate_giop::text;

use crate::preprocess::Preprocessor;
use crate::resolve::Resolver;
use crate::source::{Mistake, Sources, read_text};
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
    include_path: Vec<PathBuf>,
    /// The `#define` lines that come before each file.
    definitions: String,
    resolver: Resolver,
}

impl Loader {
    /// A loader with other limits than the default ones.
    pub fn with_limits(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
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
        self.load(path, read_text(path)?)
    }

    /// Reads IDL from memory, as if it were the file at `path`.
    pub fn text(&mut self, path: impl AsRef<Path>, text: &str) -> Result<(), Diagnostic> {
        self.load(path.as_ref(), text::decode_file(text.as_bytes()))
    }

    /// All that was read.
    pub fn finish(self) -> Specification {
        self.resolver.finish()
    }

    fn load(&mut self, path: &Path, text: String) -> Result<(), Diagnostic> {
        let mut sources = Sources::default();
        self.compile(&mut sources, path, text).map_err(|mistake| sources.explain(mistake))
    }

    fn compile(&mut self, sources: &mut Sources, path: &Path, text: String) -> Result<(), Mistake> {
        let mut preprocessor = Preprocessor::new(sources, &self.include_path, self.limits);
        preprocessor.text(Path::new("<definitions>"), self.definitions.clone())?;
        preprocessor.text(path, text)?;
        let unit = preprocessor.finish();
        self.resolver.unit(&syntax::specification(&unit.tokens)?, unit.events)
    }
}
