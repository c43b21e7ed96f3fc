//! The asking side of `reload`.

use std::path::Path;
use std::time::Duration;

use super::control_socket::{ControlClient, ControlRequest};
use super::mount_table::MountEntry;
use crate::error::{Context, Result, error};

/// This is longer than the holder gives two servers to change places.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(180);

/// Has the server replaced by the program that is now where the mount was started from.
pub(crate) fn reload(path: &Path) -> Result<()> {
    let mut client = ControlClient::required(&MountEntry::named(path)?, ControlRequest::Reload).at_path(path)?;
    let outcome: Result<(), String> =
        client.read(RELOAD_TIMEOUT).unwrap_or_else(|_| Err("its daemon did not answer".to_owned()));
    outcome.map_err(|cause| error!(Io, "{cause}")).at_path(path)
}
