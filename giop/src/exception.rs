//! System exceptions (§9.4.3.2).

use std::borrow::Cow;
use std::fmt;

use crate::{Body, DecodeError, text};

const ID_PREFIX: &str = "IDL:omg.org/CORBA/";
const ID_SUFFIX: &str = ":1.0";

/// Whether a failed call ran, and so whether it is safe to repeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Completion {
    /// It ran to its end.
    Yes = 0,
    /// It never started.
    No = 1,
    /// Nobody knows.
    Maybe = 2,
}

/// A failure that any call can end in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SystemException {
    /// A standard name such as `TRANSIENT`, or the repository id of a vendor's exception.
    pub name: Cow<'static, str>,
    /// A vendor's code for the cause.
    pub minor: u32,
    /// Whether the call ran.
    pub completed: Completion,
}

impl SystemException {
    /// The standard exception called `name`.
    pub const fn new(name: &'static str, minor: u32, completed: Completion) -> Self {
        Self { name: Cow::Borrowed(name), minor, completed }
    }

    /// Decodes the body of a reply.
    pub fn decode(body: &Body) -> Result<Self, DecodeError> {
        let mut reader = body.reader();
        let id = text::from_latin1(reader.string()?);
        let name = id.strip_prefix(ID_PREFIX).and_then(|rest| rest.strip_suffix(ID_SUFFIX));
        Ok(Self {
            name: name.unwrap_or(&id).to_owned().into(),
            minor: reader.u32()?,
            completed: match reader.u32()? {
                0 => Completion::Yes,
                1 => Completion::No,
                2 => Completion::Maybe,
                other => return Err(DecodeError::invalid("completion status", other)),
            },
        })
    }

    /// The body of a reply.
    pub fn encode(&self) -> Body {
        let id = match self.name.contains(':') {
            true => self.name.to_string(),
            false => format!("{ID_PREFIX}{}{ID_SUFFIX}", self.name),
        };
        Body::build(|writer| {
            writer.string(&text::to_latin1(&id));
            writer.u32(self.minor);
            writer.u32(self.completed as u32);
        })
    }
}

impl fmt::Display for SystemException {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let completed = match self.completed {
            Completion::Yes => "YES",
            Completion::No => "NO",
            Completion::Maybe => "MAYBE",
        };
        write!(f, "{} (minor {:#x}, COMPLETED_{completed})", self.name.escape_debug(), self.minor)
    }
}

impl std::error::Error for SystemException {}
