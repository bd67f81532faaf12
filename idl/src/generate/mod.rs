//! Rust from IDL, for `orbgate-stubs`. docs/library.md gives the mapping.

mod code;
mod data;
mod index;
mod interface;
mod names;
mod union;
mod value;

use std::path::{Path, PathBuf};

use orbgate_giop::typecode::{Opaque, Type};

use crate::resolve::{Declaration, Declared};
use crate::{Diagnostic, Loader};
use code::Code;
use index::{Index, Scope};

/// The lints that the names and shapes in an IDL file could set off.
const ALLOWED: &str = "dead_code, unreachable_patterns, unreachable_pub, clippy::approx_constant, \
    clippy::disallowed_names, clippy::enum_variant_names, clippy::large_enum_variant, \
    clippy::len_without_is_empty, clippy::manual_range_patterns, clippy::match_single_binding, \
    clippy::module_inception, clippy::new_ret_no_self, clippy::redundant_pattern_matching, \
    clippy::result_large_err, clippy::should_implement_trait, clippy::too_many_arguments, \
    clippy::type_complexity, clippy::upper_case_acronyms, clippy::use_self, \
    clippy::wrong_self_convention";

/// Writes Rust for IDL files: types, stubs, servant traits and exceptions, on `orbgate-stubs`.
///
/// In `build.rs`:
///
/// ```no_run
/// orbgate_idl::Generator::default().file("bank.idl").build("bank.rs");
/// ```
///
/// And in the crate: `include!(concat!(env!("OUT_DIR"), "/bank.rs"));`
pub struct Generator {
    loader: Loader,
    mistake: Option<Diagnostic>,
}

impl Default for Generator {
    fn default() -> Self {
        Self { loader: Loader::declaring(), mistake: None }
    }
}

impl Generator {
    /// Adds a folder to look for the files that follow in, and for what they include.
    #[must_use]
    pub fn include(mut self, folder: impl Into<PathBuf>) -> Self {
        self.loader.include(folder);
        self
    }

    /// Defines a macro for the files that follow: `NAME`, which is then 1, or `NAME=VALUE`.
    #[must_use]
    pub fn define(mut self, definition: &str) -> Self {
        self.loader.define(definition);
        self
    }

    /// Adds a file. What several files declare or include is written once.
    #[must_use]
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.mistake = self.mistake.or_else(|| self.loader.file(path.as_ref()).err());
        self
    }

    /// The Rust source.
    pub fn generate(self) -> Result<String, Diagnostic> {
        self.mistake.map_or(Ok(()), Err)?;
        let sources = embed(&self.loader);
        let specification = self.loader.finish();
        let (index, mut code) = (Index::new(&specification), Code::default());
        code.line("// Generated from IDL by orbgate-idl.");
        scope(index.root(), &mut code);
        code.blank();
        code.line("/// The IDL that this code was generated from.");
        code.line("#[allow(dead_code, unreachable_pub)]");
        code.block(
            "pub static IDL: ::orbgate_stubs::Idl = ::orbgate_stubs::Idl::new(",
            ");",
            |code| {
                code.block("::orbgate_stubs::Embedded {", "},", |code| {
                    sources.iter().for_each(|line| code.line(line));
                });
                code.block("&[", "],", |code| value::factories(index.root(), code));
            },
        );
        Ok(code.finish())
    }

    /// For a build script: writes the source to the file `name` in `OUT_DIR`, and has Cargo run the
    /// script again when an IDL file changes. At a mistake, it prints that and exits.
    pub fn build(self, name: &str) {
        let paths = self.loader.shelf.files.iter().map(|(paths, _)| &paths[0]);
        for path in paths.filter(|path| path.is_file()) {
            println!("cargo::rerun-if-changed={}", path.display());
        }
        let write = |source: String| {
            let folder = std::env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?;
            std::fs::write(Path::new(&folder).join(name), source).map_err(|error| error.to_string())
        };
        if let Err(cause) = self.generate().map_err(|it| it.to_string()).and_then(write) {
            eprintln!("cannot generate {name}: {cause}");
            std::process::exit(1);
        }
    }
}

/// Writes all that a scope declares.
fn scope(at: Scope<'_>, code: &mut Code) {
    for declaration in at.children() {
        let mut items = Code::at_top(at.is_root().then_some(ALLOWED));
        item(at, declaration, &mut items);
        if let Some((name, inner)) = at.module_of(declaration) {
            let what = if let Declared::Module = declaration.what {
                "The module"
            } else {
                "What belongs to"
            };
            items.item(&declaration.comment_if_module(), format!("{what} `{}`.", declaration.name));
            items.block(format!("pub mod {name} {{"), "}", |code| {
                scope(inner, code);
                interface::operations(inner, declaration, code);
            });
        }
        code.append(items);
    }
}

fn item(at: Scope<'_>, declaration: &Declaration, code: &mut Code) {
    if let Declared::Constant(ty, value) = &declaration.what {
        return data::constant(at, declaration, *ty, value, code);
    }
    let Some(ty) = declaration.ty() else { return };
    match &at.types()[ty] {
        Type::Alias(_, target) => data::alias(at, declaration, &at.rust_type(*target), code),
        Type::Struct(_, members) => data::structure(at, declaration, members, code),
        Type::Exception(name, members) => data::exception(at, declaration, name, members, code),
        Type::Enum(_, enumerators) => data::enumeration(at, declaration, enumerators, code),
        Type::Union(_, it) => union::union(at, declaration, it, code),
        Type::Value(..) | Type::ValueBox(..) => value::valuetype(at, declaration, ty, code),
        Type::Opaque(_, Opaque::Native | Opaque::LocalInterface) => {
            data::alias(at, declaration, "::orbgate_stubs::Native", code);
        }
        Type::Opaque(..) => interface::interface(at, declaration, code),
        _ => {}
    }
}

impl Declaration {
    fn comment_if_module(&self) -> String {
        if let Declared::Module = self.what { self.comment.clone() } else { String::new() }
    }
}

/// The fields of an `Embedded`.
fn embed(loader: &Loader) -> Vec<String> {
    let list = |items: Vec<String>| format!("&[{}]", items.join(", "));
    let paths = |paths: &[PathBuf]| list(paths.iter().map(|path| format!("{path:?}")).collect());
    let roots = loader.roots.iter().map(|root| format!("{root:?}"));
    let mut lines = vec![
        format!("include: {},", paths(&loader.include_path)),
        format!("roots: {},", list(roots.collect())),
        "files: &[".to_owned(),
    ];
    let files = loader.shelf.files.iter();
    lines.extend(files.map(|(names, text)| format!("    ({}, {text:?}),", paths(names))));
    lines.push("],".to_owned());
    lines
}
