//! Chooses the entry for an image from an `auth.json`, a `config.json` or a `.dockercfg`.
//!
//! Go programs write and read these, so a field may be null, empty, or spelt in any case.

use std::cmp::Reverse;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use serde_json::Value;

use super::Login;
use crate::error::{Result, ensure, error};
use crate::registry::reference::{DOCKER_HUB, Reference, canonical_host};
use crate::text::escape::escaped;

/// The key under which docker keeps Docker Hub's credentials.
const DOCKER_HUB_KEY: &str = "https://index.docker.io/v1/";

pub(super) struct AuthFile(Value);

#[cfg_attr(test, derive(Debug, PartialEq))]
pub(super) enum LoginSource {
    File(Login),
    Helper { helper: String, server: String },
}

fn field<'v>(object: &'v Value, name: &str) -> Option<&'v Value> {
    object.as_object()?.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// Returns `None` for an empty field too.
pub(super) fn text_field<'v>(object: &'v Value, name: &str) -> Option<&'v str> {
    field(object, name)?.as_str().filter(|text| !text.is_empty())
}

/// Returns how many bytes of the image's path a key names, or `None` if the key is not for this image.
fn matched_length(key: &str, image: &Reference) -> Option<usize> {
    let url = key.strip_prefix("https://").or(key.strip_prefix("http://"));
    let scope = url.unwrap_or(key).trim_end_matches('/');
    let (host, path) = scope.split_once('/').unwrap_or((scope, ""));
    if !canonical_host(host).eq_ignore_ascii_case(canonical_host(image.host())) {
        return None;
    }
    if url.is_some() {
        // `docker login` by browser leaves these two beside the password. They are for docker's own site.
        return (!path.ends_with("access-token") && !path.ends_with("refresh-token")).then_some(0);
    }
    match image.path().strip_prefix(path) {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => Some(path.len()),
        _ => matches!(path, "" | "v1" | "v2").then_some(0),
    }
}

/// Returns the entries of `table` for `image`: the longest namespace first, then the host exactly, then its URLs.
fn entries_for<'v>(table: Option<&'v Value>, image: &Reference) -> Vec<(&'v String, &'v Value)> {
    let mut entries: Vec<_> = table.and_then(Value::as_object).into_iter().flatten().collect();
    entries.retain(|(key, _)| matched_length(key, image).is_some());
    entries.sort_by_key(|(key, _)| (Reverse(matched_length(key, image)), *key != image.host(), key.len()));
    entries
}

pub(super) fn login_in(entry: &Value) -> Result<Option<Login>> {
    if let Some(token) = text_field(entry, "registrytoken") {
        return Ok(Some(Login::RegistryToken(token.to_owned())));
    }
    if let Some(token) = text_field(entry, "identitytoken") {
        return Ok(Some(Login::IdentityToken(token.to_owned())));
    }
    let login = |user: &str, password: &str| Login::Password { user: user.to_owned(), password: password.to_owned() };
    let Some(auth) = text_field(entry, "auth") else {
        let password = text_field(entry, "password").unwrap_or_default();
        return Ok(text_field(entry, "username").map(|user| login(user, password)));
    };
    // base64(1) breaks long lines.
    let digits: Vec<u8> = auth.bytes().filter(|byte| !byte.is_ascii_whitespace() && *byte != b'=').collect();
    let pair = BASE64_STANDARD_NO_PAD.decode(digits).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    match pair.as_deref().and_then(|pair| pair.split_once(':')) {
        Some(("", "")) => Ok(None),
        Some((user, password)) => Ok(Some(login(user, password.trim_matches('\0')))),
        None => Err(error!(Damaged, "its auth is not USER:PASSWORD in base64")),
    }
}

impl AuthFile {
    pub(super) fn parse(json: &[u8]) -> Result<Self> {
        if json.trim_ascii().is_empty() {
            return Ok(Self(Value::Null));
        }
        // The parser's own message could quote a secret.
        let value: Value = serde_json::from_slice(json)
            .map_err(|cause| error!(Damaged, "it is malformed at line {}", cause.line()))?;
        ensure!(value.is_object() || value.is_null(), Damaged, "it is malformed: it is not a JSON object");
        Ok(Self(value))
    }

    /// Returns where the credentials for `image` are. There are two sources if podman and docker would differ.
    pub(super) fn find(&self, image: &Reference) -> Result<Vec<LoginSource>> {
        let by_helper =
            |helper: &str, server: &str| LoginSource::Helper { helper: helper.into(), server: server.into() };
        let mut store = text_field(&self.0, "credsStore");
        if let Some((key, helper)) = entries_for(field(&self.0, "credHelpers"), image).first() {
            match helper.as_str().unwrap_or_default() {
                // This exempts one registry from the store.
                "" => store = None,
                helper => return Ok(vec![by_helper(helper, key)]),
            }
        }

        // A `.dockercfg` has its entries at the top.
        let entries = entries_for(field(&self.0, "auths").or(Some(&self.0)), image);
        let mut sources = Vec::new();
        for (key, entry) in &entries {
            if let Some(login) = login_in(entry).map_err(|cause| cause.within(escaped(key)))? {
                sources.push(LoginSource::File(login));
                break;
            }
        }
        if let Some(store) = store {
            let usual = if canonical_host(image.host()) == DOCKER_HUB { DOCKER_HUB_KEY } else { image.host() };
            let emptied = entries.iter().find(|(_, entry)| matches!(login_in(entry), Ok(None)));
            sources.push(by_helper(store, emptied.map_or(usual, |(key, _)| key)));
        }
        Ok(sources)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Returns each source, as `USER:PASSWORD`, a kind of token, or `HELPER(SERVER)`.
    fn chosen(file: &Value, image: &str) -> String {
        let sources = AuthFile::parse(file.to_string().as_bytes()).unwrap().find(&image.parse().unwrap()).unwrap();
        let shown = |source: &LoginSource| match source {
            LoginSource::File(Login::Password { user, password }) => format!("{user}:{password}"),
            LoginSource::File(Login::IdentityToken(token)) => format!("identity {token}"),
            LoginSource::File(Login::RegistryToken(token)) => format!("bearer {token}"),
            LoginSource::Helper { helper, server } => format!("{helper}({server})"),
        };
        sources.iter().map(shown).collect::<Vec<_>>().join(" ")
    }

    fn auth(pair: &str) -> Value {
        json!({"auth": base64::prelude::BASE64_STANDARD.encode(pair)})
    }

    #[test]
    fn the_password_of_a_login_by_browser_is_told_from_its_tokens() {
        let mut file = json!({"auths": {
            "https://index.docker.io/v1/": auth("me:pat"),
            "https://index.docker.io/v1/access-token": auth("me:jwt"),
            "https://index.docker.io/v1/refresh-token": auth("me:refresh"),
        }});
        assert_eq!(chosen(&file, "docker.io/debian"), "me:pat");
        assert_eq!(chosen(&file, "registry-1.docker.io/team/app"), "me:pat");
        assert_eq!(chosen(&file, "r.test/app"), "");
        file["auths"][DOCKER_HUB_KEY] = json!({});
        file["credsStore"] = "desktop".into();
        assert_eq!(chosen(&file, "docker.io/debian"), "desktop(https://index.docker.io/v1/)");
    }

    #[test]
    fn the_longest_namespace_wins_and_an_exact_host_beats_a_url() {
        let file = json!({"auths": {
            "http://r.test": auth("url:1"),
            "r.test": auth("host:1"),
            "r.test/team": auth("team:1"),
            "r.test/team/app": auth("app:1"),
            "r.test/emptied": {},
            "s.test/team": auth("other:1"),
        }});
        for (image, login) in [
            ("r.test/team/app", "app:1"),
            ("r.test/team/application", "team:1"),
            ("r.test/teammate/app", "host:1"),
            ("r.test/emptied/app", "host:1"),
            ("r.test:5000/app", ""),
            ("s.test/app", ""),
        ] {
            assert_eq!(chosen(&file, image), login, "{image}");
        }
    }

    #[test]
    fn every_shape_of_file_is_understood() {
        for (file, login) in [
            (json!({"auths": null, "credHelpers": null, "credsStore": null}), ""),
            (json!({"auths": {"r.test": null}, "credsStore": ""}), ""),
            (json!({"auths": {"r.test": {"auth": null, "username": "a", "password": "b"}}}), "a:b"),
            (json!({"Auths": {"r.test": {"Auth": "YTpi\nOmM", "identitytoken": ""}}}), "a:b:c"),
            (json!({"auths": {"r.test": {"auth": "YTo=", "identityToken": "t"}}}), "identity t"),
            (json!({"auths": {"r.test": {"registrytoken": "t"}}}), "bearer t"),
            (json!({"https://r.test/v1/": auth("old:1")}), "old:1"),
            (json!({"credsStore": "ecr"}), "ecr(r.test)"),
            (json!({"credsStore": "pass", "auths": {"r.test": auth("a:b")}}), "a:b pass(r.test)"),
            (
                json!({"credHelpers": {"r.test": "gcr"}, "credsStore": "x", "auths": {"r.test": auth("a:b")}}),
                "gcr(r.test)",
            ),
            (json!({"credHelpers": {"r.test": ""}, "credsStore": "x", "auths": {"r.test": auth("a:b")}}), "a:b"),
        ] {
            assert_eq!(chosen(&file, "r.test/app"), login, "{file}");
        }
    }
}
