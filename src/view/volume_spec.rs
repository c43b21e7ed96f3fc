//! Describes a volume so that another process can make it again, whatever has become of its name.
//!
//! A later release reads these when it takes over a mount, so variants and fields may be added, and none changed.

use serde::{Deserialize, Serialize};

use crate::source::ItemAddress;

/// Says how an item is shown.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Form {
    File,
    Directory,
    /// The item is a layer as podman keeps it, whose root is the same whatever the tar says.
    Diff,
    /// The item is the file that podman makes a layer's tar from.
    TarSplit,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct VolumeSpec {
    #[serde(with = "crate::text::byte_string")]
    pub(crate) path: Vec<u8>,
    #[serde(rename = "recipe")]
    pub(super) kind: VolumeKind,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum VolumeKind {
    /// The volume is whatever live directory is at the path.
    Live,
    Item {
        address: ItemAddress,
        form: Form,
        /// The reason why the item could not be read, if the volume only stands in for it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        fault: Option<String>,
    },
    /// The volume has the files of a layer, for all the trees that share their inodes.
    Layer(ItemAddress),
    /// The volume is a tree within this one, at the rest of the path.
    Nested(Box<VolumeSpec>),
    Bytes(#[serde(with = "crate::text::byte_string")] Vec<u8>),
    Symlink(#[serde(with = "crate::text::byte_string")] Vec<u8>),
}

impl VolumeSpec {
    /// Returns the item that it keeps from gc.
    pub(crate) fn address(&self) -> Option<&ItemAddress> {
        match &self.kind {
            VolumeKind::Item { address, .. } | VolumeKind::Layer(address) => Some(address),
            VolumeKind::Nested(outer) => outer.address(),
            _ => None,
        }
    }

    /// Says whether it is only a part of another volume's item.
    pub(crate) fn is_nested(&self) -> bool {
        matches!(self.kind, VolumeKind::Nested(_))
    }
}
