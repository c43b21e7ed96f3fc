//! A large tar's tree, kept in the repository so that a mount need not read the tar's headers.
//!
//! It is a cache. It begins with what it was made from and by, and ends with the fs-verity digest
//! of all before. If either is not as expected, the tree is built from the tar. That catches damage.
//! Only building the tree again catches a forgery, which fsck and import do.
//!
//! Its key is the tar's stream and whether that is a layer. A tar whose tree depends on anything else has no index.

use std::io::Read;
use std::path::PathBuf;

use super::tree::Tree;
use crate::content::Content;
use crate::error::{Context, Result, ensure, error};
use crate::formats::splitstream::Stream;
use crate::limits;
use crate::report::warn_once;
use crate::source::Item;
use crate::store::repository::{INDEXES, Repository};
use crate::store::{ObjectId, Objects, verity};
use crate::sys::atomic::{self, Access, Durability};

/// The version goes up whenever the layout changes, or a tar could give another tree than it did.
const INDEX_VERSION: u32 = 2;
/// A smaller stream is of a tar of some hundreds of entries, which is indexed in about a millisecond.
const SMALLEST_STREAM_BYTES: u64 = 32 << 10;

/// Deletes the index files that a mount would not use, such as another release's. Returns whether there were any.
pub(crate) fn remove_unusable_indexes(repository: &Repository) -> Result<bool> {
    let (objects, mut has_removed) = (repository.objects(true, None), false);
    for is_layer in [false, true] {
        for stream in repository.object_ids(INDEXES[usize::from(is_layer)])? {
            let file = IndexFile { repository, objects: &objects, stream: stream?, is_layer };
            if file.try_load().is_err() {
                file.keep(None)?;
                has_removed = true;
            }
        }
    }
    Ok(has_removed)
}

pub(super) struct IndexFile<'i> {
    repository: &'i Repository,
    objects: &'i Objects,
    stream: ObjectId,
    is_layer: bool,
}

impl<'i> IndexFile<'i> {
    /// Returns `None` unless the item is in a local repository, and large enough to gain from an index.
    /// With fs-verity, whose point is that nothing but a digest is trusted, there is none.
    pub(super) fn of(item: &'i Item) -> Option<Self> {
        let (repository, (objects, stream)) =
            (item.repository().filter(|repository| !repository.is_sealed())?, item.stored()?.ok()?);
        let file = Self { repository, objects, stream, is_layer: item.is_layer };
        (objects.size(&stream).ok()? >= SMALLEST_STREAM_BYTES).then_some(file)
    }

    fn path(&self) -> PathBuf {
        [INDEXES[usize::from(self.is_layer)], &self.stream.path()].iter().collect()
    }

    fn header(&self) -> Vec<u8> {
        format!("mpkgfs index {} {INDEX_VERSION}\n{} {}\n", env!("CARGO_PKG_VERSION"), self.stream, self.is_layer)
            .into_bytes()
    }

    fn read(&self) -> Result<Option<Vec<u8>>> {
        let Ok(file) = self.repository.open_file(&self.path()) else { return Ok(None) };
        let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limits::INDEX_FILE_BYTES) as usize + 1);
        file.take(limits::INDEX_FILE_BYTES).read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }

    fn try_load(&self) -> Result<Option<Tree>> {
        let Some(bytes) = self.read()? else { return Ok(None) };
        let algorithm = self.objects.algorithm();
        let (checked, digest) = bytes.split_at(bytes.len().saturating_sub(algorithm.digest_bytes()));
        ensure!(verity::id_of(algorithm, checked).bytes() == digest, Damaged, "it does not match its digest");
        let packed = checked
            .strip_prefix(&self.header()[..])
            .ok_or_else(|| error!(Unsupported, "another release made it, or it is another tar's"))?;
        let stream = Stream::open(self.objects, &self.stream)?;
        Tree::unpack(packed, self.objects, Content::lazy(stream.size(), move || stream.tar_content())).map(Some)
    }

    pub(super) fn load(&self) -> Option<Tree> {
        self.try_load().unwrap_or_else(|error| {
            warn_once(format_args!("{} is not used ({error}); `mpkgfs gc` renews it", self.path().display()));
            None
        })
    }

    /// Returns the file's bytes for `tree`, or `None` if it cannot have a file.
    fn encode(&self, tree: Option<Tree>) -> Result<Option<Vec<u8>>> {
        let Some(packed) = tree.map(|tree| tree.pack()).transpose()?.flatten() else { return Ok(None) };
        let mut bytes = [self.header(), packed].concat();
        bytes.extend_from_slice(verity::id_of(self.objects.algorithm(), &bytes).bytes());
        Ok(Some(bytes).filter(|bytes| bytes.len() as u64 <= limits::INDEX_FILE_BYTES))
    }

    /// Writes the file for `tree`, or removes it if there is no tree.
    pub(super) fn keep(&self, tree: Option<Tree>) -> Result<()> {
        let path = self.repository.path().join(self.path());
        match (self.encode(tree)?, self.read()?) {
            (wanted, present) if wanted == present => Ok(()),
            (Some(wanted), _) => atomic::write_bytes(&path, Access::Usual, Durability::Unsynced, &wanted),
            (None, _) => std::fs::remove_file(&path).at_path(&path),
        }
    }

    /// Fails if a mount would use the file, and it is not the one for what `build` gives.
    pub(super) fn check(&self, build: impl FnOnce() -> Result<Option<Tree>>) -> Result<()> {
        let is_used = matches!(self.try_load(), Ok(Some(_)));
        ensure!(
            !is_used || self.encode(build()?)? == self.read()?,
            Damaged,
            "{} is not the tree that its tar gives; delete it, or import the tar again",
            self.path().display()
        );
        Ok(())
    }
}
