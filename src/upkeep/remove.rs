//! `rm`: removes names. The data stays until gc.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::reach::KnownStreams;
use crate::error::{Result, bail, ensure};
use crate::source::{Item, SourceOptions};
use crate::store::repository::{Repository, STREAMS};
use crate::text::escape::{escaped, escaped_path};
use crate::view::{Section, Source, Want, path_of};

/// Adds the items at and below `path`. An image's layers go with their image, and are not among them.
fn add_items_under(source: &Source, path: &Path, items: &mut Vec<(Section, Arc<Item>)>) -> Result<()> {
    if let Some((section, item)) = source.item_at(path)? {
        items.extend((!item.is_layer).then_some((section, item)));
    } else if is_folder_of_items(source, path) {
        for (name, _) in source.lookup(path)?.entries()? {
            add_items_under(source, &path.join(name), items)?;
        }
    }
    Ok(())
}

/// The top directory does not count, since too many mistakes give `.` or an empty word.
fn is_folder_of_items(source: &Source, path: &Path) -> bool {
    let mut parts = path.iter().filter(|part| *part != "/" && *part != ".");
    parts.next().is_some_and(|first| Section::named(first.as_encoded_bytes()).is_some())
        && parts.all(|part| part != "..")
        && source.lookup(path).is_ok_and(|node| node.volume.is_live())
}

/// Returns the items that the user means by `typed`.
fn items_named(source: &Source, typed: &Path, recursive: bool) -> Result<Vec<(Section, Arc<Item>)>> {
    let path = source.full_path(typed, Want::File)?;
    if !is_folder_of_items(source, &path) {
        return Ok(vec![source.item(typed)?]);
    }
    ensure!(recursive, Refused, "{}: it is a folder of items; -r removes them all", escaped_path(typed));
    let mut items = Vec::new();
    add_items_under(source, &path, &mut items)?;
    Ok(items)
}

/// Returns the paths that were removed. If one of `paths` is wrong, none is.
pub(crate) fn remove(repository: &Path, paths: &[PathBuf], recursive: bool) -> Result<Vec<String>> {
    let repository = Arc::new(Repository::open(repository)?);
    repository.check_writable()?;
    let _lock = repository.lock_shared()?;
    let source = Source::of_repository(repository.clone(), &SourceOptions::default());
    let snapshot = source.item_table.snapshot()?;

    let (mut named, mut to_remove) = (Vec::new(), BTreeMap::new());
    for path in paths {
        named.extend(items_named(&source, path, recursive)?.into_iter().map(|found| (path, found)));
    }
    let package_of = |item: &Item| item.summary().ok()?.package.clone();
    for (path, (section, item)) in named {
        if item.is_layer {
            let images: Vec<_> = snapshot.images_with_layer(&item.name).map(|image| path_of(image)).collect();
            let images = images.join(", ");
            bail!(Refused, "{}: it is a layer of {}; remove the image", escaped_path(path), escaped(&images));
        }
        // Another file with the same package would take its place.
        if let (Section::Packages, Some(id)) = (section, package_of(&item)) {
            let copies = snapshot.files.iter().filter(|(_, other)| package_of(other).as_ref() == Some(&id));
            to_remove.extend(copies.map(|(name, copy)| (name.clone(), copy.clone())));
        }
        to_remove.insert(item.name.clone(), item);
    }

    let bar = crate::report::progress::counter("removing", to_remove.len());
    for item in bar.wrap_iter(to_remove.values()) {
        repository.remove_ref(item.ref_link().expect("it is in a repository"))?;
    }
    // Without meta.json, a stream that lost its last ref would appear under its own name.
    if repository.stream_format().is_none() {
        let (known, mut removed) = (KnownStreams::of_repository(&repository)?, HashSet::new());
        // What cannot be walked stays listed, and can be removed by its own name.
        to_remove.values().for_each(|item| _ = known.walk_item(item, |id, _| _ = removed.insert(*id)));
        for other in snapshot.images.values().filter(|image| !to_remove.contains_key(&image.name)) {
            known.walk_item(other, |id, _| _ = removed.remove(id))?;
        }
        for found in repository.refs()?.0 {
            if found.link.parent() == Some(Path::new(STREAMS)) && found.stream.is_ok_and(|id| removed.contains(&id)) {
                repository.remove_ref(&found.link)?;
            }
        }
    }
    Ok(to_remove.values().map(|item| path_of(item)).collect())
}
