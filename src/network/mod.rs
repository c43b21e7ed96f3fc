//! What registries and remote stores share: one async runtime, and the pauses between attempts.

use std::future::Future;
use std::sync::OnceLock;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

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

/// The pause after failure number `attempt`, from 0. It is spread out, so that a fleet does not retry in step.
pub(crate) fn backoff(attempt: u32) -> Duration {
    let spread = std::time::SystemTime::UNIX_EPOCH.elapsed().map_or(0, |now| now.subsec_micros() % 64);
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
    crate::escape::escaped(&words.join(" ")).to_string()
}

/// Signed URLs carry their credentials in the query.
fn without_query(word: &str) -> &str {
    if word.contains("://") { word.split('?').next().unwrap_or(word) } else { word }
}
