//! One named thing in a source, wherever it is kept, and the trees that it can be seen as.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::image::Image;
use super::metadata::Metadata;
use super::names::Section;
use super::node::{LazyTree, Root};
use super::tree::{Builder, Tree};
use super::unpack::{self, Style, Unpacker};
use crate::cached::{Cached, Weigh};
use crate::content::{Content, Cursor};
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure, error};
#[cfg(feature = "miden")]
use crate::formats::package::{self, Package};
use crate::formats::splitstream::{Sizes, Stream};
use crate::formats::wasm::{self, Fragments};
use crate::formats::{HEAD_BYTES, Kind, oci, tar};
use crate::store::loose::{Folder, LooseFile};
use crate::store::pins::Pin;
use crate::store::repository::Repository;
use crate::store::{ObjectId, Objects};

/// A tar up to this size is indexed to answer a `stat` of its root.
const QUICK_TAR_BYTES: u64 = 4 << 20;

/// All that listings need to know of an item. A remote catalogue carries it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) kind: Kind,
    /// Of the original; for an image, of its layers together.
    pub(crate) size: u64,
    pub(crate) mtime: i64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) program: bool,
    /// `name@version`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) package: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) layers: Vec<LayerSummary>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LayerSummary {
    pub(crate) diff_id: Sha256Digest,
    pub(crate) stream: ObjectId,
    /// `None` if the stream's header could not be read.
    pub(crate) size: Option<u64>,
}

impl Weigh for Summary {
    fn weight(&self) -> usize {
        256 + size_of_val(&*self.layers)
    }
}

/// The ref that keeps a stream in a local repository.
#[derive(Clone)]
pub(crate) struct Anchor {
    pub(crate) repository: Arc<Repository>,
    pub(crate) link: PathBuf,
    pub(super) target: Option<ObjectId>,
}

pub(crate) enum Place {
    Stream { objects: Objects, id: Result<ObjectId>, anchor: Option<Anchor> },
    Loose { file: Arc<LooseFile>, folder: Folder, path: PathBuf, verify: bool },
}

pub(crate) struct Item {
    /// As under `files/`; for an image, its ref.
    pub(crate) name: Vec<u8>,
    pub(crate) place: Place,
    /// What a catalogue or an image has said about it.
    pub(super) told: Option<Summary>,
    summary: Cached<Summary>,
    as_file: Cached<Tree>,
    as_directory: Cached<Tree>,
}

impl Item {
    pub(super) fn new(name: Vec<u8>, place: Place, told: Option<Summary>) -> Arc<Self> {
        Arc::new(Self {
            name,
            place,
            told,
            summary: Cached::default(),
            as_file: Cached::default(),
            as_directory: Cached::default(),
        })
    }

    pub(crate) fn is_tag(&self) -> bool {
        matches!(self.place, Place::Stream { .. }) && self.name.starts_with(oci::TAGS)
    }

    /// Differs whenever the content may.
    pub(super) fn version(&self) -> Vec<u8> {
        match &self.place {
            Place::Stream { id, objects, .. } => {
                [id.as_ref().map_or(&[][..], ObjectId::bytes), objects.revision()].concat()
            }
            Place::Loose { file, .. } => file.identity().fingerprint(),
        }
    }

    /// Its store and its stream's id, unless it is a loose file.
    pub(crate) fn stored(&self) -> Option<Result<(&Objects, ObjectId)>> {
        let Place::Stream { objects, id, .. } = &self.place else { return None };
        Some(id.clone().map(|id| (objects, id)))
    }

    pub(crate) fn anchor(&self) -> Option<&Anchor> {
        let Place::Stream { anchor, .. } = &self.place else { return None };
        anchor.as_ref()
    }

    /// Keeps its data readable whatever happens to its name. `None` if the name is gone already.
    pub(super) fn hold(&self) -> Option<Option<Arc<Pin>>> {
        match &self.place {
            Place::Stream { id: Ok(id), anchor: Some(Anchor { repository, link, target }), .. } => {
                // In this order, a gc that no longer sees the ref is sure to see the pin.
                let pin = repository.pins().pin(id);
                (repository.resolve(link).ok() == *target).then(|| Some(Arc::new(pin)))
            }
            Place::Stream { .. } => Some(None),
            Place::Loose { file, folder, path, .. } => {
                let _ = file.descriptor();
                folder.identity(path).is_ok_and(|now| now == *file.identity()).then_some(None)
            }
        }
    }

    fn open(&self) -> Result<Opened<'_>> {
        match &self.place {
            Place::Stream { objects, id, .. } => Ok(Opened::Stream(objects, Stream::open(objects, &id.clone()?)?)),
            Place::Loose { file, folder, path, verify } => {
                Ok(Opened::Loose { content: file.clone().into(), folder, path, verify: *verify })
            }
        }
    }

    pub(crate) fn summary(&self) -> Result<Arc<Summary>> {
        self.summary.get_or_build(|| self.told.clone().map_or_else(|| self.summarise(), Ok))
    }

    fn summarise(&self) -> Result<Summary> {
        let mtime = match &self.place {
            Place::Stream { anchor, .. } => {
                anchor.as_ref().and_then(|anchor| anchor.repository.link_mtime(&anchor.link)).unwrap_or(0)
            }
            Place::Loose { file, .. } => file.identity().modified.0,
        };
        let opened = self.open()?;
        let (kind, size) = match &opened {
            Opened::Stream(..) if self.is_tag() => (Kind::Image, 0),
            Opened::Stream(_, stream) => (stream.kind()?, stream.size()),
            Opened::Loose { content, .. } => (Kind::of(&content.head(HEAD_BYTES)?), content.size()),
        };
        let mut summary = Summary { kind, size, mtime, program: false, package: None, layers: Vec::new() };
        match (kind, &opened) {
            (Kind::File, Opened::Stream(_, stream)) => summary.program = stream.is_program()?,
            (Kind::Wasm, _) => summary.size = wasm::spliced_size(&opened.content()?)?,
            #[cfg(feature = "miden")]
            (Kind::Package, _) => match package::identify(&opened.content()?) {
                Ok(id) => summary.package = Some(id.to_string()),
                // A package from a later toolchain is still a file.
                Err(error)
                    if error.kind() == crate::ErrorKind::Unsupported
                        && package::is_masp(&opened.content()?.head(8)?) =>
                {
                    crate::report::warn_once(error.within(crate::escape::escaped(&self.name)));
                    summary.kind = Kind::File;
                }
                // The draft dialect cannot mark a damaged package that was stored as a plain file.
                Err(_) if matches!(&opened, Opened::Stream(_, stream) if stream.content_type().is_none()) => {
                    summary.kind = Kind::File
                }
                Err(error) => return Err(error),
            },
            (Kind::Image, Opened::Stream(objects, _)) => {
                for (diff_id, stream) in self.image()?.layers {
                    let size = Stream::open(objects, &stream).ok().map(|stream| stream.size());
                    summary.size = summary.size.saturating_add(size.unwrap_or(0));
                    summary.layers.push(LayerSummary { diff_id, stream, size });
                }
            }
            _ => {}
        }
        Ok(summary)
    }

    /// An image's layers, as items of their own.
    pub(crate) fn layers(&self) -> Result<Vec<Arc<Self>>> {
        let Place::Stream { objects, anchor, .. } = &self.place else { return Ok(Vec::new()) };
        let image = self.summary()?;
        let item = |layer: &LayerSummary| {
            let place = Place::Stream { objects: objects.clone(), id: Ok(layer.stream), anchor: anchor.clone() };
            let told = |size| Summary {
                kind: Kind::Tar,
                size,
                mtime: image.mtime,
                program: false,
                package: None,
                layers: Vec::new(),
            };
            Self::new(oci::layer_name(&layer.diff_id).into_bytes(), place, layer.size.map(told))
        };
        Ok(image.layers.iter().map(item).collect())
    }

    pub(crate) fn image(&self) -> Result<Image> {
        match self.open()? {
            Opened::Stream(objects, stream) => Image::open(objects, &stream),
            Opened::Loose { .. } => Err(error!(Refused, "it is not an image")),
        }
    }

    #[cfg(feature = "miden")]
    pub(crate) fn package(&self) -> Result<Package> {
        Package::decode(&self.open()?.content()?)
    }

    /// What is stored: for Wasm, the split form.
    pub(crate) fn stored_form(&self) -> Result<Content> {
        self.open()?.content()
    }

    /// The bytes that were imported.
    pub(crate) fn original(&self) -> Result<Content> {
        let (summary, opened) = (self.summary()?, self.open()?);
        let content = match (summary.kind, &opened) {
            (Kind::Tar, Opened::Stream(_, stream)) => stream.tar_content()?,
            (Kind::Wasm, _) => {
                let form = opened.content()?;
                opened.fragments()?.splice_lazily(summary.size, move || Ok(form.clone()))
            }
            // No digest vouches for a loose file, so its own signatures must.
            #[cfg(feature = "miden")]
            (Kind::Package, Opened::Loose { content, verify: true, .. }) => {
                package::check_signatures(content).map(|()| content.clone())?
            }
            _ => opened.content()?,
        };
        let (found, declared) = (content.size(), summary.size);
        ensure!(found == declared, Damaged, "it has {found} bytes where {declared} were declared");
        Ok(content)
    }

    /// Fails if the item cannot be shown as a directory.
    pub(crate) fn check_directory(&self) -> Result<()> {
        self.directory().map(drop)
    }

    fn directory(&self) -> Result<Tree> {
        let (summary, opened) = (self.summary()?, self.open()?);
        match summary.kind {
            Kind::Tar => Sizes::try_both(|sizes| {
                let mut unpacker = Unpacker::new(Style::Layer, &self.name)?;
                unpacker.add_layer(|visit| opened.scan_tar(sizes, visit))?;
                unpacker.finish()
            }),
            Kind::Wasm => super::wasm::top_tree(&opened.content()?, opened.fragments()?, summary.mtime),
            Kind::Image => self.image()?.tree(&oci::image_path(&self.name).unwrap_or_default(), summary.mtime),
            #[cfg(feature = "miden")]
            Kind::Package => {
                let (package, mut builder) = (self.package()?, Builder::new(summary.mtime)?);
                builder.add_weight(package.memory);
                package.files.into_iter().try_for_each(|(path, content)| builder.add_file(path.as_bytes(), content))?;
                Ok(builder.finish())
            }
            _ => Err(error!(Unsupported, "this mpkgfs cannot show it as a directory")),
        }
    }

    /// The item as `section` shows it.
    pub(super) fn tree(self: &Arc<Self>, section: Section, summary: Result<Arc<Summary>>) -> LazyTree {
        let item = self.clone();
        let summary = match summary {
            Ok(summary) => summary,
            Err(error) => {
                // The kernel would read an empty file without asking, and call that success.
                let stand_in =
                    if section == Section::Files { Metadata::file(1, 0o644, 0) } else { Metadata::directory(0) };
                return LazyTree::new(Root::Broken(stand_in), move || Err(error.clone()));
            }
        };
        if section == Section::Files {
            let root =
                Root::Known(Metadata::file(summary.size, if summary.program { 0o755 } else { 0o644 }, summary.mtime));
            return LazyTree {
                root,
                cell: self.as_file.clone(),
                build: Box::new(move || Builder::single_file(item.original()?)),
            };
        }
        let root = match summary.kind {
            Kind::Tar if summary.size <= QUICK_TAR_BYTES => Root::InTree(None),
            Kind::Tar => {
                let (item, guess) = (self.clone(), std::sync::OnceLock::new());
                let preview = move || {
                    unpack::preview(item.open().and_then(|opened| opened.first_entry()).ok()?).ok().map(Arc::new)
                };
                Root::InTree(Some(Box::new(move || guess.get_or_init(&preview).clone())))
            }
            _ => Root::Known(Metadata::directory(summary.mtime)),
        };
        LazyTree { root, cell: self.as_directory.clone(), build: Box::new(move || item.directory()) }
    }
}

enum Opened<'i> {
    Stream(&'i Objects, Stream),
    Loose { content: Content, folder: &'i Folder, path: &'i Path, verify: bool },
}

impl Opened<'_> {
    fn content(&self) -> Result<Content> {
        match self {
            Self::Stream(_, stream) => stream.content(),
            Self::Loose { content, .. } => Ok(content.clone()),
        }
    }

    fn first_entry(&self) -> Result<Option<tar::Entry>> {
        match self {
            Self::Stream(_, stream) => stream.first_entry(),
            Self::Loose { content, .. } => tar::Scanner::new(&mut Cursor::new(content)).next_entry(),
        }
    }

    fn scan_tar(&self, sizes: Sizes, visit: &mut dyn FnMut(tar::Entry) -> Result<()>) -> Result<Content> {
        match self {
            Self::Stream(_, stream) => stream.scan_tar(sizes, visit),
            Self::Loose { content, .. } => {
                tar::for_each_entry(&mut Cursor::new(content), visit).map(|()| content.clone())
            }
        }
    }

    fn fragments(&self) -> Result<Arc<Fragments>> {
        Ok(match self {
            &Self::Stream(objects, ref stream) => {
                let (objects, links) = (objects.clone(), stream.tables()?.links_by_digest());
                Fragments::new(objects.verifies(), move |digest, nested| {
                    let id = links.get(digest).ok_or_else(|| error!(Damaged, "its stream has no reference to it"))?;
                    let object = Content::object(&objects, id)?;
                    // A nested binary is kept as a stream, which compresses it, unless it is a plain fragment too.
                    if nested && !wasm::recognises(&object.head(4)?) {
                        Stream::open(&objects, id)?.content()
                    } else {
                        Ok(object)
                    }
                })
            }
            Self::Loose { folder, path, verify, .. } => {
                loose_fragments(folder, path.parent().unwrap_or(Path::new("")), *verify)
            }
        })
    }
}

/// The fragments in `blobs/sha256/` under `store`, a path within `folder`.
pub(crate) fn loose_fragments(folder: &Folder, store: &Path, verify: bool) -> Arc<Fragments> {
    let (folder, store) = (folder.clone(), store.to_owned());
    Fragments::new(verify, move |digest, _| {
        let path = store.join(wasm::blob_path(digest));
        folder.file(&path).map(Content::new).at_path(&path)
    })
}
