//! A manifest makes claims about bytes that are not stored. Its stream has a mark for each claim that is not checked.

use crate::digest::Sha256Digest;
use crate::formats::splitstream::Link;
use crate::store::ObjectId;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum ManifestClaim {
    /// The blob decompresses to the layer.
    Blob { blob: Sha256Digest, diff_id: Sha256Digest },
    /// The manifest was converted from the one that its [`super::SOURCE_DIGEST`] names.
    Source,
}

impl ManifestClaim {
    /// A digest stands for the claim, since the draft dialect keeps no more of a link's name.
    pub(crate) fn key(self) -> Sha256Digest {
        let text = match self {
            Self::Blob { blob, diff_id } => format!("unchecked {blob} {diff_id}"),
            Self::Source => "unchecked source".to_owned(),
        };
        Sha256Digest::of(text.as_bytes())
    }

    /// `target` is a stream that the manifest links anyway, so the mark keeps nothing more alive.
    pub(crate) fn mark(self, target: ObjectId) -> Link {
        Link { name: format!("unchecked:{}", self.key()), target }
    }
}
