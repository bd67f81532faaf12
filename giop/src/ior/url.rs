//! `IOR:`, `corbaloc:` and `corbaname:` strings (§7.6.10).

use std::str::FromStr;

use nom::branch::alt;
use nom::bytes::complete::{tag, tag_no_case, take_while, take_while1};
use nom::character::complete::{char, u8, u16};
use nom::combinator::{all_consuming, opt};
use nom::sequence::{delimited, preceded, separated_pair, terminated};
use nom::{IResult, Parser};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::{Address, IiopProfile, Ior};
use crate::{DecodeError, Version};

const DEFAULT_PORT: u16 = 2809;

/// What a key escapes: all but a few marks that are safe in URLs and shells alike.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

/// Why a string is not an object reference.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UrlError {
    /// The string starts with no known scheme.
    #[error("a reference starts with IOR:, corbaloc: or corbaname:")]
    UnknownScheme,
    /// The digits of an `IOR:` string are wrong.
    #[error("the IOR is not hexadecimal, or is cut short: {0}")]
    Hex(String),
    /// The bytes of an `IOR:` string are wrong.
    #[error("the IOR is damaged: {0}")]
    Decode(#[from] DecodeError),
    /// An address cannot be parsed.
    #[error("`{0}` is not an address such as host:2809 or [::1]:2809")]
    Address(String),
    /// An address of a URL cannot be parsed.
    #[error("`{0}` is not an IIOP address such as :host:2809, iiop:1.2@host or :[::1]:2809")]
    IiopAddress(String),
    /// A `%` lacks its two hex digits.
    #[error("`{0}` has a % that is not followed by two hex digits")]
    Escape(String),
    /// The name of a `corbaname:` URL is wrong.
    #[error("`{0}` is not a name such as dir/object.kind")]
    Name(String),
}

/// One step of a name in the Naming Service.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NameComponent {
    /// The part before the dot.
    pub id: Vec<u8>,
    /// The part after the dot.
    pub kind: Vec<u8>,
}

impl NameComponent {
    /// Parses a whole name, `id.kind/id.kind`, where a backslash escapes a dot, a slash or itself.
    pub fn parse(name: &str) -> Result<Vec<Self>, UrlError> {
        parse_name(name, name.into())
    }
}

/// An object as people write it down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectUrl {
    /// The object itself or, if there is a name, the naming context to resolve that in.
    pub ior: Ior,
    /// The name of a `corbaname:` URL, and otherwise empty.
    pub name: Vec<NameComponent>,
}

impl FromStr for ObjectUrl {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        let text = text.trim();
        if let Some(location) = strip_scheme(text, "corbaloc:") {
            return Ok(Self { ior: locate(location, "")?, name: Vec::new() });
        }
        if let Some(rest) = strip_scheme(text, "corbaname:") {
            let (location, name) = rest.split_once('#').unwrap_or((rest, ""));
            return Ok(Self {
                ior: locate(location, "NameService")?,
                name: parse_name(name, unescape(name)?)?,
            });
        }
        // Mail and editors wrap long IORs.
        Ok(Self { ior: text.split_whitespace().collect::<String>().parse()?, name: Vec::new() })
    }
}

impl FromStr for Address {
    type Err = UrlError;

    /// Parses `host:port`, with an IPv6 host in brackets.
    fn from_str(text: &str) -> Result<Self, UrlError> {
        match all_consuming(separated_pair(host, char(':'), u16)).parse(text) {
            Ok((_, (host, port))) if !host.is_empty() => Ok(Self { host: host.to_owned(), port }),
            _ => Err(UrlError::Address(text.to_owned())),
        }
    }
}

impl IiopProfile {
    /// The `corbaloc:` URL of the profile's version, address and key.
    pub fn to_corbaloc(&self) -> String {
        format!(
            "corbaloc::{}@{}/{}",
            self.version,
            self.address,
            percent_encode(&self.key, ESCAPED)
        )
    }
}

pub(super) fn strip_scheme<'a>(text: &'a str, scheme: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(scheme.len())?;
    start.eq_ignore_ascii_case(scheme).then_some(rest)
}

fn locate(location: &str, default_key: &str) -> Result<Ior, UrlError> {
    let (addresses, key) = location.split_once('/').unwrap_or((location, ""));
    let key = unescape(if key.is_empty() { default_key } else { key })?;
    let profile = |text: &str| {
        let invalid = || UrlError::IiopAddress(text.to_owned());
        let version = terminated(separated_pair(u8, char('.'), u8), char('@'));
        let protocol = alt((tag(":"), tag_no_case("iiop:")));
        let address = preceded(protocol, (opt(version), host, opt(preceded(char(':'), u16))));
        let (_, (version, host, port)) =
            all_consuming(address).parse(text).map_err(|_| invalid())?;
        let (major, minor) = version.unwrap_or((1, 0));
        let version = Version::new(major, minor).map_err(|_| invalid())?;
        let host = if host.is_empty() { "localhost" } else { host };
        let address = Address { host: host.to_owned(), port: port.unwrap_or(DEFAULT_PORT) };
        Ok(IiopProfile::new(version, address, key.clone()).encode())
    };
    let profiles = addresses.split(',').map(profile).collect::<Result<_, UrlError>>()?;
    Ok(Ior { type_id: String::new(), profiles })
}

fn host(text: &str) -> IResult<&str, &str> {
    let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let ipv6 = take_while1(move |c| in_name(c) || ":%".contains(c));
    alt((delimited(char('['), ipv6, char(']')), take_while(in_name))).parse(text)
}

fn unescape(text: &str) -> Result<Vec<u8>, UrlError> {
    let starts_with_digits = |rest: &str| rest.get(..2).is_some_and(|two| hex::decode(two).is_ok());
    if !text.split('%').skip(1).all(starts_with_digits) {
        return Err(UrlError::Escape(text.to_owned()));
    }
    Ok(percent_decode_str(text).collect())
}

/// `bytes` are those of `text`, less the escapes of a URL.
fn parse_name(text: &str, bytes: Vec<u8>) -> Result<Vec<NameComponent>, UrlError> {
    let invalid = || UrlError::Name(text.to_owned());
    let mut name = Vec::new();
    let mut bytes = bytes.into_iter().peekable();
    while bytes.peek().is_some() {
        let (mut component, mut in_kind) = (NameComponent::default(), false);
        while let Some(byte) = bytes.next().filter(|byte| *byte != b'/') {
            let part = if in_kind { &mut component.kind } else { &mut component.id };
            match byte {
                b'.' if in_kind => return Err(invalid()),
                b'.' => in_kind = true,
                b'\\' => part.push(bytes.next().ok_or_else(invalid)?),
                _ => part.push(byte),
            }
        }
        if component.id.is_empty() && !in_kind {
            return Err(invalid());
        }
        name.push(component);
    }
    Ok(name)
}
