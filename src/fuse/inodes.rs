//! Inode numbers, and what the kernel knows of them.
//!
//! A number is 38 bits of a volume's identity and 24 bits of a node's index in it, so it is
//! the same at every mount and needs no table entry. Lookups are counted by volume: when
//! the kernel has forgotten them all, the volume goes, with its memory and its pin.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use crate::view::{Node, Volume};

pub(super) const ROOT: u64 = 1;
const INDEX_BITS: u32 = crate::limits::TREE_NODES.ilog2();
/// The top two bits stay clear, for overlayfs to tell its layers apart by.
const VOLUME_NUMBERS: u64 = 1 << (62 - INDEX_BITS);
const SHARDS: u64 = 64;

/// One bit for each node of a volume.
#[derive(Default)]
pub(super) struct NodeFlags(OnceLock<Box<[AtomicU64]>>);

impl NodeFlags {
    fn word(&self, index: u32) -> Option<(&AtomicU64, u64)> {
        Some((self.0.get()?.get(index as usize / 64)?, 1 << (index % 64)))
    }

    pub(super) fn get(&self, index: u32) -> bool {
        self.word(index).is_some_and(|(word, bit)| word.load(Relaxed) & bit != 0)
    }

    pub(super) fn set(&self, node: &Node) {
        if self.0.get().is_none()
            && let Some(nodes) = node.volume.loaded_len()
        {
            self.0.get_or_init(|| (0..nodes.div_ceil(64)).map(|_| 0.into()).collect());
        }
        self.word(node.index).inspect(|(word, bit)| _ = word.fetch_or(*bit, Relaxed));
    }

    fn clear(&self, index: u32) {
        self.word(index).inspect(|(word, bit)| _ = word.fetch_and(!bit, Relaxed));
    }
}

/// A name in a directory that can change, by the directory's inode.
pub(super) type Placement = (u64, Vec<u8>);

/// A volume that the kernel knows.
pub(super) struct Slot {
    number: u64,
    pub(super) volume: Arc<Volume>,
    lookups: AtomicU64,
    placement: Option<Placement>,
    /// Nodes that the kernel has an inode for.
    pub(super) known: NodeFlags,
    /// Files whose start has been read or pushed since.
    pub(super) started: NodeFlags,
}

impl Slot {
    pub(super) fn node(&self, index: u32) -> Node {
        Node { volume: self.volume.clone(), index }
    }
}

pub(super) struct Inodes {
    shards: Vec<RwLock<HashMap<u64, Arc<Slot>>>>,
    /// The volume number and the index of the top of the mount.
    top: (u64, u32),
    /// The volume that each changeable name was last answered with.
    answers: Mutex<HashMap<Placement, u64>>,
    /// Directories whose name was withdrawn while the kernel still knew them.
    orphans: Mutex<HashSet<u64>>,
    /// The name under which the top directory has one of the orphans for a moment.
    adoption: Mutex<Option<(Vec<u8>, Node)>>,
    released: AtomicBool,
}

impl Inodes {
    pub(super) fn new(top: &Node) -> Self {
        let shards = (0..SHARDS).map(|_| RwLock::default()).collect();
        let mut inodes = Self {
            shards,
            top: (0, 0),
            answers: Mutex::default(),
            orphans: Mutex::default(),
            adoption: Mutex::default(),
            released: false.into(),
        };
        inodes.top = (inodes.acquire_volume(&top.volume, None).number, top.index);
        inodes
    }

    fn shard(&self, number: u64) -> &RwLock<HashMap<u64, Arc<Slot>>> {
        &self.shards[(number % SHARDS) as usize]
    }

    pub(super) fn number(&self, slot: &Slot, index: u32) -> u64 {
        if (slot.number, index) == self.top { ROOT } else { (slot.number << INDEX_BITS) | u64::from(index) }
    }

    pub(super) fn get(&self, inode: u64) -> Option<(Arc<Slot>, u32)> {
        let (number, index) =
            if inode == ROOT { self.top } else { (inode >> INDEX_BITS, (inode % (1 << INDEX_BITS)) as u32) };
        Some((self.shard(number).read().get(&number)?.clone(), index))
    }

    /// The inode of the directory above, where that is known.
    pub(super) fn parent(&self, slot: &Slot, node: &Node) -> Option<u64> {
        let is_top = (slot.number, node.index) == self.top;
        let within = || node.parent_index().map(|parent| self.number(slot, parent));
        (!is_top).then(|| within().or_else(|| Some(slot.placement.as_ref()?.0)))?
    }

    /// Counts one lookup of `child`, found as `name` in the directory with inode `parent`.
    pub(super) fn acquire(&self, (slot, parent): (&Slot, u64), name: &[u8], child: &Node) -> u64 {
        if Arc::ptr_eq(&slot.volume, &child.volume) {
            slot.lookups.fetch_add(1, Relaxed);
            slot.known.set(child);
            return self.number(slot, child.index);
        }
        let placement = (parent, name.to_vec());
        let own = self.acquire_volume(&child.volume, Some(placement.clone()));
        if slot.volume.is_live() && self.adopted(parent, name).is_none() {
            let earlier = self.answers.lock().insert(placement, own.number);
            let mut orphans = self.orphans.lock();
            orphans.extend(earlier);
            orphans.remove(&own.number);
        }
        self.number(&own, child.index)
    }

    fn acquire_volume(&self, volume: &Arc<Volume>, placement: Option<Placement>) -> Arc<Slot> {
        let preferred =
            u64::from_le_bytes(*volume.identity().0.first_chunk().expect("a digest is longer")) % VOLUME_NUMBERS;
        let mut shard = self.shard(preferred).write();
        // After a collision, the next free number in the same shard serves.
        let usable = |number: &u64| {
            *number != 0 && shard.get(number).is_none_or(|slot| slot.volume.identity() == volume.identity())
        };
        let number = (0..)
            .map(|step| (preferred + step * SHARDS) % VOLUME_NUMBERS)
            .find(usable)
            .expect("the numbers outnumber the volumes");
        let slot = shard.entry(number).or_insert_with(|| {
            let (known, started) = Default::default();
            Arc::new(Slot { number, volume: volume.clone(), lookups: 0.into(), placement, known, started })
        });
        slot.lookups.fetch_add(1, Relaxed);
        slot.clone()
    }

    pub(super) fn forget(&self, inode: u64, lookups: u64) {
        let Some((slot, index)) = self.get(inode).filter(|_| inode != ROOT) else { return };
        slot.known.clear(index);
        slot.started.clear(index);
        if slot.lookups.fetch_sub(lookups, Relaxed) != lookups {
            return;
        }
        let mut shard = self.shard(slot.number).write();
        // A lookup may have come between, and its own forget too.
        if slot.lookups.load(Relaxed) == 0 && shard.get(&slot.number).is_some_and(|current| Arc::ptr_eq(current, &slot))
        {
            shard.remove(&slot.number);
            let mut answers = self.answers.lock();
            if let Some(placement) =
                slot.placement.as_ref().filter(|placement| answers.get(*placement) == Some(&slot.number))
            {
                answers.remove(placement);
            }
            drop((answers, shard));
            self.orphans.lock().remove(&slot.number);
            slot.volume.unload();
            self.released.store(true, Relaxed);
        }
    }

    /// Whether a volume has gone since the last call.
    pub(super) fn take_released(&self) -> bool {
        self.released.swap(false, Relaxed)
    }

    /// The changeable names that the kernel may have cached.
    pub(super) fn placements(&self) -> Vec<Placement> {
        self.answers.lock().keys().cloned().collect()
    }

    /// Withdraws the last answer for a name unless `current` is the same, and says whether it did.
    pub(super) fn withdraw_unless(&self, placement: &Placement, current: Option<&Node>) -> bool {
        let Some(number) = self.answers.lock().get(placement).copied() else { return false };
        let answered = self.shard(number).read().get(&number).map(|slot| *slot.volume.identity());
        if answered.as_ref() == current.map(|node| node.volume.identity()) {
            return false;
        }
        let mut answers = self.answers.lock();
        let withdrawn = answers.get(placement) == Some(&number) && answers.remove(placement).is_some();
        drop(answers);
        self.orphans.lock().extend(withdrawn.then_some(number));
        withdrawn
    }

    /// The roots of the volumes that no name leads to any more.
    pub(super) fn orphans(&self) -> Vec<Node> {
        let numbers = std::mem::take(&mut *self.orphans.lock());
        let slots: Vec<_> =
            numbers.into_iter().filter_map(|number| self.shard(number).read().get(&number).cloned()).collect();
        self.orphans.lock().extend(slots.iter().map(|slot| slot.number));
        slots.iter().map(|slot| slot.node(0)).collect()
    }

    /// Runs `during` while the top directory has `orphan` as `name`.
    pub(super) fn with_adopted(&self, name: &[u8], orphan: Node, during: impl FnOnce()) {
        *self.adoption.lock() = Some((name.to_vec(), orphan));
        during();
        *self.adoption.lock() = None;
    }

    pub(super) fn adopted(&self, parent: u64, name: &[u8]) -> Option<Node> {
        let adoption = (parent == ROOT).then(|| self.adoption.lock())?;
        adoption.as_ref().filter(|(adopted_as, _)| adopted_as == name).map(|(_, orphan)| orphan.clone())
    }
}
