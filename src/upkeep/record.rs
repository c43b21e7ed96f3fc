//! The recorded starts of an item, for `info`, `push`, `record` and `unrecord`. An image's are those of its layers.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::AtFlags;
use rustix::io::Errno;
use serde::Serialize;

use crate::error::{Context, Result};
use crate::source::{Item, SourceOptions};
use crate::store::ObjectId;
use crate::store::record::{self, Record};
use crate::store::repository::Repository;
use crate::sys::atomic::{self, Access, Durability};
use crate::text::escape::escaped;
use crate::view::{Source, path_of};

#[derive(Serialize)]
pub(crate) struct RecordSize {
    pub(crate) ranges: usize,
    pub(crate) bytes: u64,
}

#[derive(Serialize)]
pub(crate) struct UnrecordReport {
    /// The items that had a recorded start.
    pub(crate) unrecorded: Vec<String>,
}

/// The item's own stream and its layers', each once.
fn streams_of(item: &Item) -> Vec<ObjectId> {
    let Some(Ok((_, own))) = item.stored() else { return Vec::new() };
    let mut streams = vec![own];
    if let Ok(summary) = item.summary() {
        streams.extend(summary.layers.iter().map(|layer| layer.stream));
    }
    let mut seen = HashSet::new();
    streams.retain(|stream| seen.insert(*stream));
    streams
}

/// Each with its stream. One that is damaged is passed over, with a warning.
pub(super) fn records_of(item: &Item) -> Vec<(ObjectId, Record)> {
    let Some(Ok((objects, _))) = item.stored() else { return Vec::new() };
    streams_of(item).into_iter().filter_map(|stream| Some((stream, objects.record(&stream)?))).collect()
}

pub(crate) fn size_of(item: &Item) -> Option<RecordSize> {
    let records = records_of(item);
    let ranges = records.iter().map(|(_, record)| record.ranges.len()).sum();
    (ranges > 0).then(|| RecordSize { ranges, bytes: records.iter().map(|(_, record)| record.bytes()).sum() })
}

/// The files of an item's records, each with what it held, or `None` if it was not there.
pub(crate) struct SavedRecords(Vec<(PathBuf, Option<Vec<u8>>)>);

impl SavedRecords {
    pub(crate) fn of(repository: &Repository, item: &Item) -> Self {
        let paths = streams_of(item).into_iter().map(|stream| repository.path().join(record::path_of(&stream)));
        Self(paths.map(|path| (path.clone(), std::fs::read(path).ok())).collect())
    }

    pub(crate) fn restore(&self) -> Result<()> {
        for (path, json) in &self.0 {
            match json {
                Some(json) => atomic::write_bytes(path, Access::Usual, Durability::Synced, json)?,
                None if path.exists() => std::fs::remove_file(path).at_path(path)?,
                None => {}
            }
        }
        Ok(())
    }
}

/// Removes the records of the items at `paths`. If one of `paths` is wrong, none is removed.
pub(crate) fn unrecord(repository: &Path, paths: &[PathBuf]) -> Result<UnrecordReport> {
    let repository = Arc::new(Repository::open(repository)?);
    repository.check_writable()?;
    let source = Source::of_repository(repository.clone(), &SourceOptions::default());
    let items = paths.iter().map(|path| Ok(source.item(path)?.1)).collect::<Result<Vec<_>>>()?;
    let (mut removed, mut unrecorded) = (HashSet::new(), Vec::new());
    for item in items {
        let streams = streams_of(&item);
        for stream in &streams {
            let path = record::path_of(stream);
            match rustix::fs::unlinkat(repository.directory(), &path, AtFlags::empty()) {
                Err(Errno::NOENT) => continue,
                outcome => outcome.at_path(repository.path().join(path))?,
            }
            removed.insert(*stream);
        }
        if streams.iter().any(|stream| removed.contains(stream)) {
            unrecorded.push(path_of(&item));
        } else {
            tracing::info!("{} has no recorded start", escaped(&path_of(&item)));
        }
    }
    Ok(UnrecordReport { unrecorded })
}
