//! What registries and remote stores share: one async runtime, HTTP clients, and when to try again.

mod authority;
mod proxy;
mod tls;

use std::future::Future;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use http::header::{DATE, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use tokio::runtime::{Builder, Runtime};

pub(crate) use tls::{Identity, Tls, tls_error};

use crate::error::{Context, Error, Result};

/// How long a server may stay silent.
pub(crate) const SILENCE: Duration = Duration::from_secs(10);

/// Starts the runtime and picks the TLS implementation. Call it before making any client.
pub(crate) fn start() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<Result<Runtime>> = OnceLock::new();
    let runtime = RUNTIME.get_or_init(|| {
        // It fails only if the program that embeds us has picked one, which serves as well.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and builds with a C compiler alone")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        Builder::new_multi_thread()
            .worker_threads(2)
            .thread_name("network")
            .enable_all()
            .build()
            .context("cannot start networking")
    });
    runtime.as_ref().map_err(Error::clone)
}

pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    start().expect("a client exists, so the runtime has started").block_on(work)
}

/// The start of a client that uses this machine's proxies and certificates.
pub(crate) fn client(tls: Tls) -> Result<reqwest::ClientBuilder> {
    start()?;
    Ok(reqwest::Client::builder()
        .user_agent(concat!("mpkgfs/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(SILENCE)
        .referer(false)
        .proxy(proxy::from_environment()?)
        .tls_backend_preconfigured(tls.into_config()?))
}

/// Whether the same request may well succeed a moment later.
pub(crate) fn is_passing(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// How long a response asks us to wait.
pub(crate) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let asked = text(RETRY_AFTER)?;
    if let Ok(seconds) = asked.parse() {
        return Some(Duration::from_secs(seconds));
    }
    // The server's clock may differ from ours.
    let now = text(DATE).and_then(|date| httpdate::parse_http_date(date).ok()).unwrap_or_else(SystemTime::now);
    Some(httpdate::parse_http_date(asked).ok()?.duration_since(now).unwrap_or_default())
}

/// The pause after failure number `attempt`, from 0. It is spread out, so that a fleet does not retry in step.
pub(crate) fn backoff(attempt: u32) -> Duration {
    let spread = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |now| now.subsec_micros() % 64);
    Duration::from_millis(u64::from(64 + spread) << attempt.min(5))
}

/// An error and its causes on one line. Clients' errors leave the real reason to the last cause.
pub(crate) fn describe(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    // A server's own words can be a whole page.
    let words: Vec<_> = text.split_whitespace().take(80).map(without_query).collect();
    crate::text::escape::escaped(&words.join(" ")).to_string()
}

/// Signed URLs carry their credentials in the query.
fn without_query(word: &str) -> &str {
    if word.contains("://") { word.split('?').next().unwrap_or(word) } else { word }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_on_the_servers_clock() {
        let wait = |asked: &str| {
            let date = "Sun, 06 Nov 1994 08:49:37 GMT".parse().unwrap();
            let headers = HeaderMap::from_iter([(RETRY_AFTER, asked.parse().unwrap()), (DATE, date)]);
            retry_after(&headers).map(|wait| wait.as_secs())
        };
        assert_eq!(wait("6"), Some(6));
        assert_eq!(wait("Sun, 06 Nov 1994 08:49:44 GMT"), Some(7));
        assert_eq!(wait("Sun, 06 Nov 1994 08:00:00 GMT"), Some(0));
        assert_eq!(wait("soon"), None);
    }
}
