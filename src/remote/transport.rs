//! The seam between a pushed store and the kind of server that has its files.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, Method};
use reqwest::Response;
use url::{Position, Url};

use crate::error::{Result, ensure, error};
use crate::network::{Attempt, AttemptError, block_on};

const URL_BYTES: usize = 4096;

/// A way to ask for the files of one pushed store. Retries, limits and checks are the caller's.
pub(super) trait Transport: Send + Sync {
    /// Makes one attempt at a `GET` or `HEAD` of a file such as `packs/HEX`, and waits a bounded time for the
    /// response's head. A status other than success is an error.
    fn request(&self, method: Method, name: &str, headers: &HeaderMap) -> Attempt<Response>;

    /// Returns what tells this store from others whose URL is shown alike. It may hold a password.
    fn namespace(&self) -> &str;

    /// Returns the server that the settings name apart from the URL, as it was written there, or nothing.
    fn endpoint(&self) -> &str {
        ""
    }
}

/// A file in one of a store's folders.
pub(super) struct ListedFile {
    pub(super) name: String,
    pub(super) size: u64,
    /// The time is by the server's clock.
    pub(super) modified: SystemTime,
}

/// Parses the URL of a store. No message quotes it, since it may hold a password.
pub(super) fn parse_url(location: &str) -> Result<Url> {
    let mut url = Url::parse(location).map_err(|cause| error!(Refused, "the URL is malformed: {cause}"))?;
    let is_known = matches!(url.scheme(), "s3" | "http" | "https");
    ensure!(is_known, Unsupported, "a URL must begin with docker://, s3://, http:// or https://");
    ensure!(url.host_str().is_some_and(|host| !host.is_empty()), Refused, "the URL names no bucket");
    url.set_path(url.path().to_owned().trim_end_matches('/'));
    ensure!(can_be_requested(&url), Refused, "the URL is too long, or has a character that must be escaped");
    Ok(url)
}

/// object_store panics on a URL that the `http` crate does not accept.
pub(super) fn can_be_requested(url: &Url) -> bool {
    url.as_str().len() <= URL_BYTES && shown_url(url).parse::<http::Uri>().is_ok()
}

/// Returns the URL without its login and its query, for messages and the mount table.
pub(super) fn shown_url(url: &Url) -> String {
    format!("{}://{}", url.scheme(), url[Position::BeforeHost..Position::AfterPath].trim_end_matches('/'))
}

/// Waits for `work` for no longer than `timeout`.
pub(super) fn within<T, E: Into<AttemptError>>(
    timeout: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Attempt<T> {
    match block_on(async { tokio::time::timeout(timeout, work).await }) {
        Ok(outcome) => outcome.map_err(Into::into),
        Err(elapsed) => {
            Err(AttemptError::transient(error!(Io, "the server did not answer in time").with_source(elapsed)))
        }
    }
}
