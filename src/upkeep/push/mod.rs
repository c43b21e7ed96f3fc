//! `push`: every item of a repository to S3 or to a folder for a web server, or one item to a registry.

mod artifact;
mod describe;
mod image;
pub(crate) mod to_registry;

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Context, Result, bail};
use crate::remote::publish::{PushOptions, PushReport, publish};
use crate::remote::{CatalogueItem, PushItem};
use crate::source::SourceOptions;
use crate::store::repository::Repository;
use crate::text::escape::escaped;
use crate::upkeep::clash::{NamedStream, find_clashes};
use crate::upkeep::reach::KnownStreams;
use crate::view::{Source, path_of};
use describe::describe;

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
