//! Reads `registries.conf` and the files that amend it, in podman's order.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;

use super::{RegistriesConf, RegistryTable, docker, parse_toml};
use crate::error::{Context, Result, ensure};
use crate::registry::config_files;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct ConfFile {
    unqualified_search_registries: Option<Vec<String>>,
    credential_helpers: Option<Vec<String>>,
    short_name_mode: Option<String>,
    aliases: BTreeMap<String, String>,
    registry: Vec<RegistryTable>,
    registries: FirstVersion,
}

/// The format's first version has three lists.
#[derive(Default, Deserialize)]
#[serde(default)]
struct FirstVersion {
    search: HostList,
    insecure: HostList,
    block: HostList,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct HostList {
    registries: Vec<String>,
}

/// Returns the files to read. Later ones overrule earlier ones.
fn paths() -> Result<Vec<PathBuf>> {
    let named = config_files::variable("CONTAINERS_REGISTRIES_CONF")
        .or_else(|| config_files::variable("REGISTRIES_CONFIG_PATH"));
    let own = config_files::under_config("containers/registries.conf").into_iter().find(|path| path.exists());
    let mut folders = config_files::under_config("containers/registries.conf.d");
    let main = match (named, own) {
        (None, Some(own)) => own,
        (named, _) => {
            folders.push("/etc/containers/registries.conf.d".into());
            if let Some(named) = &named {
                named.metadata().at_path(named)?;
            }
            named.unwrap_or_else(|| "/etc/containers/registries.conf".into())
        }
    };
    let mut paths = vec![main];
    for folder in folders.iter().rev() {
        paths.extend(config_files::files_in(folder, "conf")?);
    }
    // podman notes here which registry its user chose for a short name.
    let is_root = rustix::process::geteuid().is_root();
    let cache = if is_root { Some("/var/cache".into()) } else { config_files::under_home(".cache") };
    paths.extend(cache.map(|cache| cache.join("containers/short-name-aliases.conf")));
    Ok(paths)
}

impl RegistriesConf {
    pub(in crate::registry) fn load() -> Result<Self> {
        let mut settings = Self { docker: docker::DaemonJson::load(), ..Self::default() };
        for path in paths()? {
            if let Some(text) = config_files::read_if_present(&path)? {
                settings.amend(&String::from_utf8_lossy(&text)).at_path(&path)?;
            }
        }
        Ok(settings)
    }

    pub(super) fn amend(&mut self, text: &str) -> Result<()> {
        let file: ConfFile = parse_toml(text)?;
        if let Some(search) = file.unqualified_search_registries {
            self.search = search;
        }
        if let Some(helpers) = file.credential_helpers {
            self.credential_helpers = helpers;
        }
        if let Some(mode) = file.short_name_mode {
            self.enforcing = mode == "enforcing";
        }
        self.aliases.extend(file.aliases);
        // Within one file, the first table for a prefix counts.
        for mut rule in file.registry.into_iter().rev() {
            let prefix = if rule.prefix.is_empty() { &rule.location } else { &rule.prefix };
            rule.prefix = prefix.trim_end_matches('/').to_owned();
            ensure!(!rule.prefix.is_empty(), Damaged, "a [[registry]] table has neither a prefix nor a location");
            self.rules.insert(rule.prefix.clone(), rule);
        }

        let FirstVersion { search, insecure, block } = file.registries;
        self.search.extend(search.registries);
        for host in insecure.registries {
            self.rule_of(&host).insecure = true;
        }
        for host in block.registries {
            self.rule_of(&host).blocked = true;
        }
        Ok(())
    }

    fn rule_of(&mut self, host: &str) -> &mut RegistryTable {
        let prefix = host.trim_end_matches('/').to_owned();
        self.rules.entry(prefix.clone()).or_insert_with(|| RegistryTable { prefix, ..RegistryTable::default() })
    }
}
