//! Asks a `docker-credential-NAME` program.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use super::Login;
use super::file::text_field;
use crate::error::{Result, bail, error};
use crate::limits;
use crate::text::escape::escaped;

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
    let mut command = Command::new(program);
    command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = crate::sys::with_signals_unblocked(&mut command).spawn()?;
    // A helper that has one answer need not read the question.
    let _ = child.stdin.take().expect("it is piped").write_all(server.as_bytes());
    let mut answer = Vec::new();
    let read = child.stdout.take().expect("it is piped").take(limits::TOKEN_BYTES).read_to_end(&mut answer);
    let status = child.wait()?;
    read?;
    if answer.trim_ascii().starts_with(UNKNOWN_SERVER) {
        return Ok(None);
    }
    if !status.success() {
        bail!(Refused, "it ended with {status}");
    }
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
