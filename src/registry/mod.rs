//! The client of OCI registries, which follows podman's and docker's settings. It knows nothing of the store.
//!
//! Every call blocks, so none may be made on a thread of the network's runtime.

mod certificates;
mod challenge;
mod credentials;
mod download;
mod failure;
mod places;
mod reference;
mod session;
mod settings;

use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use self::download::Download;
pub(crate) use self::reference::Reference;

use self::credentials::Keyring;
use self::download::Transfer;
use self::session::Session;
use self::settings::{Endpoint, Settings};
use crate::digest::Sha256Digest;
use crate::error::{Error, Result};

/// What overrules this machine's settings.
#[derive(Clone, Default)]
pub(crate) struct Options {
    pub(crate) plain_http: bool,
    /// `false` accepts any certificate, and plain HTTP where there is no TLS.
    pub(crate) tls_verify: Option<bool>,
    pub(crate) auth_file: Option<PathBuf>,
    pub(crate) cert_dir: Option<PathBuf>,
}

/// An image in the registry or mirror that was found to have it.
pub(crate) struct Found {
    /// With its registry, even if it was asked for by a short name.
    pub(crate) name: Reference,
    /// The manifest or index that the name stands for.
    pub(crate) document: Vec<u8>,
    session: Arc<Session>,
}

impl Found {
    /// A manifest or an index, checked against its digest.
    pub(crate) fn manifest_by_digest(&self, digest: Sha256Digest) -> Result<Vec<u8>> {
        if Sha256Digest::of(&self.document) == digest {
            return Ok(self.document.clone());
        }
        self.session.manifest(Some(digest))
    }

    pub(crate) fn download(&self, digest: Sha256Digest, size: u64) -> Result<Download> {
        Transfer::start(self.session.clone(), digest, Some(size))
    }

    /// Whether a download has been given up.
    pub(crate) fn has_failed(&self) -> bool {
        self.session.has_failed()
    }
}

pub(crate) fn find(image: &Reference, options: &Options) -> Result<Found> {
    at_first_endpoint(image, options, |endpoint, session| {
        Ok(Found { name: endpoint.name.clone(), document: session.manifest(None)?, session })
    })
}

/// One blob of `image`, without asking for any manifest.
pub(crate) fn open_blob(image: &Reference, digest: Sha256Digest, options: &Options) -> Result<Download> {
    at_first_endpoint(image, options, |_, session| Transfer::start(session, digest, None))
}

/// Tries `fetch` at each place that may have `image`. If all fail, the error tells of each.
fn at_first_endpoint<T>(
    image: &Reference,
    options: &Options,
    fetch: impl Fn(&Endpoint, Arc<Session>) -> Result<T>,
) -> Result<T> {
    let settings = Settings::load()?;
    let keyring = Arc::new(Keyring::new(options.auth_file.clone(), settings.credential_helpers())?);
    let mut failures: Vec<Error> = Vec::new();
    for endpoint in settings.endpoints(image)? {
        let session = Session::open(&endpoint, options, keyring.clone());
        match session.and_then(|session| fetch(&endpoint, Arc::new(session))) {
            Ok(fetched) => {
                for failure in failures {
                    tracing::info!("{failure}; {} is used instead", endpoint.location.repository());
                }
                return Ok(fetched);
            }
            Err(error) if endpoint.location == *image => failures.push(error),
            Err(error) => failures.push(error.within(endpoint.location.repository())),
        }
    }
    let last = failures.pop().expect("there is at least one endpoint");
    let earlier: String = failures.iter().map(|failure| format!("; before that, {failure}")).rev().collect();
    Err(Error::new(last.kind(), format_args!("{last}{earlier}")))
}
