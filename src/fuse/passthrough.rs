//! Lets the kernel read large files straight from their objects.
//!
//! The kernel wants all handles of one inode to share a backing file, or to have none. So each handle is in the
//! handover state, under a number that makes a repeated `release` harmless.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fuser::{BackingId, ReplyOpen};
use parking_lot::Mutex;

use super::handover::{HandoverEntry, HandoverKind, HandoverState, HeaderWord};
use super::notifier::Notifier;
use crate::error::Result;
use crate::report::warn_once;
use crate::sys::handover::close_backing_file;
use crate::view::Node;

/// Smaller files gain more from being pushed into the page cache ahead of their reader.
pub(super) const SMALLEST_BYTES: u64 = (1 << 20) + 1;

// These are the cells of a handle's entry. Its key is the inode.
const HANDLE: usize = 0;
/// This cell holds the kernel's id of the backing file, which is never 0, or 0 for none.
const BACKING: usize = 1;

pub(super) struct OpenHandle {
    pub(super) handle: u64,
    pub(super) backing: Option<u32>,
}

pub(super) struct Passthrough {
    handover: Arc<HandoverState>,
    notifier: Arc<Notifier>,
    by_inode: Mutex<HashMap<u64, Vec<HandoverEntry>>>,
}

fn backing_of(handle: &HandoverEntry) -> Option<u32> {
    Some(handle.cell(BACKING).load(Relaxed) as u32).filter(|&id| id != 0)
}

fn register(node: &Node, reply: &ReplyOpen) -> Option<u32> {
    let backing = reply.open_backing(node.backing_file()?).map(BackingId::into_raw);
    if let Err(error) = &backing {
        warn_once(format_args!("--passthrough: the kernel refuses it ({error}), so the daemon serves the reads"));
    }
    backing.ok()
}

impl Passthrough {
    pub(super) fn new(handover: Arc<HandoverState>, notifier: Arc<Notifier>, inherited: Vec<HandoverEntry>) -> Self {
        let mut by_inode = HashMap::<_, Vec<_>>::new();
        for handle in inherited {
            by_inode.entry(handle.key()).or_default().push(handle);
        }
        Self { handover, notifier, by_inode: Mutex::new(by_inode) }
    }

    pub(super) fn open(&self, inode: u64, node: &Node, reply: &ReplyOpen) -> Result<OpenHandle> {
        if node.metadata()?.size < SMALLEST_BYTES {
            return Ok(OpenHandle { handle: 0, backing: None });
        }
        let mut by_inode = self.by_inode.lock();
        let handles = by_inode.entry(inode).or_default();
        let backing = handles.first().map_or_else(|| register(node, reply), backing_of);
        let handle = self.handover.word(HeaderWord::LastHandle).fetch_add(1, Relaxed) + 1;
        let cells = [handle, backing.unwrap_or(0).into(), 0, 0];
        handles.push(self.handover.add(HandoverKind::Handle, inode, cells, &[])?);
        Ok(OpenHandle { handle, backing })
    }

    pub(super) fn release(&self, inode: u64, handle: u64) {
        self.close(&mut self.by_inode.lock(), inode, |entry| entry.cell(HANDLE).load(Relaxed) == handle);
    }

    /// Closes the handles of inodes that are gone. A server that died may have counted one that the kernel never got.
    pub(super) fn sweep(&self, is_gone: impl Fn(u64) -> bool) {
        let mut by_inode = self.by_inode.lock();
        let gone: Vec<_> = by_inode.keys().copied().filter(|&inode| is_gone(inode)).collect();
        for inode in gone {
            self.close(&mut by_inode, inode, |_| true);
        }
    }

    fn close(
        &self,
        by_inode: &mut HashMap<u64, Vec<HandoverEntry>>,
        inode: u64,
        is_closed: impl Fn(&HandoverEntry) -> bool,
    ) {
        let Some(handles) = by_inode.get_mut(&inode) else { return };
        let backing = handles.first().and_then(backing_of);
        for handle in handles.extract_if(.., |handle| is_closed(handle)) {
            handle.withdraw();
        }
        if !handles.is_empty() {
            return;
        }
        by_inode.remove(&inode);
        if let Some(id) = backing
            && let Err(error) = close_backing_file(self.notifier.device(), id)
        {
            tracing::debug!("cannot close a backing file: {error}");
        }
    }
}
