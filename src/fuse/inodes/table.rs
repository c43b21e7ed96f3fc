//! Maps inode numbers to volumes, and counts the kernel's lookups.
//!
//! A number is a volume's number above a node's index in it, so it is the same at every mount and
//! needs no table entry. Two paths are one inode only if they are hard links within one tree, unless
//! the file is [shared](Numbering::shared_file).
//!
//! Lookups are counted by volume: when the kernel has forgotten them all, the volume goes, with
//! its memory and its pin. A server that dies can leave a count too high, and never too low.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::numbering::{Numbering, join, split};
use super::slot::{Dentry, NameStatus, VolumeSlot};
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::fuse::HolderLink;
use crate::fuse::handover::{HandoverEntry, HandoverState, HeaderWord, LooseFiles};
use crate::view::{Node, Source, Volume};

pub(crate) const ROOT: u64 = 1;
const SHARDS: u64 = 64;

type Shard = HashMap<u64, Arc<VolumeSlot>>;

/// Says whether `slot` is in its shard, and so has not been released.
fn is_in(shard: &Shard, slot: &Arc<VolumeSlot>) -> bool {
    shard.get(&slot.number).is_some_and(|current| Arc::ptr_eq(current, slot))
}

pub(crate) struct InodeTable {
    handover: Arc<HandoverState>,
    numbering: Numbering,
    loose_files: LooseFiles,
    shards: Vec<RwLock<Shard>>,
    /// The volume that the last lookup of each changeable name gave.
    dentries: Mutex<HashMap<Dentry, Arc<VolumeSlot>>>,
    released: AtomicBool,
}

impl InodeTable {
    pub(crate) fn new(handover: Arc<HandoverState>, numbering: Numbering, holder: Arc<dyn HolderLink>) -> Self {
        Self {
            handover,
            numbering,
            loose_files: LooseFiles::new(holder),
            shards: (0..SHARDS).map(|_| RwLock::default()).collect(),
            dentries: Mutex::default(),
            released: false.into(),
        }
    }

    /// Sets the top of a new mount.
    pub(crate) fn set_top(&self, top: &Node) -> Result<()> {
        let slot = self.acquire_volume(top.volume.identity(), || top.volume.clone(), None)?;
        slot.mark_known(top.index)?;
        self.handover.word(HeaderWord::Top).store(join(slot.number, top.index), Relaxed);
        Ok(())
    }

    /// Takes over the volumes of an earlier server. It parses no entry's payload, so requests can be served at once.
    pub(crate) fn inherit(
        &self,
        entries: Vec<HandoverEntry>,
        source: &Arc<Source>,
        descriptors: &mut HashMap<String, File>,
    ) {
        let mut files = self.loose_files.inherit(&entries.iter().map(HandoverEntry::key).collect(), descriptors);
        for entry in entries {
            let descriptor = files.remove(&entry.key());
            let slot = VolumeSlot::inherit(entry, source.clone(), descriptor);
            self.shard(slot.number).write().insert(slot.number, Arc::new(slot));
        }
    }

    /// Pins what the inherited volumes need, and resumes watching their names.
    pub(crate) fn pin_inherited(&self) {
        for slot in self.slots().into_iter().filter(|slot| slot.is_inherited()) {
            if let Some(Err(error)) = slot.pin() {
                crate::report::warn_once(error);
            }
            let dentry = slot.dentry().cloned();
            // The shard's lock keeps the volume from being forgotten meanwhile.
            let shard = self.shard(slot.number).read();
            if !is_in(&shard, &slot) {
                continue;
            }
            let mut dentries = self.dentries.lock();
            let is_answer = slot.has_status(NameStatus::Current)
                && dentry
                    .is_some_and(|dentry| Arc::ptr_eq(dentries.entry(dentry).or_insert_with(|| slot.clone()), &slot));
            if !is_answer && !slot.has_status(NameStatus::Fixed) {
                self.orphan(&slot);
            }
        }
    }

    fn shard(&self, number: u64) -> &RwLock<Shard> {
        &self.shards[(number % SHARDS) as usize]
    }

    /// Returns the number that the volume has, or should get. After a collision, that is the next free one in the shard.
    fn number_in(&self, shard: &Shard, identity: &Sha256Digest) -> u64 {
        let is_usable = |number: &u64| {
            *number != 0 && shard.get(number).is_none_or(|slot| slot.identity == *identity && !slot.is_outdated())
        };
        let mut candidates = (0..).map(|step| self.numbering.volume_number(identity, step * SHARDS));
        candidates.find(is_usable).expect("the numbers outnumber the volumes")
    }

    fn top(&self) -> u64 {
        self.handover.word(HeaderWord::Top).load(Relaxed)
    }

    pub(crate) fn top_node(&self) -> Option<Node> {
        let (slot, index) = self.get(ROOT)?;
        slot.node(index).ok()
    }

    pub(crate) fn is_top(&self, slot: &VolumeSlot) -> bool {
        split(self.top()).0 == slot.number
    }

    pub(crate) fn number(&self, slot: &VolumeSlot, index: u32) -> u64 {
        let inode = join(slot.number, index);
        if inode == self.top() { ROOT } else { inode }
    }

    pub(crate) fn get(&self, inode: u64) -> Option<(Arc<VolumeSlot>, u32)> {
        let (number, index) = split(if inode == ROOT { self.top() } else { inode });
        Some((self.shard(number).read().get(&number)?.clone(), index))
    }

    pub(crate) fn slots(&self) -> Vec<Arc<VolumeSlot>> {
        self.shards.iter().flat_map(|shard| shard.read().values().cloned().collect::<Vec<_>>()).collect()
    }

    /// Returns the inode of the directory above, if that is known.
    pub(crate) fn parent(&self, slot: &VolumeSlot, node: &Node) -> Option<u64> {
        if self.number(slot, node.index) == ROOT {
            return None;
        }
        match node.parent_index() {
            Some(parent) => Some(self.number(slot, parent)),
            None => Some(slot.dentry()?.parent),
        }
    }

    /// Counts one lookup of `child`, found as `name` in `directory`, and returns its inode.
    pub(crate) fn acquire(&self, (slot, directory): (&VolumeSlot, &Node), name: &[u8], child: &Node) -> Result<u64> {
        if let Some(file) = self.numbering.shared_file(child) {
            let layer = self.acquire_volume(file.layer.identity(), || file.volume(), None)?;
            return self.mark_known(&layer, file.index);
        }
        if Arc::ptr_eq(&directory.volume, &child.volume) {
            slot.count_lookup();
            return self.mark_known(slot, child.index);
        }
        let dentry = Dentry { parent: self.number(slot, directory.index), name: name.to_vec() };
        let own = self.acquire_volume(child.volume.identity(), || child.volume.clone(), Some(&dentry))?;
        if directory.volume.is_live() {
            let mut dentries = self.dentries.lock();
            if let Some(earlier) = dentries.insert(dentry, own.clone()).filter(|earlier| !Arc::ptr_eq(earlier, &own)) {
                self.orphan(&earlier);
            }
            own.set_status(NameStatus::Current);
        }
        Ok(self.number(&own, child.index))
    }

    /// Counts one more lookup of the root of a volume that is known, under a name that is none of its own.
    pub(crate) fn acquire_again(&self, slot: &Arc<VolumeSlot>) -> Option<u64> {
        let shard = self.shard(slot.number).read();
        shard.get(&slot.number).filter(|current| Arc::ptr_eq(current, slot))?.lookups().fetch_add(1, Relaxed);
        Some(self.number(slot, 0))
    }

    fn mark_known(&self, slot: &VolumeSlot, index: u32) -> Result<u64> {
        let inode = self.number(slot, index);
        slot.mark_known(index).inspect_err(|_| self.forget(inode, 1))?;
        Ok(inode)
    }

    fn acquire_volume(
        &self,
        identity: &Sha256Digest,
        volume: impl FnOnce() -> Arc<Volume>,
        dentry: Option<&Dentry>,
    ) -> Result<Arc<VolumeSlot>> {
        let count_known = |shard: &Shard| {
            let slot = shard.get(&self.number_in(shard, identity))?;
            slot.count_lookup();
            Some(slot.clone())
        };
        let shard = self.shard(self.numbering.volume_number(identity, 0));
        if let Some(slot) = count_known(&shard.read()) {
            return Ok(slot);
        }
        let mut shard = shard.write();
        if let Some(slot) = count_known(&shard) {
            return Ok(slot);
        }
        let (number, volume) = (self.number_in(&shard, identity), volume());
        let slot = Arc::new(VolumeSlot::new(&self.handover, number, volume, dentry.cloned())?);
        self.loose_files.note_new(number, slot.loose_descriptor());
        shard.insert(number, slot.clone());
        Ok(slot)
    }

    pub(crate) fn forget(&self, inode: u64, lookups: u64) {
        let Some((slot, index)) = self.get(inode).filter(|_| inode != ROOT) else { return };
        slot.known.clear(index);
        slot.started.clear(index);
        let before = slot.lookups().fetch_update(Relaxed, Relaxed, |count| Some(count.saturating_sub(lookups)));
        if before.is_ok_and(|count| count <= lookups) {
            self.release(&slot, 0);
        }
    }

    /// Lets the volume go, unless a lookup has changed its count from `lookups`.
    pub(crate) fn release(&self, slot: &Arc<VolumeSlot>, lookups: u64) {
        let mut shard = self.shard(slot.number).write();
        if slot.lookups().load(Relaxed) != lookups || !is_in(&shard, slot) {
            return;
        }
        shard.remove(&slot.number);
        slot.release();
        let mut dentries = self.dentries.lock();
        if let Some(dentry) = slot.dentry()
            && dentries.get(dentry).is_some_and(|answer| Arc::ptr_eq(answer, slot))
        {
            dentries.remove(dentry);
        }
        self.loose_files.note_gone(slot.number);
        self.released.store(true, Relaxed);
    }

    /// Says whether a volume has been released since the last call.
    pub(crate) fn take_released(&self) -> bool {
        self.released.swap(false, Relaxed)
    }

    /// Returns the changeable names that the kernel may have cached, each with the volume that it leads to there.
    pub(crate) fn dentries(&self) -> Vec<(Dentry, Arc<VolumeSlot>)> {
        self.dentries.lock().iter().map(|(dentry, slot)| (dentry.clone(), slot.clone())).collect()
    }

    /// Makes `slot` an orphan unless a later lookup of `dentry` has replaced it, and says whether it did.
    pub(crate) fn withdraw(&self, dentry: &Dentry, slot: &Arc<VolumeSlot>) -> bool {
        let mut dentries = self.dentries.lock();
        let is_latest = dentries.get(dentry).is_some_and(|answer| Arc::ptr_eq(answer, slot));
        if is_latest {
            dentries.remove(dentry);
            self.orphan(slot);
        }
        is_latest
    }

    fn orphan(&self, slot: &VolumeSlot) {
        self.loose_files.note_unlinked(slot.number, slot.loose_descriptor());
        slot.set_status(NameStatus::Orphan);
    }
}
