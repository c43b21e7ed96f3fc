//! Frees what some *dropped* streams had and nothing else needs. All other garbage is left to `gc`.
//!
//! It goes in steps, so that its caller can keep writers out for the last ones alone. A stream that has no ref
//! still counts as needed, since an import may take it up again at any time.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use super::gc::{FOLDERS_BY_ID, REMEDY, delete, still_pinned};
use super::reach::{KnownStreams, walk_erofs};
use crate::error::{Context, ErrorKind, Result, error};
use crate::formats::oci;
use crate::store::repository::{HELD, IMAGES, OBJECTS, Repository, RepositoryLock, STREAMS};
use crate::store::{ObjectId, Objects};

pub(crate) struct PartialGc<'r> {
    repository: &'r Repository,
    objects: Objects,
    known: KnownStreams,
    /// The streams whose objects have been spared.
    walked: HashSet<ObjectId>,
    /// The dropped streams that no ref was seen to lead to.
    dropped: Vec<ObjectId>,
    /// The objects of the dropped streams that nothing was seen to need.
    unneeded: HashSet<ObjectId>,
    /// The entries of `streams/` that are a stream to free, or lead to one.
    names: Vec<PathBuf>,
}

#[derive(Default)]
pub(crate) struct Freed {
    pub(crate) objects: u64,
    pub(crate) bytes: u64,
}

impl<'r> PartialGc<'r> {
    /// Does most of the reading, which needs no lock, since all that it finds is only spared.
    pub(crate) fn begin(repository: &'r Repository, dropped: Vec<ObjectId>) -> Result<Self> {
        let (objects, known) = (repository.objects(true, None), KnownStreams::of_repository(repository)?);
        let (walked, unneeded) = (HashSet::new(), HashSet::new());
        let mut gc = Self { repository, objects, known, walked, dropped, unneeded, names: Vec::new() };
        for stream in gc.dropped.clone() {
            gc.unneeded.extend(gc.reached_from(stream)?);
        }
        // Another gc may be at work. A failure that lasts comes again under the lock.
        if !gc.dropped.is_empty() && gc.spare_named().is_err() {
            gc.walked.clear();
        }
        Ok(gc)
    }

    /// Returns the dropped streams that have no ref, whether or not a reader still uses them.
    pub(crate) fn unnamed(&self) -> &[ObjectId] {
        &self.dropped
    }

    /// Asks mounts to let go of the dropped streams, and returns whether any is free of readers then.
    pub(crate) fn wait_for_readers(&self) -> Result<bool> {
        Ok(!self.dropped.is_empty() && still_pinned(self.repository, &self.dropped)?.len() < self.dropped.len())
    }

    /// Finds what is to be freed. `lock` must be exclusive, and must last until that is done.
    pub(crate) fn mark(&mut self, _: &RepositoryLock) -> Result<()> {
        self.known = KnownStreams::of_repository(self.repository)?;
        self.spare_named().map_err(|cause| error!(Damaged, "{cause}. {REMEDY}").with_source(cause))?;
        self.spare_pinned()?;
        for name in self.repository.stream_names()? {
            let link = Path::new(STREAMS).join(name);
            let Some(stream) = self.repository.resolve(&link).ok().filter(|id| !self.walked.contains(id)) else {
                continue;
            };
            let reached = self.reached_from(stream)?;
            if reached.iter().any(|id| self.frees(id) && self.dropped.contains(id)) {
                self.names.push(link);
            } else {
                reached.iter().for_each(|id| _ = self.unneeded.remove(id));
            }
        }
        for image in self.repository.links_under(Path::new(IMAGES), &mut Default::default())? {
            walk_erofs(&self.objects, &image.stream?, |id| _ = self.unneeded.remove(id)).at_path(&image.link)?;
        }
        Ok(())
    }

    pub(crate) fn frees(&self, id: &ObjectId) -> bool {
        self.unneeded.contains(id)
    }

    /// Returns the names in `streams/` that are to go.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().filter_map(|link| link.file_name()?.to_str())
    }

    /// Takes the streams' names away. It is quick, and after it no writer can find them.
    pub(crate) fn remove_names(&self) -> Result<()> {
        self.names.iter().try_for_each(|link| delete(&self.repository.path().join(link), false).map(drop))
    }

    /// Deletes the objects, once their streams' names are gone, and what killed writers have left.
    pub(crate) fn sweep(&self) -> Result<Freed> {
        let (top, mut freed, mut shards) = (self.repository.path(), Freed::default(), BTreeSet::new());
        if !self.names.is_empty() {
            std::fs::File::open(top.join(STREAMS)).and_then(|streams| streams.sync_all()).at_path(top)?;
        }
        // A stream goes last, so that after a kill it still tells what is left.
        let (streams, data): (Vec<&ObjectId>, Vec<_>) = self.unneeded.iter().partition(|id| self.dropped.contains(id));
        for id in data.into_iter().chain(streams) {
            for folder in FOLDERS_BY_ID {
                let path = top.join(folder).join(id.path());
                let bytes = delete(&path, false)?;
                if bytes > 0 {
                    freed.bytes += bytes;
                    freed.objects += u64::from(folder == OBJECTS);
                    shards.extend(path.parent().map(Path::to_owned));
                }
            }
        }
        for shard in shards {
            // This fails unless it is empty. A directory never shrinks, so an empty one can still be large.
            let _ = std::fs::remove_dir(shard);
        }
        for staging in self.repository.abandoned_staging()? {
            freed.bytes += delete(&staging, false)?;
        }
        Ok(freed)
    }

    /// Returns what a stream leads to, as far as it can be read.
    fn reached_from(&self, stream: ObjectId) -> Result<Vec<ObjectId>> {
        let mut reached = Vec::new();
        unless_damaged(self.known.walk(&self.objects, stream, false, &mut HashSet::new(), |id, _| reached.push(*id)))?;
        Ok(reached)
    }

    fn spare(&mut self, stream: ObjectId, is_image: bool) -> Result<()> {
        self.known.walk(&self.objects, stream, is_image, &mut self.walked, |id, _| _ = self.unneeded.remove(id))
    }

    fn spare_named(&mut self) -> Result<()> {
        for root in self.repository.refs()?.0 {
            let stream = root.stream.clone();
            let spared = root.stream.and_then(|stream| self.spare(stream, root.name.starts_with(oci::TAGS)));
            // It may have healed by the next look.
            if let (Err(_), Ok(stream)) = (&spared, stream) {
                self.walked.remove(&stream);
            }
            // A held layer that cannot be read serves nobody, and its next pull brings all of it back.
            if root.name.starts_with(HELD.as_bytes()) { unless_damaged(spared) } else { spared }.at_path(&root.link)?;
        }
        self.dropped.retain(|stream| self.unneeded.contains(stream));
        Ok(())
    }

    /// A pinned stream need have no entry in `streams/`, so it is looked for among the objects.
    fn spare_pinned(&mut self) -> Result<()> {
        let pins = self.repository.pins();
        pins.synchronize_readers()?;
        for shard in pins.shards_of_others(self.walked.iter().copied())? {
            for id in self.repository.ids_in_shard(OBJECTS, format!("{shard:02x}").as_ref())? {
                if !self.walked.contains(&id) && pins.is_pinned(&id)? {
                    unless_damaged(self.spare(id, true))?;
                }
            }
        }
        Ok(())
    }
}

fn unless_damaged(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::Io { Err(error) } else { Ok(()) })
}
