//! What a server passes on to the next: state in shared memory, and the loose files that are open.

mod loose_files;
mod shared_memory;

pub(super) use loose_files::LooseFiles;
pub(crate) use shared_memory::HandoverState;
pub(super) use shared_memory::{HandoverEntry, HandoverKind, HeaderWord};
