//! The mounts that stored layers are served from. They are other processes, which outlive the
//! snapshotter, so that containers keep their files through a restart.
//!
//! overlayfs asks for an attribute of every file that a new container looks up, and the kernel stops passing that on
//! only for a whole mount. So layers that have no attribute come from a second mount, which shows none.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::StatFs;

use super::state::{MountKind, StateDirectory};
use crate::error::{Context, Result, bail, ensure};
use crate::report::warn_once;
use crate::text::escape::escaped_path;

const ANSWER_TIME: Duration = Duration::from_millis(50);

pub(super) struct SourceMounts {
    state: StateDirectory,
    /// The source and its flags, as `mpkgfs mount` takes them. `None` if someone else is to mount.
    arguments: Option<Vec<OsString>>,
    program: PathBuf,
    starting: Mutex<()>,
}

impl SourceMounts {
    pub(super) fn new(state: StateDirectory, arguments: Option<Vec<OsString>>) -> Result<Self> {
        // The path keeps its symlinks: an upgrade may change those, and `reload` starts what is at this path.
        let program = crate::sys::handover::program_path().context("cannot find this program")?;
        Ok(Self { state, arguments, program, starting: Mutex::default() })
    }

    /// `statfs` is never answered from a cache, so it fails on a mount whose daemon is gone.
    fn is_up(&self, kind: MountKind) -> bool {
        let (layers, (sender, answer)) = (self.state.mount_point(kind).join("layers"), mpsc::channel());
        let ask = move || {
            let is_fuse = |found: StatFs| found.f_type as u32 == libc::FUSE_SUPER_MAGIC as u32;
            let _ = sender.send(rustix::fs::statfs(layers).is_ok_and(is_fuse));
        };
        // Only a mount that has a daemon can be slow, as when all of its threads wait for the network.
        std::thread::Builder::new().spawn(ask).is_err() || answer.recv_timeout(ANSWER_TIME).unwrap_or(true)
    }

    /// Mounts what is not mounted yet, and returns the mount for layers without attributes.
    pub(super) fn ensure(&self) -> Result<MountKind> {
        self.ensure_one(MountKind::Full)?;
        if let Err(error) = self.ensure_one(MountKind::NoXattrs) {
            warn_once(format_args!("{error}; without that mount, containers find their files more slowly"));
            return Ok(MountKind::Full);
        }
        Ok(MountKind::NoXattrs)
    }

    fn ensure_one(&self, kind: MountKind) -> Result<()> {
        if self.is_up(kind) {
            return Ok(());
        }
        let point = self.state.mount_point(kind);
        let shown = escaped_path(&point);
        let Some(arguments) = &self.arguments else {
            bail!(Io, "{shown}: the source is not mounted there, and --no-mount leaves that to you");
        };
        let _starting = self.starting.lock();
        if self.is_up(kind) {
            return Ok(());
        }
        let mut command = Command::new(&self.program);
        command.args(["mount", "--allow-other", "--held"]).arg(self.state.held());
        command.args((kind == MountKind::NoXattrs).then_some("--no-xattrs"));
        command.arg("--log-file").arg(self.state.mount_log()).args(arguments).arg(&point);
        // systemd's socket is for the snapshotter to say that it is ready.
        let status = command.env_remove("NOTIFY_SOCKET").stdin(Stdio::null()).status().at_path(&self.program)?;
        ensure!(status.success(), Io, "{shown}: cannot mount the source there; the message before this one says why");
        match kind {
            MountKind::Full => tracing::info!("{shown}: mounted the source"),
            MountKind::NoXattrs => tracing::info!("{shown}: mounted it again, for layers without attributes"),
        }
        Ok(())
    }
}
