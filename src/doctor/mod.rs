//! `doctor`: checks this machine, and says what to change.

#[cfg(feature = "snapshotter")]
pub(crate) mod containerd;
pub(crate) mod kernel;
pub(crate) mod podman;

use std::fmt::Display;
use std::path::PathBuf;

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    Ok,
    /// What is checked is not in use here.
    Skipped,
    /// Something works less well than it could, or could not be checked.
    Warning,
    Problem,
}

#[derive(Serialize)]
pub(crate) struct Finding {
    pub(crate) subject: &'static str,
    pub(crate) status: Status,
    pub(crate) message: String,
    /// What to change. It may have several lines.
    pub(crate) remedy: Option<String>,
}

impl Finding {
    fn new(subject: &'static str, status: Status, message: impl Display) -> Self {
        Self { subject, status, message: message.to_string(), remedy: None }
    }

    fn remedy(self, remedy: impl Display) -> Self {
        Self { remedy: Some(remedy.to_string()), ..self }
    }
}

/// Returns the first three numbers of a version such as `v2.1.4~ds1`, with 0 for any that is missing.
fn version_numbers(version: &str) -> [u32; 3] {
    let mut numbers = version.trim_start_matches('v').split(|c: char| !c.is_ascii_digit());
    [(); 3].map(|()| numbers.next().and_then(|number| number.parse().ok()).unwrap_or(0))
}

fn is_installed(program: impl Into<PathBuf>) -> bool {
    let (program, path) = (program.into(), std::env::var_os("PATH").unwrap_or_default());
    std::env::split_paths(&path).any(|folder| folder.join(&program).is_file())
}
