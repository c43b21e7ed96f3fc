//! Which failures are worth another attempt, and the loop that makes it.

use std::fmt::Display;
use std::time::{Duration, Instant, SystemTime};

use http::header::{DATE, RETRY_AFTER};
use http::{HeaderMap, StatusCode};

use crate::error::{Error, Result, error};

/// A server that says when to come back is given this many attempts, if the policy allows fewer.
const ATTEMPTS_WITH_RETRY_AFTER: u32 = 10;
const MOST_DOUBLINGS: u32 = 5;

pub(crate) type Attempt<T> = Result<T, AttemptError>;

/// Why one attempt at a request failed.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum AttemptError {
    /// Another attempt may succeed, after the pause that the server asked for, if it did.
    #[error("{0}")]
    Transient(#[source] Error, Option<Duration>),
    /// The credentials were refused, and others might be accepted.
    #[error("{0}")]
    Denied(#[source] Error),
    #[error("{0}")]
    Fatal(#[from] Error),
}

impl AttemptError {
    pub(crate) fn transient(error: Error) -> Self {
        Self::Transient(error, None)
    }
}

impl From<AttemptError> for Error {
    fn from(failure: AttemptError) -> Self {
        let (AttemptError::Transient(error, _) | AttemptError::Denied(error) | AttemptError::Fatal(error)) = failure;
        error
    }
}

/// Returns whether a request that got this status may well succeed a moment later.
pub(crate) fn is_transient(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// Returns how long a response asks us to wait.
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

/// How often, and for how long, one request is tried.
#[derive(Clone, Copy)]
pub(crate) struct RetryPolicy {
    pub(crate) attempts: u32,
    /// The pause after the first failure, which doubles after each later one.
    pub(crate) first_pause: Duration,
    /// No attempt begins later than this after the first. Pauses that the server asked for do not count.
    pub(crate) time_limit: Duration,
    /// The most that `Retry-After` is waited for in all. A request that is asked to wait longer fails at once.
    pub(crate) retry_after_limit: Duration,
}

impl RetryPolicy {
    /// Repeats `attempt` while its failures are transient. `subject` says in the log what is being tried.
    ///
    /// An attempt may add to its argument the time that is not to count against the time limit.
    pub(crate) fn run<T>(
        &self,
        subject: impl Display,
        mut attempt: impl FnMut(&mut Duration) -> Attempt<T>,
    ) -> Result<T> {
        let (started, mut failures) = (Instant::now(), 0);
        let (mut uncounted, mut asked_in_all) = (Duration::ZERO, Duration::ZERO);
        loop {
            let (error, asked) = match attempt(&mut uncounted) {
                Err(AttemptError::Transient(error, asked)) => (error, asked),
                outcome => return Ok(outcome?),
            };
            let pause = asked.map_or_else(|| self.backoff(failures), |asked| asked.max(self.backoff(0)));
            failures += 1;
            if let Some(asked) = asked {
                asked_in_all = asked_in_all.saturating_add(asked);
                if asked_in_all > self.retry_after_limit {
                    let seconds = asked.as_secs();
                    return Err(error!(Io, "{error}; it asks to be tried again in {seconds} s").with_source(error));
                }
            }
            let attempts = self.attempts.max(if asked.is_some() { ATTEMPTS_WITH_RETRY_AFTER } else { 0 });
            let counted = (started.elapsed() + pause).saturating_sub(uncounted + asked_in_all);
            if failures >= attempts || counted > self.time_limit {
                return Err(error);
            }
            match asked {
                Some(asked) => tracing::warn!("{subject}: {error}; waiting {} s, as it asks", asked.as_secs()),
                None => tracing::debug!("{subject}: {error}; trying again"),
            }
            std::thread::sleep(pause);
        }
    }

    /// Returns the pause after failure number `failure`, from 0. Jitter keeps a fleet from retrying in step.
    fn backoff(&self, failure: u32) -> Duration {
        let jitter = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |now| now.subsec_micros() % 64);
        self.first_pause * ((64 + jitter) << failure.min(MOST_DOUBLINGS)) / 96
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);
    const POLICY: RetryPolicy = RetryPolicy {
        attempts: 3,
        first_pause: Duration::ZERO,
        time_limit: Duration::MAX,
        retry_after_limit: Duration::from_secs(1),
    };

    /// Returns how many attempts are made if each gives what `fail` returns.
    fn attempts(policy: RetryPolicy, fail: impl Fn(Error, &mut Duration) -> AttemptError) -> u32 {
        let mut count = 0;
        let outcome: Result<()> = policy.run("test", |uncounted| {
            count += 1;
            Err(fail(error!(Io, "it failed"), uncounted))
        });
        assert!(outcome.unwrap_err().to_string().starts_with("it failed"));
        count
    }

    #[test]
    fn only_a_transient_failure_is_tried_again() {
        assert_eq!(attempts(POLICY, |error, _| AttemptError::transient(error)), 3);
        assert_eq!(attempts(POLICY, |error, _| AttemptError::Denied(error)), 1);
        assert_eq!(attempts(POLICY, |error, _| AttemptError::Fatal(error)), 1);
    }

    #[test]
    fn retry_after_earns_more_attempts_until_the_pauses_together_pass_their_limit() {
        let asking = |policy, pause| attempts(policy, |error, _| AttemptError::Transient(error, Some(pause)));
        assert_eq!(asking(POLICY, MILLISECOND), ATTEMPTS_WITH_RETRY_AFTER);
        assert_eq!(asking(RetryPolicy { retry_after_limit: 4 * MILLISECOND, ..POLICY }, MILLISECOND), 5);
        assert_eq!(asking(POLICY, Duration::from_secs(u64::MAX)), 1);
    }

    #[test]
    fn the_time_limit_leaves_out_what_an_attempt_excuses() {
        let policy = RetryPolicy { first_pause: MILLISECOND, time_limit: Duration::ZERO, ..POLICY };
        assert_eq!(attempts(policy, |error, _| AttemptError::transient(error)), 1);
        let receiving = |error, uncounted: &mut Duration| {
            *uncounted += Duration::from_secs(3600);
            AttemptError::transient(error)
        };
        assert_eq!(attempts(policy, receiving), 3);
    }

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
