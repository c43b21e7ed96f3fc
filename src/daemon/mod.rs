//! The processes behind a mount, and the commands that concern them. Nothing here knows a request.
//!
//! A mount has a *holder*, which lives as long as it does, and one *server* at a time, which can be
//! replaced. docs/architecture.md says what passes from one server to the next.

mod control_socket;
mod daemonize;
mod holder;
mod kernel_mount;
mod mount_config;
mod mount_lock;
mod mount_table;
mod reload;
pub(crate) mod server;
mod server_protocol;
pub(crate) mod status;
mod stop_signals;
pub(crate) mod systemd;
mod unmount;

use std::path::Path;

use rustix::process::{Resource, Rlimit};

pub(crate) use daemonize::{Detached, detach};
pub(crate) use kernel_mount::fusermount_program;
pub(crate) use mount_config::MountOptions;
pub(crate) use reload::reload;
pub(crate) use server_protocol::SERVER_ARGUMENT;
pub(crate) use stop_signals::{stop_signals, take_signal};
pub(crate) use unmount::{UnmountMode, unmount};

use crate::error::{Context, Result};
use crate::source::SourceOptions;

/// A mount's *companion* shows the same source without extended attributes, at its path with this added.
pub(crate) const COMPANION_SUFFIX: &str = ".no-xattrs";

/// Mounts, calls `ready`, and returns when the mount is removed or a signal comes.
/// `source_options` is called once the mount point is known to be free, since it may take long.
pub(crate) fn mount(
    source: &Path,
    at: &Path,
    source_options: impl FnOnce() -> Result<SourceOptions>,
    options: MountOptions,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    // With fewer descriptors a server only has fewer threads.
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let point = unmount::clear_mountpoint(at).at_path(at)?;
    holder::run(mount_config::MountConfig::new(source, at, &point, source_options()?, options)?, ready)
}

/// Runs `command` on a mount, and then on its companion, if it has one.
pub(crate) fn with_companion<T>(point: &Path, command: impl Fn(&Path) -> Result<T>) -> Result<Vec<T>> {
    let mut companion = mount_table::resolve(point).at_path(point)?.into_os_string();
    companion.push(COMPANION_SUFFIX);
    let mut results = vec![command(point)?];
    if let Some(companion) = mount_table::MountEntry::at(Path::new(&companion)) {
        results.push(command(&companion.path)?);
    }
    Ok(results)
}
