//! Indented lines of Rust.

/// Where documentation is wrapped.
const WIDTH: usize = 88;

#[derive(Default)]
pub(super) struct Code {
    text: String,
    depth: usize,
    /// The lints to allow on each outermost item. An included file can have no inner attribute.
    allowed: Option<&'static str>,
}

impl Code {
    pub(super) fn at_top(allowed: Option<&'static str>) -> Self {
        Self { allowed, ..Self::default() }
    }

    pub(super) fn line(&mut self, line: impl AsRef<str>) {
        let line = line.as_ref();
        let indent = if line.is_empty() { 0 } else { self.depth };
        self.text += &format!("{}{line}\n", "    ".repeat(indent));
    }

    /// An empty line, unless a block has just begun.
    pub(super) fn blank(&mut self) {
        if !self.text.ends_with("{\n") {
            self.text.push('\n');
        }
    }

    pub(super) fn block(
        &mut self,
        open: impl AsRef<str>,
        close: &str,
        inside: impl FnOnce(&mut Self),
    ) {
        self.line(open);
        let start = self.text.len();
        self.depth += 1;
        inside(self);
        self.depth -= 1;
        if self.text.len() == start {
            self.text.pop();
            self.text += &format!("{close}\n");
        } else {
            self.line(close);
        }
    }

    /// Begins an item, with its comment in the IDL and with what it is there.
    pub(super) fn item(&mut self, comment: &str, what: impl AsRef<str>) {
        self.blank();
        self.doc(comment, what);
        self.allow();
    }

    /// Writes an `impl` block.
    pub(super) fn implement(&mut self, head: impl AsRef<str>, inside: impl FnOnce(&mut Self)) {
        self.blank();
        self.allow();
        self.block(format!("impl{} {{", head.as_ref()), "}", inside);
    }

    /// Writes a function whose body is one line.
    pub(super) fn function(&mut self, signature: impl AsRef<str>, body: impl AsRef<str>) {
        self.blank();
        self.block(format!("fn {} {{", signature.as_ref()), "}", |code| code.line(body));
    }

    pub(super) fn doc(&mut self, comment: &str, what: impl AsRef<str>) {
        let mut line = String::new();
        for word in comment.split(' ').filter(|word| word.contains(char::is_alphanumeric)) {
            // A line that began with a number could read as an item of a list.
            if line.len() + word.len() > WIDTH && word.starts_with(char::is_alphabetic) {
                self.line(format!("///{}", std::mem::take(&mut line)));
            }
            line += &format!(" {}", plain(word, line.is_empty()));
        }
        if !line.is_empty() {
            self.line(format!("///{line}"));
            self.line("///");
        }
        self.line(format!("/// {}", what.as_ref()));
    }

    pub(super) fn append(&mut self, other: Self) {
        let skipped = usize::from(self.text.ends_with("{\n"));
        other.text.lines().skip(skipped).for_each(|line| self.line(line));
    }

    pub(super) fn finish(self) -> String {
        self.text
    }

    fn allow(&mut self) {
        if let Some(allowed) = self.allowed.filter(|_| self.depth == 0) {
            self.line(format!("#[allow({allowed})]"));
        }
    }
}

/// A word of a comment, so that Markdown shows it as it is.
fn plain(word: &str, is_first: bool) -> String {
    let is_marked = |c: char| "\\`*_[]<>&#~|".contains(c) || (is_first && "+-.)".contains(c));
    let visible =
        word.chars().filter(|c| !c.is_control() && !('\u{202a}'..='\u{2069}').contains(c));
    if word.contains("://") {
        return format!("`{}`", String::from_iter(visible.filter(|c| *c != '`')));
    }
    visible.flat_map(|c| is_marked(c).then_some('\\').into_iter().chain([c])).collect()
}
