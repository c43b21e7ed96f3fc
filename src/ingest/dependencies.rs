//! A package's dependency tree, resolved against the packages of a source.

use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Resolved {
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) digest: Option<String>,
    /// `found`, `vendored`, `missing`, `wrong digest` or `damaged`.
    pub(crate) status: &'static str,
    /// The `name@version` that was looked at.
    pub(crate) package: Option<String>,
    /// Empty for a package that stands higher up in the tree too.
    pub(crate) dependencies: Vec<Resolved>,
}

#[cfg(feature = "miden")]
pub(super) use resolver::resolve;

#[cfg(feature = "miden")]
mod resolver {
    use std::collections::HashSet;

    use super::Resolved;
    use crate::error::Result;
    use crate::formats::package::{Dependency, Package};
    use crate::view::Snapshot;

    /// A package can vendor itself, through a zip that holds itself.
    const DEPTH: usize = 32;

    pub(in crate::ingest) fn resolve(package: &Package, snapshot: &Snapshot) -> Vec<Resolved> {
        below(package, snapshot, &mut HashSet::new(), 0)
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
        vendored.into_iter().map(|file| Package::decode(&file)).chain(stored.into_iter().map(|item| item.package()))
    }
}
