//! Sources that cannot be served where they lie: compressed tars, image layouts, image archives, and images in a
//! registry that have no packed copy.
//!
//! Each is imported once into a repository of its own in the cache. The repository's name is made
//! from all that the import depends on, so a source that has changed is imported anew.

mod space;

use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use indicatif::HumanBytes;

use super::image::archive::ImageFiles;
use super::import::import;
use super::input::Input;
use super::options::ImportOptions;
use super::pull::{PullOptions, pull};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure, error};
use crate::formats::compression::{self, Compression};
use crate::formats::oci::{self, Platform};
use crate::formats::splitstream::{ContentType, Stream};
use crate::formats::{HEAD_BYTES, Kind};
use crate::registry::Reference;
use crate::signing;
use crate::source::SourceOptions;
use crate::store::cache_folder;
use crate::store::loose::Folder;
use crate::store::repository::{Repository, STREAMS, is_url};
use crate::text::escape::escaped_path;
use space::CacheEntry;

const IMPORTS: &str = "imports";
/// The number of hex digits in each half of an entry's name.
const KEY_DIGITS: usize = 32;
/// This goes up whenever the same source could give another copy than it did.
const IMPORT_VERSION: u32 = 2;

/// Why a source has to be imported.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ImportReason {
    /// The source is compressed, so nothing of it can be shown otherwise.
    Compressed,
    /// The source can be shown in place as a tar or a folder, but not as images.
    Images,
    /// The source is an image in a registry, with this digest, and has no packed copy that may be used.
    Unpacked(Sha256Digest),
}

impl ImportReason {
    /// Returns `None` also for a path that cannot be read, since opening it as a source will say why.
    pub(crate) fn of(path: &Path) -> Option<Self> {
        if is_url(path) || Repository::exists_at(path) {
            return None;
        }
        if path.is_dir() {
            return ImageFiles::in_folder(path).ok()?.map(|_| Self::Images);
        }
        let (folder, name) = Folder::holding(path).ok()?;
        let content = Content::new(folder.file(&name).ok()?);
        let head = content.head(HEAD_BYTES).ok()?;
        if Compression::of(&head).is_some() {
            return Some(Self::Compressed);
        }
        (Kind::of(&head) == Kind::Tar && ImageFiles::in_archive(&content).is_some()).then_some(Self::Images)
    }
}

/// How much to check of a copy that the cache has. Each check includes those before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CopyCheck {
    /// Reads its streams and its images' documents, since a listing leaves out what it cannot read.
    Metadata,
    /// Also looks for deleted files, for a reader that will not heal the copy later.
    Size,
    /// Imports the source again. A disk's fault changes no time or size.
    Reimport,
}

/// A source's repository in the cache, which stays there until this is dropped.
pub(crate) struct CachedImport {
    /// The source's absolute path, since a daemon leaves its working directory.
    source: PathBuf,
    /// The source's path as the user gave it.
    given: PathBuf,
    /// For an image in a registry, the digest of what its name stood for.
    pulled: Option<Sha256Digest>,
    options: SourceOptions,
    pub(super) repository: PathBuf,
    /// The entry is `None` only while this value is dropped.
    entry: Option<CacheEntry>,
    /// Whether the cache lacked the copy when it was opened.
    is_new: bool,
}

/// Waits for the next tick of the filesystem's clock, since a second change within one tick would leave no trace.
fn wait_for_clock_tick(meta: &Metadata) {
    let tick = Duration::from_millis(if meta.ctime_nsec() == 0 { 2000 } else { 20 });
    let changed = SystemTime::UNIX_EPOCH + Duration::new(meta.ctime().max(0) as u64, meta.ctime_nsec() as u32);
    if let Ok(age) = changed.elapsed() {
        std::thread::sleep(tick.saturating_sub(age));
    }
}

/// Returns the files that change whenever the import of `source` would. Those that are named by a digest do not count.
fn mutable_files(source: &Path) -> Vec<PathBuf> {
    let Ok(Some(files)) = ImageFiles::in_folder(source) else { return vec![source.to_owned()] };
    let configs = files.docker_images().into_iter().flatten().map(|image| files.resolve(&image.config));
    let names = [".", "index.json", "manifest.json", oci::BLOBS].map(PathBuf::from).into_iter().chain(configs);
    names.map(|name| source.join(name)).collect()
}

/// Returns the entry's name, which is two hashes of all that the import depends on. The first is of the path and the
/// flags. The second is of what can change under those, and an entry with another second hash is outdated.
fn entry_name(source: &Path, platform: Option<&Platform>) -> Result<String> {
    let mut state = Vec::new();
    for meta in mutable_files(source).iter().filter_map(|file| file.metadata().ok()) {
        wait_for_clock_tick(&meta);
        let fields =
            [meta.ino() as i64, meta.len() as i64, meta.mtime(), meta.mtime_nsec(), meta.ctime(), meta.ctime_nsec()];
        state.extend(fields.into_iter().flat_map(i64::to_le_bytes));
    }
    ensure!(!state.is_empty(), NotFound, "it is gone");
    state.extend(format!("{} {IMPORT_VERSION} {}", env!("CARGO_PKG_VERSION"), Platform::host()).bytes());
    let mut flags = platform.map(Platform::to_string).unwrap_or_default();
    flags.extend(compression::user_limits().map(|limits| format!(" {limits:?}")));
    let request = [source.as_os_str().as_bytes(), b"\0", flags.as_bytes()].concat();
    Ok(joined_hashes(&request, &state))
}

fn joined_hashes(request: &[u8], state: &[u8]) -> String {
    let [request, state] = [request, state].map(|bytes| Sha256Digest::of(bytes).hex());
    format!("{}-{}", &request[..KEY_DIGITS], &state[..KEY_DIGITS])
}

/// Like [`entry_name`], for an image in a registry.
fn pulled_entry_name(url: &Path, digest: Sha256Digest, options: &SourceOptions) -> String {
    let platform = options.platform.clone().unwrap_or_else(Platform::host);
    let request = format!("{} {platform} {}", url.display(), signing::fingerprint(&options.keys));
    joined_hashes(request.as_bytes(), format!("{digest} {} {IMPORT_VERSION}", env!("CARGO_PKG_VERSION")).as_bytes())
}

impl CachedImport {
    /// Imports `source` unless the cache has it as it is now.
    pub(crate) fn open(source: &Path, reason: ImportReason, options: SourceOptions) -> Result<Self> {
        let (absolute, name, pulled) = match reason {
            ImportReason::Unpacked(digest) => {
                (source.to_owned(), pulled_entry_name(source, digest, &options), Some(digest))
            }
            _ => {
                let absolute = std::path::absolute(source).at_path(source)?;
                let name = entry_name(&absolute, options.platform.as_ref()).at_path(source)?;
                (absolute, name, None)
            }
        };
        let repository = cache_folder(options.cache.as_deref()).at_path(source)?.join(IMPORTS).join(name);
        let hold = || {
            let explain =
                |cause| error!(Io, "cannot use the cache: {cause}; name another with --cache").with_source(cause);
            CacheEntry::hold(&repository).map_err(explain).at_path(source)
        };
        let complete = if repository.is_dir() { Some(hold()?) } else { None };
        let complete = complete.filter(|entry| entry.size().is_some() && Repository::open(&repository).is_ok());
        let is_new = complete.is_none();
        if is_new && reason == ImportReason::Compressed {
            check_holds_tar(source).at_path(source)?;
        }
        if is_new {
            space::remove_unused(&repository);
        }
        let entry = Some(complete.map_or_else(hold, Ok)?);
        let cached = Self { source: absolute, given: source.to_owned(), pulled, options, repository, entry, is_new };
        if is_new {
            // The source's outdated copy makes room for the new one.
            cached.trim();
            cached.import()?;
        }
        cached.entry().mark_used();
        cached.trim();
        if let Some(size) = cached.entry().size().filter(|&size| is_new && size > cached.options.cache_size) {
            let (source, size) = (escaped_path(source), HumanBytes(size));
            tracing::warn!(
                "{source}: it takes {size} in the cache, over --cache-size, so it stays only while it is in use"
            );
        }
        Ok(cached)
    }

    fn entry(&self) -> &CacheEntry {
        self.entry.as_ref().expect("it is held until the drop")
    }

    /// Returns false if someone has deleted a part of the copy. It reads no data.
    pub(crate) fn has_its_size(&self) -> bool {
        self.entry().has_its_size()
    }

    /// Imports the source into the same repository, which repairs whatever is damaged there.
    pub(crate) fn heal(&self) -> Result<()> {
        self.check_unchanged()?;
        tracing::warn!("{}: its copy in the cache may be damaged, and is made again", escaped_path(&self.given));
        self.import()
    }

    /// Heals the copy if `check` finds it damaged.
    pub(crate) fn check(&self, check: CopyCheck) -> Result<()> {
        match check {
            _ if self.is_new => Ok(()),
            CopyCheck::Reimport => self.import(),
            CopyCheck::Size if !self.has_its_size() => self.heal(),
            _ => check_metadata(&self.repository).or_else(|_| self.heal()),
        }
    }

    fn check_unchanged(&self) -> Result<()> {
        if self.pulled.is_some() {
            return Ok(());
        }
        let now = entry_name(&self.source, self.options.platform.as_ref()).at_path(&self.given)?;
        let shown = escaped_path(&self.given);
        ensure!(self.repository.ends_with(now), Io, "{shown}: it changed while it was read; try again");
        Ok(())
    }

    fn import(&self) -> Result<()> {
        tracing::debug!("importing {} into {}", escaped_path(&self.given), escaped_path(&self.repository));
        let options = ImportOptions { platform: self.options.platform.clone(), ..ImportOptions::default() };
        if let Some(digest) = self.pulled {
            // The digest is what is fetched, however the tag has moved since.
            let name = self.given.to_string_lossy().parse::<Reference>()?.pinned_to(digest).to_string();
            let SourceOptions { registry, keys, .. } = self.options.clone();
            pull(&self.repository, &name, &PullOptions { import: options, registry, keys, no_packed: true })?;
            return self.entry().mark_complete();
        }
        // A file that is called `-` is not standard input.
        let input = if self.given == Path::new("-") { self.source.clone() } else { self.given.clone() };
        if let Some(failure) = import(&self.repository, &[input], &options)?.failures.pop() {
            return Err(failure);
        }
        self.check_unchanged()?;
        self.entry().mark_complete()
    }

    fn trim(&self) {
        let request_hash = |entry: &Path| entry.file_name().map(|name| name.as_bytes()[..KEY_DIGITS].to_vec());
        // Another state is the later one if the source has changed since this was opened.
        let is_current = self.check_unchanged().is_ok();
        let is_outdated = |entry: &Path| match is_current {
            true => entry != self.repository && request_hash(entry) == request_hash(&self.repository),
            false => entry == self.repository,
        };
        space::trim(self.repository.parent().expect("it is in the cache"), self.options.cache_size, is_outdated);
    }
}

impl Drop for CachedImport {
    fn drop(&mut self) {
        self.entry = None;
        self.trim();
    }
}

fn check_holds_tar(source: &Path) -> Result<()> {
    let shown = escaped_path(source).to_string();
    let input = Input::open(Some(source), &shown)?.decompressed(&shown)?;
    ensure!(
        input.compression.is_some(),
        Unsupported,
        "it is compressed, but holds no tar; decompress it, or store it as it is with `mpkgfs import`"
    );
    Ok(())
}

fn check_metadata(repository: &Path) -> Result<()> {
    let repository = Repository::open(repository)?;
    let (objects, refs) = (repository.objects(true, None), repository.refs()?.0);
    ensure!(!refs.is_empty() && refs.iter().all(|found| found.stream.is_ok()), Damaged, "a ref is lost");
    for name in repository.stream_names()? {
        let id = repository.resolve(&Path::new(STREAMS).join(name))?;
        objects.check(&id)?;
        let stream = Stream::open(&objects, &id)?;
        if matches!(stream.content_type(), Some(ContentType::MANIFEST | ContentType::CONFIG)) {
            stream.tables()?.objects.iter().try_for_each(|id| objects.check(&id).map(drop))?;
        }
    }
    Ok(())
}
