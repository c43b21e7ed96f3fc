//! `doctor`.

use std::process::ExitCode;

use clap::Args;

use super::output::{Output, finish};
use crate::doctor::{self, Finding, Status};
use crate::error::Result;

/// Check this machine's kernel, containerd and podman, and say what to change
///
/// If containerd is running, it is made to pull a tiny image from this process, as for a pod, and to remove it
/// again. That needs root. Fails if it finds a problem.
#[derive(Args)]
#[command(after_help = "Example:\n  sudo mpkgfs doctor")]
pub(super) struct DoctorArguments {
    #[cfg(feature = "snapshotter")]
    #[command(flatten)]
    containerd: super::snapshotter::ContainerdSocket,
    /// The snapshotter's name under [proxy_plugins] in containerd's config.toml
    #[cfg(feature = "snapshotter")]
    #[arg(long, value_name = "NAME", default_value = "mpkgfs")]
    snapshotter: String,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(arguments: &DoctorArguments) -> Result<ExitCode> {
    let mut findings = Vec::from(doctor::kernel::check());
    #[cfg(feature = "snapshotter")]
    findings.push(doctor::containerd::check(&arguments.containerd.socket, &arguments.snapshotter));
    findings.extend(doctor::podman::check());
    let is_well = findings.iter().all(|finding| finding.status != Status::Problem);
    finish(is_well, arguments.output.print(&findings[..], lines))
}

fn lines(findings: &[Finding]) -> Vec<String> {
    let mut lines = Vec::new();
    for Finding { subject, status, message, remedy } in findings {
        let status = match status {
            Status::Ok => "ok",
            Status::Skipped => "skipped",
            Status::Warning => "warning",
            Status::Problem => "PROBLEM",
        };
        lines.push(format!("{status:<8} {subject}: {message}"));
        lines.extend(remedy.iter().flat_map(|remedy| remedy.lines()).map(|line| format!("{:<8} {line}", "")));
    }
    lines
}
