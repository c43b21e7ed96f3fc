//! The client of OCI registries, which follows podman's and docker's settings. It knows nothing of the store.
//! Every call blocks.

mod certificates;
mod challenge;
pub(crate) mod config_files;
mod credentials;
mod download;
mod errors;
mod reference;
mod route;
mod session;
mod settings;

use std::path::PathBuf;

pub(crate) use self::download::Download;
pub(crate) use self::reference::Reference;

use self::download::Transfer;
use self::route::Route;
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::formats::oci::Descriptor;

/// At most this many of the URLs that a manifest gives for one layer are tried.
const URLS_TRIED: usize = 4;

/// The options that overrule this machine's settings.
#[derive(Clone, Default)]
pub(crate) struct RegistryOptions {
    pub(crate) plain_http: bool,
    /// `false` accepts any certificate, and plain HTTP where there is no TLS.
    pub(crate) tls_verify: Option<bool>,
    pub(crate) auth_file: Option<PathBuf>,
    pub(crate) cert_dir: Option<PathBuf>,
}

/// An image in the registry or mirror that was found to have it.
pub(crate) struct FoundImage {
    /// The image's name with its registry, even if it was asked for by a short name.
    pub(crate) name: Reference,
    /// The manifest or index that the name stands for.
    pub(crate) document: Vec<u8>,
    route: Route,
}

impl FoundImage {
    /// Returns a manifest or an index, checked against its digest.
    pub(crate) fn manifest_by_digest(&self, digest: Sha256Digest) -> Result<Vec<u8>> {
        if Sha256Digest::of(&self.document) == digest {
            return Ok(self.document.clone());
        }
        Ok(self.route.search(|session| session.manifest(Some(digest)))?.1)
    }

    /// What a mirror lacks is asked of the endpoints after it, and last of the descriptor's own URLs.
    pub(crate) fn download(&self, blob: &Descriptor) -> Result<Download> {
        let (digest, size) = (blob.digest, blob.size);
        let mut outcome =
            self.route.search(|session| Transfer::start(session, digest, size, None)).map(|found| found.1);
        for url in blob.urls.iter().take(URLS_TRIED) {
            if outcome.is_err() {
                outcome = Transfer::start(&self.route.first_session()?, digest, size, Some(url));
            }
        }
        outcome
    }

    /// Returns whether a download has failed its last attempt.
    pub(crate) fn has_failed(&self) -> bool {
        self.route.has_failed()
    }
}

pub(crate) fn find(image: &Reference, options: &RegistryOptions) -> Result<FoundImage> {
    let mut route = Route::to(image, options)?;
    let (position, document) = route.search(|session| session.manifest(None))?;
    Ok(FoundImage { name: route.narrow_to(position), document, route })
}
