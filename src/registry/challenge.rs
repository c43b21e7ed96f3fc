//! Answers a registry's `WWW-Authenticate`: with a password, or with a token from the server that it names.

use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue};
use reqwest::Client;
use serde_json::Value;
use url::Url;

use super::credentials::Login;
use super::errors::status_error;
use crate::error::{Result, error};
use crate::limits;
use crate::network::{self, Attempt, AttemptError, authorization, block_on};

const TOKEN_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Challenge {
    Basic,
    Bearer { realm: Url, service: Option<String>, scope: Option<String> },
}

fn basic_header(user: &str, password: &str) -> Result<HeaderValue> {
    network::basic_authorization(format!("{user}:{password}"))
}

impl Challenge {
    /// Returns the best challenge that a response from `url` offers.
    pub(super) fn among(headers: &HeaderMap, url: &Url) -> Option<Self> {
        let mut best = None;
        for header in headers.get_all(WWW_AUTHENTICATE) {
            let text = quoted_throughout(&String::from_utf8_lossy(header.as_bytes()));
            for challenge in http_auth::ChallengeParser::new(&text).map_while(Result::ok) {
                let parameter = |name: &str| {
                    let found = challenge.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
                    found.map(|(_, value)| value.to_unescaped()).filter(|value| !value.is_empty())
                };
                if challenge.scheme.eq_ignore_ascii_case("basic") {
                    best = Some(Self::Basic);
                } else if challenge.scheme.eq_ignore_ascii_case("bearer")
                    && let Some(realm) = parameter("realm").and_then(|realm| url.join(&realm).ok())
                {
                    return Some(Self::Bearer { realm, service: parameter("service"), scope: parameter("scope") });
                }
            }
        }
        best
    }

    /// Returns the `Authorization` for the scope `ours`, if there is anything to answer with.
    pub(super) fn answer(&self, client: &Client, login: Option<&Login>, ours: &str) -> Attempt<Option<HeaderValue>> {
        let (realm, service, scope) = match (self, login) {
            (_, Some(Login::RegistryToken(token))) => return Ok(Some(authorization("Bearer", token)?)),
            (Self::Basic, Some(Login::Password { user, password })) => return Ok(Some(basic_header(user, password)?)),
            (Self::Basic, _) => return Ok(None),
            (Self::Bearer { realm, service, scope }, _) => (realm.clone(), service, scope),
        };
        // A registry that redirects within itself can ask for another repository's scope.
        let theirs = scope.iter().flat_map(|scope| scope.split(' ')).filter(|scope| *scope != ours);
        let scopes: Vec<&str> = [ours].into_iter().chain(theirs).collect();
        let mut fields: Vec<(&str, &str)> = service.iter().map(|service| ("service", service.as_str())).collect();

        let request = if let Some(Login::IdentityToken(token)) = login {
            let scope = scopes.join(" ");
            fields.extend([("grant_type", "refresh_token"), ("refresh_token", token), ("client_id", "mpkgfs")]);
            client.post(realm).form(&[&fields[..], &[("scope", &scope)]].concat())
        } else {
            fields.extend(scopes.iter().map(|scope| ("scope", *scope)));
            let request = client.get(realm).query(&fields);
            match login {
                Some(Login::Password { user, password }) => {
                    request.query(&[("account", user)]).header(AUTHORIZATION, basic_header(user, password)?)
                }
                _ => request,
            }
        };
        let response = block_on(network::send(request.timeout(TOKEN_TIMEOUT)))?;
        if !response.status().is_success() {
            return Err(status_error("the token server", response));
        }
        let body = block_on(network::read_body(response, "the token", limits::TOKEN_BYTES))?;
        let json: Value = serde_json::from_slice(&body).unwrap_or_default();
        match ["token", "access_token"].iter().filter_map(|key| json[key].as_str()).find(|token| !token.is_empty()) {
            Some(token) => Ok(Some(authorization("Bearer", token)?)),
            None => Err(AttemptError::transient(error!(Io, "the token server's answer holds no token"))),
        }
    }
}

/// Puts quotes around bare values. HTTP wants them around a URL, and not every registry knows that.
fn quoted_throughout(header: &str) -> String {
    if header.contains('"') {
        return header.to_owned();
    }
    let quoted = |part: &str| match part.split_once('=') {
        Some((name, value)) => format!("{name}=\"{}\"", value.trim()),
        None => part.to_owned(),
    };
    header.split(',').map(quoted).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_preferred_however_it_is_offered() {
        let best = |values: &[&str]| {
            let headers = values.iter().map(|value| (WWW_AUTHENTICATE, value.parse().unwrap())).collect();
            Challenge::among(&headers, &"https://r.test/v2/".parse().unwrap())
        };
        let realm = "https://r.test/token".parse().unwrap();
        let bearer = Some(Challenge::Bearer { realm, service: Some("s".into()), scope: None });
        assert_eq!(best(&[r#"Basic realm="x", bearer Realm="https://r.test/token",service="s""#]), bearer);
        assert_eq!(best(&["Negotiate", r#"Bearer realm="/token", service=s"#]), bearer);
        assert_eq!(best(&["Bearer realm=https://r.test/token,service=s"]), bearer);
        assert_eq!(best(&["Basic"]), Some(Challenge::Basic));
        assert_eq!(best(&["Negotiate"]), None);
    }
}
