//! The inodes that the kernel knows: how they are numbered, and how long their volumes live.

mod numbering;
mod orphans;
mod slot;
mod table;

pub(super) use numbering::Numbering;
pub(super) use orphans::{Adoption, Audit};
pub(super) use slot::{Slot, Standing};
pub(super) use table::{Inodes, ROOT};
