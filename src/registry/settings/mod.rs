//! Where an image is fetched from: short names, mirrors and blocks, by podman's and docker's settings, or containerd's.

pub(super) mod containerd;
mod docker;
mod files;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::PathBuf;

use http::HeaderMap;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::reference::{DOCKER_HUB, Reference};
use crate::error::{Context, Result, ensure, error};
use crate::text::escape::escaped;

/// Among the credential helpers, this stands for the files that `login` writes.
pub(super) const AUTH_FILES: &str = "containers-auth.json";

#[derive(Default)]
pub(super) struct RegistriesConf {
    search: Vec<String>,
    /// A short name that could be in several registries is refused.
    enforcing: bool,
    aliases: BTreeMap<String, String>,
    /// The `[[registry]]` tables, by prefix.
    rules: BTreeMap<String, RegistryTable>,
    credential_helpers: Vec<String>,
    docker: docker::DaemonJson,
}

/// A `[[registry]]` table.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct RegistryTable {
    prefix: String,
    location: String,
    insecure: bool,
    blocked: bool,
    mirror: Vec<Mirror>,
    mirror_by_digest_only: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Mirror {
    location: String,
    #[serde(default)]
    insecure: bool,
    #[serde(default)]
    pull_from_mirror: MirrorUse,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum MirrorUse {
    #[default]
    #[serde(alias = "")]
    All,
    DigestOnly,
    TagOnly,
}

/// A registry or a mirror to ask for an image.
pub(super) struct Endpoint {
    /// What the image is called, wherever it comes from.
    pub(super) name: Reference,
    /// What the image is called at this endpoint.
    pub(super) location: Reference,
    /// TLS need not be checked, or spoken at all.
    pub(super) insecure: bool,
    pub(super) is_mirror: bool,
    pub(super) server: ServerSettings,
}

/// What only containerd's settings can say of an endpoint.
#[derive(Default)]
pub(super) struct ServerSettings {
    /// The URL that stands for `SCHEME://HOST/v2/`.
    pub(super) base: Option<Url>,
    pub(super) cert_dir: Option<PathBuf>,
    pub(super) authorities: Vec<PathBuf>,
    /// The files of our certificate and of its key.
    pub(super) client: Option<(PathBuf, PathBuf)>,
    pub(super) headers: HeaderMap,
    /// The server is not trusted to say what a tag stands for.
    pub(super) is_for_digests_only: bool,
}

fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|cause| {
        let before = text.bytes().take(cause.span().map_or(0, |span| span.start));
        let line = before.filter(|&byte| byte == b'\n').count() + 1;
        error!(Damaged, "it is malformed at line {line}: {}", escaped(cause.message()))
    })
}

impl RegistryTable {
    /// Returns how much of `image` the prefix stands for, if it applies.
    fn matched(&self, image: &Reference) -> Option<usize> {
        if let Some(domain) = self.prefix.strip_prefix('*') {
            let host = image.host().split(':').next()?;
            return host.ends_with(domain).then_some(host.len());
        }
        let whole = image.to_string();
        let rest = whole.strip_prefix(&self.prefix)?;
        // podman takes a host for all its ports too, which cannot work where the name is rewritten.
        let rewrites = !self.mirror.is_empty() || !(self.location.is_empty() || self.location == self.prefix);
        let separators: &[char] = if rewrites && !self.prefix.contains('/') { &['/'] } else { &['/', ':', '@'] };
        (rest.is_empty() || rest.starts_with(separators)).then_some(self.prefix.len())
    }
}

impl RegistriesConf {
    pub(super) fn credential_helpers(&self) -> Vec<String> {
        if self.credential_helpers.is_empty() { vec![AUTH_FILES.to_owned()] } else { self.credential_helpers.clone() }
    }

    /// Returns the endpoints to ask for `image`, in order. There is at least one.
    pub(super) fn endpoints(&self, image: &Reference) -> Result<Vec<Endpoint>> {
        let (mut endpoints, mut blocked) = (Vec::new(), Vec::new());
        for name in self.full_names(image)? {
            match self.rule_for(&name) {
                Some((rule, _)) if rule.blocked => blocked.push(rule.prefix.as_str()),
                _ => endpoints.extend(self.endpoints_of(&name).context("registries.conf")?),
            }
        }
        ensure!(!endpoints.is_empty(), Refused, "{} is blocked in registries.conf", blocked.join(", "));
        Ok(endpoints)
    }

    fn full_names(&self, image: &Reference) -> Result<Vec<Reference>> {
        if !image.is_short() {
            return Ok(vec![image.clone()]);
        }
        if let Some(alias) = self.aliases.get(image.path()).filter(|alias| !alias.is_empty()) {
            return Ok(vec![image.moved_to(alias).context("its alias in registries.conf")?]);
        }
        ensure!(
            !self.enforcing || self.search.len() <= 1,
            Refused,
            "the name is ambiguous, and registries.conf has short-name-mode = \"enforcing\"; begin it with one of {}",
            self.search.join(", ")
        );
        let in_registry = |host: &str| image.moved_to(&format!("{}/{}", host.trim_end_matches('/'), image.path()));
        if self.search.is_empty() {
            return Ok(vec![in_registry(DOCKER_HUB)?]);
        }
        self.search.iter().map(|host| in_registry(host).context("registries.conf")).collect()
    }

    /// Returns the table with the longest prefix, and how much of the name it stands for.
    fn rule_for(&self, name: &Reference) -> Option<(&RegistryTable, usize)> {
        let matching = self.rules.values().filter_map(|rule| Some((rule, rule.matched(name)?)));
        matching.max_by_key(|(rule, _)| rule.prefix.len())
    }

    fn endpoints_of(&self, name: &Reference) -> Result<Vec<Endpoint>> {
        let no_rule = RegistryTable::default();
        let (rule, matched) = self.rule_for(name).unwrap_or((&no_rule, 0));
        let rewritten = |prefix: &str| {
            if prefix.is_empty() {
                return Ok(name.clone());
            }
            let location: Reference =
                format!("{}{}", prefix.trim_end_matches('/'), &name.to_string()[matched..]).parse()?;
            ensure!(!location.is_short(), Refused, "the location {location} does not begin with a registry");
            // Whatever the settings say, a digest that was asked for is what must come.
            if name.digest().is_some() { name.moved_to(&location.repository()) } else { Ok(location) }
        };
        let endpoint = |location: Reference, insecure: bool, is_mirror: bool| Endpoint {
            name: name.clone(),
            insecure: insecure || self.docker.is_insecure(location.host()),
            location,
            is_mirror,
            server: ServerSettings::default(),
        };

        let mut endpoints = Vec::new();
        for mirror in &rule.mirror {
            let pulls = if rule.mirror_by_digest_only { MirrorUse::DigestOnly } else { mirror.pull_from_mirror };
            if !matches!((pulls, name.digest()), (MirrorUse::DigestOnly, None) | (MirrorUse::TagOnly, Some(_))) {
                endpoints.push(endpoint(rewritten(&mirror.location)?, mirror.insecure, true));
            }
        }
        for (location, insecure) in self.docker.mirrors_of(name) {
            endpoints.push(endpoint(location, insecure, true));
        }
        endpoints.push(endpoint(rewritten(&rule.location)?, rule.insecure, false));
        Ok(endpoints)
    }
}
