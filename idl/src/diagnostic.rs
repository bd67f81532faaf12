//! A mistake in a file, shown with the line that holds it.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

/// How many bytes of a long line are shown on each side of the mistake.
const CONTEXT: usize = 60;

/// A mistake in a file. It displays with the file's name, the line number and an excerpt.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    message: String,
    place: Option<Box<Place>>,
}

#[derive(Clone, Debug)]
struct Place {
    path: String,
    line: usize,
    excerpt: String,
    marked: Range<usize>,
}

impl Diagnostic {
    /// A mistake that has no place in a file.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), place: None }
    }

    /// A mistake at the bytes `span` of `text`, which was read from `path`.
    pub fn at(path: &Path, text: &str, span: Range<usize>, message: impl Into<String>) -> Self {
        let boundary = |at: usize| (0..=at.min(text.len())).rfind(|at| text.is_char_boundary(*at));
        let boundary = |at| boundary(at).unwrap_or(0);
        let start = boundary(span.start.min(text.trim_end().len()));
        let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
        let line_end = text[start..].find('\n').map_or(text.len(), |at| start + at);
        let end = boundary(span.end.clamp(start, line_end.min(start + CONTEXT)));
        let from = boundary(line_start.max(start.saturating_sub(CONTEXT)));
        let place = Place {
            path: path.display().to_string(),
            line: text[..start].matches('\n').count() + 1,
            excerpt: text[from..boundary(line_end.min(end + CONTEXT))].to_owned(),
            marked: start - from..end - from,
        };
        Self { message: message.into(), place: Some(Box::new(place)) }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(place) = &self.place else { return f.write_str(&self.message) };
        let snippet = Snippet::source(&place.excerpt)
            .path(&place.path)
            .line_start(place.line)
            .annotation(AnnotationKind::Primary.span(place.marked.clone()));
        let report = Level::ERROR.no_name().primary_title(&self.message).element(snippet);
        f.write_str(&Renderer::plain().term_width(1024).render(&[report]))
    }
}

impl std::error::Error for Diagnostic {}
