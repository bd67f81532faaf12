//! References at a start: finding those of the origins, and handing out the gateway's.

use std::io;
use std::path::Path;

use orbgate_giop::Ior;
use orbgate_orb::{Client, ResolveError};
use tokio::runtime::Handle;

use crate::reference::Origins;
use crate::{Config, Error, config};

/// An origin's reference. For a `corbaname:` URL that takes a call to the naming service.
pub(super) fn resolve(
    config: &Config,
    origin: &config::Origin,
    runtime: &Handle,
) -> Result<Ior, Error> {
    let (url, client) = (config.url(origin)?, client(config, origin));
    let found = wait(runtime, async move { client.resolve(url).await });
    let usable = |found: Ior| config.check_root(origin, &found).map(|()| found).map_err(From::from);
    found.and_then(usable).map_err(|cause| config.mistake(&origin.reference, cause))
}

/// Does what each origin's `ior_file` and `publish` say.
pub(super) fn hand_out(config: &Config, origins: &Origins, runtime: &Handle) -> Result<(), Error> {
    for (position, origin) in config.settings.origins.iter().enumerate() {
        if let Some(setting) = &origin.publish {
            let (url, client) = (setting.get_ref().0.clone(), client(config, origin));
            let reference = origins.gateway_reference(position);
            wait(
                runtime,
                async move { client.naming(url.ior).publish(&url.name, &reference).await },
            )
            .map_err(|cause| config.mistake(setting, cause))?;
        }
        if let Some(setting) = &origin.ior_file {
            let path = config.path(setting.get_ref());
            replace(&path, &format!("{}\n", origins.gateway_reference(position))).map_err(
                |error| {
                    config.mistake(setting, format!("cannot write {}: {error}", path.display()))
                },
            )?;
        }
    }
    Ok(())
}

fn client(config: &Config, origin: &config::Origin) -> Client {
    Client::new(origin.connect_timeout(), config.settings.limits.for_orb())
}

fn wait<T: Send + 'static>(
    runtime: &Handle,
    call: impl Future<Output = Result<T, ResolveError>> + Send + 'static,
) -> Result<T, String> {
    let (sender, receiver) = std::sync::mpsc::channel();
    runtime.spawn(async move { sender.send(call.await.map_err(|error| error.to_string())) });
    receiver.recv().unwrap_or_else(|error| Err(error.to_string()))
}

/// Whoever waits for the file never sees half of it.
fn replace(path: &Path, content: &str) -> io::Result<()> {
    if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return std::fs::write(path, content);
    }
    let draft = path.with_extension(format!("{}.tmp", std::process::id()));
    std::fs::write(&draft, content)?;
    std::fs::rename(&draft, path).inspect_err(|_| drop(std::fs::remove_file(&draft)))
}
