//! The recorded starts of an item, for `info`, `push` and `unrecord`. An image's are those of its layers.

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

pub(super) fn size_of(item: &Item) -> Option<RecordSize> {
    let records = records_of(item);
    let ranges = records.iter().map(|(_, record)| record.ranges.len()).sum();
    (ranges > 0).then(|| RecordSize { ranges, bytes: records.iter().map(|(_, record)| record.bytes()).sum() })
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
