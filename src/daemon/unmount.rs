//! Removes our mounts, alive or dead, and never waits long for one.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, UnmountFlags};
use rustix::process::WaitOptions;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::control_socket::{ControlClient, ControlRequest, REPLY_TIMEOUT};
use super::kernel_mount::{ALREADY_MOUNTED, fusermount};
use super::mount_lock::with_lock;
use super::mount_table::{self, MountEntry};
use crate::error::{Context, Result, bail, ensure, error};
use crate::fuse::NOTIFYING_THREADS;
use crate::sys;
use crate::text::escape::{escaped, escaped_path};

/// A server may take this long to save a recorded start.
const SAVE_TIMEOUT: Duration = Duration::from_secs(20);
/// The kernel ends a mount only when the reads that it has begun are answered.
const UNMOUNT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum UnmountMode {
    /// The unmount fails if the mount is in use.
    Plain,
    /// Programs that use the mount go on until they are done.
    Lazy,
    /// Programs that use the mount get errors from now on.
    Forced,
}

/// Returns `None` if `work` takes longer than `timeout`. A call into a mount can wait beyond any signal, and would keep
/// us from exiting, so it is made by a child if we can fork.
fn with_timeout<T: Serialize + DeserializeOwned>(
    timeout: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<Option<T>> {
    let (mut reader, writer) = std::io::pipe()?;
    let report = move |writer| _ = serde_json::to_writer(writer, &work());
    let child = match sys::fork() {
        Ok(None) => {
            let _ = super::daemonize::close_standard_streams();
            report(writer);
            std::process::exit(0)
        }
        Ok(child) => {
            drop(writer);
            child
        }
        Err(_) => std::thread::Builder::new().spawn(move || report(writer)).map(|_| None)?,
    };
    let timeout = Timespec::try_from(timeout).ok();
    if rustix::io::retry_on_intr(|| rustix::event::poll(&mut [PollFd::new(&reader, PollFlags::IN)], timeout.as_ref()))?
        == 0
    {
        return Ok(None);
    }
    let mut json = Vec::new();
    reader.read_to_end(&mut json)?;
    if child.is_some() {
        rustix::process::waitpid(child, WaitOptions::empty())?;
    }
    Ok(Some(serde_json::from_slice(&json)?))
}

/// A server that is killed while it waits for one of its own answers cannot exit, and so its connection stays open. It
/// shows as a zombie with one of the notifying threads left.
fn some_server_is_stuck() -> bool {
    let read = |path: PathBuf| std::fs::read_to_string(path).unwrap_or_default();
    let entries = |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let zombies = entries("/proc".into()).filter(|process| read(process.join("stat")).contains(") Z "));
    zombies
        .flat_map(|process| entries(process.join("task")))
        .any(|task| NOTIFYING_THREADS.contains(&read(task.join("comm")).trim()))
}

/// Says whether the holder is alive. If so, it has its server save any recorded start, and we wait for that.
pub(super) fn has_holder(mounted: &MountEntry) -> bool {
    let Some(mut holder) = ControlClient::of(mounted, ControlRequest::Save) else { return false };
    match holder.read::<bool>(REPLY_TIMEOUT) {
        Ok(will_save) => {
            let _closed = will_save.then(|| holder.read::<IgnoredAny>(SAVE_TIMEOUT));
            true
        }
        Err(error) => error.kind() == ErrorKind::WouldBlock,
    }
}

fn is_dead(mounted: &MountEntry) -> Result<bool> {
    if has_holder(mounted) {
        return Ok(false);
    }
    // `statfs` is never answered from a cache.
    let path = mounted.path.clone();
    let is_refused = move || matches!(rustix::fs::statfs(path), Err(Errno::NOTCONN | Errno::CONNABORTED));
    Ok(with_timeout(REPLY_TIMEOUT, is_refused)?.unwrap_or_else(some_server_is_stuck))
}

/// Opens the file in fusectl that ends the mount's connection. Root can have a fusectl of its own.
fn open_abort_file(mounted: &MountEntry) -> Option<File> {
    let own_fusectl = || -> rustix::io::Result<OwnedFd> {
        let filesystem = rustix::mount::fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
        rustix::mount::fsconfig_create(&filesystem)?;
        rustix::mount::fsmount(&filesystem, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
    };
    let path = format!("{}/abort", mounted.device.trim_start_matches("0:"));
    let open_in = |folder: OwnedFd| {
        rustix::fs::openat(folder.as_fd(), &path, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty()).ok()
    };
    let usual = File::open("/sys/fs/fuse/connections").ok().and_then(|folder| open_in(folder.into()));
    usual.or_else(|| open_in(own_fusectl().ok()?)).map(File::from)
}

/// Unmounts, which can wait for as long as the daemon does not answer.
pub(super) fn unmount_now(path: &Path, mode: UnmountMode) -> Result<()> {
    let busy = || error!(Refused, "it is in use; close what uses it, or add --lazy");
    let flags = match mode {
        UnmountMode::Plain => UnmountFlags::empty(),
        UnmountMode::Lazy => UnmountFlags::DETACH,
        UnmountMode::Forced => UnmountFlags::DETACH | UnmountFlags::FORCE,
    };
    match rustix::mount::unmount(path, flags) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => return Err(busy()),
        outcome => return Ok(outcome?),
    }
    let output = fusermount(|command| {
        _ = command.arg(if mode == UnmountMode::Plain { "-u" } else { "-uz" }).arg("--").arg(path)
    })?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        said if said.contains("resource busy") => Err(busy()),
        said => bail!(Io, "{}", escaped(said)),
    }
}

pub(super) fn remove(mounted: &MountEntry, mode: UnmountMode) -> Result<()> {
    // Once the mount has left the table, its number may go to another.
    let abort_file = open_abort_file(mounted);
    let abort = || {
        if let Some(mut abort_file) = abort_file.as_ref() {
            let _ = abort_file.write_all(b"1");
        }
    };
    if mode == UnmountMode::Forced {
        abort();
        if abort_file.is_none()
            && let Some(mut holder) = ControlClient::of(mounted, ControlRequest::Abort)
        {
            let _ = holder.read::<IgnoredAny>(REPLY_TIMEOUT);
        }
    }
    let path = mounted.path.clone();
    match with_timeout(UNMOUNT_TIMEOUT, move || unmount_now(&path, mode).map_err(|error| error.to_string()))? {
        Some(Err(cause)) if mounted.is_there() => bail!(Refused, "{cause}"),
        Some(_) => Ok(()),
        None => {
            ensure!(!mounted.is_there(), Io, "the kernel has not removed it in {UNMOUNT_TIMEOUT:?}; add --force");
            // Nobody uses the mount any more, and only reads that nobody wants are keeping it.
            abort();
            Ok(())
        }
    }
}

pub(crate) fn unmount(path: &Path, mode: UnmountMode) -> Result<()> {
    let mounted = MountEntry::named(path)?;
    // Those who hold on to a dead mount have nothing to lose.
    let mode = if mode == UnmountMode::Forced || is_dead(&mounted).at_path(path)? { UnmountMode::Forced } else { mode };
    remove(&mounted, mode).at_path(path)
}

/// Returns the resolved path, with any dead mount of ours cleared from it.
pub(crate) fn clear_mountpoint(path: &Path) -> Result<PathBuf> {
    let resolved = mount_table::resolve(path)?;
    with_lock(&resolved, || -> Result<()> {
        while let Some(mounted) = MountEntry::at(&resolved) {
            ensure!(is_dead(&mounted)?, Refused, "{ALREADY_MOUNTED}");
            tracing::info!("{}: clearing a mount whose daemon died", escaped_path(path));
            remove(&mounted, UnmountMode::Forced)?;
        }
        Ok(())
    })?;
    ensure!(resolved.exists(), NotFound, "the mount point does not exist; make it with mkdir");
    Ok(resolved)
}
