//! Checks and describes Miden packages, with their dependencies resolved against a source's packages.

use std::collections::HashSet;

use crate::error::{ErrorKind, Result};
use crate::formats::package::{Dependency, Package};
use crate::source::kinds::package::decode;
use crate::source::{Item, ItemSnapshot};
use crate::upkeep::details::{ItemDetails, ResolvedDependency};

/// A package can vendor itself, through a zip that holds itself.
const DEPTH: usize = 32;

pub(super) fn check(item: &Item) -> Result<()> {
    decode(&item.open()?)?.check_files()
}

pub(super) fn describe(item: &Item, snapshot: &ItemSnapshot, details: &mut ItemDetails) -> Result<()> {
    let package = decode(&item.open()?)?;
    details.dependencies = Some(below(&package, snapshot, &mut HashSet::new(), 0));
    for (key, value) in package.metadata {
        // `kind` says that it is a package, so the package's own kind needs another key.
        details.facts.insert(if key == "kind" { "package_kind" } else { key }, value);
    }
    if let Some(digest) = package.earlier_digest {
        details.facts.insert("older_digest", digest);
    }
    details.facts.extend([("name", package.id.name), ("version", package.id.version), ("digest", package.digest)]);
    Ok(())
}

/// `expanded` has the packages whose dependencies are in the tree already.
fn below(
    package: &Package,
    snapshot: &ItemSnapshot,
    expanded: &mut HashSet<String>,
    depth: usize,
) -> Vec<ResolvedDependency> {
    // The digest of a masp may cover only its code, which another package can have too.
    if depth >= DEPTH || !expanded.insert(format!("{} {}", package.id, package.digest)) {
        return Vec::new();
    }
    let mut tree = Vec::new();
    for dependency in &package.dependencies {
        let best = best_candidate(package, dependency, snapshot);
        let mut resolved = ResolvedDependency {
            name: dependency.name.clone(),
            version: dependency.version.clone(),
            digest: dependency.digest.clone(),
            status: status(dependency, best.as_ref()),
            package: None,
            dependencies: Vec::new(),
        };
        if let Some(Ok(found)) = best {
            resolved.package = Some(found.id.to_string());
            if has_digest(dependency, &found) {
                resolved.dependencies = below(&found, snapshot, expanded, depth + 1);
            }
        }
        tree.push(resolved);
    }
    tree
}

/// Returns the candidate that has the digest, or else the first, to say what is wrong with it.
fn best_candidate(package: &Package, dependency: &Dependency, snapshot: &ItemSnapshot) -> Option<Result<Package>> {
    let mut first = None;
    for candidate in candidates(package, dependency, snapshot) {
        if candidate.as_ref().is_ok_and(|found| has_digest(dependency, found)) {
            return Some(candidate);
        }
        first.get_or_insert(candidate);
    }
    first
}

fn status(dependency: &Dependency, candidate: Option<&Result<Package>>) -> &'static str {
    match candidate {
        None => "missing",
        Some(Err(error)) if error.kind() == ErrorKind::Unsupported => "unknown format",
        Some(Err(_)) => "damaged",
        Some(Ok(found)) if found.id.name != dependency.name || !is_version(dependency, &found.id.version) => "missing",
        Some(Ok(found)) if !has_digest(dependency, found) => "wrong digest",
        Some(Ok(_)) if dependency.vendored => "vendored",
        Some(Ok(_)) => "found",
    }
}

fn has_digest(dependency: &Dependency, found: &Package) -> bool {
    dependency.digest.as_ref().is_none_or(|digest| found.has_digest(digest))
}

fn is_version(dependency: &Dependency, version: &str) -> bool {
    version == dependency.version || dependency.accepts_version(version)
}

/// Returns the packages that may satisfy `dependency`, the exact version first.
fn candidates(
    package: &Package,
    dependency: &Dependency,
    snapshot: &ItemSnapshot,
) -> impl Iterator<Item = Result<Package>> + use<> {
    let (vendored, mut stored) = (dependency.vendored.then(|| package.vendored(dependency)).flatten(), Vec::new());
    let prefix = format!("{}@", dependency.name);
    for (id, item) in snapshot.packages().iter().filter(|_| !dependency.vendored) {
        match str::from_utf8(id).ok().and_then(|id| id.strip_prefix(&prefix)) {
            Some(version) if version == dependency.version => stored.insert(0, item.clone()),
            Some(version) if is_version(dependency, version) => stored.push(item.clone()),
            _ => {}
        }
    }
    vendored.into_iter().map(|file| Package::decode(&file)).chain(stored.into_iter().map(|item| decode(&item.open()?)))
}
