//! Holds what a mount says of itself, and the asking side of `status`.

use std::path::Path;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::control_socket::{ControlClient, ControlRequest, REPLY_TIMEOUT};
use super::mount_table::MountEntry;
use crate::error::{Context, Result, error};
use crate::fuse::ItemInUse;
use crate::store::{CacheUse, FillStatus};
use crate::text::escape::escaped_path;

#[derive(Serialize)]
pub(crate) struct Status {
    #[serde(flatten)]
    pub(crate) holder: HolderStatus,
    /// This is `None` if the server did not answer in time.
    #[serde(flatten)]
    pub(crate) server: Option<ServerStatus>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct HolderStatus {
    pub(crate) mountpoint: String,
    pub(crate) source: String,
    pub(crate) pid: u32,
    pub(crate) server_pid: Option<u32>,
    /// The number of servers that were started because one had died.
    pub(crate) restarts: u64,
    pub(crate) reloads: u64,
    pub(crate) holder_version: String,
    /// The latest warnings and errors, oldest first.
    pub(crate) errors: Vec<LoggedError>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LoggedError {
    /// The time in seconds since 1970.
    pub(crate) time: u64,
    pub(crate) message: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ServerStatus {
    pub(crate) version: String,
    pub(crate) served_bytes: u64,
    pub(crate) fetched_bytes: u64,
    /// The memory that is charged to the budget, in bytes.
    pub(crate) index_bytes: u64,
    pub(crate) cache: Option<CacheUse>,
    pub(crate) fills: Vec<FillStatus>,
    /// The device and inode of a local repository, which are the same in every mount namespace.
    pub(crate) repository: Option<(u64, u64)>,
    pub(crate) items: Vec<ItemInUse>,
}

fn read_status(mut client: ControlClient) -> Result<Status> {
    let holder = client.read(REPLY_TIMEOUT).map_err(|_| error!(Io, "its daemon does not answer; it may be stopped"))?;
    Ok(Status { holder, server: client.read(REPLY_TIMEOUT).ok() })
}

fn status_of(mounted: &MountEntry) -> Result<Status> {
    read_status(ControlClient::required(mounted, ControlRequest::Status)?)
}

pub(crate) fn of_mount(path: &Path) -> Result<Status> {
    status_of(&MountEntry::named(path)?).at_path(path)
}

/// Returns the status of this user's mounts. One that cannot be asked gets a warning.
pub(crate) fn of_own_mounts() -> Vec<Status> {
    let mut statuses = Vec::new();
    for mounted in MountEntry::all().iter().filter(|mounted| mounted.owner == rustix::process::getuid().as_raw()) {
        match status_of(mounted) {
            Ok(status) => statuses.push(status),
            Err(error) => tracing::warn!("{}: {error}", escaped_path(&mounted.path)),
        }
    }
    statuses
}

/// Returns the status of every mount that will answer, even one that is detached or in another mount namespace.
pub(crate) fn of_reachable_mounts() -> Vec<Status> {
    let started = Instant::now();
    let in_time = ControlClient::all(ControlRequest::Status).take_while(|_| started.elapsed() < 5 * REPLY_TIMEOUT);
    in_time.filter_map(|client| read_status(client).ok()).collect()
}

/// Returns the figures of a mount's metrics, unless it does not answer soon.
#[cfg(feature = "snapshotter")]
pub(crate) fn figures_of(path: &Path) -> Option<Vec<u64>> {
    ControlClient::of(&MountEntry::at(path)?, ControlRequest::Metrics)?.read(REPLY_TIMEOUT / 2).ok()
}
