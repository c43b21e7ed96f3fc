//! Sets up HTTP clients, follows redirects, and reads bodies within a limit.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{ACCEPT, CONTENT_RANGE, HeaderName, LOCATION, RANGE};
use http::{HeaderValue, StatusCode};
use reqwest::{ClientBuilder, Proxy, RequestBuilder, Response};

use super::retry::{Attempt, AttemptError};
use super::tls::TlsOptions;
use super::{TIMEOUT, describe, find_cause, start};
use crate::error::{Error, ErrorKind, Result, error};

const REDIRECTS: usize = 10;
/// The only headers that follow a redirect to another server. Any other might hold a credential.
const PUBLIC_HEADERS: [HeaderName; 2] = [ACCEPT, RANGE];
const ERROR_BODY_BYTES: usize = 64 << 10;

/// Begins a client whose requests are to be made with [`send`].
pub(crate) fn client_builder(tls: TlsOptions, proxy: Option<Proxy>) -> Result<ClientBuilder> {
    start()?;
    let builder = reqwest::Client::builder()
        .user_agent(concat!("mpkgfs/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(TIMEOUT)
        .redirect(reqwest::redirect::Policy::none())
        .tls_backend_preconfigured(tls.into_config()?);
    Ok(match proxy {
        Some(proxy) => builder.proxy(proxy),
        None => builder.no_proxy(),
    })
}

/// Sends a request and follows its redirects, without passing a credential on to another server.
///
/// reqwest's own follower drops only the standard credential headers, and only for the hop that changes the
/// server. If that server redirects to itself, as storage services do, it is sent them after all.
pub(crate) async fn send(request: RequestBuilder) -> Attempt<Response> {
    let (client, request) = request.build_split();
    let mut request = request?;
    for _ in 0..=REDIRECTS {
        let copy = request.try_clone();
        let response = client.execute(request).await?;
        let location = response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
        let url = location.and_then(|location| response.url().join(&String::from_utf8_lossy(location.as_bytes())).ok());
        // A body that is a stream cannot be sent twice.
        let (Some(url), Some(mut next)) = (url, copy) else { return Ok(response) };
        let is_same_server = url.origin() == next.url().origin();
        let keeps_method = matches!(response.status(), StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT);
        // The body of a POST may be a credential too.
        if !(next.method().is_safe() || (keeps_method && is_same_server)) {
            return Ok(response);
        }
        if !is_same_server {
            let public = next.headers().iter().filter(|(name, _)| PUBLIC_HEADERS.contains(name));
            *next.headers_mut() = public.map(|(name, value)| (name.clone(), value.clone())).collect();
        }
        *next.url_mut() = url;
        request = next;
    }
    Err(error!(Refused, "it is redirected over {REDIRECTS} times").into())
}

/// Returns the whole body, and gives up as soon as it passes `limit`. `what` names it in the error.
pub(crate) async fn read_body(mut response: Response, what: &str, limit: u64) -> Attempt<Vec<u8>> {
    let (declared, mut body) = (response.content_length().unwrap_or(0), Vec::new());
    while declared.max(body.len() as u64) <= limit {
        match response.chunk().await? {
            Some(piece) => body.extend_from_slice(&piece),
            None => return Ok(body),
        }
    }
    Err(error!(TooLarge, "{what} is over the limit of {limit} bytes").into())
}

/// Returns as much of the start of an error response's body as can be had.
pub(crate) async fn error_body(mut response: Response) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < ERROR_BODY_BYTES
        && let Ok(Some(piece)) = response.chunk().await
    {
        body.extend_from_slice(&piece);
    }
    body
}

/// Returns where in the file a response's body begins, given that the bytes from `asked` on were asked for.
/// A server may ignore the range, or send more than was asked for.
pub(crate) fn range_start(response: &Response, asked: u64) -> Attempt<u64> {
    if response.status() != StatusCode::PARTIAL_CONTENT {
        return Ok(0);
    }
    let range = response.headers().get(CONTENT_RANGE).and_then(|range| range.to_str().ok()?.strip_prefix("bytes"));
    match range.and_then(|range| range.split('-').next()?.trim().parse().ok()).unwrap_or(asked) {
        start if start <= asked => Ok(start),
        _ => Err(AttemptError::transient(error!(Io, "the server sent another range than was asked for"))),
    }
}

/// Returns a value for `Authorization` that is kept out of logs.
pub(crate) fn authorization(scheme: &str, secret: &str) -> Result<HeaderValue> {
    let mut header = HeaderValue::try_from(format!("{scheme} {}", secret.trim()))
        .map_err(|_| error!(Damaged, "a token has characters that HTTP cannot carry"))?;
    header.set_sensitive(true);
    Ok(header)
}

/// `login` is `USER:PASSWORD`.
pub(crate) fn basic_authorization(login: impl AsRef<[u8]>) -> Result<HeaderValue> {
    authorization("Basic", &BASE64_STANDARD.encode(login))
}

impl From<reqwest::Error> for Error {
    fn from(mut cause: reqwest::Error) -> Self {
        // Only the server is named, since the rest of a signed URL is a credential.
        cause = match cause.url().and_then(|url| url.origin().ascii_serialization().parse().ok()) {
            Some(origin) => cause.with_url(origin),
            None => cause.without_url(),
        };
        let kind = if cause.is_builder() { ErrorKind::Refused } else { ErrorKind::Io };
        Self::new(kind, describe(&cause)).with_source(cause)
    }
}

impl From<reqwest::Error> for AttemptError {
    fn from(cause: reqwest::Error) -> Self {
        use rustls::Error::{InvalidCertificate, InvalidMessage};
        let is_lasting =
            cause.is_builder() || matches!(find_cause(&cause), Some(InvalidCertificate(_) | InvalidMessage(_)));
        if is_lasting { Self::Fatal(cause.into()) } else { Self::transient(cause.into()) }
    }
}
