//! Where a file came from, if it was a layer of an artifact. It is kept as the name of one of its stream's links.

use crate::digest::Sha256Digest;
use crate::formats::splitstream::Link;

const PREFIX: &str = "origin ";

pub(crate) struct ArtifactOrigin {
    pub(crate) reference: String,
    /// The digest of the artifact's manifest.
    pub(crate) digest: Sha256Digest,
}

impl ArtifactOrigin {
    /// Returns `origin REFERENCE DIGEST`, without any NUL, which would end the name.
    pub(crate) fn link_name(&self) -> String {
        format!("{PREFIX}{} {}", self.reference.replace('\0', ""), self.digest)
    }

    pub(crate) fn among(links: &[Link]) -> Option<Self> {
        let (reference, digest) = links.iter().find_map(|link| link.name.strip_prefix(PREFIX))?.rsplit_once(' ')?;
        Some(Self { reference: reference.to_owned(), digest: digest.parse().ok()? })
    }
}
