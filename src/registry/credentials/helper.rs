//! Asks a `docker-credential-NAME` program.

use std::process::Command;
use std::time::Duration;

use super::Login;
use super::file::text_field;
use crate::error::{Result, ensure, error};
use crate::network::run_program;
use crate::text::escape::escaped;

/// A helper may be waiting for a person to unlock a keyring, but a pull of a public image waits with it.
const HELPER_TIMEOUT: Duration = Duration::from_secs(30);
/// The protocol has no other way to say that a helper works, and does not know the server.
const UNKNOWN_SERVER: &[u8] = b"credentials not found";

/// A public image needs no credentials, so a helper that fails is only worth a warning.
pub(super) fn ask(helper: &str, server: &str) -> Option<Login> {
    let program = format!("docker-credential-{helper}");
    run(&program, server).unwrap_or_else(|cause| {
        let (program, server) = (escaped(&program), escaped(server));
        crate::report::warn_once(format_args!("{program} gave no credentials for {server}: {cause}"));
        None
    })
}

fn run(program: &str, server: &str) -> Result<Option<Login>> {
    let (status, answer) = run_program(Command::new(program).arg("get"), server, HELPER_TIMEOUT)?;
    if answer.trim_ascii().starts_with(UNKNOWN_SERVER) {
        return Ok(None);
    }
    ensure!(status.success(), Refused, "it ended with {status}");
    let answer = serde_json::from_slice(&answer).map_err(|_| error!(Damaged, "its answer is not JSON"))?;
    Ok(match (text_field(&answer, "Username"), text_field(&answer, "Secret")) {
        (None, None) | (Some("<token>"), None) => None,
        (Some("<token>"), Some(token)) => Some(Login::IdentityToken(token.to_owned())),
        (user, password) => Some(Login::Password {
            user: user.unwrap_or_default().to_owned(),
            password: password.unwrap_or_default().to_owned(),
        }),
    })
}
