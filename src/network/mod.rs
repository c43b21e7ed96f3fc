//! What every client of a server shares: one async runtime, HTTP client set-up, redirect follower, retry loop and
//! runner of credential programs. Nothing here knows what is fetched, and callers pass their policy as arguments.

mod authority;
mod client;
mod program;
mod proxy;
mod retry;
mod runtime;
mod tls;

use std::error::Error as StdError;
use std::time::Duration;

pub(crate) use client::{authorization, basic_authorization, client_builder, error_body, range_start, read_body, send};
pub(crate) use program::run_program;
pub(crate) use proxy::proxy_from_environment;
pub(crate) use retry::{Attempt, AttemptError, RetryPolicy, is_transient, retry_after};
pub(crate) use runtime::{block_on, start};
pub(crate) use tls::{ClientCertificate, TlsOptions, parse_certificates};

/// How long a server may send nothing.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

/// Returns `error` and its causes, outermost first.
fn with_causes<'e>(error: &'e (dyn StdError + 'static)) -> impl Iterator<Item = &'e (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<std::io::Error>() {
        // The `source` of an I/O error would skip the error that it wraps.
        Some(wrapper) => wrapper.get_ref().map(|inner| inner as &(dyn StdError + 'static)),
        None => error.source(),
    })
}

/// Returns an error and its causes on one line. HTTP clients leave the real reason to the last cause.
pub(crate) fn describe(error: &(dyn StdError + 'static)) -> String {
    let mut text = error.to_string();
    for cause in with_causes(error) {
        if !text.contains(&cause.to_string()) {
            text = format!("{text}: {cause}");
        }
        // Our own messages are complete.
        if cause.is::<crate::Error>() {
            break;
        }
    }
    // A server's own words can be a whole page.
    let words: Vec<_> = text.split_whitespace().take(80).collect();
    crate::text::escape::escaped(&words.join(" ")).to_string()
}

/// Returns the first error of type `T` among `error` and its causes.
pub(crate) fn find_cause<'e, T: StdError + 'static>(error: &'e (dyn StdError + 'static)) -> Option<&'e T> {
    with_causes(error).find_map(|cause| cause.downcast_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, thiserror::Error)]
    #[error("sending failed")]
    struct LibraryError(#[source] std::io::Error);

    #[test]
    fn the_cause_of_our_own_error_is_said_once() {
        let ours = crate::Error::from(rustix::io::Errno::NOSPC).within("file");
        assert_eq!(describe(&ours), "file: No space left on device");
        assert_eq!(describe(&LibraryError(ours.into())), "sending failed: file: No space left on device");
    }
}
