//! The system calls that make a mount with mapped ids.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use rustix::process::{Pid, Signal, WaitOptions};

/// Makes a user namespace, with maps as `/proc/PID/uid_map` takes them.
///
/// A process with threads cannot enter one itself, so a child is its first member for a moment.
pub(crate) fn user_namespace(uid_map: &str, gid_map: &str) -> io::Result<File> {
    let parent = rustix::process::getpid();
    let flags = (libc::CLONE_NEWUSER | libc::SIGCHLD) as libc::c_ulong;
    // SAFETY: without a stack this is a fork, and the child makes only system calls, which take no lock.
    let child = Errno::result(unsafe { libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize) })?;
    let Some(child) = Pid::from_raw(child as i32) else {
        let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
        while rustix::process::getppid() == Some(parent) {
            rustix::event::pause();
        }
        // SAFETY: it runs no handler.
        unsafe { libc::_exit(0) }
    };
    let open = || {
        let process = format!("/proc/{}", child.as_raw_nonzero());
        std::fs::write(format!("{process}/uid_map"), uid_map)?;
        std::fs::write(format!("{process}/gid_map"), gid_map)?;
        File::open(format!("{process}/ns/user"))
    };
    let namespace = open();
    rustix::process::kill_process(child, Signal::KILL)?;
    rustix::io::retry_on_intr(|| rustix::process::waitpid(Some(child), WaitOptions::empty()))?;
    namespace
}

/// Has a mount that is not attached yet show its owners as `namespace` maps them. It becomes read-only and private.
pub(crate) fn map_ids(mount: &OwnedFd, namespace: &File) -> io::Result<()> {
    let attributes = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_IDMAP | libc::MOUNT_ATTR_RDONLY,
        attr_clr: 0,
        propagation: libc::MS_PRIVATE as _,
        userns_fd: namespace.as_raw_fd() as u64,
    };
    let (mount, size) = (mount.as_raw_fd(), size_of_val(&attributes));
    // SAFETY: the kernel reads an empty string, and `size` bytes of `attributes`.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_mount_setattr, mount, c"".as_ptr(), libc::AT_EMPTY_PATH, &raw const attributes, size)
    })?;
    Ok(())
}
