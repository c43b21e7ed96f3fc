//! Objects named by their fs-verity digest, the refs that keep them, and their
//! verification. A local repository and a remote store meet at [`Backend`].
//! Nothing here knows a file format.

mod cache_folder;
mod damage_notes;
mod id;
pub(crate) mod loose;
mod meta;
mod meter;
mod objects;
pub(crate) mod pins;
pub(crate) mod record;
pub(crate) mod repository;
mod seal;
pub(crate) mod transaction;
mod uncached;
pub(crate) mod verity;

pub(crate) use cache_folder::cache_folder;
pub(crate) use damage_notes::DamageNotes;
pub use id::HashAlgorithm;
pub(crate) use id::{IdSet, IdTable, ObjectId};
pub use meta::StreamFormat;
pub(crate) use meter::{CacheUse, FillProgress, FillStatus, Meter};
pub(crate) use objects::{Backend, Objects, ReadHook};
