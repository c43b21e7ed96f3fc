//! Makes a copy of our own mount that only we can see, which needs privileges. Files that are open through it do not
//! make `umount` fail.

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxFlags};
use rustix::mount::OpenTreeFlags;

use crate::fuse::ServiceConfig;
use crate::fuse::handover::{HandoverState, HeaderWord};

/// Identifies our mount by its mount point and its device.
#[derive(Clone)]
pub(crate) struct OwnMount {
    point: PathBuf,
    device: u64,
}

pub(crate) struct PrivateMount(OwnedFd);

impl OwnMount {
    /// The first server knows the mount's device, and later ones read it from the handover state.
    pub(crate) fn new(config: &ServiceConfig, handover: &HandoverState) -> Self {
        let recorded = handover.word(HeaderWord::Device);
        if let Some(device) = config.device {
            recorded.store(device, Relaxed);
        }
        Self { point: config.point.clone(), device: recorded.load(Relaxed) }
    }

    pub(crate) fn copy(&self) -> io::Result<PrivateMount> {
        // The mount may have just been removed, and looking must not have autofs mount it again.
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_NO_AUTOMOUNT;
        let copy = rustix::mount::open_tree(CWD, &self.point, flags)?;
        // This call makes no request, which another filesystem might never answer.
        let top = rustix::fs::statx(&copy, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
        if rustix::fs::makedev(top.stx_dev_major, top.stx_dev_minor) != self.device {
            return Err(io::Error::other("another filesystem is at the mount point now"));
        }
        Ok(PrivateMount(copy))
    }
}

impl PrivateMount {
    /// Opens `path` for reading. Its name may have been given to another item meanwhile, so no symlink is followed.
    pub(crate) fn open(&self, path: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
        let flags = flags | OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        Ok(rustix::fs::openat2(&self.0, path, flags, Mode::empty(), ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS)?)
    }
}
