//! What can be read from a snapshot's key, which containerd makes as `NAMESPACE/NUMBER/CLIENT'S KEY`.

use crate::digest::Sha256Digest;

pub(super) fn namespace(key: &str) -> Option<&str> {
    Some(key.split_once('/')?.0)
}

/// Returns the chain id in a key that a layer is unpacked under, which ends in `extract-UNIQUE CHAIN`.
pub(super) fn unpacked_under(key: &str) -> Option<Sha256Digest> {
    let (start, chain_id) = key.rsplit_once(' ')?;
    chain_id.parse().ok().filter(|_| start.contains("extract-"))
}

/// With `userns-remap`, Docker's namespace has the ids after its name.
pub(super) fn is_dockers(key: &str) -> bool {
    namespace(key).is_some_and(|name| name == "moby" || name.starts_with("moby-"))
}
