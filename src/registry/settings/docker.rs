//! The two settings of docker's `daemon.json` that bear on a pull.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

use crate::error::{Context, Result};
use crate::registry::config_files;
use crate::registry::reference::{DOCKER_HUB, Reference};

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct DaemonJson {
    registry_mirrors: Option<Vec<String>>,
    insecure_registries: Option<Vec<String>>,
}

fn without_scheme(url: &str) -> &str {
    url.split_once("://").map_or(url, |(_, rest)| rest).trim_end_matches('/')
}

impl DaemonJson {
    /// A file that docker could not start with must not stop a user of podman.
    pub(super) fn load() -> Self {
        Self::read().unwrap_or_else(|error| {
            crate::report::warn_once(format_args!("{error}; it is skipped"));
            Self::default()
        })
    }

    fn read() -> Result<Self> {
        let own = config_files::under_config("docker/daemon.json");
        for path in own.into_iter().chain(["/etc/docker/daemon.json".into()]) {
            if let Some(json) = config_files::read_if_present(&path)?.filter(|json| !json.trim_ascii().is_empty()) {
                return serde_json::from_slice(&json).at_path(&path);
            }
        }
        Ok(Self::default())
    }

    /// Returns the image's name at each mirror, and whether that speaks plain HTTP. docker mirrors only Docker Hub.
    pub(super) fn mirrors_of(&self, name: &Reference) -> Vec<(Reference, bool)> {
        let mirrors = self.registry_mirrors.iter().flatten().filter(|_| name.host() == DOCKER_HUB);
        let at_mirror = |url: &String| {
            let location = name.moved_to(&format!("{}/{}", without_scheme(url), name.path())).ok()?;
            Some((location, url.starts_with("http://")))
        };
        mirrors.filter_map(at_mirror).collect()
    }

    pub(super) fn is_insecure(&self, host: &str) -> bool {
        let without_port = host.rsplit_once(':').filter(|_| !host.ends_with(']')).map_or(host, |(name, _)| name);
        let address = without_port.trim_matches(['[', ']']).parse::<IpAddr>();
        self.insecure_registries.iter().flatten().any(|entry| match (entry.parse::<IpNet>(), &address) {
            (Ok(network), Ok(address)) => network.contains(address),
            _ => without_scheme(entry) == host,
        })
    }
}
