//! Where `push` writes and `gc` deletes: a bucket, or a folder for a web server. Each file appears whole.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt;
use std::fs::{self, DirEntry, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::client::{DOWNLOAD_RETRIES, Fetched, StoreClient};
use super::layout::{self, CATALOGUE, CATALOGUES, Catalogue, INDEXES, MAPS, PACKS, REPLACED};
use super::s3::Bucket;
use super::transport::{ListedFile, parse_url, shown_url};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, bail, ensure, error};
use crate::limits;
use crate::network::{AttemptError, RetryPolicy};
use crate::store::repository::Repository;
use crate::sys::atomic::{self, Access, Durability};
use crate::text::escape::escaped_path;

/// An update of the catalogue is tried again when a rival has written it first.
const UPDATE_RETRIES: RetryPolicy =
    RetryPolicy { attempts: 40, first_pause: Duration::from_millis(25), time_limit: Duration::MAX, ..DOWNLOAD_RETRIES };

pub(super) enum PushTarget {
    Bucket(Arc<Bucket>, StoreClient),
    Folder(PathBuf),
}

/// The catalogue as it was read. A new store has an empty one.
pub(super) struct StoredCatalogue {
    pub(super) catalogue: Catalogue,
    /// Its bytes, which are none for a new store.
    pub(super) stored: Vec<u8>,
    etag: Option<String>,
}

/// Returns whether `location` has a registry's host, followed by a port or ending in a tag or a digest.
fn is_image_reference(location: &str) -> bool {
    let Some((host, path)) = location.split_once('/') else { return false };
    let has_port = host.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_host = has_port || host == "localhost" || (host.contains('.') && !host.starts_with('.'));
    is_host && (has_port || path.rsplit('/').next().is_some_and(|name| name.contains(':')))
}

impl fmt::Display for PushTarget {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Bucket(_, client) => client.url.fmt(f),
            Self::Folder(root) => escaped_path(root).fmt(f),
        }
    }
}

impl PushTarget {
    pub(super) fn open(location: &OsStr) -> Result<Self> {
        let bytes = location.as_bytes();
        if bytes.starts_with(b"s3://") {
            let url = parse_url(&location.to_string_lossy())?;
            let bucket = Arc::new(Bucket::open(&url).context(shown_url(&url))?);
            return Ok(Self::Bucket(bucket.clone(), StoreClient::new(shown_url(&url), bucket)));
        }
        let folder = Path::new(OsStr::from_bytes(bytes.strip_prefix(b"file://").unwrap_or(bytes)));
        let (text, shown) = (folder.to_string_lossy(), escaped_path(folder));
        if text.contains("://") {
            bail!(
                Refused,
                "only s3:// and docker:// URLs can be pushed to; for a web server, push to the folder that it serves"
            );
        }
        ensure!(
            folder.exists() || !is_image_reference(&location.to_string_lossy()),
            Refused,
            "{shown}: this names an image in a registry; push to docker://{shown}, or to ./{shown} for a folder"
        );
        ensure!(!Repository::exists_at(folder), Refused, "{shown}: it is a repository; push to a folder of its own");
        Ok(Self::Folder(folder.to_owned()))
    }

    /// Makes what a new store needs.
    pub(super) fn prepare(&self) -> Result<()> {
        let Self::Folder(root) = self else { return Ok(()) };
        [PACKS, INDEXES, MAPS, CATALOGUES].iter().try_for_each(|part| fs::create_dir_all(root.join(part)).at_path(root))
    }

    /// Returns the files in `folder`, which need not exist.
    pub(super) fn files(&self, folder: &str) -> Result<Vec<ListedFile>> {
        let path = match self {
            Self::Bucket(bucket, _) => return bucket.list(folder),
            Self::Folder(root) => root.join(folder),
        };
        let describe = |file: DirEntry| {
            let meta = file.metadata().ok().filter(|meta| !meta.is_dir())?;
            Some(ListedFile {
                name: file.file_name().into_string().ok()?,
                size: meta.len(),
                modified: meta.modified().ok()?,
            })
        };
        match fs::read_dir(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries
                .and_then(|entries| entries.filter_map(|entry| entry.map(describe).transpose()).collect())
                .at_path(path),
        }
    }

    /// `may_try` fails once the store's lock is lost.
    pub(super) fn delete(&self, name: &str, may_try: impl Fn() -> Result<()>) -> Result<()> {
        match self {
            Self::Bucket(bucket, _) => bucket.delete(name, may_try),
            Self::Folder(root) => atomic::remove_if_present(&root.join(name)),
        }
    }

    /// Returns the sizes of the files in `folder` that are named by a digest.
    pub(super) fn list(&self, folder: &str) -> Result<HashMap<Sha256Digest, u64>> {
        let files = self.files(folder)?.into_iter();
        Ok(files.filter_map(|file| Some((Sha256Digest::from_hex(&file.name)?, file.size))).collect())
    }

    pub(super) fn get<T>(&self, name: &str, limit: u64, parse: impl Fn(Fetched) -> Result<T>) -> Result<T> {
        match self {
            Self::Bucket(_, client) => client.get(name, None, limit, DOWNLOAD_RETRIES, parse),
            Self::Folder(root) => {
                let path = root.join(name);
                parse(Fetched { bytes: fs::read(&path).at_path(&path)?, etag: None }).at_path(path)
            }
        }
    }

    /// Reads a file of `folder` that is named by its digest.
    pub(super) fn get_by_digest<T>(
        &self,
        folder: &str,
        digest: &Sha256Digest,
        limit: u64,
        parse: fn(&[u8]) -> Result<T>,
    ) -> Result<T> {
        self.get(&layout::key(folder, digest), limit, |Fetched { bytes, .. }| {
            ensure!(Sha256Digest::of(&bytes) == *digest, Damaged, "it does not match its digest");
            parse(&bytes)
        })
    }

    pub(super) fn put(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        match self {
            Self::Bucket(bucket, _) => bucket.put(name, bytes),
            Self::Folder(root) => atomic::write_bytes(&root.join(name), Access::Usual, Durability::Synced, &bytes),
        }
    }

    pub(super) fn read_catalogue(&self) -> Result<StoredCatalogue> {
        let parse = |Fetched { bytes, etag }| {
            let can_be_updated = etag.is_some() || matches!(self, Self::Folder(_));
            ensure!(can_be_updated, Unsupported, "the server gives it no ETag, which a safe update needs");
            Ok(StoredCatalogue { catalogue: Catalogue::parse(&bytes)?, stored: bytes, etag })
        };
        match self.get(CATALOGUE, limits::CATALOGUE_BYTES, parse) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Ok(StoredCatalogue { catalogue: Catalogue::of(Vec::new()), stored: Vec::new(), etag: None })
            }
            outcome => outcome,
        }
    }

    /// Applies `change`, which returns the catalogue to store if it has changed anything, without losing another
    /// pusher's work. Returns the digest of the catalogue that has the change.
    pub(super) fn update_catalogue(
        &self,
        may_try: impl Fn() -> Result<()>,
        mut change: impl FnMut(StoredCatalogue) -> Result<Option<Vec<u8>>>,
    ) -> Result<Sha256Digest> {
        let lock = |root: &Path| File::open(root).and_then(|folder| folder.lock().map(|()| folder)).at_path(root);
        let _lock = if let Self::Folder(root) = self { Some(lock(root)?) } else { None };
        UPDATE_RETRIES.run(CATALOGUE, |_| {
            let started = Instant::now();
            let current = self.read_catalogue()?;
            let (unchanged, etag) = (Sha256Digest::of(&current.stored), current.etag.clone());
            let is_first = current.stored.is_empty();
            let Some(stored) = change(current)? else { return Ok(unchanged) };
            if !is_first {
                self.put(&layout::key(REPLACED, &unchanged), Vec::new())?;
            }
            let digest = Sha256Digest::of(&stored);
            self.put(&layout::key(CATALOGUES, &digest), stored.clone())?;
            let Self::Bucket(bucket, _) = self else { return Ok(self.put(CATALOGUE, stored).map(|()| digest)?) };
            // Some servers check the condition and write in two steps, so a write that was
            // accepted is read back by the next attempt, once a rival's would have landed too.
            if bucket.replace(CATALOGUE, stored, etag.as_deref(), &may_try)? {
                std::thread::sleep(started.elapsed().min(Duration::from_secs(2)) + Duration::from_millis(100));
            }
            Err(AttemptError::transient(error!(Io, "the catalogue keeps changing under other pushers")))
        })
    }
}
