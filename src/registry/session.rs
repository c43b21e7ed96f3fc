//! Requests to one repository of one registry, with whatever authorization it asks for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::header::{ACCEPT, AUTHORIZATION};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use reqwest::{Client, RequestBuilder, Response};
use url::Url;

use super::challenge::Challenge;
use super::credentials::Keyring;
use super::errors::status_error;
use super::reference::{DOCKER_HUB, canonical_host};
use super::settings::Endpoint;
use super::{RegistryOptions, certificates};
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure};
use crate::formats::oci;
use crate::limits;
use crate::network::{self, Attempt, AttemptError, RetryPolicy, TlsOptions, block_on};

const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// A whole request of a push may take this long, unless it says otherwise.
pub(super) const PUSH_TIMEOUT: Duration = Duration::from_secs(300);
const RETRIES: RetryPolicy = RetryPolicy {
    attempts: 5,
    first_pause: Duration::from_millis(200),
    time_limit: Duration::MAX,
    retry_after_limit: Duration::from_secs(120),
};
/// A mirror that cannot be reached is soon left for the next endpoint.
const MIRROR_RETRIES: RetryPolicy = RetryPolicy { attempts: 2, ..RETRIES };
const OPTIONAL_RETRIES: RetryPolicy = RetryPolicy { attempts: 3, ..RETRIES };
const MANIFEST_TYPES: [&str; 4] =
    [oci::INDEX_TYPE, oci::MANIFEST_TYPE, oci::DOCKER_INDEX_TYPE, oci::DOCKER_MANIFEST_TYPE];

/// What a session is opened for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Pull,
    /// A program may be waiting, so no request is made that can be done without.
    LazyRead,
    Push,
}

pub(super) struct Session {
    purpose: Purpose,
    client: Client,
    /// The URL `SCHEME://HOST/v2/`.
    base: Url,
    endpoint: Arc<Endpoint>,
    keyring: Arc<Keyring>,
    /// The lock is held while a token is fetched, so that several downloads wait for one token.
    auth: Mutex<AuthState>,
    /// Once a request has succeeded, a refusal is taken for a token that has expired.
    has_succeeded: AtomicBool,
    failed: AtomicBool,
}

#[derive(Default)]
struct AuthState {
    challenge: Option<Challenge>,
    /// The header is `None` until the challenge is answered, and again once the answer is refused.
    header: Option<HeaderValue>,
    /// The number of refusals so far, which selects among several logins.
    refusals: usize,
}

/// Returns the headers with which a registry gives a manifest or an index as it is stored.
pub(super) fn manifest_headers() -> HeaderMap {
    let accepted = HeaderValue::try_from(MANIFEST_TYPES.join(", ")).expect("media types are ASCII");
    HeaderMap::from_iter([(ACCEPT, accepted)])
}

pub(super) fn announced_digest(response: &Response) -> Option<Sha256Digest> {
    response.headers().get("docker-content-digest")?.to_str().ok()?.parse().ok()
}

fn base_url(scheme: &str, host: &str) -> Url {
    // Docker Hub's registry is not at its name.
    let server = if host == DOCKER_HUB { "registry-1.docker.io" } else { host };
    Url::parse(&format!("{scheme}://{server}/v2/")).expect("a reference's host has been parsed")
}

/// Returns the URL of the endpoint's API, and one without TLS if the endpoint may turn out to have none.
fn base_urls(endpoint: &Endpoint, plain_http: bool, insecure: bool) -> (Url, Option<Url>) {
    let host = endpoint.location.host();
    match &endpoint.server.base {
        Some(base) => (base.clone(), None),
        None if plain_http => (base_url("http", host), None),
        None => (base_url("https", host), insecure.then(|| base_url("http", host))),
    }
}

/// Asks for `/v2/`, and returns its URL with the response.
fn ping(client: &Client, base: &Url, without_tls: Option<&Url>) -> Attempt<(Url, Response)> {
    let ask = |base: &Url| -> Attempt<_> {
        Ok((base.clone(), block_on(network::send(client.get(base.clone()).timeout(READ_TIMEOUT)))?))
    };
    let (base, response) = match (ask(base), without_tls) {
        (Err(over_tls), Some(without_tls)) => match ask(without_tls)? {
            // A port that speaks TLS after all gives this status.
            (_, response) if response.status() == StatusCode::BAD_REQUEST => return Err(over_tls),
            plain => plain,
        },
        (outcome, _) => outcome?,
    };
    if network::is_transient(response.status()) {
        return Err(status_error("the registry", response));
    }
    Ok((base, response))
}

/// Only the registry at `base` may ask for our credentials, and not a server that it redirects to.
fn challenge_in(response: &Response, base: &Url) -> Option<Challenge> {
    let is_from_registry = response.status() == StatusCode::UNAUTHORIZED && response.url().origin() == base.origin();
    Challenge::among(response.headers(), response.url()).filter(|_| is_from_registry)
}

impl Session {
    /// Finds out whether the registry is there, how to speak to it, and what it asks for.
    pub(super) fn open(
        endpoint: &Arc<Endpoint>,
        options: &RegistryOptions,
        keyring: Arc<Keyring>,
        purpose: Purpose,
    ) -> Result<Self> {
        let host = endpoint.location.host();
        let insecure = options.tls_verify.map_or(endpoint.insecure, |verify| !verify);
        let tls =
            TlsOptions { unverified: insecure, ..certificates::for_endpoint(endpoint, options.cert_dir.as_deref())? };
        let builder = network::client_builder(tls, Some(network::proxy_from_environment()?))?;
        // This timeout would end a long upload too, so each request of a push has its own.
        let client = if purpose == Purpose::Push { builder } else { builder.read_timeout(READ_TIMEOUT) }.build()?;

        let (base, without_tls) = base_urls(endpoint, options.plain_http, insecure);
        let (base, mut challenge) = if purpose == Purpose::LazyRead && without_tls.is_none() && !endpoint.is_mirror {
            (base, None)
        } else {
            let retries = if endpoint.is_mirror { MIRROR_RETRIES } else { RETRIES };
            let (base, response) = retries.run(host, |_| ping(&client, &base, without_tls.as_ref()))?;
            let challenge = challenge_in(&response, &base);
            (base, challenge)
        };
        // `/v2/` is in no repository, so a scope there is made up. GHCR announces one, and refuses a token for it.
        if let Some(Challenge::Bearer { scope, .. }) = &mut challenge {
            *scope = None;
        }
        let (endpoint, auth) = (endpoint.clone(), Mutex::new(AuthState { challenge, ..AuthState::default() }));
        Ok(Self { purpose, client, base, endpoint, keyring, auth, has_succeeded: false.into(), failed: false.into() })
    }

    fn authorization(&self) -> Attempt<Option<HeaderValue>> {
        let mut auth = self.auth.lock();
        if let (Some(challenge), None) = (&auth.challenge, &auth.header) {
            // The logins are looked up each time, since a helper's password can expire too.
            let logins = self.keyring.logins(&self.endpoint)?;
            let login = logins.get(auth.refusals % logins.len().max(1));
            let actions = if self.purpose == Purpose::Push { "pull,push" } else { "pull" };
            let scope = format!("repository:{}:{actions}", self.endpoint.location.path());
            auth.header = challenge.answer(&self.client, login, &scope)?;
        }
        Ok(auth.header.clone())
    }

    /// Returns the URL of `path` within the repository.
    pub(super) fn url(&self, path: &str) -> Url {
        let Endpoint { name, location, server, .. } = &*self.endpoint;
        let mut url = self.base.join(&format!("./{}/{path}", location.path())).expect("it is a relative path");
        // containerd tells a mirror in this way which registry it stands for.
        if server.base.is_some() && canonical_host(location.host()) != canonical_host(name.host()) {
            url.query_pairs_mut().append_pair("ns", name.host());
        }
        url
    }

    /// Fails if `url` names a manifest by its tag, and the server is trusted with digests only.
    fn check_may_resolve(&self, url: &Url) -> Result<()> {
        let mut parts = url.path().rsplit('/');
        let is_tag = parts.next().is_some_and(|last| !last.contains(':')) && parts.next() == Some("manifests");
        let is_allowed = !is_tag || !self.endpoint.server.is_for_digests_only;
        ensure!(is_allowed, NotFound, "hosts.toml does not let it resolve tags");
        Ok(())
    }

    pub(super) fn is_own(&self, url: &Url) -> bool {
        url.origin() == self.base.origin()
    }

    fn send(&self, method: &Method, url: &Url, fill: &dyn Fn(RequestBuilder) -> RequestBuilder) -> Attempt<Response> {
        self.check_may_resolve(url)?;
        let authorization = self.authorization()?;
        let mut request = self.client.request(method.clone(), url.clone());
        if self.purpose == Purpose::Push {
            request = request.timeout(PUSH_TIMEOUT);
        }
        // A registry may send an upload to another server.
        if self.is_own(url) {
            let mut headers = self.endpoint.server.headers.clone();
            headers.extend(authorization.clone().map(|header| (AUTHORIZATION, header)));
            request = request.headers(headers);
        }
        let response = block_on(network::send(fill(request)))?;
        if response.status().is_success() {
            self.has_succeeded.store(true, Relaxed);
            return Ok(response);
        }
        let challenge = challenge_in(&response, &self.base);
        let failure = status_error("the registry", response);
        let mut auth = self.auth.lock();
        // Another download may have renewed the token meanwhile.
        if matches!(failure, AttemptError::Denied(_)) && auth.header == authorization {
            auth.header = None;
            auth.challenge = challenge.or(auth.challenge.take());
        }
        Err(failure)
    }

    /// Makes one attempt to get `path` within the repository.
    pub(super) fn get(&self, path: &str, headers: &HeaderMap) -> Attempt<Response> {
        self.request(Method::GET, &self.url(path), &|request| request.headers(headers.clone()))
    }

    /// Makes one attempt at a request that `fill` completes. A refusal is answered with the next login or a new token.
    pub(super) fn request(
        &self,
        method: Method,
        url: &Url,
        fill: &dyn Fn(RequestBuilder) -> RequestBuilder,
    ) -> Attempt<Response> {
        let was_challenged = self.auth.lock().challenge.is_some();
        let mut outcome = self.send(&method, url, fill);
        // Some registries let anyone ping them, and challenge only at the first real request.
        if !was_challenged && matches!(outcome, Err(AttemptError::Denied(_))) {
            outcome = self.send(&method, url, fill);
        }
        if matches!(outcome, Err(AttemptError::Denied(_))) {
            if !self.has_succeeded.load(Relaxed) {
                self.auth.lock().refusals += 1;
            }
            outcome = self.send(&method, url, fill);
        }
        match outcome {
            Err(AttemptError::Denied(error)) if self.has_succeeded.load(Relaxed) => Err(AttemptError::transient(error)),
            outcome => outcome,
        }
    }

    /// Makes one attempt at a URL that is not the registry's, and so gets no credentials.
    pub(super) fn get_foreign(&self, url: &str, headers: HeaderMap) -> Attempt<Response> {
        let response = block_on(network::send(self.client.get(url).headers(headers)))?;
        if response.status().is_success() { Ok(response) } else { Err(status_error("the server at its URL", response)) }
    }

    pub(super) fn with_retries<T>(&self, mut attempt: impl FnMut() -> Attempt<T>) -> Result<T> {
        let outcome = RETRIES.run(self.endpoint.location.host(), |_| attempt());
        self.failed.fetch_or(outcome.is_err(), Relaxed);
        outcome
    }

    /// Asks for something that need not be there, and returns `None` if it is not. A failure does not count as the
    /// session's, and only a push goes on trying for long.
    pub(super) fn optional<T>(&self, mut attempt: impl FnMut() -> Attempt<T>) -> Result<Option<T>> {
        let retries = if self.purpose == Purpose::Push { RETRIES } else { OPTIONAL_RETRIES };
        match retries.run(self.endpoint.location.host(), |_| attempt()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    /// Returns the manifest or index with this digest, or else the one that the session was opened for.
    pub(super) fn manifest(&self, digest: Option<Sha256Digest>) -> Result<Vec<u8>> {
        let version = digest.map_or_else(|| self.endpoint.location.version(), |digest| digest.to_string());
        let headers = manifest_headers();
        let (manifest, announced) = self.with_retries(|| {
            let response = self.get(&format!("manifests/{version}"), &headers)?;
            let announced = announced_digest(&response);
            Ok((block_on(network::read_body(response, "its manifest", limits::JSON_BYTES))?, announced))
        })?;
        oci::refuse_first_schema(&manifest)?;
        let found = Sha256Digest::of(&manifest);
        ensure!(
            digest.or(self.endpoint.location.digest()).or(announced).is_none_or(|expected| expected == found),
            Damaged,
            "its manifest does not match its digest: it hashes to {found}"
        );
        Ok(manifest)
    }
}
