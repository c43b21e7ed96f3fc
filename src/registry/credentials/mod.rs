//! Finds a registry's credentials where `podman login` and `docker login` leave them.

mod file;
mod helper;
pub(super) mod pod;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use self::file::{AuthFile, LoginSource};
use self::pod::{LoginSocket, PodLogin};
use super::reference::Reference;
use super::settings::{AUTH_FILES, Endpoint};
use super::{RegistryOptions, config_files};
use crate::error::{Context, Result};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[cfg_attr(test, derive(Debug))]
pub(super) enum Login {
    Password {
        user: String,
        password: String,
    },
    /// This token is exchanged for others by OAuth 2.
    IdentityToken(String),
    /// This token is sent to the registry as it is.
    RegistryToken(String),
}

pub(super) struct Keyring {
    /// The file that is read in place of the usual ones.
    file: Option<PathBuf>,
    /// The `credential-helpers` of registries.conf.
    helpers: Vec<String>,
    pod_login: Option<PodLogin>,
    login_socket: Option<LoginSocket>,
}

/// Returns the files in the order that podman reads them.
fn usual_files() -> Vec<PathBuf> {
    let runtime = match config_files::variable("XDG_RUNTIME_DIR") {
        Some(runtime) => runtime.join("containers"),
        None => format!("/run/containers/{}", rustix::process::getuid().as_raw()).into(),
    };
    let docker = config_files::variable("DOCKER_CONFIG").or_else(|| config_files::under_home(".docker"));
    let mut files = Vec::from_iter(config_files::variable("REGISTRY_AUTH_FILE"));
    files.push(runtime.join("auth.json"));
    files.extend(config_files::under_config("containers/auth.json"));
    files.extend(docker.map(|docker| docker.join("config.json")));
    files.extend(config_files::under_home(".dockercfg"));
    files
}

impl Keyring {
    pub(super) fn new(options: &RegistryOptions, helpers: Vec<String>) -> Result<Self> {
        let RegistryOptions { auth_file: file, pod_login, login_socket, .. } = options.clone();
        if let Some(path) = &file {
            AuthFile::parse(&config_files::read(path).at_path(path)?).at_path(path)?;
        }
        Ok(Self { file, helpers, pod_login, login_socket })
    }

    /// Returns the logins for an endpoint, which are a pod's, or else the machine's own.
    pub(super) fn logins(&self, Endpoint { name, location, .. }: &Endpoint) -> Result<Vec<Login>> {
        let of_pod = match &self.login_socket {
            Some(socket) if self.pod_login.is_none() => socket.get(&name.repository())?,
            _ => self.pod_login.clone(),
        };
        match of_pod.and_then(|login| login.for_host(location.host())) {
            Some(login) => Ok(vec![login]),
            None => self.own_logins(location),
        }
    }

    /// Returns the logins for `image`, best first, from the first helper or file that has any.
    fn own_logins(&self, image: &Reference) -> Result<Vec<Login>> {
        if let Some(path) = &self.file {
            return logins_in(&config_files::read(path).at_path(path)?, image).at_path(path);
        }
        for helper in &self.helpers {
            let found = match helper.as_str() {
                AUTH_FILES => usual_logins(image),
                helper => Vec::from_iter(helper::ask(helper, image.host())),
            };
            if !found.is_empty() {
                return Ok(found);
            }
        }
        Ok(Vec::new())
    }
}

fn usual_logins(image: &Reference) -> Vec<Login> {
    for path in usual_files() {
        let json = config_files::read_if_present(&path).map(Option::unwrap_or_default);
        match json.and_then(|json| logins_in(&json, image).at_path(&path)) {
            Ok(found) if found.is_empty() => {}
            Ok(found) => return found,
            // A later file may have them, or the image may be public.
            Err(error) => crate::report::warn_once(format_args!("{error}; it is skipped")),
        }
    }
    Vec::new()
}

fn logins_in(json: &[u8], image: &Reference) -> Result<Vec<Login>> {
    let resolve = |source| match source {
        LoginSource::File(login) => Some(login),
        LoginSource::Helper { helper, server } => helper::ask(&helper, &server),
    };
    let mut logins: Vec<_> = AuthFile::parse(json)?.find(image)?.into_iter().filter_map(resolve).collect();
    logins.dedup();
    Ok(logins)
}
