//! Finds a registry's credentials in the files that `docker login` and `podman login` write.

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use oci_client::secrets::RegistryAuth;
use serde::Deserialize;

use crate::error::{Context, Result, error};
use crate::escape::escaped;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct AuthFile {
    auths: HashMap<String, Entry>,
    cred_helpers: HashMap<String, String>,
    creds_store: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    auth: String,
    #[serde(alias = "Username")]
    username: String,
    #[serde(alias = "Secret")]
    password: String,
    registrytoken: String,
}

/// In the order that podman reads them.
fn default_files() -> Vec<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let under_home = |path| variable("HOME").map(|home| home.join(path));
    let runtime = variable("XDG_RUNTIME_DIR").map(|runtime| runtime.join("containers"));
    let runtime = runtime.unwrap_or_else(|| format!("/run/containers/{}", rustix::process::getuid().as_raw()).into());
    let config =
        variable("XDG_CONFIG_HOME").or_else(|| under_home(".config")).map(|config| config.join("containers/auth.json"));
    let docker = variable("DOCKER_CONFIG").or_else(|| under_home(".docker")).map(|docker| docker.join("config.json"));
    [variable("REGISTRY_AUTH_FILE"), Some(runtime.join("auth.json")), config, docker].into_iter().flatten().collect()
}

/// `host` or `host/namespace`. Docker writes URLs, and has several names for its own registry.
fn scope_of(key: &str) -> &str {
    let scope =
        key.split_once("://").map_or(key, |(_, rest)| rest.split('/').next().unwrap_or(rest)).trim_end_matches('/');
    scope
        .strip_prefix("index.")
        .or(scope.strip_prefix("registry-1."))
        .filter(|rest| *rest == "docker.io")
        .unwrap_or(scope)
}

/// The credentials for `image`, which is `host/path`. `file` replaces the usual files.
pub(super) fn find(image: &str, file: Option<&Path>) -> Result<RegistryAuth> {
    for path in file.map_or_else(default_files, |file| vec![file.to_owned()]) {
        let json = match std::fs::read(&path) {
            Err(error)
                if file.is_none()
                    && matches!(error.kind(), std::io::ErrorKind::NotFound | std::io::ErrorKind::PermissionDenied) =>
            {
                continue;
            }
            json => json.at_path(&path)?,
        };
        if json.trim_ascii().is_empty() {
            continue;
        }
        // The parser's own message could quote a secret.
        let parsed = serde_json::from_slice::<AuthFile>(json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&json));
        let parsed = parsed.map_err(|error| error!(Damaged, "it is malformed at line {}", error.line()));
        if let Some(auth) = parsed.and_then(|parsed| parsed.credentials(image)).at_path(&path)? {
            return Ok(auth);
        }
    }
    Ok(RegistryAuth::Anonymous)
}

impl AuthFile {
    fn credentials(&self, image: &str) -> Result<Option<RegistryAuth>> {
        let covers =
            |key: &str| image.strip_prefix(scope_of(key)).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        if let Some((key, helper)) = self.cred_helpers.iter().find(|(key, _)| covers(key)) {
            return Ok(ask_helper(helper, key));
        }
        let Some((key, entry)) =
            self.auths.iter().filter(|(key, _)| covers(key)).max_by_key(|(key, _)| scope_of(key).len())
        else {
            return Ok(None);
        };
        Ok(entry
            .credentials()?
            .or_else(|| (!self.creds_store.is_empty()).then(|| ask_helper(&self.creds_store, key))?))
    }
}

impl Entry {
    fn credentials(&self) -> Result<Option<RegistryAuth>> {
        if !self.registrytoken.is_empty() {
            return Ok(Some(RegistryAuth::Bearer(self.registrytoken.clone())));
        }
        if self.auth.is_empty() {
            return Ok(
                (!self.username.is_empty()).then(|| RegistryAuth::Basic(self.username.clone(), self.password.clone()))
            );
        }
        let decoded = BASE64_STANDARD.decode(self.auth.trim()).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        let (user, password) = decoded
            .as_deref()
            .and_then(|pair| pair.split_once(':'))
            .ok_or_else(|| error!(Damaged, "an auth entry is not USER:PASSWORD in base64"))?;
        Ok(Some(RegistryAuth::Basic(user.to_owned(), password.to_owned())))
    }
}

/// A public image needs no credentials, so a helper that fails is only worth a warning.
fn ask_helper(helper: &str, server: &str) -> Option<RegistryAuth> {
    let program = format!("docker-credential-{helper}");
    let ask = || {
        let mut child = Command::new(&program).arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok()?;
        let _ = child.stdin.take()?.write_all(server.as_bytes());
        serde_json::from_slice::<Entry>(&child.wait_with_output().ok()?.stdout).ok()?.credentials().ok()?
    };
    ask().or_else(|| {
        tracing::warn!("{} gave no credentials for {}", escaped(&program), escaped(server));
        None
    })
}
