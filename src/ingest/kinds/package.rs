//! Imports Miden packages, keeping one package for each name and version.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Request, StoredItem, Storer};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::formats::Kind;
use crate::formats::package::{self, Package};
use crate::formats::splitstream::ContentType;
use crate::ingest::input::Input;
use crate::ingest::streams::Streams;
use crate::source::{Source, SourceOptions};
use crate::store::repository::Repository;
use crate::text::escape::escaped;

/// A ref's name, with the package that was stored under it, or `None` if it was removed.
type Change = (Vec<u8>, Option<(String, Sha256Digest)>);

pub(super) struct Packages {
    source: Source,
    /// What this import has done, in order.
    changes: Vec<Change>,
}

impl Storer for Packages {
    fn store(&mut self, mut input: Input, request: &Request) -> Result<StoredItem> {
        let content = input.random_access(request.streams)?;
        self.store_package(request.streams, &content, request.name, request.options.force)
    }

    fn savepoint(&self) -> usize {
        self.changes.len()
    }

    fn roll_back(&mut self, savepoint: usize) {
        self.changes.truncate(savepoint);
    }
}

impl Packages {
    pub(super) fn new(repository: &Arc<Repository>) -> Self {
        Self { source: Source::of_repository(repository.clone(), &SourceOptions::default()), changes: Vec::new() }
    }

    fn store_package(&mut self, streams: &Streams, content: &Content, name: &[u8], force: bool) -> Result<StoredItem> {
        if let Some(error) = package::unknown_version(content) {
            tracing::warn!("{}: {error}; it will appear in files/ only", escaped(name));
            return Ok(StoredItem::new(streams.store_whole(content, ContentType::FILE, Vec::new())?, Kind::File));
        }
        let package = Package::decode(content)?;
        package.check_files()?;
        let (id, digest) = (package.id.to_string(), content.sha256()?);
        let rivals = self.rivals(&id, digest)?;
        if let Some(rival) = rivals.first() {
            ensure!(
                force,
                Refused,
                "files/{} is a different package named {}; --force replaces it",
                escaped(rival),
                escaped(&id)
            );
        }
        let stored = streams.store_parts(content, &package.parts, ContentType::PACKAGE, Vec::new())?;
        for rival in rivals.into_iter().filter(|rival| rival != name) {
            tracing::info!("files/{} is removed: it was the earlier {}", escaped(&rival), escaped(&id));
            streams.transaction.remove_ref(&rival);
            self.changes.push((rival, None));
        }
        self.changes.push((name.to_vec(), Some((id, digest))));
        Ok(StoredItem::new(stored, Kind::Package))
    }

    /// The names of packages that are called `id` and have other bytes.
    fn rivals(&self, id: &str, digest: Sha256Digest) -> Result<Vec<Vec<u8>>> {
        let snapshot = self.source.catalog.snapshot()?;
        let changed: HashMap<_, _> = self.changes.iter().cloned().collect();
        let stored = snapshot.files.values().filter(|item| {
            !changed.contains_key(&item.name)
                && item.summary().is_ok_and(|summary| summary.package.as_deref() == Some(id))
                // A damaged one may be this very package, come back to heal it.
                && item.stored_form().and_then(|content| content.sha256()).is_ok_and(|other| other != digest)
        });
        let staged = changed
            .iter()
            .filter(|(_, package)| package.as_ref().is_some_and(|other| other.0 == id && other.1 != digest));
        Ok(stored.map(|item| &item.name).chain(staged.map(|(name, _)| name)).cloned().collect())
    }
}
