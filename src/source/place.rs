//! Where an item's bytes are kept: in a store as a stream, or in a folder as a file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::address::Whereabouts;
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::formats::splitstream::Stream;
use crate::store::loose::{Folder, LooseFile};
use crate::store::pins::Pin;
use crate::store::repository::Repository;
use crate::store::{ObjectId, Objects};

/// The ref that keeps a stream in a local repository.
#[derive(Clone)]
pub(crate) struct Anchor {
    pub(crate) repository: Arc<Repository>,
    pub(crate) link: PathBuf,
    pub(super) target: Option<ObjectId>,
}

/// What keeps a stream from gc.
#[derive(Clone)]
pub(crate) enum Keeper {
    Ref(Anchor),
    /// It was opened by its address, and has only what its reader pins.
    Pin(Arc<Repository>),
    /// Nothing is ever deleted from a pushed store.
    Server,
}

pub(crate) enum Place {
    Stream { objects: Objects, id: Result<ObjectId>, keeper: Keeper },
    Loose { file: Arc<LooseFile>, folder: Folder, path: PathBuf, verify: bool },
}

/// Keeps an item's data readable, whatever happens to its name, until the last copy is dropped.
#[derive(Clone, Default)]
pub(crate) struct Hold {
    _pin: Option<Arc<Pin>>,
}

/// An item whose header has been read.
pub(crate) enum Opened<'i> {
    Stream(&'i Objects, Stream),
    Loose { content: Content, folder: &'i Folder, path: &'i Path, verify: bool },
}

impl Place {
    /// Differs whenever the content may.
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
            Self::Stream { keeper: Keeper::Ref(anchor), .. } => anchor.repository.link_mtime(&anchor.link).unwrap_or(0),
            Self::Stream { .. } => 0,
            Self::Loose { file, .. } => file.identity().modified.0,
        }
    }

    pub(super) fn whereabouts(&self) -> Whereabouts {
        match self {
            Self::Stream { id: Err(error), .. } => Whereabouts::Lost(error.to_string()),
            Self::Stream { id: Ok(id), objects, .. } => {
                Whereabouts::Stream { id: *id, map: objects.revision().try_into().ok().map(Sha256Digest) }
            }
            Self::Loose { file, path, .. } => {
                Whereabouts::Loose { path: path.as_os_str().as_encoded_bytes().to_vec(), identity: *file.identity() }
            }
        }
    }

    /// `None` if the name is gone already.
    pub(super) fn hold(&self) -> Option<Hold> {
        match self {
            Self::Stream { id: Ok(id), keeper: Keeper::Ref(Anchor { repository, link, target }), .. } => {
                // In this order, a gc that no longer sees the ref is sure to see the pin.
                let pin = repository.pins().pin(id);
                (repository.resolve(link).ok() == *target).then(|| Hold { _pin: Some(Arc::new(pin)) })
            }
            Self::Stream { id: Ok(id), keeper: Keeper::Pin(repository), .. } => {
                Some(Hold { _pin: Some(Arc::new(repository.pins().pin(id))) })
            }
            Self::Stream { .. } => Some(Hold::default()),
            Self::Loose { file, folder, path, .. } => {
                let _ = file.descriptor();
                folder.identity(path).is_ok_and(|now| now == *file.identity()).then(Hold::default)
            }
        }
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
    /// What is stored: for Wasm, the split form.
    pub(crate) fn content(&self) -> Result<Content> {
        match self {
            Self::Stream(_, stream) => stream.content(),
            Self::Loose { content, .. } => Ok(content.clone()),
        }
    }
}
