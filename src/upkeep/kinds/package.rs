//! Checks and describes Miden packages, with their dependencies resolved against a source's packages.

use std::collections::HashSet;
use std::sync::Arc;

use super::Auditor;
use crate::error::Result;
use crate::formats::package::{Dependency, Package};
use crate::source::kinds::package::decode;
use crate::source::{Item, Snapshot};
use crate::upkeep::details::{Details, Resolved};

/// A package can vendor itself, through a zip that holds itself.
const DEPTH: usize = 32;

pub(super) struct Packages;

impl Auditor for Packages {
    fn check(&self, item: &Arc<Item>) -> Result<()> {
        decode(&item.open()?)?.check_files()
    }

    fn describe(&self, item: &Item, snapshot: &Snapshot, details: &mut Details) -> Result<()> {
        let package = decode(&item.open()?)?;
        details.dependencies = Some(below(&package, snapshot, &mut HashSet::new(), 0));
        for (key, value) in package.metadata {
            // `kind` says that it is a package, so the package's own kind needs another key.
            details.facts.insert(if key == "kind" { "package_kind" } else { key }, value);
        }
        details.facts.extend([("name", package.id.name), ("version", package.id.version), ("digest", package.digest)]);
        Ok(())
    }
}

fn below(package: &Package, snapshot: &Snapshot, expanded: &mut HashSet<String>, depth: usize) -> Vec<Resolved> {
    if depth >= DEPTH || !expanded.insert(package.digest.clone()) {
        return Vec::new();
    }
    let resolve_one = |dependency: &Dependency| {
        let fits = |found: &Package| dependency.digest.as_ref().is_none_or(|digest| *digest == found.digest);
        let mut candidates = candidates(package, dependency, snapshot);
        // The one that fits, or else the first, to say what is wrong with it.
        let first = candidates.next();
        let best = match first {
            Some(Ok(ref found)) if fits(found) => first,
            _ => candidates.find(|other| other.as_ref().is_ok_and(fits)).or(first),
        };
        let status = match &best {
            None => "missing",
            Some(Err(_)) => "damaged",
            Some(Ok(found)) if found.id.name != dependency.name || !is_version(dependency, &found.id.version) => {
                "missing"
            }
            Some(Ok(found)) if !fits(found) => "wrong digest",
            Some(Ok(_)) if dependency.vendored => "vendored",
            Some(Ok(_)) => "found",
        };
        let found = best.and_then(Result::ok);
        Resolved {
            name: dependency.name.clone(),
            version: dependency.version.clone(),
            digest: dependency.digest.clone(),
            status,
            package: found.as_ref().map(|found| found.id.to_string()),
            dependencies: found
                .filter(fits)
                .map(|found| below(&found, snapshot, expanded, depth + 1))
                .unwrap_or_default(),
        }
    };
    package.dependencies.iter().map(resolve_one).collect()
}

fn is_version(dependency: &Dependency, version: &str) -> bool {
    version == dependency.version || dependency.accepts_version(version)
}

/// The exact version first.
fn candidates(
    package: &Package,
    dependency: &Dependency,
    snapshot: &Snapshot,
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
