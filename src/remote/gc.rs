//! Deletes from a pushed store what no recent catalogue needs.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::layout::{CATALOGUE, CATALOGUES, Catalogue, INDEXES, MAPS, Map, PACKS, REPLACED};
use super::publish::REQUESTS_AT_ONCE;
use super::store_lock::{Role, StoreLock};
use super::target::{PushTarget, StoredCatalogue};
use super::transport::ListedFile;
use crate::digest::Sha256Digest;
use crate::error::{Error, ErrorKind, Result, ensure, error};
use crate::limits;
use crate::report::progress;
use crate::sys::parallel;

/// A push to a folder that was killed leaves files whose names begin so.
const TEMPORARY_PREFIX: &str = ".tmp";

type Digests = HashSet<Sha256Digest>;

#[derive(Default, Serialize)]
pub(crate) struct StoreGcReport {
    pub(crate) dry_run: bool,
    pub(crate) freed_bytes: u64,
    pub(crate) removed_catalogues: usize,
    pub(crate) removed_maps: usize,
    pub(crate) removed_packs: usize,
    /// The present catalogue counts too.
    pub(crate) kept_catalogues: usize,
    pub(crate) kept_packs: usize,
}

/// Returns whether `gc` should take the location for a pushed store.
pub(crate) fn is_pushed_store(location: &Path) -> bool {
    let bytes = location.as_os_str().as_encoded_bytes();
    bytes.starts_with(b"s3://") || bytes.starts_with(b"file://") || location.join(CATALOGUES).is_dir()
}

/// Keeps what any catalogue needs that was the present one within the last `keep`.
pub(crate) fn gc(location: &OsStr, keep: Duration, dry_run: bool) -> Result<StoreGcReport> {
    let target = PushTarget::open(location)?;
    // Nothing is written to a place that holds no store.
    present_catalogue(&target)?;
    let lock = (!dry_run).then(|| StoreLock::acquire(&target, Role::Gc)).transpose()?;
    let explain = |cause: Error| match cause.kind() {
        ErrorKind::Damaged | ErrorKind::NotFound => {
            let remedy = "`push --repair` mends the present catalogue, and `--keep 0s` passes over earlier ones";
            error!(Damaged, "{cause}; nothing was deleted. {remedy}").with_source(cause)
        }
        _ => cause,
    };
    let Needed { catalogues, maps, packs } = mark(&target, keep).map_err(explain)?;

    let sweep = Sweep { target: &target, lock: lock.as_ref() };
    let mut report = StoreGcReport {
        dry_run,
        kept_catalogues: catalogues.len(),
        kept_packs: packs.len(),
        ..StoreGcReport::default()
    };
    let freed = &mut report.freed_bytes;
    // What names a file goes before it, so that a gc which is killed leaves nothing with parts missing.
    report.removed_catalogues = sweep.folder(CATALOGUES, &catalogues, freed)?;
    sweep.folder(REPLACED, &catalogues, freed)?;
    report.removed_maps = sweep.folder(MAPS, &maps, freed)?;
    sweep.folder(INDEXES, &packs, freed)?;
    report.removed_packs = sweep.folder(PACKS, &packs, freed)?;
    Ok(report)
}

struct Needed {
    catalogues: Digests,
    maps: Digests,
    packs: Digests,
}

fn times_of(files: Vec<ListedFile>) -> HashMap<Sha256Digest, SystemTime> {
    files.into_iter().filter_map(|file| Some((Sha256Digest::from_hex(&file.name)?, file.modified))).collect()
}

/// Returns the catalogues that were replaced after `since`, from when each was `written` and was noted as `replaced`.
///
/// Earlier releases made no such note, and then the next catalogue tells the time. That alone would not do, since a
/// push that is killed can leave one which never took its place.
fn replaced_after(
    since: SystemTime,
    written: &HashMap<Sha256Digest, SystemTime>,
    replaced: &HashMap<Sha256Digest, SystemTime>,
) -> Vec<Sha256Digest> {
    let mut times: Vec<_> = written.values().copied().collect();
    times.sort_unstable();
    let is_recent = |digest: &Sha256Digest, own: SystemTime| {
        let next = times.get(times.partition_point(|time| *time <= own)).unwrap_or(&own);
        *next > since || replaced.get(digest).is_some_and(|noted| *noted > since)
    };
    written.iter().filter(|(digest, time)| is_recent(digest, **time)).map(|(digest, _)| *digest).collect()
}

fn mark(target: &PushTarget, keep: Duration) -> Result<Needed> {
    let present = present_catalogue(target)?;
    let mut catalogues = Digests::from([Sha256Digest::of(&present.stored)]);
    let present_maps: Digests = present.catalogue.items.iter().map(|item| item.map).collect();
    let mut maps = present_maps.clone();
    if !keep.is_zero() {
        let since = SystemTime::now().checked_sub(keep).unwrap_or(SystemTime::UNIX_EPOCH);
        let (written, replaced) = (times_of(target.files(CATALOGUES)?), times_of(target.files(REPLACED)?));
        for digest in replaced_after(since, &written, &replaced) {
            if catalogues.insert(digest) {
                let earlier = target.get_by_digest(CATALOGUES, &digest, limits::CATALOGUE_BYTES, Catalogue::parse)?;
                maps.extend(earlier.items.iter().map(|item| item.map));
            }
        }
    }
    let (all, bar) = (Vec::from_iter(&maps), progress::counter("reading maps", maps.len()));
    let packs = parallel::try_map(&all, REQUESTS_AT_ONCE, |digest| {
        bar.inc(1);
        match target.get_by_digest(MAPS, digest, limits::MAP_BYTES, Map::parse) {
            // An item that has lost its map cannot be read in any case.
            Err(error) if error.kind() == ErrorKind::NotFound && !present_maps.contains(digest) => Ok(Vec::new()),
            map => Ok(map?.into_packs().iter().map(|pack| pack.name).collect()),
        }
    })?;
    Ok(Needed { catalogues, packs: packs.into_iter().flatten().collect(), maps })
}

fn present_catalogue(target: &PushTarget) -> Result<StoredCatalogue> {
    let present = target.read_catalogue()?;
    ensure!(!present.stored.is_empty(), Refused, "{target}: it has no {CATALOGUE}, so it is no pushed store");
    Ok(present)
}

struct Sweep<'s> {
    target: &'s PushTarget,
    /// A dry run has none.
    lock: Option<&'s StoreLock>,
}

impl Sweep<'_> {
    /// Deletes our files in `folder` that are not `needed`. Adds their size to `freed`, and returns their number.
    fn folder(&self, folder: &str, needed: &Digests, freed: &mut u64) -> Result<usize> {
        let mut files = self.target.files(folder)?;
        files.retain(|file| match Sha256Digest::from_hex(&file.name) {
            Some(digest) => !needed.contains(&digest),
            None => file.name.starts_with(TEMPORARY_PREFIX),
        });
        *freed += files.iter().map(|file| file.size).sum::<u64>();
        let Some(lock) = self.lock else { return Ok(files.len()) };
        let bar = progress::counter("deleting", files.len());
        parallel::try_map(&files, REQUESTS_AT_ONCE, |file| {
            bar.inc(1);
            self.target.delete(&format!("{folder}/{}", file.name), || lock.check())
        })?;
        Ok(files.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the names of the catalogues that are kept, of those that were written and replaced at these seconds.
    fn kept(since: u64, history: &[(&str, u64, Option<u64>)]) -> String {
        let (time, digest) =
            (|at| SystemTime::UNIX_EPOCH + Duration::from_secs(at), |name: &str| Sha256Digest::of(name.as_bytes()));
        let written = history.iter().map(|(name, at, _)| (digest(name), time(*at))).collect();
        let replaced = history.iter().filter_map(|(name, _, at)| Some((digest(name), time((*at)?)))).collect();
        let kept = replaced_after(time(since), &written, &replaced);
        history.iter().map(|(name, ..)| *name).filter(|name| kept.contains(&digest(name))).collect()
    }

    #[test]
    fn a_catalogue_is_kept_from_when_it_was_replaced() {
        assert_eq!(kept(50, &[("a", 1, None), ("b", 10, None), ("c", 60, None)]), "bc");
        assert_eq!(kept(50, &[("a", 10, None), ("b", 10, None), ("c", 60, None)]), "abc", "either may be the later");
        assert_eq!(kept(50, &[("a", 1, Some(60)), ("x", 10, None), ("b", 60, None)]), "axb", "x never took its place");
        assert_eq!(kept(50, &[("a", 20, Some(10)), ("b", 10, Some(20)), ("c", 60, None)]), "ac", "a came back");
    }
}
