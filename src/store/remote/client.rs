//! Requests to S3 or a web server. Each ends within a bounded time, and no message has a credential.

use std::future::Future;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::http::HttpBuilder;
use object_store::path::Path as Key;
use object_store::{
    ClientConfigKey, ClientOptions, GetOptions, HeaderMap, HeaderValue, ObjectStore, PutMode, RetryConfig,
    UpdateVersion,
};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::error::{Context, Error, ErrorKind, Result, bail, ensure, error};
use crate::network::{self, SILENCE, block_on};

pub(super) const ATTEMPTS: u32 = 7;
/// No attempt begins later than this after the first.
const PATIENCE: Duration = Duration::from_secs(15);
/// A transfer slower than this, after its first seconds, counts as stalled.
const SLOWEST_BYTES_PER_SECOND: u64 = 32 << 10;

pub(super) struct Client {
    store: Box<dyn ObjectStore>,
    prefix: Key,
    /// Without credentials.
    pub(super) url: String,
    /// Tells this store from any other with the same URL.
    pub(super) identity: String,
    ignores_ranges: AtomicBool,
}

pub(super) struct Response {
    pub(super) bytes: Vec<u8>,
    /// What a conditional write needs.
    pub(super) version: UpdateVersion,
}

fn explain(cause: object_store::Error) -> Error {
    use object_store::Error::*;
    match cause {
        NotFound { .. } => error!(NotFound, "it does not exist"),
        PermissionDenied { .. } | Unauthenticated { .. } => error!(Refused, "access was denied; check the credentials"),
        NotSupported { .. } | NotImplemented { .. } => error!(Unsupported, "{}", network::describe(&cause)),
        _ => {
            // S3's error documents quote the access key, so only their code is kept.
            let text = network::describe(&cause);
            let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next()).unwrap_or_default();
            let status = text.split_once("status code: ").and_then(|(_, rest)| rest.get(..3)?.parse::<u16>().ok());
            let summary = format!("{} {code}", text.split('<').next().unwrap_or(&text).trim_end_matches([' ', ':']));
            match status {
                Some(401 | 403) => error!(Refused, "access was denied; check the credentials ({})", summary.trim()),
                Some(416) => error!(Damaged, "it is truncated"),
                Some(400..=407 | 410..=428) if code != "RequestTimeout" => error!(Refused, "{}", summary.trim()),
                _ => error!(Io, "{}", summary.trim()),
            }
        }
    }
}

async fn within<T>(time: Duration, work: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    tokio::time::timeout(time, work)
        .await
        .map_err(|_| error!(Io, "the server did not answer in time"))?
        .map_err(explain)
}

fn time_for(bytes: u64) -> Duration {
    SILENCE + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND)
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
        let userinfo = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let _ = (url.set_username(""), url.set_password(None));
        url.set_path(url.path().to_owned().trim_end_matches('/'));
        let shown = url[..url::Position::AfterPath].trim_end_matches('/').to_owned();
        // Retries are ours, so that wrong bytes count among the faults.
        let no_retries = RetryConfig { max_retries: 0, ..RetryConfig::default() };
        let (store, prefix, endpoint): (Box<dyn ObjectStore>, _, _) = if url.scheme() == "s3" {
            ensure!(
                userinfo == ":",
                Refused,
                "{shown}: give credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, not in the URL"
            );
            let bucket = url.host_str().ok_or_else(|| error!(Refused, "{shown}: it names no bucket"))?;
            let builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(no_retries);
            let endpoint = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint]
                .iter()
                .find_map(|key| builder.get_config_value(key))
                .unwrap_or_default();
            let builder = builder
                .with_allow_http(endpoint.starts_with("http://"))
                .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "1h");
            let prefix = Key::from_url_path(url.path()).map_err(|cause| error!(Refused, "{shown}: {cause}"))?;
            (Box::new(builder.build().map_err(explain).context(&shown)?), prefix, endpoint)
        } else {
            let mut headers = HeaderMap::new();
            if userinfo != ":" {
                let encoded = BASE64_STANDARD.encode(percent_decode_str(&userinfo).collect::<Vec<_>>());
                let mut value = HeaderValue::try_from(format!("Basic {encoded}")).expect("base64 fits in a header");
                value.set_sensitive(true);
                headers.insert("authorization", value);
            }
            let options = ClientOptions::new()
                .with_allow_http(url.scheme() == "http")
                .with_timeout_disabled()
                .with_default_headers(headers);
            let builder = HttpBuilder::new().with_url(url).with_retry(no_retries).with_client_options(options);
            (Box::new(builder.build().map_err(explain).context(&shown)?), Key::default(), String::new())
        };
        Ok(Self { store, prefix, identity: format!("{shown} {endpoint}"), url: shown, ignores_ranges: false.into() })
    }

    fn key(&self, name: &str) -> Key {
        self.prefix.parts().chain(Key::from(name).parts()).collect()
    }

    pub(super) fn ignores_ranges(&self) -> bool {
        self.ignores_ranges.load(Relaxed)
    }

    /// Repeats `attempt` after faults of the network and after wrong bytes.
    fn retry<T>(&self, name: &str, attempts: u32, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let (started, mut failures) = (Instant::now(), 0);
        loop {
            let error = match attempt() {
                Ok(value) => return Ok(value),
                Err(error) => error.within(format_args!("{}/{name}", self.url)),
            };
            let allowed = match error.kind() {
                ErrorKind::Io => attempts,
                ErrorKind::Damaged => attempts.min(4),
                _ => 0,
            };
            if failures + 1 >= allowed || started.elapsed() > PATIENCE {
                return Err(error);
            }
            tracing::debug!("{error}; trying again");
            std::thread::sleep(network::backoff(failures));
            failures += 1;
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
        self.retry(name, attempts, || {
            let Some(range) = range.clone() else { return accept(block_on(self.download(name, None, limit))?) };
            if !self.ignores_ranges() {
                match block_on(self.download(name, Some(range.clone()), limit)) {
                    Err(error)
                        if error.kind() == ErrorKind::Unsupported || error.to_string().contains("non-partial") =>
                    {
                        crate::report::warn_once(format_args!(
                            "{}: the server ignores Range, so whole packs are fetched",
                            self.url
                        ));
                        self.ignores_ranges.store(true, Relaxed);
                    }
                    response => return accept(response?),
                }
            }
            let whole = block_on(self.download(name, None, limit))?;
            let Some(part) = whole.bytes.get(range.start as usize..range.end as usize) else {
                bail!(Damaged, "it is truncated")
            };
            accept(Response { bytes: part.to_vec(), ..whole })
        })
    }

    /// Whether the server says that the file still has this tag. It sends no body.
    pub(super) fn still_has(&self, name: &str, tag: &str) -> bool {
        let (key, options) = (self.key(name), GetOptions { head: true, ..GetOptions::default() });
        block_on(within(SILENCE, self.store.get_opts(&key, options)))
            .is_ok_and(|found| found.meta.e_tag.as_deref() == Some(tag))
    }

    async fn download(&self, name: &str, range: Option<Range<u64>>, limit: u64) -> Result<Response> {
        let (started, options) = (Instant::now(), GetOptions { range: range.map(Into::into), ..GetOptions::default() });
        let result = within(SILENCE, self.store.get_opts(&self.key(name), options)).await?;
        let version = UpdateVersion { e_tag: result.meta.e_tag.clone(), version: result.meta.version.clone() };
        let declared = result.range.end.saturating_sub(result.range.start);
        let (mut body, mut bytes) = (result.into_stream(), Vec::with_capacity(declared.min(16 << 20) as usize));
        while let Some(piece) = within(SILENCE, body.try_next()).await? {
            bytes.extend_from_slice(&piece);
            ensure!(declared.max(bytes.len() as u64) <= limit, TooLarge, "it is over the limit of {limit} bytes");
            ensure!(started.elapsed() < time_for(bytes.len() as u64), Io, "the server is too slow");
        }
        Ok(Response { bytes, version })
    }

    /// Returns false if the mode's condition did not hold.
    pub(super) fn put(&self, name: &str, bytes: Vec<u8>, mode: PutMode) -> Result<bool> {
        let (time, payload) = (time_for(bytes.len() as u64), object_store::PutPayload::from(bytes));
        let put = async || match self.store.put_opts(&self.key(name), payload.clone(), mode.clone().into()).await {
            // S3 answers any passing conflict with 409, which only a conditional write may take for an answer.
            Err(object_store::Error::Precondition { .. } | object_store::Error::AlreadyExists { .. })
                if mode != PutMode::Overwrite =>
            {
                Ok(false)
            }
            outcome => outcome.map(|_| true),
        };
        self.retry(name, ATTEMPTS, || block_on(within(time, put())))
    }

    /// The names and sizes of the files in a folder.
    pub(super) fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let list = async || {
            let (mut listing, mut files) = (self.store.list(Some(&self.key(folder))), Vec::new());
            while let Some(file) = within(SILENCE, listing.try_next()).await? {
                files.push((file.location.filename().unwrap_or_default().to_owned(), file.size));
            }
            Ok(files)
        };
        self.retry(folder, ATTEMPTS, || block_on(list()))
    }
}
