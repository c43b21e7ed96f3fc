//! Knows which items a source has, how each is opened, and when that changes. Nothing here knows a tree or a path in a
//! mount.
//!
//! Opening a source reads no item, and a listing reads only headers.

mod backing;
#[cfg(feature = "remote")]
mod false_items;
#[cfg(feature = "remote")]
mod fill;
mod folder;
mod item;
mod item_address;
mod item_table;
pub(crate) mod kinds;
#[cfg(feature = "remote")]
pub(crate) mod lazy;
mod open;
mod options;
mod recorded_start;
#[cfg(feature = "remote")]
mod remote;
mod repository;
mod scanner;
mod source_address;
mod stores;
mod summary;

#[cfg(not(feature = "remote"))]
mod remote {
    pub(super) use self::open as reopen;

    pub(super) fn open(_: &str, _: &super::SourceOptions) -> crate::Result<std::sync::Arc<super::ItemTable>> {
        crate::error::bail!(Unsupported, "this mpkgfs was built without the feature \"remote\", which URLs need")
    }
}

pub(crate) use backing::{ItemGuard, Opened};
pub(crate) use folder::preview_folder;
pub(crate) use item::{Item, Items};
pub(crate) use item_address::ItemAddress;
pub(crate) use item_table::{ItemSnapshot, ItemTable};
pub(crate) use options::FillOptions;
pub use options::SourceOptions;
pub(crate) use recorded_start::{RecordedStarts, StartMode};
#[cfg(feature = "remote")]
pub(crate) use remote::open_remote;
pub(crate) use scanner::Urgency;
pub(crate) use source_address::SourceAddress;
pub(crate) use summary::{LayerSummary, Summary};
