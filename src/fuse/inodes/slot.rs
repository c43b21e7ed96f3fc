//! A slot is a volume that the kernel knows, with its entry in the handover state.
//!
//! A slot that an earlier server left has only the entry at first. Its volume is made again when it is needed.

use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::digest::Sha256Digest;
use crate::error::{Context, Error, Result, ensure};
use crate::fuse::handover::{HandoverEntry, HandoverKind, HandoverState};
use crate::sys::now_millis;
use crate::text::escape::escaped;
use crate::view::{InheritedVolume, Node, Source, Volume, VolumeSpec};

// These are the cells of a volume's entry. Its key is the volume's number, and its payload is the identity followed by
// a `SlotPayload`.
const LOOKUPS: usize = 0;
/// This cell holds the number of nodes above a checksum of their names and sizes, or 0 while only the root is known.
const LAYOUT: usize = 1;
/// This cell holds a [`NameStatus`].
const NAME_STATUS: usize = 2;
const IDENTITY_BYTES: usize = 32;

/// Holds one bit for each node of a volume.
#[derive(Default)]
pub(crate) struct NodeFlags(OnceLock<Box<[AtomicU64]>>);

impl NodeFlags {
    fn word(&self, index: u32) -> Option<(&AtomicU64, u64)> {
        Some((self.0.get()?.get(index as usize / 64)?, 1 << (index % 64)))
    }

    pub(crate) fn get(&self, index: u32) -> bool {
        self.word(index).is_some_and(|(word, bit)| word.load(Relaxed) & bit != 0)
    }

    pub(crate) fn set(&self, volume: &Volume, index: u32) {
        if self.0.get().is_none()
            && let Some(nodes) = volume.loaded_len()
        {
            self.0.get_or_init(|| (0..nodes.div_ceil(64)).map(|_| 0.into()).collect());
        }
        if let Some((word, bit)) = self.word(index) {
            word.fetch_or(bit, Relaxed);
        }
    }

    pub(crate) fn clear(&self, index: u32) {
        if let Some((word, bit)) = self.word(index) {
            word.fetch_and(!bit, Relaxed);
        }
    }
}

/// A directory entry that the kernel may have cached: the directory's inode, and a name in it.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Dentry {
    pub(crate) parent: u64,
    #[serde(with = "crate::text::byte_string")]
    pub(crate) name: Vec<u8>,
}

/// Says what kind of name leads to a volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NameStatus {
    /// Its names cannot change.
    Fixed = 0,
    /// Its name can change, and the last lookup of that name gave this volume.
    Current = 1,
    /// Its name was invalidated while the kernel still knew the volume.
    Orphan = 2,
}

#[derive(Serialize, Deserialize)]
struct SlotPayload {
    #[serde(rename = "blueprint")]
    spec: VolumeSpec,
    #[serde(rename = "placement")]
    dentry: Option<Dentry>,
}

pub(crate) struct VolumeSlot {
    pub(crate) number: u64,
    pub(crate) identity: Sha256Digest,
    entry: HandoverEntry,
    volume: OnceLock<Arc<Volume>>,
    dentry: OnceLock<Option<Dentry>>,
    inherited: Option<Inherited>,
    is_outdated: AtomicBool,
    /// Why the volume is not to be served, though it can be read.
    fault: OnceLock<Error>,
    /// The volume has been queued for the files of a recorded start to be opened.
    pub(crate) is_warmed: AtomicBool,
    /// The kernel has an inode for these nodes.
    pub(crate) known: NodeFlags,
    /// These files have been read from or pushed since the kernel got their inodes.
    pub(crate) started: NodeFlags,
}

struct Inherited {
    source: Arc<Source>,
    descriptor: Mutex<Option<File>>,
    rebuildable: OnceLock<Result<InheritedVolume>>,
    /// The time of this server's last lookup of the volume, by [`now_millis`], or 0.
    looked_up_at: AtomicU64,
}

impl VolumeSlot {
    /// Makes a slot with one lookup counted.
    pub(crate) fn new(
        handover: &Arc<HandoverState>,
        number: u64,
        volume: Arc<Volume>,
        dentry: Option<Dentry>,
    ) -> Result<Self> {
        let (identity, fields) = (*volume.identity(), SlotPayload { spec: volume.spec()?, dentry });
        let mut payload = identity.0.to_vec();
        serde_json::to_writer(&mut payload, &fields)?;
        let entry = handover.add(HandoverKind::Volume, number, [1, 0, NameStatus::Fixed as u64, 0], &payload)?;
        Ok(Self { volume: volume.into(), dentry: fields.dentry.into(), ..Self::of_entry(entry, identity) })
    }

    fn of_entry(entry: HandoverEntry, identity: Sha256Digest) -> Self {
        Self {
            number: entry.key(),
            identity,
            entry,
            volume: OnceLock::new(),
            dentry: OnceLock::new(),
            inherited: None,
            is_outdated: false.into(),
            fault: OnceLock::new(),
            is_warmed: false.into(),
            known: NodeFlags::default(),
            started: NodeFlags::default(),
        }
    }

    /// `descriptor` is that of the loose file that the volume shows.
    pub(crate) fn inherit(entry: HandoverEntry, source: Arc<Source>, descriptor: Option<File>) -> Self {
        let identity = Sha256Digest(entry.payload(IDENTITY_BYTES).try_into().unwrap_or_default());
        let inherited =
            Inherited { source, descriptor: descriptor.into(), rebuildable: OnceLock::new(), looked_up_at: 0.into() };
        Self { inherited: Some(inherited), ..Self::of_entry(entry, identity) }
    }

    pub(crate) fn is_inherited(&self) -> bool {
        self.inherited.is_some()
    }

    fn payload(&self) -> Result<SlotPayload> {
        let payload = self.entry.payload(usize::MAX);
        serde_json::from_slice(payload.get(IDENTITY_BYTES..).unwrap_or_default()).context("the mount's handover state")
    }

    pub(crate) fn spec(&self) -> Result<VolumeSpec> {
        Ok(self.payload()?.spec)
    }

    /// Returns the directory entry through which the kernel first found the volume.
    pub(crate) fn dentry(&self) -> Option<&Dentry> {
        self.dentry.get_or_init(|| self.payload().ok()?.dentry).as_ref()
    }

    /// Keeps an inherited volume's item from gc, from now on. It reads no item.
    pub(crate) fn pin(&self) -> Option<&Result<InheritedVolume>> {
        let Inherited { source, descriptor, rebuildable, .. } = self.inherited.as_ref()?;
        Some(
            rebuildable
                .get_or_init(|| InheritedVolume::new(&source.item_table, self.spec()?, descriptor.lock().take())),
        )
    }

    /// Returns the volume, unless it is inherited and has not been needed yet.
    pub(crate) fn loaded_volume(&self) -> Option<&Arc<Volume>> {
        self.volume.get()
    }

    /// Has every request for the volume fail from now on.
    pub(crate) fn withdraw(&self, fault: &Error) {
        self.fault.get_or_init(|| fault.clone());
        self.is_outdated.store(true, Relaxed);
    }

    pub(crate) fn volume(&self) -> Result<&Arc<Volume>> {
        if let Some(fault) = self.fault.get() {
            return Err(fault.clone());
        }
        if let Some(volume) = self.volume.get() {
            return Ok(volume);
        }
        let (inherited, rebuildable) = self.inherited.as_ref().zip(self.pin()).expect("any other slot has its volume");
        let rebuilt = rebuildable.as_ref().map_err(Clone::clone)?.rebuild(&inherited.source)?;
        Ok(self.volume.get_or_init(|| rebuilt.volume))
    }

    pub(crate) fn node(&self, index: u32) -> Result<Node> {
        let volume = self.volume()?.clone();
        if index != 0 {
            self.check_layout()?;
        }
        Ok(Node { volume, index })
    }

    /// Fails if the tree was built again with other node numbers, as another release might. It would serve one file for
    /// another.
    fn check_layout(&self) -> Result<()> {
        let recorded = self.entry.cell(LAYOUT).load(Relaxed);
        if recorded != 0 && recorded != self.volume()?.layout()? {
            self.is_outdated.store(true, Relaxed);
        }
        ensure!(
            !self.is_outdated(),
            Unsupported,
            "{}: it is laid out differently now than when it was opened; open it again",
            escaped(&self.spec()?.path)
        );
        Ok(())
    }

    /// Says whether the volume cannot be served any more, so that a new lookup must give other inodes.
    pub(crate) fn is_outdated(&self) -> bool {
        self.is_outdated.load(Relaxed)
    }

    /// Returns the descriptor of the loose file that the volume shows, if it shows one.
    pub(crate) fn loose_descriptor(&self) -> Option<Arc<File>> {
        match self.pin() {
            Some(rebuildable) => rebuildable.as_ref().ok()?.loose_descriptor(),
            None => self.volume.get()?.loose_descriptor(),
        }
    }

    pub(crate) fn count_lookup(&self) {
        self.lookups().fetch_add(1, Relaxed);
        if let Some(inherited) = &self.inherited {
            inherited.looked_up_at.store(now_millis().max(1), Relaxed);
        }
    }

    /// Says whether the volume is inherited, and this server has counted no lookup of it for `millis`.
    pub(crate) fn is_inherited_and_idle(&self, millis: u64) -> bool {
        let looked_up_at = self.inherited.as_ref().map(|inherited| inherited.looked_up_at.load(Relaxed));
        looked_up_at.is_some_and(|at| at == 0 || at + millis < now_millis())
    }

    /// Notes that the kernel is about to be told of node `index`.
    pub(crate) fn mark_known(&self, index: u32) -> Result<()> {
        if index == 0 {
            return Ok(());
        }
        self.check_layout()?;
        let volume = self.volume()?;
        if self.entry.cell(LAYOUT).load(Relaxed) == 0 {
            self.entry.cell(LAYOUT).store(volume.layout()?, Relaxed);
        }
        self.known.set(volume, index);
        Ok(())
    }

    /// Returns an index above that of every node that the kernel knows.
    pub(crate) fn node_bound(&self) -> u32 {
        ((self.entry.cell(LAYOUT).load(Relaxed) >> 32) as u32).max(1)
    }

    /// Returns the lookup count of all the volume's nodes together.
    pub(crate) fn lookups(&self) -> &AtomicU64 {
        self.entry.cell(LOOKUPS)
    }

    pub(crate) fn has_status(&self, status: NameStatus) -> bool {
        self.entry.cell(NAME_STATUS).load(Relaxed) == status as u64
    }

    pub(crate) fn set_status(&self, status: NameStatus) {
        self.entry.cell(NAME_STATUS).store(status as u64, Relaxed);
    }

    /// Frees the volume's tree and its entry, once the kernel has forgotten it.
    pub(crate) fn release(&self) {
        self.entry.withdraw();
        if let Some(volume) = self.volume.get() {
            volume.unload();
        }
    }
}
