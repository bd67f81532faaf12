//! Values that the configuration spells as strings.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer};

/// Far beyond any use, and far below what makes a clock overflow.
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A string that is parsed as it is read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Parsed<T>(pub(crate) T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.trim().parse().map(Self).map_err(D::Error::custom)
    }
}

/// A length of time above zero, such as `500ms`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Period(pub(crate) Duration);

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            Ok(time) if time.is_zero() => Err("this time must be above zero".to_owned()),
            Ok(time) => Ok(Self(time.min(MAX_DURATION))),
            Err(_) => Err(format!("`{text}` is not a time such as 500ms, 60s or 2h")),
        }
    }
}

/// A number of bytes above zero, such as `256MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub(crate) usize);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse::<bytesize::ByteSize>().map(|size| usize::try_from(size.0)) {
            Ok(Ok(0)) => Err("this size must be above zero".to_owned()),
            Ok(Ok(bytes)) => Ok(Self(bytes.min(isize::MAX as usize))),
            _ => Err(format!("`{text}` is not a size such as 4096, 64KiB or 256MiB")),
        }
    }
}

/// Takes a string, and also a number, so that one without its unit gets the same clear message.
struct Quantity<T>(&'static str, fn(&str) -> Result<T, String>);

impl<T> Visitor<'_> for Quantity<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        self.1(text.trim()).map_err(E::custom)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Quantity("a time such as \"60s\"", str::parse))
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Quantity("a size such as \"256MiB\"", str::parse))
    }
}
