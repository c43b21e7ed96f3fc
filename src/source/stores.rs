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
use crate::error::{Context, Result, error};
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
}

impl Stores {
    pub(super) fn new(options: &SourceOptions) -> Self {
        let starts = options.starts.map(RecordedStarts::new).map(Arc::new);
        Self { starts, verify: options.verify, held: options.held.clone(), ..Self::default() }
    }

    pub(crate) fn repository(&self) -> Option<&Arc<Repository>> {
        self.repository.as_ref().map(|(repository, _)| repository)
    }

    /// Fails if the source is a URL whose server does not answer. It makes one attempt.
    pub(crate) fn probe(&self) -> Result<()> {
        self.prober.as_ref().map_or(Ok(()), |probe| probe())
    }

    /// Lets a recording or a replay see the item's reads, and a snapshotter learn of damage. In a pushed store, each
    /// item has objects of its own.
    pub(super) fn set_hooks(&self, item: &Item) {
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
                Backing::stream(objects, Ok(*id), Some(repository))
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
