//! Imports Miden packages, keeping one package for each name and version.

use std::collections::HashMap;

use super::{StoreRequest, StoredItem};
use crate::digest::Sha256Digest;
use crate::error::{Result, bail};
use crate::formats::Kind;
use crate::formats::package::{self, Package};
use crate::formats::splitstream::ContentType;
use crate::ingest::input::Input;
use crate::ingest::streams::Streams;
use crate::text::escape::escaped;

pub(super) fn store(mut input: Input, request: &StoreRequest) -> Result<StoredItem> {
    let StoreRequest { streams, options, name, .. } = *request;
    let content = input.random_access(streams)?;
    if let Some(error) = package::unknown_version(&content) {
        tracing::warn!("{}: {error}; it will appear in files/ only", escaped(name));
        let stream = streams.store_plain(Box::new(content.reader()), ContentType::FILE)?;
        return Ok(StoredItem { stream, kind: Kind::File });
    }
    let package = Package::decode(&content)?;
    package.check_files()?;
    let (id, digest) = (package.id.to_string(), content.sha256()?);
    let conflicts = conflicting_refs(streams, &id, digest)?;
    if let Some(other) = conflicts.first().filter(|_| !options.force) {
        bail!(Refused, "files/{} is a different package named {}; --force replaces it", escaped(other), escaped(&id));
    }
    let stored = streams.pending()?.store(Box::new(content.reader()), &package.parts, ContentType::PACKAGE)?;
    let mut changes = streams.package_changes.lock();
    for other in conflicts.into_iter().filter(|other| other != name) {
        tracing::info!("files/{} is removed: it was the earlier {}", escaped(&other), escaped(&id));
        streams.transaction.remove_ref(&other);
        changes.push((other, None));
    }
    changes.push((name.to_vec(), Some((id, digest))));
    Ok(StoredItem { stream: stored, kind: Kind::Package })
}

/// Returns the refs of the packages that are called `id` and have other bytes.
fn conflicting_refs(streams: &Streams, id: &str, digest: Sha256Digest) -> Result<Vec<Vec<u8>>> {
    let (snapshot, changes) = (streams.source.item_table.snapshot()?, streams.package_changes.lock());
    let changed: HashMap<_, _> = changes.iter().map(|(name, package)| (name, package)).collect();
    let stored = snapshot.files.values().filter(|item| {
        !changed.contains_key(&item.name)
            && item.summary().is_ok_and(|summary| summary.package.as_deref() == Some(id))
            // A damaged one may be this very package, which is imported again to heal it.
            && item.stored_form().and_then(|content| content.sha256()).is_ok_and(|other| other != digest)
    });
    let staged =
        changed.iter().filter(|(_, package)| package.as_ref().is_some_and(|other| other.0 == id && other.1 != digest));
    Ok(stored.map(|item| &item.name).chain(staged.map(|(&name, _)| name)).cloned().collect())
}
