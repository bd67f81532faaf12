//! `orbgate serve` and `orbgate check`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::pin::pin;

use anyhow::{Context, Result, bail};
use clap::Args;
use futures_channel::oneshot;
use orbgate_giop::Address;
use tokio::signal::unix::{SignalKind, signal};
use tracing::error;

use super::idl::Preprocessor;
use crate::config::{Origin, Parsed, Rule, Settings, unplaced};
use crate::gateway::describe;
use crate::rules::Rules;
use crate::{Config, Gateway};

const SIGXFSZ: i32 = 25;

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate serve --config orbgate.toml
  orbgate serve --origin bank.ior --idl bank.idl --cache Bank::Account::balance

SIGHUP reloads the rules and the IDL. SIGTERM finishes the calls in flight, and stops.")]
pub(super) struct Serve {
    /// The configuration file, in place of all other flags
    #[arg(long, value_name = "FILE", required_unless_present = "origin")]
    #[arg(conflicts_with_all = ["Flags", "Preprocessor"])]
    config: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    preprocessor: Preprocessor,
}

#[derive(Args)]
struct Flags {
    /// The server: IOR:, corbaloc:, corbaname:, or a file that holds one
    #[arg(long, value_name = "REF")]
    origin: Option<String>,
    /// Where clients connect [default: 127.0.0.1:2810]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    /// The address that is written into references [default: that of --listen]
    #[arg(long, value_name = "ADDR")]
    advertise: Option<Address>,
    /// Where to serve the status page, /metrics, and commands such as `advise`
    #[arg(long, value_name = "ADDR")]
    admin: Option<Address>,
    /// A file with the token for that port, which it needs anywhere but on loopback
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// Where to write the gateway's IOR
    #[arg(long, value_name = "FILE")]
    ior_file: Option<PathBuf>,
    /// An IDL file of the server
    #[arg(long, value_name = "FILE")]
    idl: Vec<PathBuf>,
    /// An operation to cache. Any other may change anything, and so empties the cache
    #[arg(long, value_name = "Module::Interface::operation")]
    cache: Vec<String>,
}

impl Serve {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let config = match &self.config {
            Some(path) => Config::load(path)?,
            None => self.flags.into_config(self.preprocessor)?,
        };
        // Each client takes a descriptor, and usually one more for its origin.
        let _ = rlimit::increase_nofile_limit(u64::MAX);
        super::runtime()?.block_on(async {
            let mut termination = pin!(super::termination()?);
            let mut hangups = signal(SignalKind::hangup())?;
            // With a handler, a file that passes `ulimit -f` is an error and not the end.
            let _ = signal(SignalKind::from_raw(SIGXFSZ))?;
            let gateway = Gateway::start(&config)?;
            // A gateway whose output nobody reads still serves.
            let _ = gateway.announce(out);
            loop {
                tokio::select! {
                    () = &mut termination => return stop(gateway).await,
                    _ = hangups.recv() => reload(&gateway, self.config.as_deref(), &config),
                }
            }
        })
    }
}

/// With flags in place of a file, only the IDL can have changed.
fn reload(gateway: &Gateway, file: Option<&Path>, first: &Config) {
    let result = match file.map(Config::load).transpose() {
        Ok(config) => gateway.reload(config.as_ref().unwrap_or(first)),
        Err(mistake) => Err(mistake).inspect_err(|_| gateway.count_reload(false)),
    };
    if let Err(mistake) = result {
        error!("the reload has failed, and has changed nothing: {mistake}");
    }
}

/// A second signal does not wait.
async fn stop(gateway: Gateway) -> Result<()> {
    let (again, (done, has_stopped)) = (super::termination()?, oneshot::channel());
    std::thread::Builder::new().spawn(move || {
        gateway.stop();
        done.send(())
    })?;
    tokio::select! {
        _ = has_stopped => Ok(()),
        () = again => bail!("stopped without waiting for the calls in flight"),
    }
}

impl Flags {
    fn into_config(self, Preprocessor { include, define }: Preprocessor) -> Result<Config> {
        let address = |address: Option<Address>| address.map(|address| unplaced(Parsed(address)));
        let rule = |flag: &String| {
            Rule::from_flag(flag).with_context(|| {
                format!("--cache takes Module::Interface::operation, not `{flag}`")
            })
        };
        let mut settings = Settings {
            listen: address(self.listen),
            advertise: address(self.advertise),
            admin: address(self.admin),
            admin_token_file: self.admin_token_file.map(unplaced),
            origins: vec![Origin::from_flags(self.origin.unwrap_or_default(), self.ior_file)],
            rules: self.cache.iter().map(rule).collect::<Result<_>>()?,
            ..Settings::default()
        };
        (settings.idl.files, settings.idl.include, settings.idl.define) =
            (self.idl, include, define);
        Ok(Config::from_flags(settings)?)
    }
}

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate check --config orbgate.toml && pkill -HUP orbgate")]
pub(super) struct Check {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

impl Check {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let config = Config::load(&self.config)?;
        let rules = Rules::compile(&config, config.settings.limits.nesting_depth())?;
        let origins = &config.settings.origins;
        let urls =
            origins.iter().map(|origin| config.url(origin)).collect::<Result<Vec<_>, _>>()?;
        let mesh = config.settings.mesh.as_ref().map(toml::Spanned::get_ref);
        mesh.map(|mesh| config.secret(&mesh.secret_file)).transpose()?;
        config.admin_token()?;
        let cascade = config.settings.cascade.as_ref();
        cascade.map(|cascade| config.cascade_secrets(cascade.get_ref())).transpose()?;
        config.tls()?;
        writeln!(out, "The configuration is valid.")?;
        for (origin, url) in origins.iter().zip(urls) {
            let addresses: Vec<String> =
                origin.addresses(&url.ior).iter().map(Address::to_string).collect();
            let at = if url.name.is_empty() { "at" } else { "named by the service at" };
            writeln!(out, "Origin {} is {at} {}.", origin.name.get_ref(), addresses.join(", "))?;
        }
        Ok(describe(&rules, out)?)
    }
}
