//! Finds our mounts in the mount table and removes them, alive or dead.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::SUBTYPE;
use crate::error::{Context, Result, bail, ensure, error};
use crate::escape::{escaped, escaped_path};
use crate::fuse::NOTIFYING_THREADS;
use crate::limits;

pub(super) const INSTALL_FUSERMOUNT: &str =
    "an ordinary user needs fusermount3, which is not installed; install the package fuse3";

const ANSWER_TIME: Duration = Duration::from_secs(2);

/// One of our mounts.
pub(super) struct Mounted {
    pub(super) path: PathBuf,
    /// `MAJOR:MINOR`, which no other mount has while this one lives.
    pub(super) device: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Manner {
    /// Fails if the mount is in use.
    Plain,
    /// Programs that use the mount go on until they are done.
    Lazy,
    /// They get errors from now on.
    Forced,
}

/// Resolves symlinks without asking the mount, whose daemon may be dead or stuck.
pub(super) fn resolve(path: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..limits::SYMLINK_HOPS {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(path.canonicalize()?) };
        let (parent, name) = (parent.canonicalize()?, name.to_owned());
        path = parent.join(name);
        if Mounted::at(&path).is_some() {
            break;
        }
        let Ok(target) = std::fs::read_link(&path) else { break };
        path = parent.join(target);
    }
    Ok(path)
}

/// The mount table writes a space as `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(octal.unwrap_or(first));
        field = if octal.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

/// A daemon that is killed while a notification waits for one of its own answers cannot exit,
/// and so its connection stays open. It shows as a zombie with a notifying thread left.
fn some_daemon_is_stuck() -> bool {
    let read = |path: PathBuf| std::fs::read_to_string(path).unwrap_or_default();
    let entries = |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let zombies = entries("/proc".into()).filter(|process| read(process.join("stat")).contains(") Z "));
    zombies
        .flat_map(|process| entries(process.join("task")))
        .any(|task| NOTIFYING_THREADS.contains(&read(task.join("comm")).trim()))
}

impl Mounted {
    /// The topmost mount at a resolved path, if it is ours.
    pub(super) fn at(path: &Path) -> Option<Self> {
        let table = std::fs::read("/proc/self/mountinfo").ok()?;
        let mut lines =
            table.rsplit(|&byte| byte == b'\n').map(|line| line.split(|&byte| byte == b' ').collect::<Vec<_>>());
        let fields = lines.find(|fields| fields.get(4).is_some_and(|point| unescape(point) == path))?;
        let kind = fields.iter().skip_while(|field| **field != b"-").nth(1)?;
        (kind.strip_prefix(b"fuse.")? == SUBTYPE.as_bytes())
            .then(|| Self { path: path.to_owned(), device: String::from_utf8_lossy(fields[2]).into_owned() })
    }

    /// `statfs` is never answered from a cache.
    pub(super) fn is_dead(&self) -> bool {
        let (path, (sender, answer)) = (self.path.clone(), std::sync::mpsc::channel());
        // On a thread, since a daemon that is stuck or stopped never answers.
        let _ = std::thread::Builder::new().spawn(move || sender.send(rustix::fs::statfs(path).err()));
        match answer.recv_timeout(ANSWER_TIME) {
            Ok(error) => matches!(error, Some(Errno::NOTCONN | Errno::CONNABORTED)),
            Err(_) => some_daemon_is_stuck(),
        }
    }

    pub(super) fn unmount(&self, manner: Manner) -> Result<()> {
        let busy = || error!(Refused, "it is in use; close what uses it, or add --lazy");
        let flags = match manner {
            Manner::Plain => UnmountFlags::empty(),
            Manner::Lazy => UnmountFlags::DETACH,
            Manner::Forced => UnmountFlags::DETACH | UnmountFlags::FORCE,
        };
        match rustix::mount::unmount(&self.path, flags) {
            Err(Errno::PERM) => {}
            Err(Errno::BUSY) => return Err(busy()),
            outcome => return Ok(outcome?),
        }
        if manner == Manner::Forced {
            // It is there only if the system has mounted fusectl.
            let _ =
                std::fs::write(format!("/sys/fs/fuse/connections/{}/abort", self.device.trim_start_matches("0:")), "1");
        }
        let program = std::env::var_os("FUSERMOUNT_PATH").unwrap_or_else(|| "fusermount3".into());
        let output = Command::new(program)
            .arg(if manner == Manner::Plain { "-u" } else { "-uz" })
            .arg("--")
            .arg(&self.path)
            .env("LC_ALL", "C")
            .output();
        let output = output.map_err(|_| error!(NotFound, "{INSTALL_FUSERMOUNT}"))?;
        match String::from_utf8_lossy(&output.stderr).trim() {
            _ if output.status.success() => Ok(()),
            said if said.contains("resource busy") => Err(busy()),
            said => bail!(Io, "{}", escaped(said)),
        }
    }
}

pub(crate) fn unmount(path: &Path, manner: Manner) -> Result<()> {
    let mounted = Mounted::at(&resolve(path).at_path(path)?)
        .ok_or_else(|| error!(NotFound, "{}: no mpkgfs is mounted there", escaped_path(path)))?;
    match mounted.unmount(manner) {
        // Those who hold on to a dead mount have nothing to lose.
        Err(_) if manner == Manner::Plain && mounted.is_dead() => mounted.unmount(Manner::Forced),
        outcome => outcome,
    }
    .at_path(path)
}

/// The resolved path, with any dead mount of ours cleared from it.
pub(super) fn prepare(path: &Path) -> Result<PathBuf> {
    let resolved = resolve(path)?;
    while let Some(mounted) = Mounted::at(&resolved) {
        ensure!(mounted.is_dead(), Refused, "mpkgfs is mounted there already; `mpkgfs unmount` removes it");
        tracing::info!("{}: clearing a mount whose daemon died", escaped_path(path));
        mounted.unmount(Manner::Forced)?;
    }
    ensure!(resolved.exists(), NotFound, "the mount point does not exist; make it with mkdir");
    Ok(resolved)
}
