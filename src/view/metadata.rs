//! What `stat` says about a node.

use std::sync::LazyLock;

use serde::Serialize;

/// The type of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device. In a layer, number 0:0 is a whiteout.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A named pipe.
    Fifo,
}

/// The attributes of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The type of the node.
    pub file_type: FileType,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// The id of the owner.
    pub uid: u32,
    /// The id of the group.
    pub gid: u32,
    /// The size in bytes.
    pub size: u64,
    /// The size without holes.
    pub allocated: u64,
    /// The number of hard links. A directory with 1 has not counted its subdirectories.
    pub links: u32,
    /// The time of the last modification, in seconds since 1970.
    pub mtime: i64,
    /// The nanoseconds after `mtime`.
    pub mtime_nanos: u32,
    /// The major and minor number of a device.
    pub device: (u32, u32),
}

pub(super) fn own_ids() -> (u32, u32) {
    static IDS: LazyLock<(u32, u32)> =
        LazyLock::new(|| (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()));
    *IDS
}

impl Metadata {
    pub(super) const DIRECTORY_SIZE: u64 = 4096;

    /// Describes a file that comes from no tar.
    pub(super) fn file(size: u64, permissions: u16, mtime: i64) -> Self {
        let (uid, gid) = own_ids();
        Self {
            file_type: FileType::File,
            permissions,
            uid,
            gid,
            size,
            allocated: size,
            links: 1,
            mtime,
            mtime_nanos: 0,
            device: (0, 0),
        }
    }

    /// Describes a directory that comes from no tar.
    pub(super) fn directory(mtime: i64) -> Self {
        Self { file_type: FileType::Directory, ..Self::file(Self::DIRECTORY_SIZE, 0o755, mtime) }
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.file_type == FileType::Directory
    }
}
