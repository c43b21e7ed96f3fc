//! The files of images, in a folder or a tar: an OCI layout, what `docker save` writes, or skopeo's `dir:`.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::content::{Content, Cursor};
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, error};
use crate::formats::oci::BlobSource;
use crate::formats::oci::{self, CheckedReader, Descriptor, DockerImage, Index};
use crate::formats::tar::{self, EntryKind, path_within_root};
use crate::ingest::background_reader::BoxedReader;
use crate::limits;
use crate::store::loose::Folder;
use crate::text::escape::escaped;

/// A tar with more entries than this that no image has is not searched further.
const STRAY_ENTRIES: usize = 64;
const MEMBERS: usize = 200_000;
/// The file `version` that `skopeo copy` writes to `dir:` begins with this text.
const SKOPEO_VERSION: &[u8] = b"Directory Transport Version: ";

pub(in crate::ingest) enum ArchiveMember {
    File(Content),
    Link(PathBuf),
}

pub(in crate::ingest) enum ImageFiles {
    Folder(Folder),
    Archive(HashMap<PathBuf, ArchiveMember>),
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn belongs_to_image(path: &Path) -> bool {
    let first = path.iter().next().map(OsStr::as_bytes).unwrap_or_default();
    let first = first.strip_prefix(b"sha256:").unwrap_or(first);
    matches!(first, b"blobs" | b"oci-layout" | b"index.json" | b"manifest.json" | b"repositories" | b"version")
        || first.starts_with(b"signature-")
        || first.get(..64).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
}

/// Whether a tar that begins with `head` could be an image.
pub(in crate::ingest) fn may_begin_an_image(head: &[u8]) -> bool {
    /// This input pretends that a member which runs past the head is whole.
    struct Head(Cursor);
    impl tar::Input for Head {
        fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
            self.0.read(buf)
        }

        fn pass_data(&mut self, length: u64) -> Result<u64> {
            self.0.pass_data(length).map(|_| length)
        }
    }
    let mut input = Head(Cursor::new(&head.to_vec().into()));
    let mut scanner = tar::Scanner::new(&mut input);
    std::iter::from_fn(|| scanner.next_entry().ok()?)
        .any(|entry| belongs_to_image(&path_within_root(as_path(&entry.path))))
}

impl ImageFiles {
    pub(in crate::ingest) fn in_folder(path: &Path) -> Result<Option<Self>> {
        Ok(Some(Self::Folder(Folder::open(path)?)).filter(Self::holds_image))
    }

    /// Returns `None` for a tar that holds no image, and for a damaged one, whose import will name the damage.
    pub(in crate::ingest) fn in_archive(archive: &Content) -> Option<Self> {
        let (mut members, mut strays, mut cursor) = (HashMap::new(), 0, Cursor::new(archive));
        let mut scanner = tar::Scanner::new(&mut cursor);
        while let Some(entry) = scanner.next_entry().ok()? {
            let path = path_within_root(as_path(&entry.path));
            strays += usize::from(!belongs_to_image(&path));
            if strays > STRAY_ENTRIES || members.len() > MEMBERS {
                return None;
            }
            let member = match entry.kind {
                EntryKind::File { offset, sparse: Some(map), .. } => {
                    ArchiveMember::File(map.expand(archive, offset).ok()?)
                }
                EntryKind::File { offset, size, .. } => ArchiveMember::File(archive.slice(offset..offset + size).ok()?),
                EntryKind::HardLink(target) => ArchiveMember::Link(as_path(&target).into()),
                EntryKind::Symlink(target) => ArchiveMember::Link(path.with_file_name(as_path(&target))),
                _ => continue,
            };
            members.insert(path, member);
        }
        Some(Self::Archive(members)).filter(Self::holds_image)
    }

    fn holds_image(&self) -> bool {
        self.file("oci-layout").is_ok() || self.is_skopeos() || self.docker_images().is_some()
    }

    fn is_skopeos(&self) -> bool {
        let head = self.file("version").and_then(|file| file.head(SKOPEO_VERSION.len() as u64));
        head.is_ok_and(|head| head == SKOPEO_VERSION) && self.file("manifest.json").is_ok()
    }

    /// Returns the path of `name` once an archive's links are followed.
    pub(in crate::ingest) fn resolve(&self, name: &str) -> PathBuf {
        let mut path = path_within_root(Path::new(name));
        if let Self::Archive(members) = self {
            for _ in 0..limits::SYMLINK_HOPS {
                let Some(ArchiveMember::Link(target)) = members.get(&path) else { break };
                path = path_within_root(target);
            }
        }
        path
    }

    pub(super) fn file(&self, name: &str) -> Result<Content> {
        let path = self.resolve(name);
        let found = match self {
            Self::Folder(folder) => folder.file(&path).map(Content::new),
            Self::Archive(members) => match members.get(&path) {
                Some(ArchiveMember::File(content)) => Ok(content.clone()),
                _ => Err(error!(NotFound, "it is not in the archive")),
            },
        };
        found.context(escaped(name))
    }

    pub(super) fn read(&self, name: &str) -> Result<Vec<u8>> {
        self.file(name)?.read_all(limits::JSON_BYTES).context(escaped(name))
    }

    pub(in crate::ingest) fn docker_images(&self) -> Option<Vec<DockerImage>> {
        serde_json::from_slice::<Vec<_>>(&self.read("manifest.json").ok()?).ok().filter(|images| !images.is_empty())
    }

    /// Returns the entries of a layout's index, or the one manifest of skopeo's folder.
    pub(super) fn index(&self) -> Result<Vec<Descriptor>> {
        if self.is_skopeos() {
            let manifest = self.read("manifest.json")?;
            return Ok(vec![Descriptor::new("", Sha256Digest::of(&manifest), manifest.len() as u64)]);
        }
        Ok(serde_json::from_slice::<Index>(&self.read("index.json")?).context("index.json")?.manifests)
    }

    fn blob_file(&self, digest: &Sha256Digest) -> Result<Content> {
        let hex = digest.hex();
        let in_layout = self.file(&oci::blob_path(digest));
        if in_layout.is_ok() || !self.is_skopeos() {
            return in_layout;
        }
        self.file(&hex).or_else(|missing| {
            if let Ok(manifest) = self.file(&format!("{hex}.manifest.json")) {
                return Ok(manifest);
            }
            let top = self.read("manifest.json")?;
            if Sha256Digest::of(&top) == *digest { Ok(top.into()) } else { Err(missing) }
        })
    }
}

impl BlobSource for ImageFiles {
    fn may_have(&self, descriptor: &Descriptor) -> bool {
        self.blob_file(&descriptor.digest).is_ok()
    }

    fn blob(&self, descriptor: &Descriptor) -> Result<BoxedReader> {
        let file = self.blob_file(&descriptor.digest)?;
        Ok(Box::new(CheckedReader::new(file.reader(), descriptor.digest, descriptor.size)))
    }
}
