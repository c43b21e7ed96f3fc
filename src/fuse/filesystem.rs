//! Translates the kernel's requests into calls on nodes, and nothing else.
//!
//! Round trips dominate, so `open` and `opendir` are declined for good, every listing carries
//! attributes, and the kernel may keep whatever cannot change for as long as it likes.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fuser::{
    AccessFlags, Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};

use super::handover::HeaderWord;
use super::inodes::VolumeSlot;
use super::service_state::ServiceState;
use super::workers::{RequestCost, claim_reply};
use super::{Audience, attributes};
use crate::error::{Error, Result};
use crate::limits;
use crate::metrics::{Figure, Timed};
use crate::report::warn_once;
use crate::sys::handover::reply_with_backing_file;
use crate::view::{Attributes, Effort, Metadata, Node, is_opaque_mark};

const FOREVER: Duration = Duration::from_secs(1 << 31);
/// The kernel may keep what can change for this long. With the watcher's period, a change shows within a second.
const BRIEFLY: Duration = Duration::from_millis(400);
/// `.` and `..` take the first two directory offsets.
const DOTS: u64 = 2;
/// The size of `struct fuse_direntplus` without its name.
const ENTRY_BYTES: usize = 152;
/// A longer read is most likely one of several that the kernel makes ahead.
const LONG_READ_BYTES: usize = 128 << 10;

pub(super) struct Filesystem {
    state: Arc<ServiceState>,
    passes_through: bool,
    declines_open: bool,
    declines_opendir: bool,
}

fn io_error(error: Error) -> Errno {
    Figure::IoErrors.add(1);
    warn_once(error);
    Errno::EIO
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

/// Returns how long the kernel may keep a name in this directory.
fn name_lifetime(directory: &Node) -> Duration {
    match &directory.volume {
        volume if volume.is_volatile() => Duration::ZERO,
        volume if volume.is_live() => BRIEFLY,
        _ => FOREVER,
    }
}

impl Filesystem {
    pub(super) fn new(state: Arc<ServiceState>) -> Self {
        Self { state, passes_through: false, declines_open: false, declines_opendir: false }
    }

    /// Runs one request. A reply that is dropped unsent, as by a panic, answers EIO.
    fn serve(&self, kind: Timed, request: &Request, inode: INodeNo, answer: impl FnOnce(&Arc<VolumeSlot>, Node)) {
        self.serve_as(kind, RequestCost::Short, request, inode, answer);
    }

    fn serve_as(
        &self,
        kind: Timed,
        cost: RequestCost,
        request: &Request,
        INodeNo(inode): INodeNo,
        answer: impl FnOnce(&Arc<VolumeSlot>, Node),
    ) {
        let _guard = self.state.requests.begin(request, kind, cost);
        let outcome = catch_unwind(AssertUnwindSafe(move || {
            let Some((slot, index)) = self.state.inodes.get(inode) else {
                return tracing::error!("the kernel asked for inode {inode}, which it had forgotten");
            };
            match slot.node(index) {
                Ok(node) => answer(&slot, node),
                Err(error) => _ = io_error(error),
            }
        }));
        if outcome.is_err() {
            Figure::IoErrors.add(1);
            tracing::error!("a request for inode {inode} failed unexpectedly and was answered with EIO");
        }
    }

    /// When the kernel checks other users against modes and ACLs, no attribute may be a guess.
    fn effort(&self) -> Effort {
        if self.state.config.audience == Audience::Owner { Effort::Moderate } else { Effort::Exact }
    }

    /// Returns the attributes, and how long the kernel may keep them.
    fn stat(&self, node: &Node) -> Result<(Metadata, Duration)> {
        let Attributes { metadata, settled } = node.attributes(self.effort())?;
        Ok((metadata, if settled { FOREVER } else { BRIEFLY }))
    }

    fn attr(&self, inode: u64, metadata: &Metadata) -> FileAttr {
        attributes::shown(&self.state.config, inode, metadata)
    }

    fn xattrs(&self, inode: INodeNo, node: &Node) -> Result<Vec<(OsString, Vec<u8>)>> {
        if self.state.config.no_xattrs {
            return Ok(Vec::new());
        }
        let mut xattrs = node.xattrs_with(self.effort())?;
        if attributes::guards_mount(&self.state.config, inode.0) {
            xattrs.retain(|(name, _)| name != "system.posix_acl_access");
        }
        Ok(xattrs)
    }

    /// Adds the entries after `offset` to the reply, and says whether there was any.
    fn list(&self, slot: &VolumeSlot, directory: &Node, offset: u64, reply: &mut ReplyDirectoryPlus) -> Result<bool> {
        let inodes = &self.state.inodes;
        if offset < DOTS {
            // The kernel takes only the number and the type of these two.
            let (metadata, inode) =
                (directory.attributes(Effort::Listing)?.metadata, inodes.number(slot, directory.index));
            let dots = [(1, ".", inode), (2, "..", inodes.parent(slot, directory).unwrap_or(inode))];
            for (next, name, inode) in dots.into_iter().skip(offset as usize) {
                _ = reply.add(INodeNo(inode), next, name, &Duration::ZERO, &self.attr(inode, &metadata), Generation(0));
            }
        }
        let mut added = false;
        let listed = directory.list_after(offset.saturating_sub(DOTS), |name, cookie, child| {
            let Attributes { metadata, settled } = child.attributes(Effort::Listing)?;
            // An entry that does not reach the kernel must not count as looked up.
            if reply.remaining_capacity() < (ENTRY_BYTES + name.len()).next_multiple_of(8) || !claim_reply() {
                return Ok(false);
            }
            let inode = inodes.acquire((slot, directory), name, &child)?;
            // With no lifetime, the kernel asks again before it uses a guess, or the size of an unknown file.
            let lifetime = if settled { name_lifetime(directory) } else { Duration::ZERO };
            let (name, attr) = (OsStr::from_bytes(name), self.attr(inode, &metadata));
            added = true;
            Ok(!reply.add(INodeNo(inode), cookie + DOTS, name, &lifetime, &attr, Generation(0)))
        });
        // What was counted has to reach the kernel. The next request meets the error again.
        if added { Ok(true) } else { listed.map(|()| false) }
    }

    /// Returns the features that the first server of a mount asks the kernel for.
    fn wanted(&self, offered: InitFlags) -> InitFlags {
        let config = &self.state.config;
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            // This makes the kernel drop a cached listing when its directory's time has moved.
            | InitFlags::FUSE_AUTO_INVAL_DATA;
        // ACLs matter without --allow-other too, since a container's users come in through overlayfs.
        wanted.set(InitFlags::FUSE_POSIX_ACL, config.kernel_checks);
        wanted.set(InitFlags::FUSE_ALLOW_IDMAP, config.is_privileged && config.audience == Audience::Everyone);
        wanted.set(InitFlags::FUSE_PASSTHROUGH, config.passthrough);
        if config.passthrough && !offered.contains(InitFlags::FUSE_PASSTHROUGH) {
            tracing::warn!("--passthrough is off: this kernel does not offer it (Linux 6.9 and later do)");
        }
        wanted & offered
    }
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let (offered, recorded) = (config.capabilities(), self.state.handover.word(HeaderWord::Agreed));
        if recorded.load(Relaxed) == 0 {
            recorded.store(self.wanted(offered).bits(), Relaxed);
        }
        let agreed = InitFlags::from_bits_retain(recorded.load(Relaxed));
        self.passes_through = agreed.contains(InitFlags::FUSE_PASSTHROUGH);
        if self.passes_through {
            // At a depth of 2, overlayfs would refuse to mount on top.
            let _ = config.set_max_stack_depth(1);
        }
        config
            .add_capabilities(agreed)
            .map_err(|flags| std::io::Error::other(format!("the kernel refuses {flags:?}")))?;
        let _ = config.set_max_background(256);
        // This bounds reads too. One of this size stays in a core's cache from disk to hash to kernel.
        let _ = config.set_max_write(256 << 10);
        self.declines_open = offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) && !self.passes_through;
        self.declines_opendir = offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name.len() > limits::NAME_BYTES {
            return reply.error(Errno::ENAMETOOLONG);
        }
        let ServiceState { inodes, orphan_evictor, file_prefetcher, .. } = &*self.state;
        self.serve(Timed::Lookup, request, parent, |slot, directory| {
            if let Some(orphan) = orphan_evictor.find(parent.0, name.as_bytes()) {
                let metadata = attempt!(reply, orphan.node(0).and_then(|root| self.stat(&root))).0;
                let Some(inode) = claim_reply().then(|| inodes.acquire_again(&orphan)).flatten() else {
                    return reply.error(Errno::ENOENT);
                };
                return reply.entry(&BRIEFLY, &self.attr(inode, &metadata), Generation(0));
            }
            let found = attempt!(reply, directory.lookup(name));
            if let Some(warmer) = &self.state.cache_warmer
                && directory.index == 0
                && directory.volume.is_tar()
            {
                warmer.note_entry(slot);
            }
            let Some(child) = found else {
                if directory.volume.is_live() {
                    return reply.error(Errno::ENOENT);
                }
                // Inode 0 lets the kernel remember that the name is missing.
                let metadata = attempt!(reply, directory.attributes(Effort::Listing)).metadata;
                return reply.entry(&FOREVER, &self.attr(0, &metadata), Generation(0));
            };
            if let Some(directory_prefetcher) = &self.state.directory_prefetcher {
                directory_prefetcher.note_lookup(request.pid());
            }
            let (metadata, ttl) = attempt!(reply, self.stat(&child));
            // A lookup must not be counted unless the kernel hears of it.
            if !claim_reply() {
                return reply.error(Errno::EINTR);
            }
            let inode = attempt!(reply, inodes.acquire((slot, &directory), name.as_bytes(), &child));
            if let Some((slot, index)) = inodes.get(inode) {
                file_prefetcher.note_lookup(&slot, index);
            }
            reply.entry_with_ttls(&ttl, &name_lifetime(&directory), &self.attr(inode, &metadata), Generation(0));
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.state.inodes.forget(inode.0, lookups);
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(Timed::Getattr, request, inode, |_, node| {
            let (metadata, ttl) = attempt!(reply, self.stat(&node));
            reply.attr(&ttl, &self.attr(inode.0, &metadata));
        });
    }

    /// The kernel asks this only when it leaves permissions to us, and then the one user may read everything.
    fn access(&self, request: &Request, inode: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.serve(Timed::OtherRequest, request, inode, |_, node| {
            let (metadata, _) = attempt!(reply, self.stat(&node));
            let runs = metadata.is_directory() || metadata.permissions & 0o111 != 0;
            if runs || !mask.contains(AccessFlags::X_OK) { reply.ok() } else { reply.error(Errno::EACCES) }
        });
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        self.serve(Timed::Readlink, request, inode, |_, node| {
            let target = attempt!(reply, node.read_link());
            reply.data(target.as_os_str().as_bytes());
        });
    }

    fn open(&self, request: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.declines_open {
            return reply.error(Errno::ENOSYS);
        }
        self.serve(Timed::Open, request, inode, |_, node| {
            let cached = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
            if !self.passes_through {
                return reply.opened(FileHandle(0), cached);
            }
            let opened = attempt!(reply, self.state.passthrough.open(inode.0, &node, &reply));
            match opened.backing {
                Some(id) => reply_with_backing_file(reply, opened.handle, FopenFlags::FOPEN_NOFLUSH, id),
                None => reply.opened(FileHandle(opened.handle), cached),
            }
        });
    }

    /// Python asks of every file that it opens whether it is a terminal, and the kernel never stops passing that on.
    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let _guard = self.state.requests.begin(request, Timed::OtherRequest, RequestCost::Short);
        reply.error(Errno::ENOTTY);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _guard = self.state.requests.begin(request, Timed::OtherRequest, RequestCost::Short);
        self.state.passthrough.release(inode.0, handle.0);
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let cost = if size as usize > LONG_READ_BYTES { RequestCost::Long } else { RequestCost::Short };
        self.serve_as(Timed::Read, cost, request, inode, |slot, node| {
            let starts = self.state.source.item_table.stores.starts.as_ref();
            if !starts.is_some_and(|starts| starts.rules_out_guesses(|| node.object())) {
                self.state.file_prefetcher.note_read(slot, &node);
            }
            BUFFER.with_borrow_mut(|buffer| {
                buffer.resize(buffer.len().max(size as usize), 0);
                let length = attempt!(reply, node.read_at(&mut buffer[..size as usize], offset));
                self.state.count_served(length);
                reply.data(&buffer[..length]);
            });
        });
    }

    fn lseek(&self, request: &Request, inode: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.serve(Timed::OtherRequest, request, inode, |_, node| {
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

    fn readdirplus(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.serve(Timed::Readdir, request, inode, |slot, directory| {
            let added = attempt!(reply, self.list(slot, &directory, offset, &mut reply));
            // The kernel asks once more than there are entries, to learn that they have ended.
            // It is noted before the reply, so that a program's listings are noted in their order.
            if !added
                && offset > 0
                && let Some(directory_prefetcher) = &self.state.directory_prefetcher
                && let Some(top) = self.state.inodes.top_node()
            {
                directory_prefetcher.note_listing(request.pid(), &directory, &top);
            }
            reply.ok();
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        const BLOCK: u32 = 4096;
        let _guard = self.state.requests.begin(request, Timed::OtherRequest, RequestCost::Short);
        // This is how `mount` and `unmount` tell that the holder is dead. The server is about to exit.
        if !self.state.holder.is_alive() {
            return reply.error(Errno::ENOTCONN);
        }
        let (bytes, files) = self.state.source.item_table.usage();
        let blocks = bytes.div_ceil(BLOCK.into()).max(1);
        reply.statfs(blocks, 0, 0, files.max(1), 0, BLOCK, limits::NAME_BYTES as u32, BLOCK);
    }

    fn getxattr(&self, request: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        // The kernel caches no attribute, but after this answer it asks for none again.
        if self.state.config.no_xattrs {
            let _guard = self.state.requests.begin(request, Timed::Xattr, RequestCost::Short);
            return reply.error(Errno::ENOSYS);
        }
        self.serve(Timed::Xattr, request, inode, |_, node| {
            match attempt!(reply, self.xattrs(inode, &node)).into_iter().find(|(key, _)| key == name) {
                Some((_, value)) => reply_xattr(reply, room, &value),
                None => reply.error(Errno::ENODATA),
            }
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(Timed::Xattr, request, inode, |_, node| {
            let xattrs = attempt!(reply, self.xattrs(inode, &node));
            // Only the machine's root could read `trusted.*`, and other filesystems do not list it to others.
            // A mount that can be idmapped is not told who asks, and overlayfs must see it.
            let is_trusted = self.state.config.is_privileged && request.uid().is_none_or(|uid| uid == 0);
            let names = xattrs.iter().map(|(name, _)| name.as_bytes()).filter(|name| !is_opaque_mark(name));
            let names = names.filter(|name| is_trusted || !name.starts_with(b"trusted."));
            reply_xattr(reply, room, &names.flat_map(|name| name.iter().copied().chain([0])).collect::<Vec<_>>());
        });
    }
}
