//! Reads podman's `policy.json`, only to warn of what it demands and `pull` does not check.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::Reference;
use super::config_files::{read_if_present, under_config};
use crate::error::{Context, Result};
use crate::signing::PublicKey;
use crate::text::escape::{escaped, escaped_path};

const SYSTEM_POLICY: &str = "/etc/containers/policy.json";

#[derive(Default, Deserialize)]
#[serde(default)]
struct Policy {
    default: Vec<Requirement>,
    /// The requirements by transport, and then by scope.
    transports: HashMap<String, HashMap<String, Vec<Requirement>>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Requirement {
    #[serde(rename = "type")]
    kind: String,
    key_path: Option<PathBuf>,
    key_paths: Vec<PathBuf>,
    key_data: Option<String>,
    key_datas: Vec<String>,
    rekor_public_key_path: Option<PathBuf>,
    rekor_public_key_data: Option<String>,
}

impl Requirement {
    /// Returns whether a signature by any one of `checked` meets it.
    fn is_met_by(&self, checked: &[PublicKey]) -> bool {
        let in_files = self.key_path.iter().chain(&self.key_paths).flat_map(|path| PublicKey::read_all(path));
        let decode = |data: &String| String::from_utf8(BASE64_STANDARD.decode(data).ok()?).ok();
        let inline =
            self.key_data.iter().chain(&self.key_datas).filter_map(decode).flat_map(|pem| PublicKey::parse_all(&pem));
        let allowed: Vec<_> = in_files.chain(inline).flatten().collect();
        let needs_log = self.rekor_public_key_path.is_some() || self.rekor_public_key_data.is_some();
        match &*self.kind {
            "insecureAcceptAnything" => true,
            "sigstoreSigned" => !needs_log && !checked.is_empty() && checked.iter().all(|key| allowed.contains(key)),
            _ => false,
        }
    }
}

/// Returns the scopes that take in an image, the most specific first.
fn scopes(image: &Reference) -> Vec<String> {
    let (repository, host) = (image.repository(), image.host().split(':').next().unwrap_or_default());
    let mut scopes = vec![image.to_string(), repository.clone()];
    scopes.extend(repository.rmatch_indices('/').map(|(end, _)| repository[..end].to_owned()));
    scopes.extend(host.match_indices('.').map(|(start, _)| format!("*{}", &host[start..])));
    scopes.push(String::new());
    scopes
}

/// Returns the kinds of the requirements for `image` that have not been checked.
fn unchecked(policy: &Policy, image: &Reference, checked: &[PublicKey]) -> Vec<String> {
    let by_scope = policy.transports.get("docker");
    let demanded = scopes(image).iter().find_map(|scope| by_scope?.get(scope)).unwrap_or(&policy.default);
    demanded.iter().filter(|demand| !demand.is_met_by(checked)).map(|demand| demand.kind.clone()).collect()
}

fn read(path: &Path) -> Result<Option<Policy>> {
    read_if_present(path)?.map(|json| serde_json::from_slice(&json).at_path(path)).transpose()
}

/// `checked` are the keys of which one is known to have signed the image.
pub(crate) fn warn_of_unchecked(image: &Reference, checked: &[PublicKey]) {
    for path in under_config("containers/policy.json").into_iter().chain([SYSTEM_POLICY.into()]) {
        match read(&path) {
            Ok(None) => continue,
            Err(error) => tracing::warn!("{error}; whatever it demands is not checked"),
            Ok(Some(policy)) => {
                for kind in unchecked(&policy, image, checked) {
                    let (path, kind) = (escaped_path(&path), escaped(&kind));
                    tracing::warn!(
                        "{path} demands \"{kind}\" of {image}, which is not checked; --key checks cosign's keys"
                    );
                }
            }
        }
        return;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_scope_decides() {
        let demand = |kind: &str| serde_json::json!([{"type": kind}]);
        let docker = serde_json::json!({
            "r.test/team/app:1": demand("tag"),
            "r.test/team/app": demand("insecureAcceptAnything"),
            "r.test/team": demand("team"),
            "*.test": demand("domain"),
        });
        let policy = serde_json::json!({"default": demand("reject"), "transports": {"docker": docker}});
        let policy: Policy = serde_json::from_value(policy).unwrap();
        let cases = [
            ("r.test/team/app:1", "tag"),
            ("r.test/team/app:2", ""),
            ("r.test/team/other", "team"),
            ("r.test/teams/app", "domain"),
            ("a.r.test:5000/app", "domain"),
            ("r.example/app", "reject"),
        ];
        for (image, kind) in cases {
            assert_eq!(unchecked(&policy, &image.parse().unwrap(), &[]).concat(), kind, "{image}");
        }
    }
}
