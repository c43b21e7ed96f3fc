//! An image's name as people type it: `[HOST/]PATH[:TAG][@DIGEST]`.

use std::fmt;
use std::str::FromStr;

use crate::digest::Sha256Digest;
use crate::error::{Error, Result, bail, ensure, error};
use crate::formats::oci::grammar::{NAME_BYTES, TAG_BYTES, is_path_part, is_tag};
use crate::text::escape::escaped;

pub(super) const DOCKER_HUB: &str = "docker.io";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Reference {
    /// The registry's host, with its port. A short name has none.
    host: Option<String>,
    path: String,
    tag: Option<String>,
    digest: Option<Sha256Digest>,
}

/// Docker Hub has several names.
pub(super) fn canonical_host(host: &str) -> &str {
    if matches!(host, "index.docker.io" | "registry-1.docker.io") { DOCKER_HUB } else { host }
}

impl Reference {
    pub(crate) fn is_short(&self) -> bool {
        self.host.is_none()
    }

    pub(crate) fn host(&self) -> &str {
        self.host.as_deref().unwrap_or(DOCKER_HUB)
    }

    pub(super) fn path(&self) -> &str {
        &self.path
    }

    pub(crate) fn digest(&self) -> Option<Sha256Digest> {
        self.digest
    }

    /// Returns the name without the tag and the digest.
    pub(crate) fn repository(&self) -> String {
        match &self.host {
            Some(host) => format!("{host}/{}", self.path),
            None => self.path.clone(),
        }
    }

    /// Returns the tag or digest to ask the registry for. A digest overrules a tag.
    pub(crate) fn version(&self) -> String {
        match self.digest {
            Some(digest) => digest.to_string(),
            None => self.tag.clone().unwrap_or_default(),
        }
    }

    /// Returns the same tag and digest in another repository.
    pub(super) fn moved_to(&self, repository: &str) -> Result<Self> {
        let moved: Self = repository.parse()?;
        ensure!(!moved.is_short(), Refused, "\"{}\" does not begin with a registry", escaped(repository));
        Ok(Self { tag: self.tag.clone(), digest: self.digest, ..moved })
    }

    /// Returns the same image on another server.
    pub(super) fn at_host(&self, host: &str) -> Self {
        Self { host: Some(host.to_owned()), ..self.clone() }
    }

    pub(crate) fn pinned_to(self, digest: Sha256Digest) -> Self {
        Self { digest: Some(digest), ..self }
    }

    /// Returns the name to store the image under: with its tag, or with its digest if it has no tag.
    pub(crate) fn stored_name(&self) -> String {
        match &self.tag {
            Some(tag) => format!("{}:{tag}", self.repository()),
            None => self.to_string(),
        }
    }

    /// Returns the name with Docker Hub as the registry of a short name.
    pub(crate) fn as_docker_names_it(&self) -> String {
        match (self.is_short(), self.path.contains('/')) {
            (false, _) => self.to_string(),
            (true, true) => format!("{DOCKER_HUB}/{self}"),
            (true, false) => format!("{DOCKER_HUB}/library/{self}"),
        }
    }

    fn parse(text: &str) -> Result<Self> {
        let (name, digest) = match text.split_once('@') {
            Some((name, digest)) => (name, Some(digest.parse()?)),
            None => (text, None),
        };
        let (name, tag) = match name.rsplit_once(':') {
            Some((name, tag)) if !tag.contains('/') => (name, Some(tag)),
            _ => (name, digest.is_none().then_some("latest")),
        };
        let (host, path) = match name.split_once('/') {
            Some((first, path)) if is_meant_as_host(first) => (Some(first), path),
            _ => (None, name),
        };
        ensure!(name.len() <= NAME_BYTES, TooLarge, "it is too long: the limit is {NAME_BYTES} bytes before the tag");
        ensure!(host.is_none_or(is_host), Refused, "its registry is not of the form HOST or HOST:PORT");
        ensure!(
            path.split('/').all(is_path_part),
            Refused,
            "its path takes lower-case letters and digits, with one of / . _ - between them"
        );
        ensure!(tag.is_none_or(is_tag), Refused, "a tag is up to {TAG_BYTES} letters, digits and . _ -");

        let host = host.map(|host| if host == "index.docker.io" { DOCKER_HUB } else { host });
        let is_official = host == Some(DOCKER_HUB) && !path.contains('/');
        let path = if is_official { format!("library/{path}") } else { path.to_owned() };
        Ok(Self { host: host.map(str::to_owned), path, tag: tag.map(str::to_owned), digest })
    }
}

fn is_meant_as_host(part: &str) -> bool {
    part == "localhost" || part.contains(|c: char| matches!(c, '.' | ':') || c.is_ascii_uppercase())
}

fn is_host(host: &str) -> bool {
    let plain = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte));
    plain && !host.starts_with('.') && !host.ends_with(':') && url::Url::parse(&format!("https://{host}")).is_ok()
}

impl FromStr for Reference {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let name = ["docker://", "oci://"].iter().find_map(|prefix| text.strip_prefix(prefix)).unwrap_or(text);
        // The message must not repeat a password.
        if name.rsplit_once('@').is_some_and(|(_, after)| after.contains('/')) {
            bail!(Refused, "an image's name holds no credentials; log in with `podman login` or `docker login`");
        }
        let parsed = if name.contains("://") { Err(error!(Refused, "it takes no scheme")) } else { Self::parse(name) };
        parsed.map_err(|cause| {
            cause.within(format_args!("\"{}\" is not an image such as registry.example/app:1", escaped(text)))
        })
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.repository())?;
        if let Some(tag) = &self.tag {
            write!(f, ":{tag}")?;
        }
        match &self.digest {
            Some(digest) => write!(f, "@{digest}"),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Reference {
        text.parse().unwrap()
    }

    #[test]
    fn names_are_completed_as_docker_completes_them() {
        for (typed, whole) in [
            ("docker.io/debian", "docker.io/library/debian:latest"),
            ("docker://index.docker.io/team/app:1", "docker.io/team/app:1"),
            ("localhost/app", "localhost/app:latest"),
            ("[::1]:5000/a__b/c--d.e:V_1", "[::1]:5000/a__b/c--d.e:V_1"),
        ] {
            assert_eq!(parsed(typed).to_string(), whole);
        }
        assert!(parsed("team/app").is_short() && parsed("app:5000").is_short() && !parsed("host:5000/app").is_short());
    }

    #[test]
    fn a_digest_is_what_is_fetched_and_a_tag_is_what_is_stored() {
        let digest = Sha256Digest::of(b"").to_string();
        let both = parsed(&format!("r.test/app:1@{digest}"));
        assert_eq!((both.version(), both.stored_name()), (digest.clone(), "r.test/app:1".to_owned()));
        assert_eq!(parsed(&format!("r.test/app@{digest}")).stored_name(), format!("r.test/app@{digest}"));
    }

    #[test]
    fn what_is_no_name_is_refused_with_the_cause() {
        let long = format!("r.test/{}", "a".repeat(250));
        for (typed, cause) in [
            ("", "its path"),
            ("r.test/App", "lower-case"),
            ("r.test/a/../b", "its path"),
            ("r.test/app?x", "its path"),
            ("r.test:port/app", "HOST:PORT"),
            ("r.test/app:", "a tag"),
            ("r.test/app@md5:00", "digest"),
            ("https://r.test/app", "scheme"),
            ("me:hunter2@r.test/app", "credentials"),
            (&long, "too long"),
        ] {
            let error = typed.parse::<Reference>().unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{typed}: {error}");
        }
    }
}
