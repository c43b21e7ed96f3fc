//! Turns a node's metadata into the attributes that the kernel is given.

use std::time::{Duration, SystemTime};

use fuser::{FileAttr, INodeNo};

use super::inodes::ROOT;
use super::{Audience, ServiceConfig};
use crate::view::{FileType, Metadata};

/// Says whether the inode's permissions are all that keeps everyone but the owner and root out of the mount.
pub(super) fn guards_mount(config: &ServiceConfig, inode: u64) -> bool {
    inode == ROOT && config.audience == Audience::OwnerAndRoot
}

/// Returns the attributes, with the owner that the mount was asked to show.
pub(super) fn shown(config: &ServiceConfig, inode: u64, metadata: &Metadata) -> FileAttr {
    let seconds = Duration::from_secs(metadata.mtime.unsigned_abs());
    let whole = if metadata.mtime < 0 {
        SystemTime::UNIX_EPOCH.checked_sub(seconds)
    } else {
        SystemTime::UNIX_EPOCH.checked_add(seconds)
    };
    let time = whole
        .and_then(|whole| whole.checked_add(Duration::from_nanos(metadata.mtime_nanos.into())))
        .unwrap_or(SystemTime::UNIX_EPOCH);
    // The kernel serves what it has cached without asking, so only it can keep other users out.
    let (uid, perm) = if guards_mount(config, inode) {
        (rustix::process::getuid().as_raw(), metadata.permissions & 0o700)
    } else {
        (config.uid.unwrap_or(metadata.uid), metadata.permissions)
    };
    let (major, minor) = metadata.device;
    FileAttr {
        ino: INodeNo(inode),
        size: metadata.size,
        blocks: metadata.allocated.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: match metadata.file_type {
            FileType::File => fuser::FileType::RegularFile,
            FileType::Directory => fuser::FileType::Directory,
            FileType::Symlink => fuser::FileType::Symlink,
            FileType::CharDevice => fuser::FileType::CharDevice,
            FileType::BlockDevice => fuser::FileType::BlockDevice,
            FileType::Fifo => fuser::FileType::NamedPipe,
        },
        perm,
        nlink: metadata.links,
        uid,
        gid: config.gid.unwrap_or(metadata.gid),
        // This is the kernel's 32-bit encoding.
        rdev: (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12),
        blksize: 4096,
        flags: 0,
    }
}
