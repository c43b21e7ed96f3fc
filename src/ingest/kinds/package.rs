//! Imports Miden packages, keeping one package for each name and version.

use super::{StoreRequest, StoredItem};
use crate::error::{Result, bail};
use crate::formats::Kind;
use crate::formats::package::{self, Package};
use crate::formats::splitstream::ContentType;
use crate::ingest::input::Input;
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
    let conflicts = streams.package_names.lock().conflicts(&streams.source.item_table, &id, digest)?;
    if let Some(other) = conflicts.first().filter(|_| !options.force) {
        bail!(Refused, "files/{} is a different package named {}; --force replaces it", escaped(other), escaped(&id));
    }
    let stored = streams.pending()?.store(Box::new(content.reader()), &package.parts, ContentType::PACKAGE)?;
    let mut names = streams.package_names.lock();
    for other in conflicts.into_iter().filter(|other| other != name) {
        tracing::info!("files/{} is removed: it was the earlier {}", escaped(&other), escaped(&id));
        streams.transaction.remove_ref(&other);
        names.note_change(&other, &id, None);
    }
    names.note_change(name, &id, Some(digest));
    Ok(StoredItem { stream: stored, kind: Kind::Package })
}
