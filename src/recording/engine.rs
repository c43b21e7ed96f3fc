//! Runs an image's process on a root filesystem, with podman or containerd. Neither needs any setting for it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{MountFlags, UnmountFlags};
use serde::Deserialize;

use crate::error::{Context, Result, bail, ensure};
use crate::formats::oci::null_as_default;
use crate::text::escape::escaped;

/// What an image's config says of the process to run.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct Process {
    #[serde(deserialize_with = "null_as_default")]
    entrypoint: Vec<String>,
    #[serde(deserialize_with = "null_as_default")]
    cmd: Vec<String>,
    #[serde(deserialize_with = "null_as_default")]
    env: Vec<String>,
    #[serde(deserialize_with = "null_as_default")]
    working_dir: String,
    #[serde(deserialize_with = "null_as_default")]
    user: String,
}

impl Process {
    /// As with `podman run`, a `command` takes the place of the image's own, after its entry point.
    pub(super) fn of(config: &[u8], command: &[String]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Config {
            config: Option<Process>,
        }
        let mut process = serde_json::from_slice::<Config>(config).context("its config")?.config.unwrap_or_default();
        if !command.is_empty() {
            process.cmd = command.to_vec();
        }
        ensure!(process.arguments().next().is_some(), Refused, "it has no entry point; give a command after --");
        // An engine takes a name without a value from its own environment, which may have a CI job's secrets.
        process.env.retain(|variable| variable.contains('='));
        Ok(process)
    }

    fn arguments(&self) -> impl Iterator<Item = &String> {
        self.entrypoint.iter().chain(&self.cmd)
    }
}

pub(crate) enum Engine {
    Podman,
    /// containerd has this socket.
    Containerd(PathBuf),
}

fn is_installed(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|folder| folder.join(program).is_file())
}

impl Engine {
    /// Returns podman if it is installed, and else containerd if that is running.
    pub(crate) fn find(containerd: PathBuf) -> Result<Self> {
        if is_installed("podman") {
            return Ok(Self::Podman);
        }
        if is_installed("ctr") && containerd.exists() {
            return Ok(Self::Containerd(containerd));
        }
        bail!(NotFound, "recording needs podman, or a running containerd and its ctr")
    }

    pub(super) fn command(&self) -> Command {
        let Self::Containerd(socket) = self else { return Command::new("podman") };
        let mut command = Command::new("ctr");
        command.arg("--address").arg(socket);
        command
    }

    /// Returns the command that runs `process` in a new container. `scratch` is an empty folder.
    pub(super) fn run(&self, name: &str, process: &Process, root: &Path, scratch: &Path) -> Result<(Command, Overlay)> {
        let (mut command, mut overlay) = (self.command(), Overlay::default());
        command.args(["run", "--rm"]).args(process.env.iter().map(|variable| format!("--env={variable}")));
        let folder = (!process.working_dir.is_empty()).then_some(&process.working_dir);
        let user = (!process.user.is_empty()).then(|| format!("--user={}", process.user));
        if let Self::Podman = self {
            let mut writable = OsString::from(root);
            writable.push(":O");
            command.args(folder.map(|folder| format!("--workdir={folder}"))).args(user);
            command.args(["--name", name, "--rootfs"]).arg(writable);
        } else {
            if user.is_some() && !self.takes_user() {
                tracing::warn!("this ctr runs it as root, and not as {}; 1.7 would", escaped(&process.user));
            } else {
                command.args(user);
            }
            command.args(folder.map(|folder| format!("--cwd={folder}")));
            command.arg("--rootfs").arg(overlay.mount(root, scratch)?).arg(name);
        }
        command.args(process.arguments());
        Ok((command, overlay))
    }

    fn takes_user(&self) -> bool {
        let help = self.command().args(["run", "--help"]).output();
        help.is_ok_and(|help| String::from_utf8_lossy(&help.stdout).contains("--user "))
    }

    /// Returns the command that kills a container. A gentler signal would have its shutdown recorded too.
    pub(super) fn kill(&self, name: &str) -> Command {
        let mut command = self.command();
        match self {
            Self::Podman => command.args(["kill", name]),
            Self::Containerd(_) => command.args(["task", "kill", "--signal", "SIGKILL", name]),
        };
        command
    }
}

/// A writable view of a root filesystem, for an engine that makes none. It is unmounted on drop.
#[derive(Default)]
pub(super) struct Overlay(Option<PathBuf>);

impl Overlay {
    fn mount(&mut self, lower: &Path, scratch: &Path) -> Result<PathBuf> {
        // The folder's own filesystem may be one that overlayfs cannot write to.
        rustix::mount::mount("tmpfs", scratch, "tmpfs", MountFlags::empty(), None).at_path(scratch)?;
        self.0 = Some(scratch.to_owned());
        let [upper, work, merged] = ["upper", "work", "merged"].map(|name| scratch.join(name));
        [&upper, &work, &merged].into_iter().try_for_each(|folder| std::fs::create_dir(folder).at_path(folder))?;
        // The top directory has its mode from here, and the container's user must be able to enter it.
        std::fs::set_permissions(&upper, std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
        let options = format!("lowerdir={},upperdir={},workdir={}", lower.display(), upper.display(), work.display());
        let options = std::ffi::CString::new(options).map_err(std::io::Error::from)?;
        rustix::mount::mount("overlay", &merged, "overlay", MountFlags::empty(), &*options).at_path(&merged)?;
        Ok(merged)
    }
}

impl Drop for Overlay {
    fn drop(&mut self) {
        if let Some(Err(error)) =
            self.0.as_ref().map(|point| rustix::mount::unmount(point, UnmountFlags::DETACH).at_path(point))
        {
            tracing::warn!("{error}");
        }
    }
}
