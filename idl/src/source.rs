//! The files that have been read, and places in them.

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

    pub(crate) fn explain(&self, Mistake { span, message }: Mistake) -> Diagnostic {
        let (path, text) = &self.0[span.file as usize];
        Diagnostic::at(path, text, span.start as usize..span.end as usize, message)
    }
}
