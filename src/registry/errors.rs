//! What a registry's error response or a failed handshake means, and what the user can do about it.

use http::StatusCode;
use reqwest::Response;
use serde_json::Value;

use crate::error::{Error, error};
use crate::network::{self, AttemptError, block_on};
use crate::text::escape::escaped;

const SHOWN_CHARACTERS: usize = 300;

/// Returns the error for a response that is no success. `server` says who gave it.
pub(super) fn status_error(server: &str, response: Response) -> AttemptError {
    let (status, retry_after) = (response.status(), network::retry_after(response.headers()));
    let said = format!("{status}{}", explanation(&block_on(network::error_body(response))));
    match status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => AttemptError::Denied(error!(
            Refused,
            "{server} denied access ({said}); log in with `podman login` or `docker login`"
        )),
        StatusCode::NOT_FOUND => error!(NotFound, "{server} answered {said}").into(),
        _ if network::is_transient(status) => {
            AttemptError::Transient(error!(Io, "{server} answered {said}"), retry_after)
        }
        _ => error!(Refused, "{server} answered {said}").into(),
    }
}

/// Adds the remedy to an error of TLS, and leaves any other as it is.
pub(super) fn with_tls_remedy(error: Error) -> Error {
    let (problem, remedy) = match network::find_cause(&error) {
        Some(rustls::Error::InvalidCertificate(_)) => {
            ("its certificate is not trusted", "put its authority in certs.d, or use --tls-verify=false")
        }
        Some(rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType)) => {
            ("the registry does not speak TLS", "use --plain-http if that is intended")
        }
        Some(rustls::Error::AlertReceived(_)) => {
            ("the registry ended the handshake", "it may want a client certificate")
        }
        _ => return error,
    };
    error!(Refused, "{problem} ({error}); {remedy}").with_source(error)
}

/// Returns the server's own words after a colon, or nothing.
fn explanation(body: &[u8]) -> String {
    let text = match serde_json::from_slice::<Value>(body) {
        Ok(json) => {
            let first = &json["errors"][0];
            let fields =
                [&first["message"], &first["code"], &json["details"], &json["error_description"], &json["error"]];
            fields.into_iter().filter_map(Value::as_str).find(|text| !text.is_empty()).unwrap_or_default().to_owned()
        }
        // A page of markup explains nothing on one line.
        Err(_) if body.trim_ascii().starts_with(b"<") => String::new(),
        Err(_) => String::from_utf8_lossy(body).into_owned(),
    };
    let line: String = text.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(SHOWN_CHARACTERS).collect();
    if line.is_empty() { line } else { format!(": {}", escaped(&line)) }
}
