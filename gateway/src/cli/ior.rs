//! `orbgate ior`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Result, anyhow};
use clap::Args;
use orbgate_giop::{Address, CodeSetSupport, Component, ComponentId, IiopProfile};
use orbgate_orb::Client;

use crate::reference::{GatewayKey, read_reference};

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate ior gateway.ior
  orbgate ior corbaname::127.0.0.1:2809#bank")]
pub(super) struct Ior {
    /// IOR:, corbaloc:, corbaname:, or a file that holds one
    #[arg(value_name = "REF")]
    reference: String,
}

/// The object that a REF on the command line stands for.
pub(super) async fn resolve(client: &Client, reference: &str) -> Result<orbgate_giop::Ior> {
    let (url, _) = read_reference(reference, Path::new("")).map_err(|cause| anyhow!(cause))?;
    Ok(client.resolve(url).await?)
}

impl Ior {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let reference = super::runtime()?.block_on(resolve(&Client::default(), &self.reference))?;
        if reference.is_nil() {
            return Ok(writeln!(out, "A nil reference")?);
        }
        let type_id = if reference.type_id.is_empty() { "(none)" } else { &reference.type_id };
        writeln!(out, "Type id: {}", type_id.escape_debug())?;
        for (number, profile) in (1..).zip(&reference.profiles) {
            write!(out, "Profile {number}: ")?;
            match (IiopProfile::decode(profile), profile.components()) {
                (Ok(iiop), _) => print_iiop(&iiop, out)?,
                (_, Some(components)) => {
                    writeln!(out, "components for all profiles")?;
                    print_components(&components, out)?;
                }
                (Err(cause), _) => {
                    writeln!(out, "{:?}, {} bytes ({cause})", profile.tag, profile.data.len())?
                }
            }
        }
        Ok(())
    }
}

fn print_iiop(profile: &IiopProfile, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "IIOP {} at {}", profile.version, profile.address)?;
    match GatewayKey::decode(&profile.key) {
        Some(Ok(key)) => {
            let address = Address { host: key.host.to_owned(), port: key.port };
            writeln!(out, "  Key: a gateway's, for \"{}\" at {address}", key.key.escape_ascii())?;
        }
        _ => writeln!(out, "  Key: \"{}\"", profile.key.escape_ascii())?,
    }
    writeln!(out, "  URL: {}", profile.to_corbaloc())?;
    if let Some(address) = profile.tls_address() {
        writeln!(out, "  TLS: {address}")?;
    }
    print_components(&profile.components, out)
}

fn print_components(components: &[Component], out: &mut impl Write) -> io::Result<()> {
    components.iter().try_for_each(|Component { tag, data }| {
        let content = match *tag {
            ComponentId::CODE_SETS => CodeSetSupport::decode(data)
                .ok()
                .map(|sets| format!("char {:?}, wchar {:?}", sets.narrow, sets.wide)),
            ComponentId::ALTERNATE_IIOP_ADDRESS => {
                Address::decode(data).ok().map(|at| at.to_string())
            }
            _ => None,
        };
        writeln!(
            out,
            "  Component {tag:?}: {}",
            content.unwrap_or_else(|| format!("{} bytes", data.len()))
        )
    })
}
