//! What a package says about itself, and the `manifest.toml` that shows it.
//! Reading one that a person wrote is the business of `pack`.

use std::collections::BTreeMap;
use std::ops::Not;

use serde::Serialize;

use super::guard::malformed;
use super::mast::Root;
use super::names::{Dependency, PackageId};
use crate::content::Content;
use crate::error::Result;

pub(super) const PATH: &str = "manifest.toml";

#[derive(Clone, Copy, Serialize)]
pub(super) enum Target {
    #[serde(rename = "lib")]
    Library { start: Option<Root> },
    #[serde(rename = "bin")]
    Program { entrypoint: Root },
}

#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Extras {
    #[serde(skip_serializing_if = "Not::not")]
    pub(super) docs: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub(super) debug: bool,
}

#[derive(Clone)]
pub(crate) struct Manifest {
    pub(super) id: PackageId,
    pub(super) miden_version: Option<String>,
    /// Only a masp has a kind finer than its target, or a description.
    pub(super) kind: Option<&'static str>,
    pub(super) description: Option<String>,
    pub(super) target: Target,
    pub(super) extras: Extras,
    pub(super) dependencies: Vec<Dependency>,
}

#[derive(Serialize)]
struct Document<'a> {
    package: PackageTable<'a>,
    #[serde(flatten)]
    target: Target,
    extras: Option<Extras>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    dependencies: BTreeMap<&'a str, DependencyValue<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct PackageTable<'a> {
    name: &'a str,
    version: &'a str,
    miden_version: Option<&'a str>,
    kind: Option<&'a str>,
    description: Option<&'a str>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum DependencyValue<'a> {
    Plain(&'a str),
    Detailed {
        version: &'a str,
        digest: Option<&'a str>,
        #[serde(skip_serializing_if = "Not::not")]
        vendored: bool,
    },
}

impl Manifest {
    pub(super) fn file(&self) -> Result<(String, Content)> {
        let dependencies = self.dependencies.iter().map(|Dependency { name, version, digest, vendored }| {
            let value = match (digest.as_deref(), *vendored) {
                (None, false) => DependencyValue::Plain(version),
                (digest, vendored) => DependencyValue::Detailed { version, digest, vendored },
            };
            (name.as_str(), value)
        });
        let document = Document {
            package: PackageTable {
                name: &self.id.name,
                version: &self.id.version,
                miden_version: self.miden_version.as_deref(),
                kind: self.kind,
                description: self.description.as_deref(),
            },
            target: self.target,
            extras: (self.extras.docs || self.extras.debug).then_some(self.extras),
            dependencies: dependencies.collect(),
        };
        Ok((PATH.into(), toml::to_string(&document).map_err(malformed)?.into_bytes().into()))
    }

    /// The lines of `info` that both formats have.
    pub(super) fn metadata(&self, format: &str, roots: usize) -> Vec<(&'static str, String)> {
        let (kind, root_key, root) = match self.target {
            Target::Library { start } => ("library", "start", start),
            Target::Program { entrypoint } => ("executable", "entrypoint", Some(entrypoint)),
        };
        let extras = match (self.extras.docs, self.extras.debug) {
            (true, true) => Some("docs, debug"),
            (true, false) => Some("docs"),
            (false, true) => Some("debug"),
            (false, false) => None,
        };
        let fields = [
            ("format", Some(format.into())),
            ("kind", Some(self.kind.unwrap_or(kind).into())),
            ("description", self.description.clone()),
            ("miden_version", self.miden_version.clone()),
            (root_key, root.map(|root| root.to_string())),
            ("extras", extras.map(String::from)),
            ("roots", Some(roots.to_string())),
        ];
        fields.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }
}
