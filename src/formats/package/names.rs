//! How packages are named and how they name each other, and which names from a
//! file are safe as paths.

use std::fmt::{self, Display};

use semver::{Version, VersionReq};

use super::guard::malformed;
use crate::error::{Context, Result, ensure};
use crate::limits::{self, package::LABEL_BYTES};
use crate::text::escape::escaped;

/// A name and version that together are a safe relative path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PackageId {
    pub(crate) name: String,
    pub(crate) version: String,
}

impl PackageId {
    pub(super) fn new(name: String, version: String) -> Result<Self> {
        check_name(&name)?;
        check_version(&version)?;
        let id = Self { name, version };
        check_path(&id.to_string()).with_context(|| format!("package `{}`", escaped(&id.to_string())))?;
        Ok(id)
    }
}

impl Display for PackageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.version)
    }
}

#[derive(Clone, Debug, serde::Serialize)]
pub(crate) struct Dependency {
    pub(crate) name: String,
    /// A requirement, read as Cargo reads it.
    pub(crate) version: String,
    /// The digest, as `0x…` in lower case.
    pub(crate) digest: Option<String>,
    pub(crate) vendored: bool,
}

impl Dependency {
    pub(super) fn new(name: String, version: String, digest: Option<[u8; 32]>, vendored: bool) -> Result<Self> {
        check_name(&name).context("dependency")?;
        check_label_length(version.len() as u64)?;
        let subject = || format!("dependency {}: `{}` is not a version", escaped(&name), escaped(&version));
        VersionReq::parse(&version).map_err(malformed).with_context(subject)?;
        Ok(Self { name, version, digest: digest.as_ref().map(digest_text), vendored })
    }

    pub(crate) fn accepts_version(&self, version: &str) -> bool {
        match (VersionReq::parse(&self.version), Version::parse(version)) {
            (Ok(requirement), Ok(version)) => requirement.matches(&version),
            _ => false,
        }
    }

    /// Returns the prefix of a vendored copy's path. The version and `.mpkg` follow.
    pub(super) fn vendor_prefix(&self) -> String {
        format!("etc/vendor/{}@", self.name)
    }

    /// The path that holds the very version named, or else the highest one accepted.
    pub(super) fn choose_vendored<'a>(&self, paths: impl Iterator<Item = &'a str>) -> Option<&'a str> {
        let prefix = self.vendor_prefix();
        paths
            .filter_map(|path| Some((path, path.strip_prefix(&prefix)?.strip_suffix(".mpkg")?)))
            .filter(|(_, version)| self.accepts_version(version))
            .max_by_key(|(_, version)| (*version == self.version, Version::parse(version).ok()))
            .map(|(path, _)| path)
    }

    /// Fails unless the package with this id and digest satisfies the dependency.
    pub(super) fn check_against(&self, id: &PackageId, digest: &str) -> Result<()> {
        let (found, wanted) = (id.to_string(), format!("{}@{}", self.name, self.version));
        let is_wanted = id.name == self.name && self.accepts_version(&id.version);
        ensure!(is_wanted, Damaged, "the file holds {}, not {}", escaped(&found), escaped(&wanted));
        if let Some(wanted) = &self.digest {
            ensure!(wanted == digest, Damaged, "its digest is {digest}, but the manifest asks for {wanted}");
        }
        Ok(())
    }
}

pub(super) fn digest_text(digest: &[u8; 32]) -> String {
    format!("0x{}", hex::encode(digest))
}

pub(super) fn check_label_length(length: u64) -> Result<()> {
    ensure!(length <= LABEL_BYTES, TooLarge, "a name or version of {length} bytes is over the limit of {LABEL_BYTES}");
    Ok(())
}

pub(super) fn check_name(name: &str) -> Result<()> {
    check_label_length(name.len() as u64)?;
    let subject = || format!("name `{}`", escaped(name));
    ensure!(!name.contains('@'), Damaged, "{}: it holds `@`, which sets off the version", subject());
    ensure!(!name.contains(char::is_control), Damaged, "{}: it holds a control character", subject());
    check_path(name).with_context(subject)
}

pub(super) fn check_version(version: &str) -> Result<()> {
    check_label_length(version.len() as u64)?;
    let subject = || format!("`{}` is not a semantic version such as 1.2.0", escaped(version));
    Version::parse(version).map(drop).map_err(malformed).with_context(subject)
}

/// Fails unless `path` stays below the directory that it is joined to, and a filesystem can hold it.
pub(super) fn check_path(path: &str) -> Result<()> {
    let (bytes, depth, name_bytes) = (limits::PATH_BYTES, limits::PATH_DEPTH, limits::NAME_BYTES);
    ensure!(path.len() <= bytes, TooLarge, "it is over the limit of {bytes} bytes");
    ensure!(path.split('/').count() <= depth, TooLarge, "it is over the limit of {depth} levels");
    ensure!(!path.contains('\0'), Damaged, "it holds a NUL");
    for part in path.split('/') {
        ensure!(!matches!(part, "" | "." | ".."), Damaged, "a part of it is empty, `.` or `..`");
        ensure!(part.len() <= name_bytes, TooLarge, "a part of it is over the limit of {name_bytes} bytes");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on(version: &str) -> Dependency {
        Dependency::new("acme/math".into(), version.into(), None, true).unwrap()
    }

    #[test]
    fn an_id_that_is_no_safe_path_is_refused() {
        for name in ["", "/a", "a/", "a//b", "../a", "a/./b", "..", "a@1", "a\0", "a\nb", &"n".repeat(250)] {
            assert!(PackageId::new(name.into(), "1.0.0".into()).is_err(), "{name:?}");
        }
        for version in ["", "1", "1.0.0/..", "v1.0.0"] {
            assert!(PackageId::new("a".into(), version.into()).is_err(), "{version:?}");
        }
        assert_eq!(PackageId::new("é/b".into(), "2.0.0-rc.1+5".into()).unwrap().to_string(), "é/b@2.0.0-rc.1+5");
    }

    #[test]
    fn a_plain_version_accepts_compatible_later_ones() {
        assert!(on("1.2.0").accepts_version("1.2.0") && on("1.2.0").accepts_version("1.9.1"));
        assert!(!on("1.2.0").accepts_version("2.0.0") && !on("1.2.0").accepts_version("1.1.9"));
        assert!(!on("0.3.0").accepts_version("0.4.0") && !on("=1.2.0").accepts_version("1.2.1"));
        assert!(on("2.0.0-rc.1+build.5").accepts_version("2.0.0-rc.1+build.5"));
    }

    #[test]
    fn the_vendored_copy_is_the_named_version_or_else_the_highest_match() {
        let paths = ["1.2.0", "1.10.0", "1.9.0", "2.0.0"].map(|version| format!("etc/vendor/acme/math@{version}.mpkg"));
        let choose = |version| on(version).choose_vendored(paths.iter().map(String::as_str));
        assert_eq!(choose("1.2.0"), Some(paths[0].as_str()));
        assert_eq!(choose("1.3"), Some(paths[1].as_str()));
        assert_eq!(choose("3.0.0"), None);
    }
}
