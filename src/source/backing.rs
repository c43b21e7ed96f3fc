//! Where an open item's bytes are: in a store as a stream, or in a folder as a file.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::item_address::StoredAt;
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::formats::splitstream::Stream;
use crate::store::loose::{Folder, LooseFile};
use crate::store::pins::Pin;
use crate::store::repository::{REFS, Repository};
use crate::store::{ObjectId, Objects};

#[derive(Clone)]
pub(super) enum Backing {
    Stream {
        objects: Objects,
        id: Result<ObjectId>,
        /// A pushed store has none, and nothing is ever deleted from it.
        repository: Option<Arc<Repository>>,
        /// The ref that keeps the stream from gc, and what it led to. For a layer, that is its image.
        found_by: Option<(PathBuf, Option<ObjectId>)>,
    },
    Loose {
        file: Arc<LooseFile>,
        folder: Folder,
        path: PathBuf,
        verify: bool,
    },
}

/// Keeps an item's data readable, whatever happens to its name, until the last copy is dropped.
#[derive(Clone, Default)]
pub(crate) struct ItemGuard {
    _pin: Option<Arc<Pin>>,
    loose: Option<Arc<LooseFile>>,
}

impl ItemGuard {
    fn of_pin(pin: Pin) -> Self {
        Self { _pin: Some(Arc::new(pin)), loose: None }
    }

    /// Returns the descriptor of a loose file. A copy of it keeps the file for another process.
    pub(crate) fn descriptor(&self) -> Option<Arc<File>> {
        self.loose.as_ref()?.descriptor().ok()
    }
}

/// Pins a stream that the ref at `link` should lead to. Returns `None` if it no longer does.
fn pin_named(repository: &Arc<Repository>, link: PathBuf, stream: ObjectId) -> Option<Pin> {
    let in_repository = repository.clone();
    let is_named = Arc::new(move || in_repository.resolve(&link).is_ok_and(|found| found == stream));
    // In this order, a gc that no longer sees the ref is sure to see the pin.
    let pin = repository.pins().pin_named(&stream, is_named.clone());
    is_named().then_some(pin)
}

/// An item whose header has been read.
pub(crate) enum Opened<'i> {
    Stream(&'i Objects, Stream),
    Loose { content: Content, folder: &'i Folder, path: &'i Path, verify: bool },
}

impl Backing {
    /// Makes the backing of a stream that was found without a ref.
    pub(super) fn stream(objects: Objects, id: Result<ObjectId>, repository: Option<Arc<Repository>>) -> Self {
        Self::Stream { objects, id, repository, found_by: None }
    }

    /// Returns bytes that differ whenever the content may.
    pub(super) fn version(&self) -> Vec<u8> {
        match self {
            Self::Stream { id, objects, .. } => {
                [id.as_ref().map_or(&[][..], ObjectId::bytes), objects.revision()].concat()
            }
            Self::Loose { file, .. } => file.identity().fingerprint(),
        }
    }

    pub(super) fn mtime(&self) -> i64 {
        match self {
            Self::Stream { repository: Some(repository), found_by: Some((link, _)), .. } => {
                repository.link_mtime(link).unwrap_or(0)
            }
            Self::Stream { .. } => 0,
            Self::Loose { file, .. } => file.identity().modified.0,
        }
    }

    pub(super) fn stored_at(&self) -> StoredAt {
        match self {
            Self::Stream { id: Err(error), .. } => StoredAt::Lost(error.to_string()),
            Self::Stream { id: Ok(id), objects, .. } => {
                StoredAt::Stream { id: *id, map: objects.revision().try_into().ok().map(Sha256Digest) }
            }
            Self::Loose { file, path, .. } => {
                StoredAt::Loose { path: path.as_os_str().as_encoded_bytes().to_vec(), identity: *file.identity() }
            }
        }
    }

    /// Returns `None` if the name is gone already.
    pub(super) fn guard(&self) -> Option<ItemGuard> {
        match self {
            Self::Stream { id: Ok(id), repository: Some(repository), found_by: Some((link, target)), .. } => {
                if *target == Some(*id) {
                    return pin_named(repository, link.clone(), *id).map(ItemGuard::of_pin);
                }
                // This is a layer, under the ref of its image. The pin comes first here too.
                let pin = repository.pins().pin(id);
                (repository.resolve(link).ok() == *target).then(|| ItemGuard::of_pin(pin))
            }
            Self::Stream { .. } => Some(self.guard_again(None)),
            Self::Loose { file, folder, path, .. } => {
                let guard = self.guard_again(None);
                folder.identity(path).is_ok_and(|now| now == *file.identity()).then_some(guard)
            }
        }
    }

    /// `name` is that of a ref that may still keep the stream, which makes the pin cheaper.
    pub(super) fn guard_again(&self, name: Option<&[u8]>) -> ItemGuard {
        match self {
            Self::Stream { id: Ok(id), repository: Some(repository), .. } => {
                let named =
                    name.and_then(|name| pin_named(repository, Path::new(REFS).join(OsStr::from_bytes(name)), *id));
                ItemGuard::of_pin(named.unwrap_or_else(|| repository.pins().pin(id)))
            }
            Self::Stream { .. } => ItemGuard::default(),
            Self::Loose { file, .. } => {
                // Only an open file can be read after it is removed. One that cannot be opened fails its reads.
                let _ = file.descriptor();
                ItemGuard { _pin: None, loose: Some(file.clone()) }
            }
        }
    }

    /// Returns the same backing, with nothing that depends on a ref.
    pub(super) fn without_ref(&self) -> Self {
        let mut backing = self.clone();
        if let Self::Stream { found_by, .. } = &mut backing {
            *found_by = None;
        }
        backing
    }

    pub(super) fn open(&self) -> Result<Opened<'_>> {
        match self {
            Self::Stream { objects, id, .. } => Ok(Opened::Stream(objects, Stream::open(objects, &id.clone()?)?)),
            Self::Loose { file, folder, path, verify } => {
                Ok(Opened::Loose { content: file.clone().into(), folder, path, verify: *verify })
            }
        }
    }
}

impl Opened<'_> {
    /// Returns what is stored, which for Wasm is a recipe or a split form.
    pub(crate) fn content(&self) -> Result<Content> {
        match self {
            Self::Stream(_, stream) => stream.content(),
            Self::Loose { content, .. } => Ok(content.clone()),
        }
    }
}
