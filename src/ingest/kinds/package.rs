//! Imports Miden packages, keeping one package for each name and version.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Request, StoredItem, Storer};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::escape::escaped;
use crate::formats::Kind;
use crate::formats::package::{self, Package};
use crate::formats::splitstream::ContentType;
use crate::ingest::input::Input;
use crate::ingest::streams::Streams;
use crate::source::{Source, SourceOptions};
use crate::store::repository::Repository;

pub(super) struct Packages {
    source: Source,
    /// By ref name: the packages that this import has stored, and `None` for those it has removed.
    changed: HashMap<Vec<u8>, Option<(String, Sha256Digest)>>,
}

impl Storer for Packages {
    fn store(&mut self, mut input: Input, request: &Request) -> Result<StoredItem> {
        let content = input.random_access(request.streams)?;
        self.store_package(request.streams, &content, request.name, request.options.force)
    }
}

impl Packages {
    pub(super) fn new(repository: &Arc<Repository>) -> Self {
        Self { source: Source::of_repository(repository.clone(), &SourceOptions::default()), changed: HashMap::new() }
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
            self.changed.insert(rival, None);
        }
        self.changed.insert(name.to_vec(), Some((id, digest)));
        Ok(StoredItem::new(stored, Kind::Package))
    }

    /// The names of packages that are called `id` and have other bytes.
    fn rivals(&self, id: &str, digest: Sha256Digest) -> Result<Vec<Vec<u8>>> {
        let snapshot = self.source.catalog.snapshot()?;
        let stored = snapshot.files.values().filter(|item| {
            !self.changed.contains_key(&item.name)
                && item.summary().is_ok_and(|summary| summary.package.as_deref() == Some(id))
                // A damaged one may be this very package, come back to heal it.
                && item.stored_form().and_then(|content| content.sha256()).is_ok_and(|other| other != digest)
        });
        let staged = self
            .changed
            .iter()
            .filter(|(_, package)| package.as_ref().is_some_and(|other| other.0 == id && other.1 != digest));
        Ok(stored.map(|item| &item.name).chain(staged.map(|(name, _)| name)).cloned().collect())
    }
}
