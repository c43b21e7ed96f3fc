//! Requests to S3 or a web server. Each ends within a bounded time, and no message has a credential.

use std::cell::Cell;
use std::future::Future;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::TryStreamExt;
use object_store::http::HttpBuilder;
use object_store::path::Path as Key;
use object_store::{Attribute, GetOptions, HeaderValue, ObjectStore, PutMode, PutOptions, PutPayload, UpdateVersion};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use url::Url;

use super::s3::{Bucket, can_be_requested};
use super::transport::{self, PartFrom, Rejection, Transport, Wanted};
use crate::error::{Context, Error, ErrorKind, Result, ensure, error};
use crate::network::{self, SILENCE, block_on};
use crate::report::warn_once;

pub(super) const ATTEMPTS: u32 = 7;
/// No attempt at a download begins later than this after the first, the time for what did arrive aside.
const PATIENCE: Duration = Duration::from_secs(15);
/// The most of a `Retry-After` that is granted.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A transfer slower than this, after its first seconds, counts as stalled.
const SLOWEST_BYTES_PER_SECOND: u64 = 32 << 10;
/// How long a server that has ignored `Range` is taken to go on doing so.
const IGNORANCE_LASTS: Duration = Duration::from_secs(60);

enum Server {
    Bucket(Box<Bucket>),
    Web(Arc<dyn ObjectStore>),
}

pub(super) struct Client {
    server: Server,
    prefix: Key,
    /// Without credentials.
    pub(super) url: String,
    /// Tells this store from any other with the same `url`. It may hold a password, so only its digest is stored.
    pub(super) identity: String,
    /// When the last two requests for a range got a whole file, if they did.
    ignored_ranges: Mutex<[Option<Instant>; 2]>,
}

pub(super) struct Response {
    pub(super) bytes: Vec<u8>,
    /// The ETag.
    pub(super) tag: Option<String>,
}

/// Why one attempt failed.
enum Failure {
    Rejected(Rejection),
    Other(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

async fn within<T>(time: Duration, work: impl Future<Output = object_store::Result<T>>) -> Result<T, Failure> {
    let outcome =
        tokio::time::timeout(time, work).await.map_err(|_| error!(Io, "the server did not answer in time"))?;
    outcome.map_err(|cause| match Rejection::behind(&cause) {
        Some(rejection) => Failure::Rejected(rejection.clone()),
        None => Failure::Other(transport::explain(&cause)),
    })
}

/// How long the slowest transfer that is put up with takes.
fn time_for(bytes: u64) -> Duration {
    Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND)
}

fn web_server(url: Url, userinfo: &str) -> Result<Server> {
    let mut authorization = None;
    if userinfo != ":" {
        let encoded = BASE64_STANDARD.encode(percent_decode_str(userinfo).collect::<Vec<_>>());
        let mut value = HeaderValue::try_from(format!("Basic {encoded}")).expect("base64 fits in a header");
        value.set_sensitive(true);
        authorization = Some(value);
    }
    let transport = Transport::for_web_server(authorization, url.scheme() == "http")?;
    let builder = HttpBuilder::new().with_url(url).with_retry(transport::no_retries()).with_http_connector(transport);
    Ok(Server::Web(Arc::new(builder.build().map_err(|cause| transport::explain(&cause))?)))
}

impl Client {
    pub(super) fn new(location: &str) -> Result<Self> {
        network::start()?;
        let mut url = Url::parse(location).map_err(|cause| error!(Refused, "the URL is malformed: {cause}"))?;
        ensure!(
            matches!(url.scheme(), "s3" | "http" | "https"),
            Unsupported,
            "a URL must begin with s3://, http:// or https://"
        );
        ensure!(url.host_str().is_some_and(|host| !host.is_empty()), Refused, "the URL names no bucket");
        let userinfo = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let _ = (url.set_username(""), url.set_password(None));
        url.set_path(url.path().to_owned().trim_end_matches('/'));
        ensure!(can_be_requested(&url), Refused, "the URL is too long, or has a character that must be escaped");
        let shown = url[..url::Position::AfterPath].trim_end_matches('/').to_owned();
        let (server, prefix, identity) = if url.scheme() == "s3" {
            ensure!(
                userinfo == ":",
                Refused,
                "{shown}: give credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, not in the URL"
            );
            ensure!(url.port().is_none(), Refused, "{shown}: name the bucket here, and the server in AWS_ENDPOINT_URL");
            let bucket = Bucket::open(url.host_str().unwrap_or_default()).context(&shown)?;
            let prefix = Key::from_url_path(url.path()).map_err(|cause| error!(Refused, "{shown}: {cause}"))?;
            let identity = format!("{shown} {}", bucket.namespace);
            (Server::Bucket(Box::new(bucket)), prefix, identity)
        } else {
            // A server may choose the store by the login or by the query.
            let login = if userinfo == ":" { "" } else { &userinfo };
            let identity = format!("{shown} {login}{}", &url[url::Position::AfterPath..url::Position::AfterQuery]);
            (web_server(url, &userinfo).context(&shown)?, Key::default(), identity)
        };
        Ok(Self { server, prefix, identity, url: shown, ignored_ranges: Mutex::default() })
    }

    fn key(&self, name: &str) -> Key {
        self.prefix.parts().chain(Key::from(name).parts()).collect()
    }

    fn store(&self) -> Result<Arc<dyn ObjectStore>> {
        match &self.server {
            Server::Bucket(bucket) => bucket.store(),
            Server::Web(store) => Ok(store.clone()),
        }
    }

    /// A CDN may answer one request with the whole file while it fills its cache, so it takes two in a row.
    pub(super) fn ignores_ranges(&self) -> bool {
        self.ignored_ranges.lock()[0].is_some_and(|earlier| earlier.elapsed() < IGNORANCE_LASTS)
    }

    fn note_range(&self, was_ignored: bool) {
        let mut times = self.ignored_ranges.lock();
        *times = if was_ignored { [times[1], Some(Instant::now())] } else { [None; 2] };
        if times[0].is_some() {
            warn_once(format_args!("{}: the server ignores Range, so whole packs are fetched", self.url));
        }
    }

    /// Repeats `attempt` after faults of the network and after wrong bytes, but begins none after `deadline`.
    fn retry<T>(
        &self,
        name: &str,
        attempts: u32,
        deadline: Option<&Cell<Instant>>,
        mut attempt: impl FnMut(&dyn ObjectStore) -> Result<T, Failure>,
    ) -> Result<T> {
        let mut failures = 0;
        loop {
            let store = self.store().context(&self.url)?;
            let failure = match attempt(&*store) {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            let mut pause = network::backoff(failures);
            failures += 1;
            let error = match (failure, &self.server) {
                (Failure::Other(error), _) => error,
                (Failure::Rejected(rejection), server) => {
                    pause = pause.max(rejection.retry_after.unwrap_or_default().min(LONGEST_PAUSE));
                    match server {
                        Server::Bucket(bucket) if failures < attempts && bucket.adapt(&store, &rejection) => continue,
                        Server::Bucket(bucket) => bucket.explain(&rejection),
                        Server::Web(_) => rejection.explain(),
                    }
                }
            };
            let error = error.within(format_args!("{}/{name}", self.url));
            let allowed = match error.kind() {
                ErrorKind::Io => attempts,
                ErrorKind::Damaged => attempts.min(4),
                _ => 0,
            };
            if failures >= allowed || deadline.is_some_and(|deadline| Instant::now() + pause > deadline.get()) {
                return Err(error);
            }
            tracing::debug!("{error}; trying again");
            std::thread::sleep(pause);
        }
    }

    /// Fetches a file of at most `limit` bytes, or a range of it, until `accept` takes it.
    pub(super) fn get<T>(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        limit: u64,
        attempts: u32,
        mut accept: impl FnMut(Response) -> Result<T>,
    ) -> Result<T> {
        let deadline = Cell::new(Instant::now() + PATIENCE);
        self.retry(name, attempts, Some(&deadline), |store| {
            let (started, mut bytes) = (Instant::now(), Vec::new());
            let outcome = block_on(self.download(store, name, range.clone(), limit, &mut bytes));
            deadline.set(deadline.get() + started.elapsed().min(time_for(bytes.len() as u64)));
            Ok(accept(Response { tag: outcome?, bytes })?)
        })
    }

    /// Whether the server says that the file still has this tag. It sends no body.
    pub(super) fn still_has(&self, name: &str, tag: &str) -> bool {
        let Ok(store) = self.store() else { return false };
        let (key, options) = (self.key(name), GetOptions { head: true, ..GetOptions::default() });
        block_on(within(SILENCE, store.get_opts(&key, options)))
            .is_ok_and(|found| found.meta.e_tag.as_deref() == Some(tag))
    }

    /// Fills `bytes`, and returns the file's tag.
    async fn download(
        &self,
        store: &dyn ObjectStore,
        name: &str,
        range: Option<Range<u64>>,
        limit: u64,
        bytes: &mut Vec<u8>,
    ) -> Result<Option<String>, Failure> {
        let (started, mut options) = (Instant::now(), GetOptions::default());
        if let Some(range) = &range {
            options.extensions.insert(Wanted(range.clone()));
        }
        let result = within(SILENCE, store.get_opts(&self.key(name), options)).await?;
        let (tag, declared) = (result.meta.e_tag.clone(), result.meta.size);
        let part = result.extensions.get().map(|PartFrom(start)| *start);
        // A request for all of a file is rightly answered either way.
        if range.as_ref().is_some_and(|range| part.is_some() || *range != (0..declared)) {
            self.note_range(part.is_none());
        }
        bytes.reserve(declared.min(16 << 20) as usize);
        let mut body = result.into_stream();
        while let Some(piece) = within(SILENCE, body.try_next()).await? {
            bytes.extend_from_slice(&piece);
            if declared.max(bytes.len() as u64) > limit {
                return Err(error!(TooLarge, "it is over the limit of {limit} bytes").into());
            }
            if started.elapsed() > SILENCE + time_for(bytes.len() as u64) {
                return Err(error!(Io, "the server is too slow").into());
            }
        }
        if let Some(range) = range {
            let skipped = range.start.checked_sub(part.unwrap_or(0));
            let skipped = skipped.ok_or_else(|| error!(Io, "the server sent another range than was asked for"))?;
            bytes.drain(..bytes.len().min(skipped as usize));
            bytes.truncate((range.end - range.start) as usize);
        }
        Ok(tag)
    }

    /// Writes a file that never changes.
    pub(super) fn put(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let payload = PutPayload::from(bytes);
        self.retry(name, ATTEMPTS, None, |store| {
            self.upload(store, name, &payload, PutMode::Overwrite, "max-age=31536000, immutable")
        })
    }

    /// Writes a file that changes, if it still has `tag` or, with none, does not exist. Returns whether it did.
    pub(super) fn replace(&self, name: &str, bytes: Vec<u8>, tag: Option<&str>) -> Result<bool> {
        let payload = PutPayload::from(bytes);
        self.retry(name, ATTEMPTS, None, |store| {
            let upload = |mode| self.upload(store, name, &payload, mode, "no-cache");
            let update = |tag: &str| PutMode::Update(UpdateVersion { e_tag: Some(tag.to_owned()), version: None });
            let mut outcome = upload(tag.map_or(PutMode::Create, update));
            // Ceph takes a tag only without its quotes, and others only with them.
            if let (Err(Failure::Rejected(rejection)), Some(tag)) = (&outcome, tag)
                && matches!(rejection.status.as_u16(), 400 | 412)
                && self.still_has(name, tag)
            {
                let bare = tag.trim_start_matches("W/").trim_matches('"');
                let other = if tag.starts_with('"') { bare.to_owned() } else { format!("\"{bare}\"") };
                match upload(update(&other)) {
                    Err(Failure::Rejected(second)) if second.status == 400 => {}
                    second => outcome = second,
                }
            }
            match outcome {
                Ok(()) => Ok(true),
                // 409 is a rival's write at the same moment, and 404 a file that has been removed.
                Err(Failure::Rejected(rejection))
                    if matches!(rejection.status.as_u16(), 304 | 409 | 412)
                        || (rejection.status == 404 && tag.is_some()) =>
                {
                    Ok(false)
                }
                Err(failure) => Err(failure),
            }
        })
    }

    fn upload(
        &self,
        store: &dyn ObjectStore,
        name: &str,
        payload: &PutPayload,
        mode: PutMode,
        cache_control: &'static str,
    ) -> Result<(), Failure> {
        let mut options = PutOptions::from(mode);
        options.attributes.insert(Attribute::CacheControl, cache_control.into());
        let time = SILENCE + time_for(payload.content_length() as u64);
        block_on(within(time, store.put_opts(&self.key(name), payload.clone(), options))).map(drop)
    }

    /// The names and sizes of the files in a folder.
    pub(super) fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.retry(folder, ATTEMPTS, None, |store| {
            let (mut listing, mut files) = (store.list(Some(&self.key(folder))), Vec::new());
            while let Some(file) = block_on(within(SILENCE, listing.try_next()))? {
                files.push((file.location.filename().unwrap_or_default().to_owned(), file.size));
            }
            Ok(files)
        })
    }
}
