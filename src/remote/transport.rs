//! The HTTP connection under object_store, where a response is seen as the server sent it.
//!
//! object_store keeps a status and an error document only as text, so an error response leaves
//! here as a [`Rejection`], which can be found again among the causes of the library's error.

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, ETAG, LOCATION, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode, Uri};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::{ClientConfigKey, ClientOptions, RetryConfig};
use reqwest::redirect::Policy;
use url::Url;

use crate::error::{Error, Result, error};
use crate::network;

/// How much of an error document is searched for its code.
const DOCUMENT_BYTES: usize = 16 << 10;
const REDIRECTS: usize = 10;

/// On a request: asks for these bytes. Unlike object_store's own ranges, any answer is let through.
#[derive(Clone)]
pub(super) struct Wanted(pub(super) Range<u64>);

/// On a response: its body is a part of the file, and begins at this offset.
#[derive(Clone)]
pub(super) struct PartFrom(pub(super) u64);

/// A response with an error status. S3's documents quote the access key, so only single words are kept.
#[derive(Clone, Debug, thiserror::Error)]
#[error("HTTP {}{}", status.as_u16(), code.as_ref().map(|code| format!(" {code}")).unwrap_or_default())]
pub(super) struct Rejection {
    pub(super) status: StatusCode,
    /// S3's name for the error.
    pub(super) code: Option<String>,
    /// Where S3 says that the bucket is.
    pub(super) region: Option<String>,
    pub(super) retry_after: Option<Duration>,
}

impl Rejection {
    async fn read(response: HttpResponse) -> Self {
        let (head, body) = response.into_parts();
        let (mut body, mut document) = (body.bytes_stream(), Vec::new());
        while document.len() < DOCUMENT_BYTES
            && let Ok(Some(piece)) = body.try_next().await
        {
            document.extend_from_slice(&piece);
        }
        let document = String::from_utf8_lossy(&document);
        let element = |tag: &str| document.split_once(tag)?.1.split('<').next().and_then(word);
        Self {
            status: head.status,
            code: element("<Code>"),
            region: header(&head.headers, "x-amz-bucket-region").and_then(word).or_else(|| element("<Region>")),
            retry_after: network::retry_after(&head.headers),
        }
    }

    pub(super) fn behind(error: &object_store::Error) -> Option<&Self> {
        cause_of(error)
    }

    fn code(&self) -> &str {
        self.code.as_deref().unwrap_or_default()
    }

    /// Whether other credentials might be taken.
    pub(super) fn is_denial(&self) -> bool {
        matches!(self.status.as_u16(), 401 | 403)
            || matches!(self.code(), "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired")
    }

    /// The kind is `Io` if the same request may well succeed later.
    pub(super) fn explain(&self) -> Error {
        match (self.status.as_u16(), self.code()) {
            (_, "NoSuchBucket") => error!(Refused, "the bucket does not exist ({self})"),
            (_, "RequestTimeTooSkewed") => error!(Refused, "this machine's clock is not the server's ({self})"),
            (_, "ExpiredToken" | "TokenRefreshRequired") => error!(Refused, "the credentials have expired ({self})"),
            (_, "InvalidObjectState") => error!(Refused, "it is archived, and must be restored first ({self})"),
            (_, "PermanentRedirect" | "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException") => {
                error!(Refused, "the bucket is elsewhere; check AWS_REGION and AWS_ENDPOINT_URL ({self})")
            }
            _ if self.is_denial() => error!(Refused, "access was denied; check the credentials ({self})"),
            (404 | 410, _) => error!(NotFound, "it does not exist ({self})"),
            (416, _) => error!(Damaged, "it is truncated ({self})"),
            (501, _) => error!(Unsupported, "the server lacks something that the request needs ({self})"),
            (408 | 409 | 429 | 500.., _)
            | (_, "RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch") => {
                error!(Io, "the server failed ({self})")
            }
            _ => error!(Refused, "the server refused the request ({self})"),
        }
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn word(text: &str) -> Option<String> {
    let is_word = (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    is_word.then(|| text.to_owned())
}

fn cause_of<T: std::error::Error + 'static>(error: &object_store::Error) -> Option<&T> {
    let error: &(dyn std::error::Error + 'static) = error;
    std::iter::successors(Some(error), |cause| cause.source()).find_map(|cause| cause.downcast_ref())
}

/// What went wrong, without the library's account of the request.
pub(super) fn explain(error: &object_store::Error) -> Error {
    if let Some(rejection) = Rejection::behind(error) {
        return rejection.explain();
    }
    if let Some(cause) = cause_of::<HttpError>(error) {
        return error!(Io, "{}", network::describe(cause));
    }
    match error {
        object_store::Error::NotSupported { .. } | object_store::Error::NotImplemented { .. } => {
            error!(Unsupported, "{}", network::describe(error))
        }
        _ => error!(Io, "{}", network::describe(error)),
    }
}

/// Retries are the client's, so that wrong bytes count among the faults.
pub(super) fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

/// One pool of connections, which every store that is built on it shares.
#[derive(Clone, Debug)]
pub(super) struct Transport {
    client: HttpClient,
    /// For the server that the user named, and no other.
    authorization: Option<HeaderValue>,
}

impl Transport {
    pub(super) fn for_web_server(authorization: Option<HeaderValue>, is_plain: bool) -> Result<Self> {
        let builder = network::client(network::Tls::default())?.redirect(Policy::none()).https_only(!is_plain);
        let client = builder.http1_only().build().map_err(|cause| error!(Refused, "{}", network::describe(&cause)))?;
        Ok(Self { client: HttpClient::new(client), authorization })
    }

    /// `options` come from AWS's settings.
    pub(super) fn for_s3(options: ClientOptions) -> Result<Self> {
        let options = options.with_timeout_disabled();
        let mut client = ReqwestConnector::default().connect(&options);
        // Plain HTTP needs no certificates, so it works on a machine that has none.
        if client.is_err() && options.get_config_value(&ClientConfigKey::AllowHttp).as_deref() == Some("true") {
            client = ReqwestConnector::default().connect(&options.with_no_system_certificates(true));
        }
        let client = client.map_err(|cause| error!(Refused, "{}", network::describe(&cause)))?;
        Ok(Self { client, authorization: None })
    }

    /// reqwest would give the password to another server, once that has redirected to itself.
    async fn follow_redirects(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if let Some(authorization) = &self.authorization {
            request.headers_mut().insert(AUTHORIZATION, authorization.clone());
        }
        for _ in 0..=REDIRECTS {
            let response = self.client.execute(request.clone()).await?;
            let Some((next, is_same_server)) = redirect_of(&request, &response) else { return Ok(response) };
            if !is_same_server {
                request.headers_mut().remove(AUTHORIZATION);
            }
            *request.uri_mut() = next;
        }
        Err(HttpError::new(HttpErrorKind::Unknown, error!(Io, "it is redirected over {REDIRECTS} times")))
    }
}

/// Where `response` sends a reader, and whether that is on the server that was asked.
fn redirect_of(request: &HttpRequest, response: &HttpResponse) -> Option<(Uri, bool)> {
    let is_followed = response.status().is_redirection() && request.method().is_safe();
    let location = response.headers().get(LOCATION).filter(|_| is_followed)?;
    let asked = Url::parse(&request.uri().to_string()).ok()?;
    let next = asked.join(&String::from_utf8_lossy(location.as_bytes())).ok()?;
    Some((next.as_str().parse().ok()?, next.origin() == asked.origin()))
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if let Some(Wanted(range)) = request.extensions_mut().remove() {
            let value = HeaderValue::try_from(format!("bytes={}-{}", range.start, range.end - 1));
            request.headers_mut().insert(RANGE, value.expect("digits fit in a header"));
        }
        let mut response = self.follow_redirects(request).await?;
        if !response.status().is_success() {
            return Err(HttpError::new(HttpErrorKind::Unknown, Rejection::read(response).await));
        }
        let headers = std::mem::take(response.headers_mut());
        if response.status() == StatusCode::PARTIAL_CONTENT {
            let range = header(&headers, CONTENT_RANGE.as_str()).and_then(|range| range.strip_prefix("bytes "));
            let Some(start) = range.and_then(|range| range.split('-').next()?.parse().ok()) else {
                return Err(HttpError::new(HttpErrorKind::Decode, error!(Io, "a part came without its range")));
            };
            response.extensions_mut().insert(PartFrom(start));
        }
        // object_store fails on a missing length and on odd values of headers that nothing here needs.
        let length = headers.get(CONTENT_LENGTH).cloned().unwrap_or(HeaderValue::from(0));
        response.headers_mut().insert(CONTENT_LENGTH, length);
        if let Some(tag) = headers.get(ETAG).filter(|tag| tag.to_str().is_ok()) {
            response.headers_mut().insert(ETAG, tag.clone());
        }
        Ok(response)
    }
}
