//! The configuration: reading it, and pointing at mistakes in it.

mod cascade;
mod mesh;
mod schema;
mod secret;
mod tls;
mod units;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use orbgate_giop::{Ior, ObjectUrl, Version};
use orbgate_idl::{Loader, Specification, read_text};
use orbgate_stubs::Idl;
use toml::Spanned;

pub(crate) use cascade::Cascade;
pub(crate) use mesh::Mesh;
pub(crate) use schema::{Consistency, DEFAULT_TTL, Disk, Origin, Rule, Settings, Split};
pub(crate) use secret::read_token;
pub(crate) use tls::Tls;
pub(crate) use units::{Parsed, Period, Size};

use crate::Error;
use crate::reference::read_reference;
use crate::split::{Named, Splitter};

/// An empty file takes some of this.
const MIN_DISK_SIZE: usize = 1_000_000;

/// A gateway's settings, as docs/configuration.md describes them.
#[derive(Debug)]
pub struct Config {
    pub(crate) settings: Settings,
    /// The file and its text, unless the settings came from flags.
    source: Option<(PathBuf, String)>,
    pub(crate) splitters: Vec<Named>,
    /// In place of the files of `[idl]`.
    idl: Option<&'static Idl>,
}

impl Config {
    /// Reads a TOML file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::parse(&read_text(path.as_ref())?, path)
    }

    /// Reads TOML from memory, as if it were the file at `path`.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let settings = toml::from_str(text).map_err(|error| {
            Error::at(path, text, error.span().unwrap_or_default(), reword(error.message()))
        })?;
        Self::checked(settings, Some((path.to_owned(), text.to_owned())))
    }

    /// Adds a splitter, for the rules that have `split = { with = "NAME" }`.
    #[must_use]
    pub fn splitter(mut self, name: &str, splitter: impl Splitter + 'static) -> Self {
        self.splitters.insert(0, Named(name.to_owned(), Arc::new(splitter)));
        self
    }

    /// Takes the IDL from generated code, in place of `[idl]`.
    #[must_use]
    pub fn idl(self, idl: &'static Idl) -> Self {
        Self { idl: Some(idl), ..self }
    }

    pub(crate) fn from_flags(settings: Settings) -> Result<Self, Error> {
        Self::checked(settings, None)
    }

    /// The settings that only a restart can change, with a hash for the content of each secret's file.
    pub(crate) fn fixed(&self) -> toml::Table {
        let text = self.source.as_ref().map_or("", |(_, text)| text);
        let mut table: toml::Table = toml::from_str(text).unwrap_or_default();
        table.retain(|key, _| !matches!(key, "idl" | "rule"));
        let cascade = self.settings.cascade.as_ref();
        let users = cascade.and_then(|it| Some(self.cascade_secrets(it.get_ref()).ok()?.1));
        let mesh =
            self.settings.mesh.as_ref().and_then(|it| self.secret(&it.get_ref().secret_file).ok());
        for (key, secret) in [
            ("admin_token_file", format!("{:?}", self.admin_token().ok())),
            ("cascade.users", format!("{users:?}")),
            ("mesh.secret_file", format!("{mesh:?}")),
        ] {
            table.insert(key.to_owned(), blake3::hash(secret.as_bytes()).to_string().into());
        }
        table
    }

    /// A mistake in a value of the configuration.
    pub(crate) fn mistake<T>(&self, value: &Spanned<T>, message: impl Into<String>) -> Error {
        match &self.source {
            Some((path, text)) if !value.span().is_empty() => {
                Error::at(path, text, value.span(), message)
            }
            _ => Error::new(message),
        }
    }

    /// Relative paths start at the file's folder.
    pub(crate) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.source.as_ref().and_then(|(file, _)| file.parent()).unwrap_or(Path::new("")).join(path)
    }

    pub(crate) fn specification(&self) -> Result<Arc<Specification>, Error> {
        if let Some(generated) = self.idl {
            return Ok(generated.specification().clone());
        }
        let idl = &self.settings.idl;
        let mut loader = Loader::with_limits(self.settings.limits.for_idl());
        idl.include.iter().for_each(|folder| loader.include(self.path(folder)));
        idl.define.iter().for_each(|definition| loader.define(definition));
        for file in &idl.files {
            let included = idl.include.iter().map(|folder| self.path(folder).join(file));
            let found = [self.path(file)].into_iter().chain(included).find(|path| path.exists());
            loader.file(&found.unwrap_or_else(|| self.path(file)))?;
        }
        Ok(Arc::new(loader.finish()))
    }

    /// What an origin's `ref` says.
    pub(crate) fn url(&self, origin: &Origin) -> Result<ObjectUrl, Error> {
        let wrong = |cause: String| self.mistake(&origin.reference, cause);
        let (url, file) =
            read_reference(origin.reference.get_ref(), &self.path("")).map_err(wrong)?;
        match url.name.is_empty() {
            true => self.check_root(origin, &url.ior),
            false => origin.check_way(&url.ior),
        }
        .map_err(|cause| wrong(cause.to_owned()))?;
        if let Some(name) = self.settings.origins.iter().flat_map(|it| &it.publish).find(|it| {
            let published = &it.get_ref().0;
            published.name == url.name && published.ior.addresses() == url.ior.addresses()
        }) {
            return Err(self.mistake(name, "this would take the name by which an origin is found"));
        }
        let identity = |path: PathBuf| path.canonicalize().ok();
        let written = self.settings.origins.iter().filter_map(|other| other.ior_file.as_ref());
        let mut written = written.filter_map(|path| identity(self.path(path.get_ref())));
        if file.and_then(identity).is_some_and(|file| written.any(|path| path == file)) {
            return Err(wrong("the gateway's own IOR would be written over this file".to_owned()));
        }
        Ok(url)
    }

    /// Fails at a setting that only a gateway's listener for clients has a use for.
    pub(crate) fn check_no_listener(&self) -> Result<(), Error> {
        let (settings, cause) =
            (&self.settings, "a cache inside a program has no listener of its own");
        let origins = settings.origins.iter();
        let addresses = origins.clone().flat_map(|it| &it.listen).chain(&settings.listen);
        let spans = addresses.chain(&settings.advertise).map(Spanned::span);
        let spans = spans.chain(origins.clone().flat_map(|it| &it.ior_file).map(Spanned::span));
        let spans = spans.chain(settings.cascade.iter().map(Spanned::span));
        match spans.chain(origins.flat_map(|it| &it.publish).map(Spanned::span)).next() {
            Some(span) => Err(self.mistake(&Spanned::new(span, ()), cause)),
            None if settings.tls.is_some() => Err(Error::new(format!("{cause}, and so no [tls]"))),
            None => Ok(()),
        }
    }

    /// Fails if the gateway cannot stand for this object.
    pub(crate) fn check_root(&self, origin: &Origin, root: &Ior) -> Result<(), &'static str> {
        origin.check_way(root)?;
        if self.settings.tls.is_some() && root.iiop_profiles().any(|it| it.version == Version::V1_0)
        {
            return Err(
                "IIOP 1.0 cannot offer TLS to clients; in a URL, write 1.2@ before the host",
            );
        }
        Ok(())
    }

    fn checked(settings: Settings, source: Option<(PathBuf, String)>) -> Result<Self, Error> {
        let config = Self { settings, source, splitters: Vec::new(), idl: None };
        let origins = &config.settings.origins;
        if origins.is_empty() && config.settings.cascade.is_none() {
            return Err(Error::new("the configuration has no [[origin]]"));
        }
        for (index, origin) in origins.iter().enumerate() {
            if origin.name.get_ref().is_empty() {
                return Err(config.mistake(&origin.name, "an origin needs a name"));
            }
            if origins[..index].iter().any(|earlier| earlier.name == origin.name) {
                return Err(config.mistake(&origin.name, "another origin has this name"));
            }
            if let Some(file) = &origin.ior_file
                && origins[..index].iter().any(|earlier| earlier.ior_file == origin.ior_file)
            {
                return Err(config.mistake(file, "another origin has this ior_file"));
            }
            if let Some(url) = origin.publish.as_ref().filter(|url| url.get_ref().0.name.is_empty())
            {
                return Err(config.mistake(url, "`publish` is written corbaname::HOST:PORT#NAME"));
            }
            if let (Some(advertise), None) = (&origin.advertise, &origin.listen) {
                return Err(config.mistake(advertise, "an origin's `advertise` needs its `listen`"));
            }
        }
        if let Some(Disk { size, .. }) = &config.settings.cache.disk
            && size.get_ref().0 < MIN_DISK_SIZE
        {
            return Err(config.mistake(size, "a disk tier needs at least 1MB"));
        }
        config.check_mesh()?;
        config.check_cascade()?;
        Ok(config)
    }
}

/// A value that came from a flag, and so has no place in a file.
pub(crate) fn unplaced<T>(value: T) -> Spanned<T> {
    Spanned::new(0..0, value)
}

/// `; did you mean ...?` with the nearest of `known`, or nothing if there is none.
pub(crate) fn suggestion<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let wrong = wrong.to_lowercase();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        // An attribute lacks its `_get_`, or an interface its module.
        let is_tail = name.strip_suffix(&wrong).is_some_and(|head| head.ends_with(['_', ':']));
        strsim::normalized_damerau_levenshtein(&wrong, &name).max(if is_tail { 0.95 } else { 0.0 })
    };
    let nearest = known.into_iter().min_by(|a, b| likeness(b).total_cmp(&likeness(a)));
    nearest.map(|name| format!("; did you mean `{name}`?")).unwrap_or_default()
}

/// Serde lists every valid name after an unknown one. The nearest helps more.
fn reword(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let kind = match message.split('`').next() {
        Some("unknown field ") => "key",
        Some("unknown variant ") => "value",
        _ => return in_plain_words(message),
    };
    let wrong = names.next().unwrap_or_default();
    format!("unknown {kind} `{wrong}`{}", suggestion(wrong, names))
}

/// Serde names the types of Rust.
fn in_plain_words(message: &str) -> String {
    let Some((found, wanted)) = message.rsplit_once("expected ") else { return message.to_owned() };
    let wanted = match wanted {
        "a nonzero u8" => "a number from 1 to 255",
        "a nonzero u16" => "a number from 1 to 65535",
        "a nonzero usize" => "a number above 0",
        "u16" => "a number from 0 to 65535",
        "u32" => "a number from 0 to 4294967295",
        "f64" => "a number",
        other => other,
    };
    format!("{found}expected {wanted}")
}
