//! Reads from one repository of a registry, or from its mirrors.

use std::io::Read;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::{HeaderMap, Method};
use lru::LruCache;
use parking_lot::Mutex;
use reqwest::Response;
use url::Url;

use super::download::Transfer;
use super::errors::with_tls_remedy;
use super::route::Route;
use super::session::{Purpose, Session, announced_digest, manifest_headers};
use super::{Reference, RegistryOptions};
use crate::digest::Sha256Digest;
use crate::error::{Context, Result};
use crate::formats::oci::{BlobSource, Descriptor};
use crate::limits;
use crate::network::{self, Attempt, block_on};

/// At most this many of the URLs that a manifest gives for one layer are tried.
const URLS_TRIED: usize = 4;
const KEPT_REDIRECTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct RegistryClient {
    pub(super) route: Route,
    /// The position of the endpoint that has last served a part of a blob.
    preferred: AtomicUsize,
    /// The signed URLs that blobs were redirected to. Asking there saves a round trip.
    redirects: Mutex<LruCache<Sha256Digest, Url>>,
}

/// An image in the registry or mirror that was found to have it.
pub(crate) struct FoundImage {
    /// The image's name with its registry, even if it was asked for by a short name.
    pub(crate) name: Reference,
    /// The manifest or index that the name stands for.
    pub(crate) document: Vec<u8>,
    pub(crate) client: Arc<RegistryClient>,
}

impl RegistryClient {
    /// Reads this machine's settings, and asks no server yet.
    pub(crate) fn new(image: &Reference, options: &RegistryOptions, purpose: Purpose) -> Result<Self> {
        Route::to(image, options, purpose).map(Self::along)
    }

    fn along(route: Route) -> Self {
        Self { route, preferred: 0.into(), redirects: Mutex::new(LruCache::new(KEPT_REDIRECTS)) }
    }

    /// Looks the image up.
    pub(crate) fn find(&self) -> Result<FoundImage> {
        let mut route = self.route.clone();
        let (position, document) = route.search(|session| session.manifest(None))?;
        Ok(FoundImage { name: route.narrow_to(position), document, client: Arc::new(Self::along(route)) })
    }

    /// Returns a client that asks the first endpoint alone. After [`Self::find`], that is the one that has the image.
    pub(crate) fn first_endpoint(&self) -> Self {
        Self::along(self.route.first_only())
    }

    /// Returns what the first endpoint that has it gives. Whether it is missing or has failed is the last one's word.
    fn first_found<T>(&self, attempt: impl Fn(&Session) -> Attempt<T>) -> Result<Option<T>> {
        let mut outcome = Ok(None);
        for (_, session) in self.route.sessions_from(0) {
            outcome = session.and_then(|session| session.optional(|| attempt(&session)).map_err(with_tls_remedy));
            if matches!(outcome, Ok(Some(_))) {
                break;
            }
        }
        outcome
    }

    pub(super) fn optional_document(&self, path: &str) -> Result<Option<Vec<u8>>> {
        self.first_found(|session| {
            block_on(network::read_body(session.get(path, &manifest_headers())?, "its manifest", limits::JSON_BYTES))
        })
    }

    /// Returns the manifest or index under a tag, if there is one. Nothing has checked it.
    pub(crate) fn tagged(&self, tag: &str) -> Result<Option<Vec<u8>>> {
        self.optional_document(&format!("manifests/{tag}"))
    }

    /// Returns the digest of what a tag or a digest stands for, if that exists. Registries do not count this as a pull.
    pub(crate) fn digest_of(&self, version: &str) -> Result<Option<Sha256Digest>> {
        let head = |session: &Session| {
            let url = session.url(&format!("manifests/{version}"));
            session.request(Method::HEAD, &url, &|request| request.headers(manifest_headers()))
        };
        match self.first_found(head)?.as_ref().map(announced_digest) {
            Some(None) => Ok(self.tagged(version)?.map(|manifest| Sha256Digest::of(&manifest))),
            announced => Ok(announced.flatten()),
        }
    }

    /// Makes one attempt at each endpoint for a blob, or for the range of it that `headers` ask for.
    pub(crate) fn request_blob(&self, digest: Sha256Digest, headers: &HeaderMap) -> Attempt<Response> {
        let mut failure = None;
        for (position, session) in self.route.sessions_from(self.preferred.load(Relaxed)) {
            let session = session.map_err(network::AttemptError::transient);
            match session.and_then(|session| self.request_blob_at(&session, digest, headers)) {
                Ok(response) => {
                    self.preferred.store(position, Relaxed);
                    return Ok(response);
                }
                // A mirror's lack of the blob must not hide that the registry is worth another attempt.
                Err(_) if matches!(failure, Some(network::AttemptError::Transient(..))) => {}
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.expect("there is at least one endpoint"))
    }

    fn request_blob_at(&self, session: &Session, digest: Sha256Digest, headers: &HeaderMap) -> Attempt<Response> {
        let kept = self.redirects.lock().get(&digest).cloned();
        if let Some(url) = kept {
            match session.get_foreign(url.as_str(), headers.clone()) {
                Ok(response) => return Ok(response),
                // It has most likely expired, and the registry gives another.
                Err(_) => _ = self.redirects.lock().pop(&digest),
            }
        }
        let response = session.get(&format!("blobs/{digest}"), headers)?;
        if !session.is_own(response.url()) {
            self.redirects.lock().put(digest, response.url().clone());
        }
        Ok(response)
    }

    /// Returns whether a download has failed its last attempt.
    pub(crate) fn has_failed(&self) -> bool {
        self.route.has_failed()
    }
}

impl BlobSource for RegistryClient {
    /// What a mirror lacks is asked of the endpoints after it, and last of the descriptor's own URLs.
    fn blob(&self, blob: &Descriptor) -> Result<Box<dyn Read + Send>> {
        let (digest, size) = (blob.digest, blob.size);
        let mut outcome =
            self.route.search(|session| Transfer::start(session, digest, size, None)).map(|found| found.1);
        for url in blob.urls.iter().take(URLS_TRIED) {
            if outcome.is_err() {
                outcome = Transfer::start(&self.route.first_session()?, digest, size, Some(url));
            }
        }
        Ok(Box::new(outcome?))
    }

    fn manifest(&self, &Descriptor { digest, .. }: &Descriptor) -> Result<Vec<u8>> {
        let found = self.route.search(|session| session.manifest(Some(digest)));
        Ok(found.with_context(|| format!("manifest {digest}"))?.1)
    }

    fn is_remote(&self) -> bool {
        true
    }
}

impl BlobSource for FoundImage {
    fn blob(&self, descriptor: &Descriptor) -> Result<Box<dyn Read + Send>> {
        self.client.blob(descriptor)
    }

    fn manifest(&self, descriptor: &Descriptor) -> Result<Vec<u8>> {
        let is_at_hand = Sha256Digest::of(&self.document) == descriptor.digest;
        if is_at_hand { Ok(self.document.clone()) } else { self.client.manifest(descriptor) }
    }

    fn is_remote(&self) -> bool {
        true
    }
}
