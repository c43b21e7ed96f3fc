//! Pushes files into the page cache ahead of a reader that is going through a tree.
//!
//! Nodes are numbered in walk order, so "ahead" is the next numbers. Nothing is pushed until
//! several files have been read in order, and then only a window that grows with the streak.
//! We do not see a pushed file being read. So now and then one is left out, and the request for it moves the window.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

use crate::fuse::inodes::{InodeTable, VolumeSlot};
use crate::fuse::notifier::Notifier;
use crate::fuse::passthrough;
use crate::view::{Attributes, Effort, FileType, Node};

/// The kernel's own readahead serves larger files well.
const LARGEST_FILE: u64 = 4 << 20;
/// A step of this size stays in a core's cache from disk to hash to kernel.
const STEP: usize = 256 << 10;
const STREAK_TO_START: u32 = 3;
/// A read this many nodes past a sequence still continues it.
const GAP: u32 = 64;
/// Pushing starts this far ahead, so that it does not contend with the reader for a file.
const LEAD: u32 = 3;
const MOST_NODES: u32 = 1024;
const MOST_BYTES: u64 = 32 << 20;
/// A full window has about this many files that are left for the reader to ask for.
const STRETCHES: u32 = 8;
const SEQUENCES: usize = 8;

/// Tracks the files that one reader has read in order in one volume.
#[derive(Default)]
struct Sequence {
    slot: Weak<VolumeSlot>,
    last_read: u32,
    streak: u32,
    /// The nodes that may be pushed.
    window: std::ops::Range<u32>,
    /// The files that were pushed and that the reader has not passed, with their sizes.
    lead: VecDeque<(u32, u64)>,
    lead_bytes: u64,
    most_lead_bytes: u64,
    /// The files and bytes that were pushed since one was left for the reader to ask for.
    stretch: (u32, u64),
}

impl Sequence {
    fn new(slot: Weak<VolumeSlot>, index: u32) -> Self {
        Self { slot, last_read: index, window: index..index, ..Self::default() }
    }

    fn is_continued_by(&self, index: u32) -> bool {
        (self.last_read..=self.window.start.max(self.last_read) + GAP).contains(&index)
    }

    /// Notes that the reader has asked for node `index`.
    fn advance(&mut self, index: u32) {
        (self.last_read, self.streak) = (index, self.streak.saturating_add(1));
        while let Some((_, size)) = self.lead.pop_front_if(|(pushed, _)| *pushed < index) {
            self.lead_bytes -= size;
        }
        if let Some(growth) = self.streak.checked_sub(STREAK_TO_START) {
            let (scale, first) = (1 << growth.min(10), index + LEAD);
            self.window = self.window.start.max(first)..first + (4 * scale).min(MOST_NODES);
            self.most_lead_bytes = (u64::from(scale) << 17).min(MOST_BYTES);
        }
    }

    /// Returns the next file of the window that is to be pushed, with its size.
    fn next_file(&mut self, largest: u64) -> Option<(Arc<VolumeSlot>, Node, u64)> {
        let slot = self.slot.upgrade().filter(|_| self.lead_bytes < self.most_lead_bytes)?;
        // An unloaded tree is not built again for a guess.
        let volume = slot.loaded_volume().filter(|volume| volume.loaded_len().is_some())?.clone();
        for index in self.window.by_ref() {
            // Until a listing has shown it, the kernel has no inode to store into.
            if !slot.known.get(index) || slot.started.get(index) {
                continue;
            }
            let node = Node { volume: volume.clone(), index };
            let Ok(Attributes { metadata, .. }) = node.attributes(Effort::Listing) else { continue };
            if metadata.file_type != FileType::File || !(1..=largest).contains(&metadata.size) {
                continue;
            }
            let (files, bytes) = self.stretch;
            if files >= MOST_NODES / STRETCHES || bytes >= MOST_BYTES / u64::from(STRETCHES) {
                self.stretch = (0, 0);
                continue;
            }
            self.stretch = (files + 1, bytes + metadata.size);
            self.lead.push_back((index, metadata.size));
            self.lead_bytes += metadata.size;
            return Some((slot, node, metadata.size));
        }
        None
    }
}

pub(crate) struct FilePrefetcher {
    largest_file: u64,
    /// The sequence that was continued most recently is last.
    sequences: Mutex<Vec<Sequence>>,
    work: Condvar,
}

impl FilePrefetcher {
    pub(crate) fn new(passes_through: bool) -> Self {
        let largest_file = if passes_through { passthrough::SMALLEST_BYTES - 1 } else { LARGEST_FILE };
        Self { largest_file, sequences: Mutex::default(), work: Condvar::new() }
    }

    /// Keeps a file that was asked for by name from starting a sequence. A reader that goes through a tree has its
    /// names from listings.
    pub(crate) fn note_lookup(&self, slot: &VolumeSlot, index: u32) {
        if let Some(volume) = slot.loaded_volume() {
            slot.started.set(volume, index);
        }
    }

    /// Notes a read. Only the first read of a file takes the lock.
    pub(crate) fn note_read(&self, slot: &Arc<VolumeSlot>, node: &Node) {
        if slot.started.get(node.index) || node.index == 0 {
            return;
        }
        slot.started.set(&node.volume, node.index);
        let (index, slot) = (node.index, Arc::downgrade(slot));
        let mut sequences = self.sequences.lock();
        let mut sequence =
            match sequences.iter().rposition(|sequence| sequence.slot.ptr_eq(&slot) && sequence.is_continued_by(index))
            {
                Some(at) => sequences.remove(at),
                None => Sequence::new(slot, index),
            };
        sequence.advance(index);
        if !sequence.window.is_empty() {
            self.work.notify_one();
        }
        if sequences.len() == SEQUENCES {
            sequences.remove(0);
        }
        sequences.push(sequence);
    }

    /// Waits for a file to push, and charges it to its sequence.
    fn next(&self) -> (Arc<VolumeSlot>, Node, u64) {
        let mut sequences = self.sequences.lock();
        loop {
            if let Some(file) = sequences.iter_mut().rev().find_map(|sequence| sequence.next_file(self.largest_file)) {
                return file;
            }
            self.work.wait(&mut sequences);
        }
    }

    /// Pushes files for as long as the server lives. It needs a thread of its own, since a store waits for pages that a
    /// pending read has locked.
    pub(crate) fn run(&self, inodes: &InodeTable, notifier: &Notifier, count: impl Fn(usize)) {
        let mut buffer = vec![0; STEP];
        loop {
            let (slot, node, size) = self.next();
            let inode = inodes.number(&slot, node.index);
            for offset in (0..size).step_by(STEP) {
                let bytes = &mut buffer[..(size - offset).min(STEP as u64) as usize];
                // The reader will meet any error itself.
                let read = catch_unwind(AssertUnwindSafe(|| node.read_at(bytes, offset).is_ok()));
                let has_reader_come = slot.started.get(node.index);
                if !read.unwrap_or(false) || has_reader_come || notifier.store(inode, offset, bytes).is_err() {
                    break;
                }
                count(bytes.len());
            }
            slot.started.set(&node.volume, node.index);
        }
    }
}
