//! Which packed copies a node may run before it has checked them.

use std::str::FromStr;

use crate::error::{Error, Result, ensure, error};
use crate::registry::Reference;
use crate::signing::PublicKey;
use crate::text::escape::escaped;

/// A registry, or a path in one, with all repositories under it.
#[derive(Clone, Debug)]
pub(crate) struct RepositoryPrefix(String);

impl FromStr for RepositoryPrefix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // With two more parts, a registry alone is a name too, and Docker Hub adds no `library`.
        const FILLER: &str = "/x/x";
        let image = format!("{}{FILLER}", text.trim_end_matches('/')).parse::<Reference>().ok();
        let repository = image.filter(|image| !image.is_short()).map(|image| image.repository().to_ascii_lowercase());
        let prefix = repository.as_deref().and_then(|repository| repository.strip_suffix(FILLER));
        prefix.map(|prefix| Self(prefix.to_owned())).ok_or_else(|| {
            error!(Refused, "\"{}\" is not a registry or a path in one, such as registry.example/team", escaped(text))
        })
    }
}

impl RepositoryPrefix {
    fn covers(&self, image: &Reference) -> bool {
        let repository = image.repository().to_ascii_lowercase();
        repository.strip_prefix(&self.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

#[derive(Default)]
pub(crate) struct Trust {
    pub(crate) keys: Vec<PublicKey>,
    pub(crate) repositories: Vec<RepositoryPrefix>,
}

impl Trust {
    pub(in crate::snapshotter) fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.repositories.is_empty()
    }

    /// Returns the keys of which one must have signed the image's copy, or `None` if its repository is enough.
    /// The error says why no copy would do.
    pub(super) fn signers_for(&self, image: &Reference) -> Result<Option<&[PublicKey]>> {
        let is_covered = self.repositories.iter().any(|prefix| prefix.covers(image));
        if is_covered && image.digest().is_none() {
            return Ok(None);
        }
        let why = match is_covered {
            true => "it is named by a digest, which does not cover a packed copy",
            false => "--trust does not take in its repository",
        };
        ensure!(!self.keys.is_empty(), Refused, "{why}, and no --key is given");
        Ok(Some(&self.keys))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_trusted(prefix: &str, image: &str) -> bool {
        let trust = Trust { keys: Vec::new(), repositories: vec![prefix.parse().unwrap()] };
        trust.signers_for(&image.parse().unwrap()).is_ok()
    }

    #[test]
    fn a_prefix_matches_whole_parts_of_an_image_that_is_named_by_a_tag() {
        for prefix in ["a.test", "a.test/", "a.test/team", "A.test/team/app", "docker://a.test/team/"] {
            assert!(is_trusted(prefix, "a.test/team/app:1"), "{prefix}");
        }
        for image in ["a.test/team-b/app:1", "a.test/teams:1", "a.test:5000/team/app:1", "b.a.test/team/app:1"] {
            assert!(!is_trusted("a.test/team", image), "{image}");
        }
        assert!(!is_trusted("a.test", "a.test.evil.test/app:1"));
        assert!(is_trusted("index.docker.io/library", "docker.io/debian:12"));
        assert!(!is_trusted("docker.io/debian", "docker.io/debian:12"));
        assert!(!is_trusted("a.test", &format!("a.test/app:1@{}", crate::Sha256Digest::of(b""))));
    }

    #[test]
    fn a_prefix_must_begin_with_a_registry_and_have_no_tag() {
        for prefix in ["", "/", "team", "team/app", "a.test/app:1", "a.test/*", "https://a.test"] {
            assert!(prefix.parse::<RepositoryPrefix>().is_err(), "{prefix}");
        }
    }
}
