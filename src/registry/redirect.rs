//! Sends a request and follows its redirects.
//!
//! reqwest leaves `Authorization` out only for the hop that changes the server. If that server
//! redirects to itself, as storage services do, it is sent the registry's credentials.

use http::header::{AUTHORIZATION, LOCATION};
use http::{Method, StatusCode};
use reqwest::{RequestBuilder, Response};

use super::failure::Attempt;
use crate::error::error;
use crate::network::block_on;

const HOPS: usize = 10;

/// The request's client must not follow redirects itself.
pub(super) fn send(request: RequestBuilder) -> Attempt<Response> {
    let (client, request) = request.build_split();
    let mut request = request?;
    for _ in 0..=HOPS {
        let sent = request.try_clone().expect("no body is a stream");
        let response = block_on(async { client.execute(sent).await })?;
        let keeps_method = matches!(response.status(), StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT);
        let is_followed = response.status().is_redirection() && (keeps_method || request.method() == Method::GET);
        let location = response.headers().get(LOCATION).filter(|_| is_followed);
        let next = location.and_then(|location| request.url().join(&String::from_utf8_lossy(location.as_bytes())).ok());
        let Some(next) = next else { return Ok(response) };
        if next.origin() != request.url().origin() {
            request.headers_mut().remove(AUTHORIZATION);
        }
        *request.url_mut() = next;
    }
    Err(error!(Refused, "it is redirected over {HOPS} times").into())
}
