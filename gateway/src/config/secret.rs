//! Files that hold a secret: that of a mesh, or the token of an admin port.

use std::io::Read;
use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};

use toml::Spanned;

use super::Config;
use crate::Error;

/// Whoever sees one message can try secrets at leisure, so a short one protects nothing.
const SIZES: std::ops::RangeInclusive<usize> = 16..=4096;
const HELP: &str = "make one with `head -c 32 /dev/urandom | base64`";

/// The content of a secret's file, without the mark and the line end that an editor adds.
fn read_secret(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(2 * *SIZES.end() as u64).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let secret = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
    match SIZES.contains(&secret.len()) {
        true => Ok(secret.to_vec()),
        false => Err(format!("a secret has 16 to 4096 bytes; {HELP}")),
    }
}

/// A secret that can stand in an HTTP header.
pub(crate) fn read_token(path: &Path) -> Result<String, String> {
    let token = String::from_utf8(read_secret(path)?).ok();
    let token = token.filter(|token| token.bytes().all(|byte| byte.is_ascii_graphic()));
    token.ok_or_else(|| format!("a token is one word of ASCII; {HELP}"))
}

impl Config {
    pub(crate) fn secret(&self, file: &Spanned<PathBuf>) -> Result<Vec<u8>, Error> {
        read_secret(&self.path(file.get_ref())).map_err(|cause| self.mistake(file, cause))
    }

    /// An admin port needs one anywhere but on loopback.
    pub(crate) fn admin_token(&self) -> Result<Option<String>, Error> {
        match (&self.settings.admin, &self.settings.admin_token_file) {
            (None, None) => Ok(None),
            (None, Some(file)) => Err(self.mistake(file, "a token needs an `admin` port")),
            (Some(_), Some(file)) => read_token(&self.path(file.get_ref()))
                .map(Some)
                .map_err(|cause| self.mistake(file, cause)),
            (Some(admin), None) => {
                let address = &admin.get_ref().0;
                let resolved = (address.host.as_str(), address.port).to_socket_addrs();
                if resolved.is_ok_and(|mut all| all.all(|each| each.ip().is_loopback())) {
                    return Ok(None);
                }
                let cause = "an admin port that is not on loopback needs a token: \
                             set `admin_token_file`, or --admin-token-file";
                Err(self.mistake(admin, format!("{cause}; {HELP}")))
            }
        }
    }
}
