//! Mounts `/dev/fuse`: directly if we may, and else through fusermount3.

use std::ffi::CString;
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::net::RecvFlags;
use rustix::process::{getgid, getuid};

use super::mount_config::MountOptions;
use super::mount_table::{MountEntry, SUBTYPE};
use super::server_protocol::receive_with_descriptors;
use crate::error::{Context, Result, bail, ensure, error};
use crate::fuse::{Audience, device};
use crate::text::escape::escaped;

pub(super) const ALREADY_MOUNTED: &str = "mpkgfs is mounted there already; `mpkgfs unmount` removes it";

/// Runs fusermount3 with what `configure` adds.
pub(super) fn fusermount(configure: impl FnOnce(&mut Command)) -> Result<Output> {
    let mut command = Command::new(fusermount_program());
    configure(command.env("LC_ALL", "C"));
    let missing =
        |_| error!(NotFound, "an ordinary user needs fusermount3, which is not installed; install the package fuse3");
    command.output().map_err(missing)
}

pub(crate) fn fusermount_program() -> std::ffi::OsString {
    std::env::var_os("FUSERMOUNT_PATH").unwrap_or_else(|| "fusermount3".into())
}

/// Returns the options that the kernel's FUSE takes, and fusermount3 passes on.
fn filesystem_options(options: &MountOptions) -> Vec<String> {
    let mut list = vec![format!("subtype={SUBTYPE}")];
    if options.audience() != Audience::Owner {
        list.push("allow_other".to_owned());
    }
    if options.kernel_checks() {
        list.push("default_permissions".to_owned());
    }
    list.extend(options.kernel_options.iter().cloned());
    list
}

/// Returns the device of the new mount. `name` is the source as the mount table is to show it.
pub(super) fn attach(name: &str, point: &Path, options: &MountOptions) -> Result<File> {
    // Another command may have mounted while this one opened its source.
    ensure!(MountEntry::at(point).is_none(), Refused, "{ALREADY_MOUNTED}");
    let device = device::open().map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => {
            error!(NotFound, "/dev/fuse is missing; run `modprobe fuse`, or give the container `--device /dev/fuse`")
        }
        ErrorKind::PermissionDenied => {
            error!(Refused, "this user may not open /dev/fuse; as root, run `chmod 666 /dev/fuse`")
        }
        _ => crate::Error::from(cause).within("/dev/fuse"),
    })?;
    let mut flags = MountFlags::RDONLY;
    flags.set(MountFlags::NOSUID, !options.suid);
    flags.set(MountFlags::NODEV, !options.dev);
    flags.set(MountFlags::NOEXEC, options.noexec);
    let (root_type, uid, gid) = (point.metadata()?.mode() & libc::S_IFMT, getuid().as_raw(), getgid().as_raw());
    let rest = filesystem_options(options).join(",");
    let data = format!("fd={},rootmode={root_type:o},user_id={uid},group_id={gid},{rest}", device.as_raw_fd());
    let data = CString::new(data).map_err(|_| error!(Refused, "an option has a NUL in it"))?;
    match rustix::mount::mount(name, point, "fuse", flags, data.as_c_str()) {
        Err(Errno::PERM) => attach_as_user(name, point, options),
        mounted => mounted.map(|()| device).context("cannot mount"),
    }
}

/// fusermount3 opens the device and mounts it, and sends it to us on the socket that a variable names.
fn attach_as_user(name: &str, point: &Path, options: &MountOptions) -> Result<File> {
    let mut list = filesystem_options(options);
    list.push(format!("fsname={}", name.replace('\\', r"\\").replace(',', r"\,")));
    let flags = [(true, "ro"), (options.suid, "suid"), (options.dev, "dev"), (options.noexec, "noexec")];
    list.extend(flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag.to_owned()));
    let (ours, theirs) = UnixStream::pair()?;
    let output = fusermount(|command| {
        command.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs)));
        command.arg("-o").arg(list.join(",")).arg("--").arg(point);
    })?;
    let received = receive_with_descriptors(ours.as_fd(), &mut [0], RecvFlags::DONTWAIT);
    let said = String::from_utf8_lossy(&output.stderr);
    match received.ok().and_then(|(_, mut descriptors)| descriptors.pop()) {
        Some(device) => Ok(device),
        None if said.contains("user_allow_other") => {
            bail!(Refused, "--allow-other and --allow-root need the line `user_allow_other` in /etc/fuse.conf")
        }
        None => bail!(Io, "cannot mount: {}", escaped(said.trim())),
    }
}
