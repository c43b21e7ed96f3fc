//! An image's *originals* are the other documents that a registry knows it by: each index that led to its manifest,
//! and the Docker manifest that its own was converted from. Each is a stream that the manifest's stream links.

use crate::digest::Sha256Digest;
use crate::formats::splitstream::Link;
use crate::store::ObjectId;

/// The draft dialect keeps only the digest in a link's name. So that digest is made from the target, and tells the
/// link from all others. It says nothing of the document, whose digest a reader computes from its bytes.
pub(crate) fn link_to_original(target: ObjectId) -> Link {
    Link { name: format!("original:{}", Sha256Digest::of(format!("original {target}").as_bytes())), target }
}

/// Returns the streams of the originals among a manifest's `links`.
pub(crate) fn originals_among(links: &[Link]) -> Vec<ObjectId> {
    let is_original = |link: &&Link| link.digest() == link_to_original(link.target).digest();
    links.iter().filter(is_original).map(|link| link.target).collect()
}
