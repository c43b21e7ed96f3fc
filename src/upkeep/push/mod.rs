//! `push`: every item of a repository to S3 or to a folder for a web server.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::clash::{NamedStream, find_clashes};
use super::reach::{KnownStreams, Role};
use super::record::records_of;
use crate::error::{Context, Result, bail};
use crate::remote::publish::{PushOptions, PushReport, publish};
use crate::remote::{CatalogueItem, PushItem};
use crate::source::{Item, SourceOptions};
use crate::store::record::{Record, Span};
use crate::store::repository::Repository;
use crate::text::escape::escaped;
use crate::view::{Source, path_of};

pub(crate) fn push(repository: &Path, destination: &OsStr, options: &PushOptions) -> Result<PushReport> {
    let repository = Arc::new(Repository::open(repository)?);
    let _lock = repository.lock_shared()?;
    let snapshot = Source::of_repository(repository.clone(), &SourceOptions::default()).item_table.snapshot()?;
    let known = KnownStreams::of_repository(&repository)?;
    let mut items = Vec::new();
    for item in snapshot.all.values() {
        match item.summary() {
            Err(error) if item.is_tag() && error.kind() == crate::ErrorKind::Unsupported => {
                tracing::warn!("{} is not pushed: {error}", escaped(&path_of(item)));
            }
            _ => items.push(describe(item, &known).with_context(|| escaped(&path_of(item)).to_string())?),
        }
    }
    publish(destination, &repository.objects(true, None), &items, options, |kept| refuse_clashes(&items, kept))
}

/// Fails if a name of ours clashes with another of ours, or with one that the store is to keep.
fn refuse_clashes(ours: &[PushItem], kept: &[&CatalogueItem]) -> Result<()> {
    let named = |name, stream, summary: &str| NamedStream { name, stream, summary: serde_json::from_str(summary).ok() };
    let mut all: Vec<_> = ours.iter().map(|item| named(item.name.clone(), item.stream, item.summary.get())).collect();
    all.extend(kept.iter().map(|item| named(item.ref_name(), item.stream, item.summary.get())));
    for clash in find_clashes(&all) {
        match clash.names.map(|name| ours.iter().any(|item| item.name == name)) {
            [true, true] => bail!(Refused, "{clash}; remove one from the repository with `mpkgfs rm`"),
            // Two names of other pushers do not stand in our way. `fsck` reports them.
            [false, false] => {}
            _ => bail!(Refused, "{clash}; --prune withdraws every pushed name that this repository lacks"),
        }
    }
    Ok(())
}

fn describe(item: &Item, known: &KnownStreams) -> Result<PushItem> {
    let (summary, (objects, stream)) = (item.summary()?, item.stored().expect("it is in a repository")?);
    let (mut structure, mut data) = (Vec::new(), Vec::new());
    known.walk_item(item, |id, role| if role == Role::Structure { &mut structure } else { &mut data }.push(*id))?;
    let mut seen = HashSet::new();
    structure.retain(|id| seen.insert(*id));
    data.retain(|id| seen.insert(*id));
    let mut records = Vec::new();
    for (stream, record) in records_of(item) {
        let is_true =
            |span: &Span| seen.contains(&span.id) && objects.size(&span.id).is_ok_and(|size| size == span.object_size);
        let record = Record::new(record.ranges.into_iter().filter(is_true));
        if !record.ranges.is_empty() {
            records.push((stream, record));
        }
    }
    let summary = serde_json::value::to_raw_value(&*summary)?;
    Ok(PushItem { name: item.name.clone(), stream, summary, structure, data, records })
}
