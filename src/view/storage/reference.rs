//! The names that podman gives images. It lists nothing at all if a store has one that it cannot parse.

use crate::digest::Sha256Digest;
use crate::formats::oci::grammar::{NAME_BYTES, is_path_part, is_tag};

/// Returns what `podman tag` makes of `name`, which has a tag or a digest, or `None` if it would refuse it.
pub(super) fn qualified(name: &str) -> Option<String> {
    let (tagged, digest) = match name.split_once('@') {
        Some((tagged, digest)) => (tagged, Some(Sha256Digest::from_hex(digest.strip_prefix("sha256:")?)?)),
        None => (name, None),
    };
    let (repository, tag) = match tagged.rsplit_once(':') {
        Some((repository, tag)) if !tag.contains('/') => (repository, tag),
        _ => (tagged, "latest"),
    };
    let (registry, path) = match repository.split_once('/') {
        Some(("index.docker.io", path)) => ("docker.io", path),
        Some((first, path)) if first == "localhost" || first.contains(['.', ':']) => (first, path),
        _ => ("localhost", repository),
    };
    let library = if registry == "docker.io" && !path.contains('/') { "library/" } else { "" };
    let repository = format!("{registry}/{library}{path}");
    if !is_registry(registry) || !path.split('/').all(is_path_part) || repository.len() > NAME_BYTES {
        return None;
    }
    match digest {
        Some(digest) => Some(format!("{repository}@{digest}")),
        None => is_tag(tag).then(|| format!("{repository}:{tag}")),
    }
}

fn is_registry(registry: &str) -> bool {
    let (host, port) = registry.split_once(':').unwrap_or((registry, "0"));
    let is_label = |label: &str| {
        let allowed = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        allowed && !label.is_empty() && !label.starts_with('-') && !label.ends_with('-')
    };
    host.split('.').all(is_label) && !port.is_empty() && port.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_stands_for_the_tag_beside_it() {
        let digest = Sha256Digest::of(b"");
        assert_eq!(qualified(&format!("a.test/b:1@{digest}")), Some(format!("a.test/b@{digest}")));
        assert_eq!(qualified("a.test/b@sha256:00"), None);
    }

    #[test]
    fn the_registry_counts_towards_the_length_of_a_name() {
        assert!(qualified(&format!("{}:1", "a".repeat(245))).is_some());
        assert_eq!(qualified(&format!("{}:1", "a".repeat(246))), None);
    }
}
