//! Pushes small files into the page cache ahead of a reader that is going through a tree.
//!
//! Nodes are numbered in walk order, so "ahead" is the next numbers. Nothing is pushed until
//! several files have been read in order, and then only a window that grows with the streak.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

use super::inodes::Inodes;
use super::kernel::Kernel;
use super::slot::Slot;
use crate::view::{Effort, FileType, Node};

/// The kernel's own readahead serves larger files well.
pub(super) const LARGEST_FILE: u64 = 1 << 20;
const STREAK_TO_START: u32 = 3;
/// A read this many nodes past a run still continues it.
const GAP: u32 = 64;
/// Pushing starts this far ahead, so that it does not contend with the reader for a file.
const LEAD: u32 = 3;
const MOST_NODES: u32 = 1024;
const MOST_BYTES: u64 = 32 << 20;
const RUNS: usize = 8;

/// One reader's way through one volume.
struct Run {
    slot: Weak<Slot>,
    last_read: u32,
    streak: u32,
    /// The nodes that may be pushed, and the bytes.
    window: std::ops::Range<u32>,
    bytes: u64,
}

#[derive(Default)]
pub(super) struct Readahead {
    /// The most recently continued is last.
    runs: Mutex<Vec<Run>>,
    work: Condvar,
}

impl Readahead {
    /// Only the first read of a file takes the lock.
    pub(super) fn note_read(&self, slot: &Arc<Slot>, node: &Node) {
        if slot.started.get(node.index) || node.index == 0 {
            return;
        }
        slot.started.set(&node.volume, node.index);
        let (index, slot) = (node.index, Arc::downgrade(slot));
        let mut runs = self.runs.lock();
        let continues = |run: &Run| {
            run.slot.ptr_eq(&slot) && (run.last_read..=run.window.start.max(run.last_read) + GAP).contains(&index)
        };
        let mut run = match runs.iter().rposition(continues) {
            Some(at) => runs.remove(at),
            None => Run { slot, last_read: index, streak: 0, window: index..index, bytes: 0 },
        };
        (run.last_read, run.streak) = (index, run.streak.saturating_add(1));
        if let Some(growth) = run.streak.checked_sub(STREAK_TO_START) {
            let scale = 1 << growth.min(10);
            run.window = run.window.start.max(index + LEAD)..index + LEAD + (4 * scale).min(MOST_NODES);
            run.bytes = (u64::from(scale) << 17).min(MOST_BYTES);
            self.work.notify_one();
        }
        if runs.len() == RUNS {
            runs.remove(0);
        }
        runs.push(run);
    }

    /// Waits for a file to push, and charges it to its run.
    fn next(&self) -> (Arc<Slot>, Node, u64) {
        let mut runs = self.runs.lock();
        loop {
            for run in runs.iter_mut().rev().filter(|run| run.bytes > 0) {
                // An unloaded tree is not built again for a guess.
                let Some(slot) = run.slot.upgrade() else { continue };
                let Some(volume) = slot.loaded_volume().filter(|volume| volume.loaded_len().is_some()).cloned() else {
                    continue;
                };
                for index in run.window.by_ref() {
                    // A listing has not shown it yet, so the kernel has no inode to store into.
                    if !slot.known.get(index) || slot.started.get(index) {
                        continue;
                    }
                    let node = Node { volume: volume.clone(), index };
                    let size = node
                        .attributes(Effort::Listing)
                        .ok()
                        .filter(|found| found.metadata.file_type == FileType::File)
                        .map(|file| file.metadata.size);
                    if let Some(size @ 1..=LARGEST_FILE) = size {
                        run.bytes = run.bytes.saturating_sub(size);
                        return (slot, node, size);
                    }
                }
            }
            self.work.wait(&mut runs);
        }
    }

    /// On a thread of its own: a store waits for pages that a pending read has locked.
    pub(super) fn push_for_ever(&self, inodes: &Inodes, kernel: &Kernel, count: impl Fn(usize)) {
        let mut buffer = vec![0; LARGEST_FILE as usize];
        loop {
            let (slot, node, size) = self.next();
            let bytes = &mut buffer[..size as usize];
            // The reader will meet any error itself.
            let read = catch_unwind(AssertUnwindSafe(|| node.read_at(bytes, 0).is_ok()));
            if read.unwrap_or(false) && !slot.started.get(node.index) {
                if kernel.store(inodes.number(&slot, node.index), 0, bytes).is_ok() {
                    count(bytes.len());
                }
                slot.started.set(&node.volume, node.index);
            }
        }
    }
}
