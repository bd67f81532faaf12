//! The three ways in which a request names its object (§9.4.2.1).

use bytes::Bytes;

use super::Version;
use crate::{DecodeError, IiopProfile, Ior, Profile, Reader, Writer};

wire_enum! {
    /// How a server wants objects named.
    AddressingMode(u16) {
        /// See [`Target::Key`].
        KEY = 0,
        /// See [`Target::Profile`].
        PROFILE = 1,
        /// See [`Target::Reference`].
        REFERENCE = 2,
    }
}

/// The object of a request. Before GIOP 1.2 only its key is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// The object key alone.
    Key(Bytes),
    /// The profile that the client used.
    Profile(Box<Profile>),
    /// The whole reference, and the index of the profile that the client used.
    Reference(Box<Ior>, u32),
}

impl Target {
    /// Names the first profile of `ior` in the given mode; `None` for a mode that does not exist.
    pub fn in_mode(mode: AddressingMode, ior: Ior) -> Option<Self> {
        let profile = Self::Profile(Box::new(ior.profiles.first()?.clone()));
        match mode {
            AddressingMode::KEY => profile.key().map(Self::Key),
            AddressingMode::PROFILE => Some(profile),
            AddressingMode::REFERENCE => Some(Self::Reference(Box::new(ior), 0)),
            _ => None,
        }
    }

    /// The object key; `None` if the profile is not a well-formed IIOP one.
    #[inline]
    pub fn key(&self) -> Option<Bytes> {
        let profile = match self {
            Self::Key(key) => return Some(key.clone()),
            Self::Profile(profile) => profile,
            Self::Reference(ior, index) => ior.profiles.get(*index as usize)?,
        };
        IiopProfile::decode(profile).ok().map(|profile| profile.key)
    }

    pub(super) fn read(
        version: Version,
        reader: &mut Reader<'_>,
        message: &Bytes,
    ) -> Result<Self, DecodeError> {
        let mode =
            if version == Version::V1_2 { reader.u16()?.into() } else { AddressingMode::KEY };
        Ok(match mode {
            AddressingMode::KEY => Self::Key(message.slice_ref(reader.octet_sequence()?)),
            AddressingMode::PROFILE => Self::Profile(Box::new(Profile {
                tag: reader.u32()?.into(),
                data: message.slice_ref(reader.octet_sequence()?),
            })),
            AddressingMode::REFERENCE => {
                let index = reader.u32()?;
                Self::Reference(Box::new(Ior::read(reader)?), index)
            }
            other => return Err(DecodeError::invalid("addressing mode", other.0)),
        })
    }

    pub(super) fn write(&self, version: Version, writer: &mut Writer) {
        match self {
            _ if version < Version::V1_2 => writer.octet_sequence(&self.key().unwrap_or_default()),
            Self::Key(key) => {
                writer.u16(AddressingMode::KEY.0);
                writer.octet_sequence(key);
            }
            Self::Profile(profile) => {
                writer.u16(AddressingMode::PROFILE.0);
                writer.u32(profile.tag.0);
                writer.octet_sequence(&profile.data);
            }
            Self::Reference(ior, index) => {
                writer.u16(AddressingMode::REFERENCE.0);
                writer.u32(*index);
                ior.write(writer);
            }
        }
    }
}
