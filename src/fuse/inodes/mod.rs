//! The inodes that the kernel knows: how they are numbered, and how long their volumes live.

mod numbering;
mod orphans;
mod slot;
mod table;

pub(super) use numbering::Numbering;
pub(super) use orphans::{LookupAudit, OrphanEvictor};
pub(super) use slot::{NameStatus, VolumeSlot};
pub(super) use table::{InodeTable, ROOT};
