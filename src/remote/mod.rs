//! A pushed store on S3 or a web server, or an image's packed copy in a registry, read lazily through a local cache.
//!
//! The catalogue names each item's stream and map by digest, the map names chunks by
//! digest, and objects are then checked as local ones are. The server is never trusted.

mod backend;
mod cache;
mod chunk_set;
mod client;
mod fetcher;
mod fill;
pub(crate) mod gc;
mod layout;
pub(crate) mod pace;
pub(crate) mod packed_copy;
mod packing;
mod page_sweeper;
mod placement;
pub(crate) mod publish;
mod rejection;
mod s3;
mod signed;
mod start;
mod store_lock;
mod target;
mod transport;
mod web;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, bail, ensure, error};
use crate::formats::oci::Platform;
use crate::limits;
use crate::network::RetryPolicy;
use crate::registry::{RegistryOptions, is_image_url};
use crate::report::warn_once;
use crate::signing::PublicKey;
use crate::store::repository::check_ref_name;
use crate::store::{CacheUse, FillStatus, Meter, ObjectId, Objects};
pub(crate) use backend::RemoteBackend;
use cache::ChunkCache;
use client::{DOWNLOAD_RETRIES, Fetched, StoreClient};
use fetcher::Fetcher;
pub(crate) use fill::CacheFill;
pub(crate) use layout::CatalogueItem;
use layout::{CATALOGUE, CATALOGUES, Catalogue};
use packed_copy::lookup::ImageLookup;
pub(crate) use packed_copy::lookup::Unpacked;
pub(crate) use packing::PushItem;
use signed::CatalogueCheck;
use transport::Transport;

/// Parses JSON as a packed copy's manifest, a catalogue and a map, and works out every offset that a reader would.
#[cfg(any(test, fuzzing))]
pub(crate) fn parse_documents(json: &[u8]) -> Result<()> {
    if packed_copy::parse_manifest(json).is_ok() || signed::split(json).is_some() {
        return Ok(());
    }
    let stored = zstd::bulk::compress(json, 1)?;
    Catalogue::parse(&stored)
        .map(drop)
        .or_else(|_| layout::Map::parse(&stored).map(|map| backend::LoadedMap::new(map, |_| true)).map(drop))
}

/// A web server makes its ETag from a time in seconds, so a new ETag can cover a second change too.
const ETAG_SETTLES: Duration = Duration::from_secs(2);

pub(crate) struct RemoteOptions {
    pub(crate) verify: bool,
    pub(crate) cache: Option<PathBuf>,
    pub(crate) cache_size: u64,
    pub(crate) expect: Option<Sha256Digest>,
    pub(crate) refresh: Duration,
    pub(crate) keys: Vec<PublicKey>,
    pub(crate) registry: RegistryOptions,
    pub(crate) platform: Option<Platform>,
}

pub(crate) struct Remote {
    fetcher: Arc<Fetcher>,
    settings: RemoteOptions,
    /// For an image in a registry, this stands in for the catalogue. It has the keys then, and `settings` has none.
    image: Option<ImageLookup>,
    /// The catalogue that the next call of `refs` uses without asking the server.
    resumed: Option<Catalogue>,
    /// No catalogue has come yet, and an empty one stands in for it.
    is_provisional: bool,
    asked: Option<Instant>,
    etag: Option<SeenEtag>,
}

/// The ETag of the catalogue that was downloaded last.
struct SeenEtag {
    value: String,
    first_seen: Instant,
    /// A download has had this ETag so long after the first that any later change will alter it.
    is_settled: bool,
}

impl Meter for Fetcher {
    fn fetched_bytes(&self) -> u64 {
        self.client.fetched.load(Relaxed)
    }

    fn cache_use(&self) -> Option<CacheUse> {
        Some(self.cache.usage())
    }

    fn fills(&self) -> Vec<FillStatus> {
        Vec::from_iter(self.fill_status.lock().clone())
    }
}

impl Remote {
    pub(crate) fn open(url: &str, mut settings: RemoteOptions) -> Result<Self> {
        let mut image = None;
        let client = if is_image_url(url) {
            let why = "an image has no catalogue for --expect; name it by its digest, and give --key";
            ensure!(settings.expect.is_none(), Refused, "{why}");
            let keys = std::mem::take(&mut settings.keys);
            image.insert(ImageLookup::new(url, &settings.registry, keys, settings.platform.clone())?).store_client()
        } else {
            let url = transport::parse_url(url)?;
            let shown = transport::shown_url(&url);
            let transport: Arc<dyn Transport> = match url.scheme() {
                "s3" => Arc::new(s3::Bucket::open(&url).context(&shown)?),
                _ => Arc::new(web::WebServer::open(url).context(&shown)?),
            };
            StoreClient::new(shown, transport)
        };
        let fetcher = Fetcher::new(client, ChunkCache::open(settings.cache.as_deref(), settings.cache_size)?);
        Ok(Self { fetcher, settings, image, resumed: None, is_provisional: false, asked: None, etag: None })
    }

    /// Looks an image up, and caches the catalogue of its packed copy. Returns that catalogue's digest, or why the
    /// image has to be pulled whole. With the registry down, the last catalogue counts.
    pub(crate) fn look_up_image(&mut self) -> Result<Result<Sha256Digest, Unpacked>> {
        match self.image_catalogue()? {
            Ok(catalogue) => Ok(Ok(Sha256Digest::of(&layout::encode(&catalogue)?))),
            Err(unpacked) => Ok(Err(unpacked)),
        }
    }

    fn image_catalogue(&mut self) -> Result<Result<Catalogue, Unpacked>> {
        let Fetcher { client, cache, .. } = &*self.fetcher;
        let looked_up = self.image.as_mut().expect("the source is an image").look().context(&client.url);
        match &looked_up {
            Ok(Ok(catalogue)) => cache.keep_catalogue(&client.cache_key(), &layout::encode(catalogue)?),
            // A running mount goes on with the image that it has, also after its server is replaced.
            Ok(Err(_)) => {}
            Err(error) => {
                if let Some(last_seen) = self.last_seen().filter(|_| error.kind() == ErrorKind::Io) {
                    tracing::debug!("{error}");
                    warn_once(format_args!(
                        "{}: the registry does not answer; going on with what is cached",
                        client.url
                    ));
                    return Ok(Ok(last_seen));
                }
            }
        }
        looked_up
    }

    /// Makes `refs` start from the catalogue that [`Self::look_up_image`] has just cached, if that is still there.
    pub(crate) fn resume_from(&mut self, digest: &Sha256Digest) {
        self.resumed = self
            .last_stored()
            .filter(|stored| Sha256Digest::of(stored) == *digest)
            .and_then(|stored| Catalogue::parse(&stored).ok());
        self.asked = Some(Instant::now());
    }

    fn check(&self) -> CatalogueCheck<'_> {
        CatalogueCheck { keys: &self.settings.keys, cache: &self.fetcher.cache, store: self.fetcher.client.cache_key() }
    }

    /// Makes `refs` start from the catalogue that an earlier process cached. Returns whether there is one.
    pub(crate) fn resume(&mut self) -> bool {
        // A pinned catalogue is always taken from the cache if it is there.
        if self.settings.expect.is_none() {
            self.resumed = self.last_seen();
        }
        self.resumed.is_some()
    }

    /// Makes the first call of `refs` ask no server: it gives the cached catalogue, or else an empty one.
    pub(crate) fn start_offline(&mut self) {
        let cached = match self.settings.expect {
            Some(digest) => self.cached_with_digest(&digest).and_then(|stored| self.check().parse(&stored).ok()),
            None => self.last_seen(),
        };
        self.is_provisional = cached.is_none();
        self.resumed = Some(cached.unwrap_or(Catalogue::of(Vec::new())));
    }

    /// Returns a function that asks the server once, and fails unless it answers.
    pub(crate) fn prober(&self) -> impl Fn() -> Result<()> + Send + Sync + use<> {
        let (fetcher, image) = (self.fetcher.clone(), self.image.as_ref().map(ImageLookup::prober));
        move || match image.as_ref().map_or_else(|| fetcher.client.head(CATALOGUE).map(drop), |probe| probe()) {
            Err(error) if error.kind() == ErrorKind::Io => Err(error).context(&fetcher.client.url),
            _ => Ok(()),
        }
    }

    /// Returns the store's catalogue from the cache. One that an earlier release left goes to the first store to ask.
    fn last_stored(&self) -> Option<Vec<u8>> {
        let Fetcher { client, cache, .. } = &*self.fetcher;
        let key = client.cache_key();
        cache.catalogue(&key).or_else(|| cache.move_catalogue(&client.earlier_cache_key(), &key))
    }

    fn last_seen(&self) -> Option<Catalogue> {
        // This moves one that an earlier release left to where the check looks.
        let last = self.last_stored();
        self.check().newest_cached().or_else(|| self.check().parse(&last?).ok())
    }

    pub(crate) fn shown_url(&self) -> String {
        self.fetcher.client.url.clone()
    }

    /// Returns whether it is time to ask, and the catalogue's ETag does not rule a change out.
    pub(crate) fn may_have_changed(&mut self) -> bool {
        let is_final = self.settings.expect.is_some() && !self.is_provisional;
        if is_final || self.asked.is_some_and(|asked| asked.elapsed() < self.settings.refresh) {
            return false;
        }
        self.asked = Some(Instant::now());
        if let Some(image) = &self.image {
            return !image.is_unchanged();
        }
        !self.etag.as_ref().is_some_and(|etag| etag.is_settled && self.fetcher.client.still_has(CATALOGUE, &etag.value))
    }

    /// Returns a function that opens an item's objects by its stream and map, even if the catalogue has dropped it.
    pub(crate) fn object_opener(&self) -> impl Fn(&ObjectId, Sha256Digest) -> Objects + Send + Sync + use<> {
        let (fetcher, verify) = (self.fetcher.clone(), self.settings.verify);
        move |stream, map| Objects::new(RemoteBackend::new(fetcher.clone(), map, None), stream.algorithm(), verify)
    }

    pub(crate) fn cache_fill(&self, bytes_per_second: Option<u64>) -> CacheFill {
        CacheFill::new(self.fetcher.clone(), bytes_per_second)
    }

    pub(crate) fn meter(&self) -> Arc<dyn Meter> {
        self.fetcher.clone()
    }

    /// Returns the items whose names can be shown.
    pub(crate) fn refs(&mut self) -> Result<Vec<CatalogueItem>> {
        let catalogue = match (self.resumed.take(), self.settings.expect) {
            (Some(resumed), _) => resumed,
            (None, Some(digest)) => {
                let pinned = self.pinned(&digest)?;
                self.is_provisional = false;
                pinned
            }
            (None, None) => {
                let latest = self.latest();
                self.asked = Some(Instant::now());
                latest?
            }
        };
        let check = |item: &CatalogueItem| check_ref_name(&item.ref_name()).context(&self.fetcher.client.url);
        Ok(catalogue.items.into_iter().filter(|item| check(item).map_err(warn_once).is_ok()).collect())
    }

    /// Returns the server's catalogue or, with the server down, the last one seen.
    fn latest(&mut self) -> Result<Catalogue> {
        if self.image.is_some() {
            let shown = self.shown_url();
            return self.image_catalogue()?.map_err(|unpacked| error!(Refused, "{shown}: {}", unpacked.why));
        }
        let (client, last_seen) = (&self.fetcher.client, self.last_seen());
        let check = CatalogueCheck { keys: &self.settings.keys, cache: &self.fetcher.cache, store: client.cache_key() };
        let attempts = if last_seen.is_some() { 3 } else { DOWNLOAD_RETRIES.attempts };
        let (asked, earlier) = (Instant::now(), self.etag.take());
        let accept = |Fetched { bytes, etag }| {
            let catalogue = check.accept(&bytes)?;
            let earlier = earlier.as_ref().filter(|earlier| etag.as_ref() == Some(&earlier.value));
            let first_seen = earlier.map_or_else(Instant::now, |earlier| earlier.first_seen);
            self.etag = etag.map(|value| SeenEtag { value, first_seen, is_settled: asked > first_seen + ETAG_SETTLES });
            Ok(catalogue)
        };
        let retries = RetryPolicy { attempts, ..DOWNLOAD_RETRIES };
        match (client.get(CATALOGUE, None, limits::CATALOGUE_BYTES, retries, accept), last_seen) {
            (Err(error), Some(last_seen)) if matches!(error.kind(), ErrorKind::Io | ErrorKind::Damaged) => {
                tracing::debug!("{error}");
                let problem = "the server gives no usable catalogue";
                warn_once(format_args!("{}: {problem}; going on with the cached catalogue", client.url));
                Ok(last_seen)
            }
            (Err(error), _) if error.kind() == ErrorKind::NotFound => {
                Err(error!(NotFound, "{error}; `mpkgfs push` makes a store there").with_source(error))
            }
            (outcome, _) => outcome,
        }
    }

    fn cached_with_digest(&self, digest: &Sha256Digest) -> Option<Vec<u8>> {
        let is_expected = |stored: &Vec<u8>| Sha256Digest::of(stored) == *digest;
        self.fetcher.cache.catalogue(digest).filter(is_expected).or_else(|| self.last_stored().filter(is_expected))
    }

    fn pinned(&self, digest: &Sha256Digest) -> Result<Catalogue> {
        let Fetcher { client, cache, .. } = &*self.fetcher;
        let fetch = || client.get_by_digest(CATALOGUES, digest, limits::CATALOGUE_BYTES);
        let stored = match self.cached_with_digest(digest).map_or_else(fetch, Ok) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(NotFound, "{}: it has no catalogue with the expected digest {digest}", client.url)
            }
            stored => stored?,
        };
        cache.keep_catalogue(digest, &stored);
        let parsed = self.check().parse(&stored);
        let catalogue = parsed.with_context(|| format!("{}/{}", client.url, layout::key(CATALOGUES, digest)))?;
        self.check().note_if_newest(&stored, &catalogue);
        Ok(catalogue)
    }
}
