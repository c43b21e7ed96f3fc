//! Downloads the files of a pushed store over any transport. Each download ends within a bounded time.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use http::header::{ETAG, RANGE};
use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use reqwest::Response;

use super::layout;
use super::transport::{Transport, within};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, ensure, error};
use crate::metrics::{Figure, count_if_damaged};
use crate::network::{self, Attempt, AttemptError, RetryPolicy, TIMEOUT};
use crate::report::warn_once;

/// A program may be waiting for a download, so it has a time limit.
pub(super) const DOWNLOAD_RETRIES: RetryPolicy = RetryPolicy {
    attempts: 7,
    first_pause: Duration::from_millis(100),
    time_limit: Duration::from_secs(15),
    retry_after_limit: Duration::from_secs(60),
};
const ATTEMPTS_WITH_WRONG_BYTES: u32 = 4;
/// A transfer slower than this, after its first seconds, counts as stalled.
const SLOWEST_BYTES_PER_SECOND: u64 = 32 << 10;
/// A server that has ignored `Range` is sent ranges again after this time.
const RANGE_RETRY_PERIOD: Duration = Duration::from_secs(60);

pub(super) struct StoreClient {
    transport: Arc<dyn Transport>,
    /// The store's URL, without credentials.
    pub(super) url: String,
    /// The bytes of chunks, maps and catalogues that have arrived.
    pub(super) fetched: Arc<AtomicU64>,
    /// When the last two requests for a range got a whole file, if they did.
    ignored_ranges: Mutex<[Option<Instant>; 2]>,
}

/// A file, or the range of it that was asked for.
pub(super) struct Fetched {
    pub(super) bytes: Vec<u8>,
    pub(super) etag: Option<String>,
}

/// Returns how long the slowest transfer that is tolerated takes.
pub(super) fn transfer_time(bytes: usize) -> Duration {
    Duration::from_secs(bytes as u64 / SLOWEST_BYTES_PER_SECOND)
}

pub(super) fn etag_of(response: &Response) -> Option<String> {
    Some(response.headers().get(ETAG)?.to_str().ok()?.to_owned())
}

impl StoreClient {
    pub(super) fn new(url: String, transport: Arc<dyn Transport>) -> Self {
        Self { transport, url, fetched: Arc::default(), ignored_ranges: Mutex::default() }
    }

    pub(super) fn counting_in(self, fetched: Arc<AtomicU64>) -> Self {
        Self { fetched, ..self }
    }

    /// Returns the name under which the store's last catalogue is cached. No store has it as its earlier key.
    pub(super) fn cache_key(&self) -> Sha256Digest {
        Sha256Digest::of(format!("store {} {}", self.url, self.transport.namespace()).as_bytes())
    }

    /// Returns the name that earlier releases used, which stores with different logins or regions share.
    pub(super) fn earlier_cache_key(&self) -> Sha256Digest {
        Sha256Digest::of(format!("{} {}", self.url, self.transport.endpoint()).as_bytes())
    }

    /// A CDN may answer one request with the whole file while it fills its cache, so this takes two in a row.
    pub(super) fn ignores_ranges(&self) -> bool {
        self.ignored_ranges.lock()[0].is_some_and(|earlier| earlier.elapsed() < RANGE_RETRY_PERIOD)
    }

    fn note_range(&self, was_ignored: bool) {
        let mut times = self.ignored_ranges.lock();
        *times = if was_ignored { [times[1], Some(Instant::now())] } else { [None; 2] };
        if times[0].is_some() {
            warn_once(format_args!("{}: the server ignores Range, so whole packs are fetched", self.url));
        }
    }

    /// Fetches a file of at most `limit` bytes, or a range of it, until `accept` takes it.
    pub(super) fn get<T>(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        limit: u64,
        retries: RetryPolicy,
        mut accept: impl FnMut(Fetched) -> Result<T>,
    ) -> Result<T> {
        let (subject, mut attempts) = (format!("{}/{name}", self.url), 0);
        let attempt = |uncounted: &mut Duration| {
            let (started, mut bytes) = (Instant::now(), Vec::new());
            let outcome = self.download(name, range.as_ref(), limit, &mut bytes);
            *uncounted += started.elapsed().min(transfer_time(bytes.len()));
            attempts += 1;
            match outcome.and_then(|etag| Ok(accept(Fetched { bytes, etag }).inspect_err(count_if_damaged)?)) {
                Err(AttemptError::Fatal(error))
                    if error.kind() == ErrorKind::Damaged && attempts < ATTEMPTS_WITH_WRONG_BYTES =>
                {
                    Err(AttemptError::transient(error))
                }
                outcome => outcome,
            }
        };
        retries.run(&subject, attempt).inspect_err(|_| Figure::FailedFetches.add(1)).context(&subject)
    }

    /// Fetches the file of `folder` that is named by its digest.
    pub(super) fn get_by_digest(&self, folder: &str, digest: &Sha256Digest, limit: u64) -> Result<Vec<u8>> {
        self.get(&layout::key(folder, digest), None, limit, DOWNLOAD_RETRIES, |Fetched { bytes, .. }| {
            ensure!(Sha256Digest::of(&bytes) == *digest, Damaged, "it does not match the expected digest");
            Ok(bytes)
        })
    }

    /// Makes one attempt to ask for a file without its body.
    pub(super) fn head(&self, name: &str) -> Result<Response> {
        let retries = RetryPolicy { attempts: 1, ..DOWNLOAD_RETRIES };
        retries.run(&self.url, |_| self.transport.request(Method::HEAD, name, &HeaderMap::new()))
    }

    /// Returns whether the server says that the file still has this ETag.
    pub(super) fn still_has(&self, name: &str, etag: &str) -> bool {
        self.head(name).is_ok_and(|response| etag_of(&response).as_deref() == Some(etag))
    }

    /// Fills `bytes`, and returns the file's ETag.
    fn download(
        &self,
        name: &str,
        range: Option<&Range<u64>>,
        limit: u64,
        bytes: &mut Vec<u8>,
    ) -> Attempt<Option<String>> {
        let header = range.map(|range| format!("bytes={}-{}", range.start, range.end - 1));
        let headers = header.map(|value| (RANGE, value.parse().expect("it is ASCII"))).into_iter().collect();
        let mut response = self.transport.request(Method::GET, name, &headers)?;
        let (started, declared) = (Instant::now(), response.content_length().unwrap_or(0));
        let is_whole = response.status() != StatusCode::PARTIAL_CONTENT;
        // A request for all of a file is rightly answered either way.
        if range.is_some_and(|range| !is_whole || *range != (0..declared)) {
            self.note_range(is_whole);
        }
        bytes.reserve(declared.min(16 << 20) as usize);
        while let Some(piece) = within(TIMEOUT, response.chunk())? {
            bytes.extend_from_slice(&piece);
            if declared.max(bytes.len() as u64) > limit {
                return Err(error!(TooLarge, "it is over the limit of {limit} bytes").into());
            }
            if started.elapsed() > TIMEOUT + transfer_time(bytes.len()) {
                return Err(AttemptError::transient(error!(Io, "the server is too slow")));
            }
        }
        if let Some(range) = range {
            let skipped = range.start - network::range_start(&response, range.start)?;
            bytes.drain(..bytes.len().min(skipped as usize));
            bytes.truncate((range.end - range.start) as usize);
        }
        self.fetched.fetch_add(bytes.len() as u64, Relaxed);
        Figure::FetchedBytes.add(bytes.len() as u64);
        Ok(etag_of(&response))
    }
}
