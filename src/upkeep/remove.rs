//! `rm`: removes names. The data stays until gc.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::reach::KnownStreams;
use crate::error::{Result, bail};
use crate::escape::{escaped, escaped_path};
use crate::source::{Source, SourceOptions};
use crate::store::repository::{Repository, STREAMS};
use crate::view::{Section, path_of};

/// Returns the paths that were removed. If one of `paths` is wrong, none is.
pub(crate) fn remove(repository: &Path, paths: &[PathBuf]) -> Result<Vec<String>> {
    let repository = Arc::new(Repository::open(repository)?);
    repository.check_writable()?;
    let _lock = repository.lock_shared()?;
    let source = Source::of_repository(repository.clone(), &SourceOptions::default());
    let snapshot = source.catalog.snapshot()?;

    let mut doomed = BTreeMap::new();
    for path in paths {
        let (section, item) = source.item(path)?;
        if !snapshot.all.get(&item.name).is_some_and(|named| Arc::ptr_eq(named, &item)) {
            let images: Vec<_> = snapshot.images_with_layer(&item.name).map(|image| path_of(image)).collect();
            bail!(
                Refused,
                "{}: it is a layer of {}; remove the image",
                escaped_path(path),
                escaped(&images.join(", "))
            );
        }
        // Another file with the same package would take its place.
        if let Some(id) =
            item.summary().ok().and_then(|summary| summary.package.clone()).filter(|_| section == Section::Packages)
        {
            let copies = snapshot
                .files
                .iter()
                .filter(|(_, other)| other.summary().is_ok_and(|summary| summary.package.as_ref() == Some(&id)));
            doomed.extend(copies.map(|(name, copy)| (name.clone(), copy.clone())));
        }
        doomed.insert(item.name.clone(), item);
    }

    for item in doomed.values() {
        repository.remove_ref(&item.anchor().expect("it is in a repository").link)?;
    }
    // Without meta.json, a stream that lost its last ref would appear under its own name.
    if repository.stream_format().is_none() {
        let (known, mut removed) = (KnownStreams::of_repository(&repository)?, HashSet::new());
        // What cannot be walked stays listed, and can be removed by its own name.
        doomed.values().for_each(|item| _ = known.walk_item(item, |id, _| _ = removed.insert(*id)));
        for other in snapshot.images.values().filter(|image| !doomed.contains_key(&image.name)) {
            known.walk_item(other, |id, _| _ = removed.remove(id))?;
        }
        for found in repository.refs()?.0 {
            if found.link.parent() == Some(Path::new(STREAMS)) && found.stream.is_ok_and(|id| removed.contains(&id)) {
                repository.remove_ref(&found.link)?;
            }
        }
    }
    Ok(doomed.values().map(|item| path_of(item)).collect())
}
