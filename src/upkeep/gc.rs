//! `gc`: deletes what no ref, no cfsctl image and no running reader leads to, and renews outdated tar indexes.

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::reach::{KnownStreams, walk_erofs};
use crate::error::{Context, Error, ErrorKind, Result, ensure, error};
use crate::formats::oci;
use crate::store::record::RECORDS;
use crate::store::repository::{HASHES, HELD, IMAGES, INDEXES, LAYER_BLOBS, OBJECTS, Repository, STREAMS};
use crate::store::{IdSet, ObjectId};
use crate::view::{keep_indexes, remove_unusable_indexes};

/// A mount releases a removed item within this time, unless someone is using it.
const RELEASE_TIME: Duration = Duration::from_millis(1000);
/// The folders that have files under the ids of objects.
pub(super) const FOLDERS_BY_ID: [&str; 6] = [OBJECTS, HASHES, RECORDS, LAYER_BLOBS, INDEXES[0], INDEXES[1]];
pub(super) const REMEDY: &str = "Import the item again, or remove it with `mpkgfs rm`";

#[derive(Default, Serialize)]
pub(crate) struct GcReport {
    pub(crate) dry_run: bool,
    pub(crate) removed_objects: u64,
    pub(crate) removed_streams: u64,
    /// The size of the removed objects, of their cache files, and of what interrupted imports left.
    pub(crate) freed_bytes: u64,
    pub(crate) kept_objects: u64,
    /// The number of kept objects that only cfsctl's `images/` needs.
    pub(crate) kept_for_images: u64,
    /// The number of streams that have no name any more, and that a mount or a reader still uses.
    pub(crate) streams_in_use: u64,
    #[serde(skip)]
    pub(crate) pinned: Vec<ObjectId>,
    /// The mounts that use the pinned streams, as far as the caller has found out.
    pub(crate) kept_for: Vec<KeptFor>,
}

#[derive(Serialize)]
pub(crate) struct KeptFor {
    pub(crate) mountpoint: String,
    pub(crate) item: String,
}

pub(crate) fn gc(path: &Path, dry_run: bool) -> Result<GcReport> {
    let repository = Repository::open(path)?;
    if !dry_run {
        repository.check_writable()?;
    }
    let _lock = if dry_run { repository.lock_shared()? } else { repository.lock_exclusive()? };
    let mut report = GcReport { dry_run, ..GcReport::default() };
    let explain = |cause: Error| match cause.kind() {
        ErrorKind::Refused => cause,
        _ => error!(Damaged, "{cause}; nothing was deleted. {REMEDY}").with_source(cause),
    };
    let live = mark(&repository, &mut report).map_err(explain).at_path(path)?;

    // Names go before objects, so that an interrupted gc leaves no stream with parts missing.
    for name in repository.stream_names()? {
        let link = Path::new(STREAMS).join(name);
        if !repository.resolve(&link).is_ok_and(|id| live.contains(&id)) && path.join(&link).is_symlink() {
            report.removed_streams += 1;
            delete(&path.join(link), dry_run)?;
        }
    }
    if report.removed_streams > 0 && !dry_run {
        std::fs::File::open(path.join(STREAMS)).and_then(|streams| streams.sync_all()).at_path(path)?;
    }
    for folder in FOLDERS_BY_ID {
        // Ids come in order and are spread evenly, so their first byte tells how far it is.
        let bar = crate::report::progress::share(format!("sweeping {folder}"), 256);
        for id in repository.object_ids(folder)? {
            let id = id?;
            bar.set_position(id.bytes()[0].into());
            let is_live = live.contains(&id);
            if !is_live {
                report.freed_bytes += delete(&path.join(folder).join(id.path()), dry_run)?;
            }
            if folder == OBJECTS {
                *if is_live { &mut report.kept_objects } else { &mut report.removed_objects } += 1;
            }
        }
    }
    for staging in repository.abandoned_staging()? {
        report.freed_bytes += delete(&staging, dry_run)?;
    }
    if !dry_run && remove_unusable_indexes(&repository)? {
        let names = repository.refs()?.0.into_iter().map(|found| found.name);
        keep_indexes(path, &Vec::from_iter(names.filter(|name| !name.starts_with(HELD.as_bytes()))));
    }
    Ok(report)
}

/// Deletes a file, or a folder of files, and returns its size.
pub(super) fn delete(path: &Path, dry_run: bool) -> Result<u64> {
    let attempt = || -> std::io::Result<u64> {
        let meta = path.symlink_metadata()?;
        let size = match meta.is_dir() {
            true => path.read_dir()?.filter_map(|entry| entry.ok()?.metadata().ok()).map(|meta| meta.len()).sum(),
            false => meta.len(),
        };
        match (dry_run, meta.is_dir()) {
            (true, _) => {}
            (false, true) => std::fs::remove_dir_all(path)?,
            (false, false) => std::fs::remove_file(path)?,
        }
        Ok(size)
    };
    match attempt() {
        // A dry run shares the repository with imports.
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(0),
        outcome => outcome.at_path(path),
    }
}

fn mark(repository: &Repository, report: &mut GcReport) -> Result<IdSet> {
    let (objects, known) = (repository.objects(true, None), KnownStreams::of_repository(repository)?);
    let (mut live, mut walked) = (IdSet::new(repository.algorithm()), HashSet::new());
    let roots = repository.refs()?.0;
    for root in crate::report::progress::counter("reading items", roots.len()).wrap_iter(roots.into_iter()) {
        let is_image = root.name.starts_with(oci::TAGS);
        known.walk(&objects, root.stream?, is_image, &mut walked, |id, _| _ = live.insert(id)).at_path(&root.link)?;
    }
    // This comes after the refs were read, so that a reader sees at least the removals that we have seen.
    repository.pins().synchronize_readers()?;
    let has_streams = repository.path().join(STREAMS).is_dir() || repository.path().join(IMAGES).is_dir();
    ensure!(
        has_streams || repository.object_ids(OBJECTS)?.next().is_none(),
        Damaged,
        "it has objects, but {STREAMS}/ is missing"
    );

    let unnamed = repository.object_ids(OBJECTS)?.filter(|id| !id.as_ref().is_ok_and(|id| live.contains(id)));
    let pinned = still_pinned(repository, &unnamed.collect::<Result<Vec<_>>>()?)?;
    report.pinned = pinned.clone();
    report.streams_in_use = pinned.len() as u64;
    for id in pinned {
        match known.walk(&objects, id, true, &mut walked, |id, _| _ = live.insert(id)) {
            Err(error) if error.kind() == ErrorKind::Io => return Err(error),
            // It is no image after all, or it is damaged and of no use to its reader either.
            _ => {}
        }
    }

    let needed = live.table().len();
    for image in repository.links_under(Path::new(IMAGES), &mut Default::default())? {
        walk_erofs(&objects, &image.stream?, |id| _ = live.insert(id)).at_path(&image.link)?;
    }
    report.kept_for_images = (live.table().len() - needed) as u64;
    Ok(live)
}

/// Returns those of `unnamed` that readers still pin, once they have had a moment to release them.
/// Any object may be a pinned stream: its entry in `streams/` can have been pointed elsewhere.
pub(super) fn still_pinned(repository: &Repository, unnamed: &[ObjectId]) -> Result<Vec<ObjectId>> {
    let pins = repository.pins();
    let pinned_among = |ids: &[ObjectId]| -> Result<Vec<ObjectId>> {
        ids.iter().filter_map(|id| pins.is_pinned(id).map(|held| held.then_some(*id)).transpose()).collect()
    };
    let (_announcement, started) = (pins.announce_gc(), Instant::now());
    let mut pinned = pinned_among(unnamed)?;
    while !pinned.is_empty() && started.elapsed() < RELEASE_TIME {
        std::thread::sleep(RELEASE_TIME / 20);
        pinned = pinned_among(&pinned)?;
    }
    // Before it released an image, a reader may have pinned one of its layers, or a new server the image itself.
    pinned.extend(pinned_among(unnamed)?);
    pinned.sort_unstable();
    pinned.dedup();
    Ok(pinned)
}
