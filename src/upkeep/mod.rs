//! What audits a store, changes its names, or sends it out: info, fsck, rm, tag, gc and push.

mod clash;
pub(crate) mod details;
pub(crate) mod export;
pub(crate) mod fsck;
pub(crate) mod gc;
pub(crate) mod info;
mod kinds;
#[cfg(feature = "snapshotter")]
pub(crate) mod partial_gc;
#[cfg(feature = "remote")]
pub(crate) mod push;
mod reach;
pub(crate) mod record;
pub(crate) mod remove;
pub(crate) mod tag;
