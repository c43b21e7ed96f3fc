//! What `info` says of one item beyond its sizes.

use std::collections::BTreeMap;

use serde::Serialize;

#[derive(Default, Serialize)]
pub(crate) struct ItemDetails {
    #[serde(flatten)]
    pub(crate) facts: BTreeMap<&'static str, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) layers: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) dependencies: Option<Vec<ResolvedDependency>>,
}

/// A package's dependency, and what was found for it.
#[derive(Serialize)]
pub(crate) struct ResolvedDependency {
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) digest: Option<String>,
    /// The status is `found`, `vendored`, `missing`, `wrong digest`, `unknown format` or `damaged`.
    pub(crate) status: &'static str,
    /// The `name@version` that was looked at.
    pub(crate) package: Option<String>,
    /// The list is empty for a package that stands higher up in the tree too.
    pub(crate) dependencies: Vec<ResolvedDependency>,
}
