//! Holds the open repository, folder or pushed store of a source, from which an item is opened by its [`ItemAddress`].

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backing::Backing;
use super::item::Item;
use super::item_address::{ItemAddress, StoredAt};
use super::options::SourceOptions;
use super::recorded_start::RecordedStarts;
use crate::digest::Sha256Digest;
use crate::error::{Context, Error, Result, error};
use crate::store::loose::Folder;
use crate::store::repository::{REFS, Repository};
use crate::store::{DamageNotes, Meter, ObjectId, Objects};

/// Gives the objects of a pushed item, from its stream and the digest of its map.
pub(super) type RemoteObjects = Box<dyn Fn(&ObjectId, Sha256Digest) -> Objects + Send + Sync>;

#[derive(Default)]
pub(crate) struct Stores {
    pub(super) repository: Option<(Arc<Repository>, Objects)>,
    pub(super) remote: Option<RemoteObjects>,
    pub(super) prober: Option<Box<dyn Fn() -> Result<()> + Send + Sync>>,
    /// The URL of a pushed store, without credentials.
    pub(super) url: Option<String>,
    pub(crate) meter: Option<Arc<dyn Meter>>,
    pub(crate) starts: Option<Arc<RecordedStarts>>,
    pub(super) folder: Option<Folder>,
    pub(super) verify: bool,
    /// Each file here has the address of a layer, under the layer's name.
    pub(super) held: Option<PathBuf>,
    #[cfg(feature = "remote")]
    pub(super) lazy: Option<Arc<super::lazy::LazyLayers>>,
    #[cfg(feature = "remote")]
    pub(super) fill: Option<crate::remote::CacheFill>,
    #[cfg(feature = "remote")]
    pub(super) false_items: Option<super::false_items::FalseItems>,
}

impl Stores {
    pub(super) fn new(options: &SourceOptions) -> Self {
        let starts = options.starts.map(RecordedStarts::new).map(Arc::new);
        Self { starts, verify: options.verify, held: options.held.clone(), ..Self::default() }
    }

    /// The repository is the whole source. With a snapshotter's folder, some of its layers may be lazy.
    pub(super) fn of_repository(repository: Arc<Repository>, objects: Objects, options: &SourceOptions) -> Self {
        let stores = Self { repository: Some((repository.clone(), objects)), ..Self::new(options) };
        #[cfg(feature = "remote")]
        if let Some(held) = options.held.clone() {
            let lazy = super::lazy::LazyLayers::new(super::lazy::LazyNotes(held), repository, options.verify);
            return Self { meter: Some(lazy.clone()), lazy: Some(lazy), ..stores };
        }
        stores
    }

    /// Says whether a read may have to wait for a server.
    pub(crate) fn may_fetch(&self) -> bool {
        self.meter.is_some()
    }

    /// Returns the items that have turned out to be false since the last call.
    pub(super) fn take_withdrawn(&self) -> Vec<(ItemAddress, Error)> {
        #[cfg(feature = "remote")]
        if let Some(lazy) = &self.lazy {
            return lazy.take_false();
        } else if let Some(false_items) = &self.false_items {
            return false_items.take_new();
        }
        Vec::new()
    }

    pub(crate) fn repository(&self) -> Option<&Arc<Repository>> {
        self.repository.as_ref().map(|(repository, _)| repository)
    }

    /// Fails if the source is a URL whose server does not answer. It makes one attempt.
    pub(crate) fn probe(&self) -> Result<()> {
        self.prober.as_ref().map_or(Ok(()), |probe| probe())
    }

    /// Lets a recording or a replay see the item's reads, and a snapshotter learn of damage. In a pushed store, each
    /// item has objects of its own, and may be known to be false.
    pub(super) fn set_hooks(&self, item: &Item) {
        #[cfg(feature = "remote")]
        if let Some(false_items) = self.false_items.as_ref().filter(|_| item.is_layer || item.is_tag())
            && let Some(fault) = false_items.fault_of(&item.address())
        {
            item.fault.get_or_init(|| fault);
        }
        let Some(Ok((objects, _))) = item.stored() else { return };
        if let Some(starts) = &self.starts {
            objects.set_hook(starts.clone());
        }
        if let Some(held) = &self.held {
            objects.note_damage_in(&DamageNotes(held.clone()));
        }
    }

    /// Opens an item, and reads nothing. For a loose file, `descriptor` reaches it even if it was replaced or removed.
    pub(crate) fn reopen(&self, address: &ItemAddress, descriptor: Option<File>) -> Result<Arc<Item>> {
        let elsewhere = || error!(NotFound, "it belongs to another kind of source");
        let backing = match &address.stored_at {
            StoredAt::Stream { id, map: Some(map) } => {
                let objects = self.remote.as_ref().ok_or_else(elsewhere)?(id, *map);
                Backing::stream(objects, Ok(*id), None)
            }
            StoredAt::Stream { id, map: None } => {
                let (repository, objects) = self.repository.clone().ok_or_else(elsewhere)?;
                let (objects, id) = self.lazy_layer(address, *id)?.unwrap_or((objects, Ok(*id)));
                Backing::stream(objects, id, Some(repository))
            }
            StoredAt::Lost(cause) => {
                let (repository, objects) = self.repository.clone().ok_or_else(elsewhere)?;
                Backing::stream(objects, Err(error!(Damaged, "{cause}")), Some(repository))
            }
            StoredAt::Loose { path, identity } => {
                let (folder, path) = (self.folder.clone().ok_or_else(elsewhere)?, Path::new(OsStr::from_bytes(path)));
                let file = folder.file_as(path, *identity);
                if let Some(descriptor) = descriptor {
                    file.adopt(descriptor);
                }
                Backing::Loose { file: Arc::new(file), folder, path: path.to_owned(), verify: self.verify }
            }
        };
        let item = Item::reopened(address, backing);
        self.set_hooks(&item);
        Ok(item)
    }

    #[cfg(feature = "remote")]
    fn lazy_layer(&self, address: &ItemAddress, stream: ObjectId) -> Result<Option<(Objects, Result<ObjectId>)>> {
        self.lazy.as_ref().filter(|_| address.is_layer).map_or(Ok(None), |lazy| lazy.open(&address.name, stream))
    }

    #[cfg(not(feature = "remote"))]
    fn lazy_layer(&self, _: &ItemAddress, _: ObjectId) -> Result<Option<(Objects, Result<ObjectId>)>> {
        Ok(None)
    }

    /// Returns what one ref of a local repository leads to, without reading the others.
    pub(crate) fn item_of_ref(&self, name: &[u8]) -> Result<Arc<Item>> {
        let (repository, objects) = self.repository.clone().ok_or_else(|| error!(NotFound, "it has no refs"))?;
        let id = repository.resolve(&Path::new(REFS).join(OsStr::from_bytes(name)))?;
        Ok(Item::new(name.to_vec(), Backing::stream(objects, Ok(id), Some(repository)), None))
    }

    /// Returns the layer `name`, if someone keeps its address. Such a layer is in no listing.
    pub(crate) fn held_layer(&self, name: &[u8]) -> Result<Option<Arc<Item>>> {
        let Some(folder) = self.held.as_ref().filter(|_| name.starts_with(b"sha256-") && !name.contains(&b'/')) else {
            return Ok(None);
        };
        let path = folder.join(OsStr::from_bytes(name));
        let json = match std::fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            json => json.at_path(&path)?,
        };
        let address = serde_json::from_slice(&json).at_path(&path)?;
        self.reopen(&ItemAddress { name: name.to_vec(), is_layer: true, ..address }, None).map(Some)
    }
}
