//! The HTTP client for AWS's services. object_store builds and signs S3's requests, and they are sent from here.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use parking_lot::Mutex;
use reqwest::{Body, Client, NoProxy, Proxy, Response};

use super::settings::{AwsProfile, AwsSetting};
use crate::error::{Context, Result, error};
use crate::network::{self, Attempt, AttemptError, TlsOptions};
use crate::remote::rejection::send_checked;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The largest answer that object_store is given to parse. A page of a listing has a thousand keys.
const DOCUMENT_BYTES: u64 = 16 << 20;

/// One pool of connections, which every store that is built on it shares.
#[derive(Clone, Debug)]
pub(super) struct S3Connection(pub(super) Client);

/// An extension of a request that adds headers to it, and takes its response past object_store.
/// That library refuses an ignored range, a missing length, and odd values in headers that nothing here needs.
#[derive(Clone, Default)]
pub(super) struct Bypass {
    pub(super) headers: HeaderMap,
    pub(super) response: Arc<Mutex<Option<Response>>>,
}

impl S3Connection {
    /// Sets up a client from the variables that object_store documents for its own.
    pub(super) fn new(profile: &AwsProfile, https_only: bool) -> Result<Self> {
        let variable = |name| AwsSetting::variable(&[name]);
        let mut tls = TlsOptions {
            unverified: AwsSetting::is_active(variable("AWS_ALLOW_INVALID_CERTIFICATES")),
            without_system: AwsSetting::is_active(variable("AWS_DISABLE_SYSTEM_CERTIFICATES")),
            ..TlsOptions::default()
        };
        if let Some(bundle) = profile.setting(&["AWS_CA_BUNDLE"], "ca_bundle") {
            tls.authorities = network::parse_certificates(&bundle.read_file()?).context(bundle.name)?;
        }
        let proxy = match variable("AWS_PROXY_URL") {
            Some(url) => {
                if let Some(pem) = variable("AWS_PROXY_CA_CERTIFICATE") {
                    tls.authorities.extend(network::parse_certificates(pem.value.as_bytes()).context(pem.name)?);
                }
                let excluded = variable("AWS_PROXY_EXCLUDES").and_then(|hosts| NoProxy::from_string(&hosts.value));
                Proxy::all(url.value).context(url.name)?.no_proxy(excluded)
            }
            None => network::proxy_from_environment()?,
        };
        let connect_timeout = variable("AWS_CONNECT_TIMEOUT").map_or(Ok(CONNECT_TIMEOUT), |time| time.duration())?;
        let mut builder = network::client_builder(tls, Some(proxy))?.connect_timeout(connect_timeout);
        if let Some(time) = variable("AWS_READ_TIMEOUT") {
            builder = builder.read_timeout(time.duration()?);
        }
        if let Some(time) = variable("AWS_POOL_IDLE_TIMEOUT") {
            builder = builder.pool_idle_timeout(time.duration()?);
        }
        if let Some(count) = variable("AWS_POOL_MAX_IDLE_PER_HOST") {
            builder = builder.pool_max_idle_per_host(count.parse("a whole number")?);
        }
        if let Some(agent) = variable("AWS_USER_AGENT") {
            builder = builder.user_agent(agent.parse::<HeaderValue>("one line of text")?);
        }
        Ok(Self(builder.https_only(https_only).build()?))
    }

    async fn send(&self, request: HttpRequest) -> Attempt<HttpResponse> {
        let (mut head, body) = request.into_parts();
        let bypass = head.extensions.remove::<Bypass>();
        let request = self.0.request(head.method, head.uri.to_string()).headers(head.headers);
        if let Some(bypass) = bypass {
            let response = send_checked(request.headers(bypass.headers)).await?;
            *bypass.response.lock() = Some(response);
            let empty = http::Response::builder().header(CONTENT_LENGTH, 0).body(Vec::new().into());
            return Ok(empty.expect("the header is valid"));
        }
        let response =
            send_checked(request.body(body.as_bytes().cloned().map_or_else(|| Body::wrap(body), Body::from))).await?;
        let headers = response.headers().clone();
        let mut answer = HttpResponse::new(network::read_body(response, "the answer", DOCUMENT_BYTES).await?.into());
        *answer.headers_mut() = headers;
        Ok(answer)
    }
}

impl HttpConnector for S3Connection {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for S3Connection {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.send(request).await.map_err(|failure| HttpError::new(HttpErrorKind::Unknown, failure))
    }
}

impl From<object_store::Error> for AttemptError {
    /// A failure of [`S3Connection::send`] is found again among the causes of the library's error.
    fn from(cause: object_store::Error) -> Self {
        use object_store::Error::{NotImplemented, NotSupported};
        if let Some(failure) = network::find_cause::<Self>(&cause) {
            return failure.clone();
        }
        let text = network::describe(&cause);
        match cause {
            NotSupported { .. } | NotImplemented { .. } => error!(Unsupported, "{text}").with_source(cause).into(),
            _ => Self::transient(error!(Io, "{text}").with_source(cause)),
        }
    }
}
