//! References: which servers the gateway stands for, and how their objects are named outside.

mod host;
mod key;
mod origins;
mod translate;

use std::path::{Path, PathBuf};

use orbgate_giop::{ObjectUrl, UrlError};
use orbgate_idl::read_text;

pub(crate) use host::{Hosts, Range};
pub(crate) use key::{GatewayKey, Side};
pub(crate) use origins::{Listener, Offer, Origin, Origins, Place, Root, Site};
pub(crate) use translate::{Named, Unreachable};

/// Reads a REF: a reference, or a file that holds one. Returns that file too.
pub(crate) fn read_reference(
    text: &str,
    folder: &Path,
) -> Result<(ObjectUrl, Option<PathBuf>), String> {
    let text = unquoted(text);
    match text.parse() {
        Err(UrlError::UnknownScheme) => {}
        parsed => return parsed.map(|url| (url, None)).map_err(|error| error.to_string()),
    }
    let path = folder.join(text.strip_prefix("file://").unwrap_or(text));
    let help = "a reference is IOR:, corbaloc:, corbaname:, or a file that holds one";
    let content = read_text(&path).map_err(|error| format!("{error}; {help}"))?;
    let url =
        unquoted(&content).parse().map_err(|error| format!("in {}: {error}", path.display()))?;
    Ok((url, Some(path)))
}

/// `call` prints a reference as a string of JSON.
fn unquoted(text: &str) -> &str {
    text.trim().trim_matches('"')
}
