//! What a failed request means, told from its status or its typed cause, and whether to try again.

use std::time::Duration;

use http::StatusCode;
use reqwest::Response;
use serde_json::Value;

use crate::error::{Error, ErrorKind, Result, error};
use crate::network::{self, block_on};
use crate::text::escape::escaped;

pub(super) const ATTEMPTS: u32 = 5;
/// A server that says when to come back gets more of them.
const INVITED_ATTEMPTS: u32 = 10;
/// All the pauses for one request, together.
const LONGEST_WAIT: Duration = Duration::from_secs(120);
/// So much of an error's body is read, and so much of that is shown.
const EXPLANATION_BYTES: usize = 64 << 10;
const SHOWN_CHARACTERS: usize = 300;

pub(super) type Attempt<T> = Result<T, Failure>;

pub(super) enum Failure {
    /// Another attempt may succeed, after the pause that the server asks for, if any.
    Passing(Error, Option<Duration>),
    /// The credentials or the token were refused.
    Denied(Error),
    Final(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

impl From<reqwest::Error> for Failure {
    fn from(cause: reqwest::Error) -> Self {
        let text = network::describe(&cause);
        match network::tls_error(&cause) {
            Some(rustls::Error::InvalidCertificate(_)) => Self::Final(error!(
                Refused,
                "its certificate is not trusted ({text}); put its authority in certs.d, or use --tls-verify=false"
            )),
            Some(rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType)) => Self::Final(error!(
                Refused,
                "the registry does not speak TLS ({text}); use --plain-http if that is intended"
            )),
            Some(rustls::Error::AlertReceived(_)) => Self::Final(error!(
                Refused,
                "the registry ended the handshake ({text}); it may want a client certificate"
            )),
            _ if cause.is_builder() => Self::Final(Error::new(ErrorKind::Refused, text)),
            _ => Self::Passing(Error::new(ErrorKind::Io, text), None),
        }
    }
}

impl Failure {
    /// For a response that is no success. `server` says who gave it.
    pub(super) fn of(server: &str, response: Response) -> Self {
        let (status, wait) = (response.status(), network::retry_after(response.headers()));
        let said = format!("{status}{}", explanation(response));
        match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Self::Denied(error!(
                Refused,
                "{server} denied access ({said}); log in with `podman login` or `docker login`"
            )),
            StatusCode::NOT_FOUND => Self::Final(error!(NotFound, "{server} answered {said}")),
            _ if network::is_passing(status) => Self::Passing(error!(Io, "{server} answered {said}"), wait),
            _ => Self::Final(error!(Refused, "{server} answered {said}")),
        }
    }

    pub(super) fn into_error(self) -> Error {
        match self {
            Self::Passing(error, _) | Self::Denied(error) | Self::Final(error) => error,
        }
    }
}

/// The server's own words after a colon, or nothing.
fn explanation(mut response: Response) -> String {
    let mut body = Vec::new();
    while body.len() < EXPLANATION_BYTES
        && let Ok(Some(piece)) = block_on(response.chunk())
    {
        body.extend_from_slice(&piece);
    }
    let text = match serde_json::from_slice::<Value>(&body) {
        Ok(json) => {
            let first = &json["errors"][0];
            let fields =
                [&first["message"], &first["code"], &json["details"], &json["error_description"], &json["error"]];
            fields.into_iter().filter_map(Value::as_str).find(|text| !text.is_empty()).unwrap_or_default().to_owned()
        }
        // A page of markup explains nothing on one line.
        Err(_) if body.trim_ascii().starts_with(b"<") => String::new(),
        Err(_) => String::from_utf8_lossy(&body).into_owned(),
    };
    let line: String = text.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(SHOWN_CHARACTERS).collect();
    if line.is_empty() { line } else { format!(": {}", escaped(&line)) }
}

/// The whole body, which is given up as soon as it passes `limit`.
pub(super) fn read_body(mut response: Response, what: &str, limit: u64) -> Attempt<Vec<u8>> {
    let too_large = || error!(TooLarge, "{what} is over the limit of {limit} bytes");
    if response.content_length().is_some_and(|declared| declared > limit) {
        return Err(too_large().into());
    }
    let mut body = Vec::new();
    while let Some(piece) = block_on(response.chunk())? {
        if (body.len() + piece.len()) as u64 > limit {
            return Err(too_large().into());
        }
        body.extend_from_slice(&piece);
    }
    Ok(body)
}

/// Repeats `attempt` while it fails in passing, up to `most` times in all.
pub(super) fn with_retries<T>(most: u32, mut attempt: impl FnMut() -> Attempt<T>) -> Result<T> {
    let (mut failures, mut waited) = (0, Duration::ZERO);
    loop {
        let (error, asked) = match attempt() {
            Ok(value) => return Ok(value),
            Err(Failure::Passing(error, asked)) => (error, asked),
            Err(failure) => return Err(failure.into_error()),
        };
        failures += 1;
        if failures >= if asked.is_some() { INVITED_ATTEMPTS } else { most } {
            return Err(error);
        }
        let pause = asked.map_or_else(|| network::backoff(failures), |asked| asked.max(network::backoff(0)));
        waited = waited.saturating_add(pause);
        if waited > LONGEST_WAIT {
            return Err(error!(Io, "{error}; it asks to be tried again in {} s", pause.as_secs()));
        }
        if asked.is_some() {
            tracing::warn!("{error}; waiting {} s, as it asks", pause.as_secs());
        } else {
            tracing::debug!("{error}; trying again");
        }
        std::thread::sleep(pause);
    }
}
