//! `record` and `unrecord`.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use indicatif::HumanBytes;

use super::output::{Output, counted};
use super::source::check_repository_first;
use super::values::parse_seconds;
use crate::error::{Context, Result, ensure};
use crate::recording::{Engine, RecordOptions};
use crate::text::escape::escaped;

/// Run an image, and save what it reads as it starts, so that later starts read that ahead
///
/// It runs the image's own entry point, with podman or containerd. `push` carries the record to other machines. If the
/// container fails, nothing is saved.
#[derive(Args)]
#[command(
    after_help = "Examples:\n  mpkgfs record repo/ web:1 --for 5\n  mpkgfs record repo/ python:3.11 -- python3 -c 'import ssl'"
)]
pub(super) struct RecordArguments {
    /// The repository that has the image
    repo: PathBuf,
    /// NAME:TAG, as the repository has it
    image: PathBuf,
    /// End the container after this long, as for a server; Ctrl-C does the same
    #[arg(long = "for", value_name = "SECONDS", value_parser = parse_seconds)]
    duration: Option<Duration>,
    /// What runs the container [default: podman if it is installed and no --containerd is given]
    #[arg(long)]
    engine: Option<EngineName>,
    /// containerd's socket [default: /run/containerd/containerd.sock]
    #[arg(long, value_name = "SOCKET")]
    containerd: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    /// What to run in place of the image's own command, after its entry point
    #[arg(last = true)]
    command: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum EngineName {
    Podman,
    Containerd,
}

pub(super) fn record(arguments: RecordArguments) -> Result<()> {
    let RecordArguments { repo, image, duration, engine, containerd, output, command } = arguments;
    check_repository_first(&repo, std::slice::from_ref(&image))?;
    let engine = engine.or(containerd.as_ref().map(|_| EngineName::Containerd));
    // ctr takes the first part of a relative path for a host.
    let socket = std::path::absolute(containerd.unwrap_or_else(|| "/run/containerd/containerd.sock".into()))?;
    let engine = match engine {
        Some(EngineName::Podman) => Engine::Podman,
        Some(EngineName::Containerd) => Engine::Containerd(socket),
        None => Engine::find(socket)?,
    };
    if !rustix::process::geteuid().is_root() {
        ensure!(matches!(engine, Engine::Podman), Refused, "recording with containerd needs root");
        // Rootless podman sees only the mounts of its own namespace, in which this command runs as root.
        let mut again = std::process::Command::new("podman");
        again.arg("unshare").arg(crate::sys::handover::program_path()?).args(std::env::args_os().skip(1));
        return Err(again.exec()).context("cannot run podman");
    }
    let options = RecordOptions { engine, duration, command, keeps_output_clear: output.json };
    output.report(&crate::recording::record(&repo, &image, &options)?, |report| {
        let (bytes, ranges) = (HumanBytes(report.size.bytes), counted(report.size.ranges as u64, "range"));
        vec![format!("recorded the start of {}: {bytes} in {ranges}", escaped(&report.path))]
    })
}

/// Remove what `record` or `mount --record` noted for items
///
/// An image's record is kept by layer, so other images lose it for the layers that they share.
#[derive(Args)]
#[command(after_help = "Example:\n  mpkgfs unrecord repo/ demo:1")]
pub(super) struct UnrecordArguments {
    repo: PathBuf,
    /// Items, such as demo:1 or files/rootfs.tar
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub(super) fn unrecord(UnrecordArguments { repo, paths, output }: UnrecordArguments) -> Result<()> {
    check_repository_first(&repo, &paths)?;
    output.report(&crate::upkeep::record::unrecord(&repo, &paths)?, |report| {
        report.unrecorded.iter().map(|path| format!("removed the recorded start of {}", escaped(path))).collect()
    })
}
