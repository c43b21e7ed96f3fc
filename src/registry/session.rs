//! Requests to one repository of one registry, with whatever authorization it asks for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::header::{ACCEPT, AUTHORIZATION};
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use reqwest::{Client, Response};
use url::Url;

use super::challenge::Challenge;
use super::credentials::Keyring;
use super::errors::status_error;
use super::reference::{DOCKER_HUB, Reference};
use super::settings::Endpoint;
use super::{RegistryOptions, certificates};
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::formats::oci;
use crate::limits;
use crate::network::{self, Attempt, AttemptError, RetryPolicy, TlsOptions, block_on};

const READ_TIMEOUT: Duration = Duration::from_secs(30);
const RETRIES: RetryPolicy = RetryPolicy {
    attempts: 5,
    first_pause: Duration::from_millis(200),
    time_limit: Duration::MAX,
    retry_after_limit: Duration::from_secs(120),
};
/// A mirror that cannot be reached is soon left for the next endpoint.
const MIRROR_RETRIES: RetryPolicy = RetryPolicy { attempts: 2, ..RETRIES };
const MANIFEST_TYPES: [&str; 4] =
    [oci::INDEX_TYPE, oci::MANIFEST_TYPE, oci::DOCKER_INDEX_TYPE, oci::DOCKER_MANIFEST_TYPE];

pub(super) struct Session {
    client: Client,
    /// The URL `SCHEME://HOST/v2/`.
    base: Url,
    location: Reference,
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

/// Asks for `/v2/`, and returns its URL with the response. An `insecure` registry may turn out to have no TLS.
fn ping(client: &Client, host: &str, plain_http: bool, insecure: bool) -> Attempt<(Url, Response)> {
    // Docker Hub's registry is not at its name.
    let server = if host == DOCKER_HUB { "registry-1.docker.io" } else { host };
    let ask = |scheme: &str| -> Attempt<_> {
        let base = Url::parse(&format!("{scheme}://{server}/v2/")).expect("a reference's host has been parsed");
        Ok((base.clone(), block_on(network::send(client.get(base)))?))
    };
    let (base, response) = match ask(if plain_http { "http" } else { "https" }) {
        Err(over_tls) if insecure && !plain_http => match ask("http")? {
            // A port that speaks TLS after all gives this status.
            (_, response) if response.status() == StatusCode::BAD_REQUEST => return Err(over_tls),
            plain => plain,
        },
        outcome => outcome?,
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
    pub(super) fn open(endpoint: &Endpoint, options: &RegistryOptions, keyring: Arc<Keyring>) -> Result<Self> {
        let host = endpoint.location.host();
        let insecure = options.tls_verify.map_or(endpoint.insecure, |verify| !verify);
        let tls = TlsOptions { unverified: insecure, ..certificates::for_host(host, options.cert_dir.as_deref())? };
        let builder = network::client_builder(tls, Some(network::proxy_from_environment()?))?;
        let client = builder.read_timeout(READ_TIMEOUT).build()?;

        let retries = if endpoint.is_mirror { MIRROR_RETRIES } else { RETRIES };
        let (base, response) = retries.run(host, |_| ping(&client, host, options.plain_http, insecure))?;
        let mut challenge = challenge_in(&response, &base);
        // `/v2/` is in no repository, so a scope there is made up. GHCR announces one, and refuses a token for it.
        if let Some(Challenge::Bearer { scope, .. }) = &mut challenge {
            *scope = None;
        }
        let (location, auth) = (endpoint.location.clone(), Mutex::new(AuthState { challenge, ..AuthState::default() }));
        Ok(Self { client, base, location, keyring, auth, has_succeeded: false.into(), failed: false.into() })
    }

    fn authorization(&self) -> Attempt<Option<HeaderValue>> {
        let mut auth = self.auth.lock();
        if let (Some(challenge), None) = (&auth.challenge, &auth.header) {
            // The logins are looked up each time, since a helper's password can expire too.
            let logins = self.keyring.logins(&self.location)?;
            let login = logins.get(auth.refusals % logins.len().max(1));
            auth.header = challenge.answer(&self.client, login, self.location.path())?;
        }
        Ok(auth.header.clone())
    }

    fn send(&self, path: &str, headers: &HeaderMap) -> Attempt<Response> {
        let authorization = self.authorization()?;
        let mut request =
            self.client.get(format!("{}{}/{path}", self.base, self.location.path())).headers(headers.clone());
        if let Some(header) = &authorization {
            request = request.header(AUTHORIZATION, header);
        }
        let response = block_on(network::send(request))?;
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

    /// Makes one attempt at `path` within the repository. A refusal is answered with the next login or a new token.
    pub(super) fn get(&self, path: &str, headers: &HeaderMap) -> Attempt<Response> {
        let was_challenged = self.auth.lock().challenge.is_some();
        let mut outcome = self.send(path, headers);
        // Some registries let anyone ping them, and challenge only at the first real request.
        if !was_challenged && matches!(outcome, Err(AttemptError::Denied(_))) {
            outcome = self.send(path, headers);
        }
        if matches!(outcome, Err(AttemptError::Denied(_))) {
            if !self.has_succeeded.load(Relaxed) {
                self.auth.lock().refusals += 1;
            }
            outcome = self.send(path, headers);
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
        let outcome = RETRIES.run(self.location.host(), |_| attempt());
        self.failed.fetch_or(outcome.is_err(), Relaxed);
        outcome
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    /// Returns the manifest or index with this digest, or else the one that the session was opened for.
    pub(super) fn manifest(&self, digest: Option<Sha256Digest>) -> Result<Vec<u8>> {
        let version = digest.map_or_else(|| self.location.version(), |digest| digest.to_string());
        let accepted = HeaderValue::try_from(MANIFEST_TYPES.join(", ")).expect("media types are ASCII");
        let headers = HeaderMap::from_iter([(ACCEPT, accepted)]);
        let (manifest, announced) = self.with_retries(|| {
            let response = self.get(&format!("manifests/{version}"), &headers)?;
            let announced = response.headers().get("docker-content-digest");
            let announced = announced.and_then(|header| header.to_str().ok()?.parse().ok());
            Ok((block_on(network::read_body(response, "its manifest", limits::JSON_BYTES))?, announced))
        })?;
        oci::refuse_first_schema(&manifest)?;
        let found = Sha256Digest::of(&manifest);
        ensure!(
            digest.or(self.location.digest()).or(announced).is_none_or(|expected| expected == found),
            Damaged,
            "its manifest does not match its digest: it hashes to {found}"
        );
        Ok(manifest)
    }
}
