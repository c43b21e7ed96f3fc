//! What an error response of S3 or a web server means, and whether another attempt is worthwhile.

use http::StatusCode;
use reqwest::{RequestBuilder, Response};

use crate::error::{Error, ErrorKind, error};
use crate::network::{self, Attempt, AttemptError};

/// A response with an error status. S3's error documents quote the access key, so only single words are kept.
#[derive(Clone, Debug, thiserror::Error)]
#[error("HTTP {}{}", status.as_u16(), code.as_ref().map(|code| format!(" {code}")).unwrap_or_default())]
pub(super) struct Rejection {
    status: StatusCode,
    /// S3's name for the error.
    code: Option<String>,
    /// The region that S3 says the bucket is in.
    pub(super) region: Option<String>,
}

/// Sends a request. A status other than success gives an error whose source is a [`Rejection`].
pub(super) async fn send_checked(request: RequestBuilder) -> Attempt<Response> {
    let response = network::send(request).await?;
    let (status, headers) = (response.status(), response.headers());
    if status.is_success() {
        return Ok(response);
    }
    let retry_after = network::retry_after(headers);
    let region = headers.get("x-amz-bucket-region").and_then(|region| word(region.to_str().ok()?));
    let document = String::from_utf8_lossy(&network::error_body(response).await).into_owned();
    let element = |name| word(xml_element(&document, name)?);
    let rejection = Rejection { status, code: element("Code"), region: region.or_else(|| element("Region")) };
    let (is_denial, error) = (rejection.is_denial(), rejection.explain().with_source(rejection));
    Err(match error.kind() {
        _ if is_denial => AttemptError::Denied(error),
        ErrorKind::Io => AttemptError::Transient(error, retry_after),
        _ => AttemptError::Fatal(error),
    })
}

/// Returns the status of the response that made an attempt fail, if one did.
pub(super) fn rejected_status<T>(outcome: &Attempt<T>) -> Option<u16> {
    network::find_cause(outcome.as_ref().err()?).map(|rejection: &Rejection| rejection.status.as_u16())
}

/// Returns the text of the first element of this name. It serves for values that XML need not escape.
pub(super) fn xml_element<'d>(document: &'d str, name: &str) -> Option<&'d str> {
    document.split_once(&format!("<{name}>"))?.1.split('<').next().map(str::trim)
}

fn word(text: &str) -> Option<String> {
    let is_word = (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    is_word.then(|| text.to_owned())
}

impl Rejection {
    fn code(&self) -> &str {
        self.code.as_deref().unwrap_or_default()
    }

    /// Returns whether other credentials might be accepted.
    fn is_denial(&self) -> bool {
        matches!(self.status.as_u16(), 401 | 403)
            || matches!(self.code(), "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired")
    }

    /// Returns an error with the remedy. Its kind is `Io` if the same request may well succeed later.
    fn explain(&self) -> Error {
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
