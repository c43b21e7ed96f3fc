//! Translates the kernel's requests into calls on nodes, and nothing else.
//!
//! Round trips dominate, so `open` and `opendir` are declined for good, every listing carries
//! attributes, and the kernel may keep whatever cannot change for as long as it likes.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    AccessFlags, Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyXattr, Request,
};

use super::inodes::{Inodes, Slot};
use super::passthrough::Passthrough;
use super::readahead::Readahead;
use crate::error::{Error, Result};
use crate::limits;
use crate::report::warn_once;
use crate::source::Source;
use crate::view::{Attributes, Effort, FileType, Metadata, Node};

const FOREVER: Duration = Duration::from_secs(1 << 31);
/// For what can change. With the watcher's period, a change shows within a second.
const BRIEFLY: Duration = Duration::from_millis(400);
/// `.` and `..` take the first two directory offsets.
const DOTS: u64 = 2;
/// The size of `struct fuse_direntplus` without its name.
const ENTRY_BYTES: usize = 152;

pub(super) struct Filesystem {
    pub(super) source: Arc<Source>,
    pub(super) inodes: Arc<Inodes>,
    pub(super) readahead: Arc<Readahead>,
    pub(super) passthrough: Option<Passthrough>,
    /// The kernel checks other users against modes and ACLs, so no attribute may be a guess.
    pub(super) shared: bool,
    pub(super) kernel_checks: bool,
    pub(super) declines_open: bool,
    pub(super) declines_opendir: bool,
}

fn io_error(error: Error) -> Errno {
    warn_once(error);
    Errno::EIO
}

fn file_attr(inode: u64, metadata: &Metadata) -> FileAttr {
    let seconds = Duration::from_secs(metadata.mtime.unsigned_abs());
    let whole = if metadata.mtime < 0 {
        SystemTime::UNIX_EPOCH.checked_sub(seconds)
    } else {
        SystemTime::UNIX_EPOCH.checked_add(seconds)
    };
    let time = whole
        .and_then(|whole| whole.checked_add(Duration::from_nanos(metadata.mtime_nanos.into())))
        .unwrap_or(SystemTime::UNIX_EPOCH);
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
        perm: metadata.permissions,
        nlink: metadata.links,
        uid: metadata.uid,
        gid: metadata.gid,
        // The kernel's 32-bit encoding.
        rdev: (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12),
        blksize: 4096,
        flags: 0,
    }
}

fn reply_xattr(reply: ReplyXattr, room: u32, value: &[u8]) {
    match room as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}

/// `attempt!(reply, result)` is the value, or answers EIO and returns.
macro_rules! attempt {
    ($reply:ident, $result:expr) => {
        match $result {
            Ok(value) => value,
            Err(error) => return $reply.error(io_error(error)),
        }
    };
}

impl Filesystem {
    /// Runs one request. A reply that is dropped unsent, as by a panic, answers EIO.
    fn serve(&self, INodeNo(inode): INodeNo, request: impl FnOnce(&Arc<Slot>, Node)) {
        let outcome = catch_unwind(AssertUnwindSafe(|| match self.inodes.get(inode) {
            Some((slot, index)) => request(&slot, slot.node(index)),
            None => tracing::error!("the kernel asked for inode {inode}, which it had forgotten"),
        }));
        if outcome.is_err() {
            tracing::error!("a request for inode {inode} failed unexpectedly and was answered with EIO");
        }
    }

    fn effort(&self) -> Effort {
        if self.shared { Effort::Exact } else { Effort::Moderate }
    }

    /// The attributes, and how long the kernel may keep them.
    fn stat(&self, node: &Node) -> Result<(Metadata, Duration)> {
        let Attributes { metadata, settled } = node.attributes(self.effort())?;
        Ok((metadata, if settled { FOREVER } else { BRIEFLY }))
    }

    fn list(
        &self,
        slot: &Slot,
        directory: &Node,
        inode: u64,
        offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        if offset < DOTS {
            // The kernel takes only the number and the type of these two.
            let metadata = directory.attributes(Effort::Listing)?.metadata;
            let dots = [(1, ".", inode), (2, "..", self.inodes.parent(slot, directory).unwrap_or(inode))];
            for (next, name, inode) in dots.into_iter().skip(offset as usize) {
                _ = reply.add(INodeNo(inode), next, name, &Duration::ZERO, &file_attr(inode, &metadata), Generation(0));
            }
        }
        let (is_live, mut added) = (directory.volume.is_live(), false);
        let listed = directory.list_after(offset.saturating_sub(DOTS), |name, cookie, child| {
            let Attributes { metadata, settled } = child.attributes(Effort::Listing)?;
            let ttl = match (settled, is_live) {
                (false, _) => Duration::ZERO,
                (true, true) if directory.volume.is_volatile() => Duration::ZERO,
                (true, true) => BRIEFLY,
                (true, false) => FOREVER,
            };
            // An entry that does not fit must not count as looked up.
            if reply.remaining_capacity() < (ENTRY_BYTES + name.len()).next_multiple_of(8) {
                return Ok(false);
            }
            let child = self.inodes.acquire((slot, inode), name, &child);
            added = true;
            Ok(!reply.add(
                INodeNo(child),
                cookie + DOTS,
                OsStr::from_bytes(name),
                &ttl,
                &file_attr(child, &metadata),
                Generation(0),
            ))
        });
        // What was counted has to reach the kernel. The next request meets the error again.
        if added { Ok(()) } else { listed }
    }
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let offered = config.capabilities();
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            // Makes the kernel drop a cached listing when its directory's time has moved.
            | InitFlags::FUSE_AUTO_INVAL_DATA;
        // Without --allow-other too: a container's users come in through overlayfs.
        wanted.set(InitFlags::FUSE_POSIX_ACL, self.kernel_checks);
        if self.passthrough.is_some() && !offered.contains(InitFlags::FUSE_PASSTHROUGH) {
            tracing::warn!("--passthrough is off: this kernel does not offer it (Linux 6.9 and later do)");
            self.passthrough = None;
        }
        if self.passthrough.is_some() {
            wanted |= InitFlags::FUSE_PASSTHROUGH;
            // At 2, overlayfs would refuse to mount on top.
            let _ = config.set_max_stack_depth(1);
        }
        config
            .add_capabilities(wanted & offered)
            .map_err(|flags| std::io::Error::other(format!("the kernel refuses {flags:?}")))?;
        let _ = config.set_max_background(256);
        // It bounds reads too. One of this size stays in a core's cache from disk to hash to kernel.
        let _ = config.set_max_write(256 << 10);
        self.declines_open = offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) && self.passthrough.is_none();
        self.declines_opendir = offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name.len() > limits::NAME_BYTES {
            return reply.error(Errno::ENAMETOOLONG);
        }
        self.serve(parent, |slot, directory| {
            let is_live = directory.volume.is_live();
            let adopted = || self.inodes.adopted(parent.0, name.as_bytes());
            let Some(child) = attempt!(reply, directory.lookup(name)).or_else(adopted) else {
                if is_live {
                    return reply.error(Errno::ENOENT);
                }
                // Inode 0 lets the kernel remember that the name is missing.
                let metadata = attempt!(reply, directory.attributes(Effort::Listing)).metadata;
                return reply.entry(&FOREVER, &file_attr(0, &metadata), Generation(0));
            };
            let (metadata, ttl) = attempt!(reply, self.stat(&child));
            let inode = self.inodes.acquire((slot, parent.0), name.as_bytes(), &child);
            reply.entry_with_ttls(
                &ttl,
                if directory.volume.is_volatile() {
                    &Duration::ZERO
                } else if is_live {
                    &BRIEFLY
                } else {
                    &FOREVER
                },
                &file_attr(inode, &metadata),
                Generation(0),
            );
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.inodes.forget(inode.0, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(inode, |_, node| {
            let (metadata, ttl) = attempt!(reply, self.stat(&node));
            reply.attr(&ttl, &file_attr(inode.0, &metadata));
        });
    }

    /// Asked only when the kernel leaves permissions to us: the one user may read everything.
    fn access(&self, _: &Request, inode: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.serve(inode, |_, node| {
            let (metadata, _) = attempt!(reply, self.stat(&node));
            let runs = metadata.is_directory() || metadata.permissions & 0o111 != 0;
            if runs || !mask.contains(AccessFlags::X_OK) { reply.ok() } else { reply.error(Errno::EACCES) }
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.serve(inode, |_, node| {
            let target = attempt!(reply, node.read_link());
            reply.data(target.as_os_str().as_bytes());
        });
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.declines_open {
            return reply.error(Errno::ENOSYS);
        }
        self.serve(inode, |_, node| {
            match self.passthrough.as_ref().and_then(|passthrough| passthrough.open(inode.0, &node, &reply)) {
                Some(backing) => reply.opened_passthrough(FileHandle(0), FopenFlags::FOPEN_NOFLUSH, &backing),
                None => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH),
            }
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.passthrough.iter().for_each(|passthrough| passthrough.release(inode.0));
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        self.serve(inode, |slot, node| {
            self.readahead.note_read(slot, &node);
            BUFFER.with_borrow_mut(|buffer| {
                buffer.resize(buffer.len().max(size as usize), 0);
                let length = attempt!(reply, node.read_at(&mut buffer[..size as usize], offset));
                reply.data(&buffer[..length]);
            });
        });
    }

    fn lseek(&self, _: &Request, inode: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.serve(inode, |_, node| {
            let size = attempt!(reply, self.stat(&node)).0.size;
            let Some(offset) = u64::try_from(offset).ok().filter(|&offset| offset < size) else {
                return reply.error(Errno::ENXIO);
            };
            match (whence, attempt!(reply, node.data_after(offset))) {
                (libc::SEEK_DATA, Some(data)) => reply.offset(data.start.max(offset) as i64),
                (libc::SEEK_DATA, None) => reply.error(Errno::ENXIO),
                (libc::SEEK_HOLE, data) => {
                    reply.offset(data.filter(|data| data.start <= offset).map_or(offset, |data| data.end) as i64)
                }
                _ => reply.error(Errno::EINVAL),
            }
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.declines_opendir {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty())
        }
    }

    fn readdirplus(&self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        self.serve(inode, |slot, directory| {
            attempt!(reply, self.list(slot, &directory, inode.0, offset, &mut reply));
            reply.ok();
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        const BLOCK: u32 = 4096;
        let (bytes, files) = self.source.usage();
        reply.statfs(
            bytes.div_ceil(BLOCK.into()).max(1),
            0,
            0,
            files.max(1),
            0,
            BLOCK,
            limits::NAME_BYTES as u32,
            BLOCK,
        );
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.serve(inode, |_, node| {
            match attempt!(reply, node.xattrs_with(self.effort())).into_iter().find(|(key, _)| key == name) {
                Some((_, value)) => reply_xattr(reply, room, &value),
                None => reply.error(Errno::ENODATA),
            }
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(inode, |_, node| {
            let xattrs = attempt!(reply, node.xattrs_with(self.effort()));
            // Only root could read these, and other filesystems do not list them to others.
            let names = xattrs
                .iter()
                .map(|(name, _)| name.as_bytes())
                .filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            reply_xattr(reply, room, &names.flat_map(|name| name.iter().copied().chain([0])).collect::<Vec<_>>());
        });
    }
}
