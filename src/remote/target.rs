//! Where `push` writes: a bucket, or a folder for a web server. Each file appears whole.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::client::{ATTEMPTS, Client, Response};
use super::layout::{self, CATALOGUE, CATALOGUES, Catalogue, INDEXES, MAPS, PACKS, VERSION};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, bail, ensure};
use crate::store::repository::Repository;
use crate::sys::atomic::{self, Access, Durability};
use crate::text::escape::escaped_path;
use crate::{limits, network};

const PUBLISH_ATTEMPTS: u32 = 40;

pub(super) enum Target {
    Bucket(Client),
    Folder(PathBuf),
}

/// The catalogue as it was read. A new store has an empty one, with no digest.
pub(super) struct StoredCatalogue {
    pub(super) catalogue: Catalogue,
    digest: Option<Sha256Digest>,
    tag: Option<String>,
}

/// Whether `location` has a registry's host, followed by a port or ending in a tag or a digest.
fn is_image_reference(location: &str) -> bool {
    let Some((host, path)) = location.split_once('/') else { return false };
    let has_port = host.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_host = has_port || host == "localhost" || (host.contains('.') && !host.starts_with('.'));
    is_host && (has_port || path.rsplit('/').next().is_some_and(|name| name.contains(':')))
}

impl Target {
    pub(super) fn open(location: &OsStr) -> Result<Self> {
        let bytes = location.as_bytes();
        if bytes.starts_with(b"s3://") {
            return Client::new(&location.to_string_lossy()).map(Self::Bucket);
        }
        let folder = Path::new(OsStr::from_bytes(bytes.strip_prefix(b"file://").unwrap_or(bytes)));
        let is_url = memchr::memmem::find(folder.as_os_str().as_bytes(), b"://").is_some();
        ensure!(
            !is_url,
            Refused,
            "only s3:// URLs can be pushed to; for a web server, push to the folder that it serves"
        );
        ensure!(
            folder.exists() || !is_image_reference(&location.to_string_lossy()),
            Refused,
            "{0}: this names an image in a registry, and push writes only to S3 or a folder; \
             `mpkgfs export` makes an archive for podman or skopeo to push, and ./{0} names a folder",
            escaped_path(folder)
        );
        ensure!(
            !Repository::exists_at(folder),
            Refused,
            "{}: it is a repository; push to a folder of its own",
            escaped_path(folder)
        );
        for part in [PACKS, INDEXES, MAPS, CATALOGUES] {
            fs::create_dir_all(folder.join(part)).at_path(folder)?;
        }
        Ok(Self::Folder(folder.to_owned()))
    }

    /// The sizes of the files in `folder` that are named by a digest.
    pub(super) fn list(&self, folder: &str) -> Result<HashMap<Sha256Digest, u64>> {
        let files = match self {
            Self::Bucket(client) => client.list(folder)?,
            Self::Folder(root) => {
                let describe =
                    |entry: fs::DirEntry| Some((entry.file_name().into_string().ok()?, entry.metadata().ok()?.len()));
                fs::read_dir(root.join(folder))
                    .at_path(root.join(folder))?
                    .filter_map(|entry| describe(entry.ok()?))
                    .collect()
            }
        };
        Ok(files.into_iter().filter_map(|(name, size)| Some((Sha256Digest::from_hex(&name)?, size))).collect())
    }

    pub(super) fn get<T>(&self, name: &str, parse: impl Fn(&[u8]) -> Result<T>) -> Result<T> {
        match self {
            Self::Bucket(client) => {
                client.get(name, None, limits::MAP_BYTES, ATTEMPTS, |response| parse(&response.bytes))
            }
            Self::Folder(root) => {
                fs::read(root.join(name)).map_err(Into::into).and_then(|bytes| parse(&bytes)).at_path(root.join(name))
            }
        }
    }

    pub(super) fn put(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        match self {
            Self::Bucket(client) => client.put(name, bytes),
            Self::Folder(root) => atomic::write_bytes(&root.join(name), Access::Usual, Durability::Synced, &bytes),
        }
    }

    pub(super) fn read_catalogue(&self) -> Result<StoredCatalogue> {
        let parse = |bytes: &[u8], tag| {
            Ok(StoredCatalogue { catalogue: Catalogue::parse(bytes)?, digest: Some(Sha256Digest::of(bytes)), tag })
        };
        let outcome = match self {
            Self::Folder(_) => self.get(CATALOGUE, |bytes| parse(bytes, None)),
            Self::Bucket(client) => client.get(CATALOGUE, None, limits::CATALOGUE_BYTES, ATTEMPTS, |response| {
                let Response { bytes, tag } = response;
                ensure!(tag.is_some(), Unsupported, "the server gives it no ETag, which a safe update needs");
                parse(&bytes, tag)
            }),
        };
        match outcome {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let catalogue = Catalogue { version: VERSION, items: Vec::new() };
                Ok(StoredCatalogue { catalogue, digest: None, tag: None })
            }
            outcome => outcome,
        }
    }

    /// Applies `change`, which says whether it changed anything, without losing another pusher's work.
    /// Returns the digest of the catalogue that has the change.
    pub(super) fn update_catalogue(
        &self,
        mut change: impl FnMut(&mut Catalogue) -> Result<bool>,
    ) -> Result<Sha256Digest> {
        let _lock = match self {
            Self::Folder(root) => {
                Some(File::open(root).and_then(|folder| folder.lock().map(|()| folder)).at_path(root)?)
            }
            Self::Bucket(_) => None,
        };
        for attempt in 0..PUBLISH_ATTEMPTS {
            let started = Instant::now();
            let StoredCatalogue { mut catalogue, digest, tag } = self.read_catalogue()?;
            if let (false, Some(digest)) = (change(&mut catalogue)?, digest) {
                return Ok(digest);
            }
            let stored = layout::encode(&catalogue)?;
            let digest = Sha256Digest::of(&stored);
            self.put(&layout::key(CATALOGUES, &digest), stored.clone())?;
            let Self::Bucket(client) = self else { return self.put(CATALOGUE, stored).map(|()| digest) };
            // Some servers check the condition and write in two steps, so a write that was
            // accepted is read back, once a rival's would have landed too.
            let accepted = client.replace(CATALOGUE, stored, tag.as_deref())?;
            std::thread::sleep(if accepted {
                started.elapsed().min(Duration::from_secs(2)) + Duration::from_millis(100)
            } else {
                network::backoff(attempt.min(3))
            });
        }
        bail!(Io, "the catalogue kept changing under {PUBLISH_ATTEMPTS} attempts to update it; push again")
    }
}
