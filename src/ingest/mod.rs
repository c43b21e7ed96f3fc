//! Everything that changes or audits a store: import, pull, push, rm, gc, fsck and info.

pub(crate) mod dependencies;
mod feed;
pub(crate) mod fsck;
pub(crate) mod gc;
mod image;
mod image_archive;
pub(crate) mod import;
pub(crate) mod info;
#[cfg(feature = "miden")]
mod package;
pub(crate) mod pull;
#[cfg(feature = "remote")]
pub(crate) mod push;
mod reach;
mod registry_auth;
pub(crate) mod remove;
mod streams;

use crate::formats::oci;
use crate::view::Section;
use crate::view::item::Item;

/// Where a mount shows an item: under `files/`, or under `images/`.
fn path_of(item: &Item) -> String {
    let image = item.is_tag().then(|| oci::image_path(&item.name)).flatten();
    image.map_or_else(|| path_in(Section::Files, &item.name), |path| path_in(Section::Images, &path))
}

fn path_in(section: Section, name: &[u8]) -> String {
    format!("{}/{}", section.name(), String::from_utf8_lossy(name))
}
