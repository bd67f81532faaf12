//! The `[cascade]` table.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::{Config, Period, Size, read_token, unplaced};
use crate::Error;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Cascade {
    pub(crate) domain: String,
    pub(crate) store: Spanned<PathBuf>,
    users: BTreeMap<Spanned<String>, Spanned<PathBuf>>,
    pub(crate) memory: Size,
    pub(crate) objects: usize,
    pub(crate) object_size: Size,
    pub(crate) guest_memory: Size,
    pub(crate) fuel: NonZero<u64>,
    pub(crate) timeout: Period,
    pub(crate) idle_time: Period,
    pub(crate) longest_hold: Period,
}

impl Default for Cascade {
    fn default() -> Self {
        let seconds = |count| Period(Duration::from_secs(count));
        Self {
            domain: String::new(),
            store: unplaced("cascade.redb".into()),
            users: BTreeMap::new(),
            memory: Size(256 << 20),
            objects: 256,
            object_size: Size(1 << 20),
            guest_memory: Size(16 << 20),
            fuel: const { NonZero::new(100_000_000).unwrap() },
            timeout: seconds(10),
            idle_time: seconds(300),
            longest_hold: seconds(2),
        }
    }
}

impl Config {
    pub(super) fn check_cascade(&self) -> Result<(), Error> {
        let Some(table) = &self.settings.cascade else { return Ok(()) };
        if self.settings.mesh.as_ref().is_none_or(|mesh| mesh.get_ref().node.is_none()) {
            return Err(
                self.mistake(table, "[cascade] needs a [mesh] with a `node`, if only of this one")
            );
        }
        if table.get_ref().guest_memory.0 <= table.get_ref().object_size.0 {
            return Err(self.mistake(
                table,
                "`guest_memory` must be above `object_size`, since it holds the state",
            ));
        }
        let is_plain = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_.@".contains(c))
        };
        match table.get_ref().users.keys().find(|name| !is_plain(name.get_ref())) {
            Some(name) => {
                Err(self.mistake(name, "a user's name has only letters, digits and -_.@"))
            }
            None => Ok(()),
        }
    }

    /// The mesh's secret, and the token of each user.
    pub(crate) fn cascade_secrets(
        &self,
        cascade: &Cascade,
    ) -> Result<(Vec<u8>, BTreeMap<String, String>), Error> {
        let mut tokens = BTreeMap::new();
        for (name, file) in &cascade.users {
            let token = read_token(&self.path(file.get_ref()))
                .map_err(|cause| self.mistake(file, cause))?;
            if tokens.values().any(|other| *other == token) {
                return Err(self.mistake(file, "another user has this token"));
            }
            tokens.insert(name.get_ref().clone(), token);
        }
        let secret =
            self.settings.mesh.as_ref().map(|mesh| self.secret(&mesh.get_ref().secret_file));
        Ok((secret.transpose()?.unwrap_or_default(), tokens))
    }
}
