//! Makes a volume again from its [`VolumeSpec`].

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use super::listing::Listing;
use super::node::{LiveDirectory, Node};
use super::source::Source;
use super::synthetic;
use super::volume_spec::{VolumeKind, VolumeSpec};
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, error};
use crate::source::{Item, ItemGuard, ItemTable};
use crate::text::escape::escaped;

/// A volume that another process has left, whose item is kept from gc and has not been read yet.
pub(crate) struct InheritedVolume {
    pub(crate) spec: VolumeSpec,
    item: Option<(Arc<Item>, ItemGuard)>,
}

impl InheritedVolume {
    /// `descriptor` is that of the loose file that the volume shows, if it was kept.
    pub(crate) fn new(item_table: &ItemTable, spec: VolumeSpec, descriptor: Option<File>) -> Result<Self> {
        let item = spec.address().map(|address| item_table.stores.reopen(address, descriptor)).transpose()?;
        Ok(Self { spec, item: item.map(|item| (item.clone(), item.guard_again())) })
    }

    pub(crate) fn loose_descriptor(&self) -> Option<Arc<File>> {
        self.item.as_ref()?.1.descriptor()
    }

    /// Returns the root of the volume.
    pub(crate) fn rebuild(&self, source: &Arc<Source>) -> Result<Node> {
        self.make(source, &self.spec).with_context(|| escaped(&self.spec.path))
    }

    fn make(&self, source: &Arc<Source>, VolumeSpec { path, kind }: &VolumeSpec) -> Result<Node> {
        let item = || self.item.clone().expect("a volume with an address has an item");
        Ok(match kind {
            VolumeKind::Live => {
                Node::live(path.clone(), ByPath { source: source.clone(), path: path.clone(), found: OnceLock::new() })
            }
            VolumeKind::Item { form, fault, .. } => {
                let (item, guard) = item();
                let summary = match fault {
                    Some(fault) => Err(error!(Damaged, "{fault}")),
                    None => Ok(item.summary()?),
                };
                source.nodes.unlisted_node(path.clone(), (item, guard), *form, summary)
            }
            VolumeKind::Layer(_) => source.nodes.layer_files(&item().0)?,
            VolumeKind::Nested(outer) => {
                let within = path.get(outer.path.len()..).unwrap_or_default();
                descend(self.make(source, outer)?, within)?
                    .ok_or_else(|| error!(NotFound, "its item has it no more"))?
            }
            VolumeKind::Bytes(bytes) => synthetic::file(path.clone(), bytes.clone().into(), &Sha256Digest::of(bytes)),
            VolumeKind::Symlink(target) => synthetic::symlink(path.clone(), target.clone()),
        })
    }
}

fn descend(mut node: Node, path: &[u8]) -> Result<Option<Node>> {
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        let Some(child) = node.lookup(OsStr::from_bytes(name))? else { return Ok(None) };
        node = child;
    }
    Ok(Some(node))
}

/// A live directory that is empty for as long as the source has none at its path.
struct ByPath {
    source: Arc<Source>,
    path: Vec<u8>,
    found: OnceLock<Node>,
}

impl ByPath {
    fn directory(&self) -> Result<Option<&dyn LiveDirectory>> {
        if self.found.get().is_none()
            && let Some(node) = descend(self.source.root(), &self.path)?
            && node.volume.is_live()
        {
            let _ = self.found.set(node);
        }
        Ok(self.found.get().and_then(|node| node.volume.live_directory()))
    }
}

impl LiveDirectory for ByPath {
    fn item_table(&self) -> &ItemTable {
        &self.source.item_table
    }

    fn is_volatile(&self) -> bool {
        self.found.get().is_none_or(|node| node.volume.is_volatile())
    }

    fn lookup(&self, name: &[u8]) -> Result<Option<Node>> {
        self.directory()?.map_or(Ok(None), |directory| directory.lookup(name))
    }

    fn listing(&self) -> Result<Listing> {
        self.directory()?.map_or(Ok(Listing::default()), LiveDirectory::listing)
    }
}
