//! `snapshotter` and `register`, for containerd.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::images::RegistryFlags;
use super::output::stdout;
use super::source::{SourceArguments, Switch};
use crate::error::Result;
use crate::snapshotter::register::{ContainerdTarget, register};
use crate::snapshotter::{self, SnapshotterOptions};
use crate::view::Source;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Serve images' layers to containerd, as a proxy snapshotter and differ
    ///
    /// A layer that the source has is neither downloaded nor unpacked. containerd downloads the others, and they are
    /// imported into the repository. The source is mounted under the state directory by other processes, which stay
    /// when the snapshotter ends.
    #[command(
        after_help = "Example:\n  mpkgfs snapshotter repo/ --state /var/lib/snapshots --address /run/mpkgfs-snapshotter.sock"
    )]
    Snapshotter {
        #[command(flatten)]
        source: SourceArguments,
        /// Keep snapshots and containers' own files here
        #[arg(long, value_name = "DIR")]
        state: PathBuf,
        /// The Unix socket to listen on, as containerd's config.toml names it
        #[arg(long, value_name = "SOCKET")]
        address: PathBuf,
        /// Never start the mount, because a service of its own does
        #[arg(long)]
        no_mount: bool,
        #[command(flatten)]
        containerd: ContainerdSocket,
        /// Import nothing: leave a layer that the repository lacks to containerd to unpack
        #[arg(long)]
        no_pull: bool,
        #[command(flatten, next_help_heading = "Accepted and ignored, since containerd downloads every layer")]
        registries: RegistryFlags,
    },
    /// Tell containerd of an image in the store, so that it runs with no registry
    ///
    /// The snapshotter must be running on the same source. Prints the image's name in containerd.
    #[command(
        after_help = "Example:\n  mpkgfs register repo/ debian:12\n  ctr run --rm --snapshotter mpkgfs docker.io/library/debian:12 demo cat /etc/os-release"
    )]
    Register {
        #[command(flatten)]
        source: SourceArguments,
        /// NAME:TAG, as the store has it
        image: PathBuf,
        /// Its name in containerd [default: the same, with docker.io in front if it names no registry]
        #[arg(long)]
        name: Option<String>,
        /// containerd's namespace; Kubernetes uses k8s.io
        #[arg(short, long, default_value = "default")]
        namespace: String,
        #[command(flatten)]
        containerd: ContainerdSocket,
        /// The snapshotter's name under [proxy_plugins] in containerd's config.toml
        #[arg(long, value_name = "NAME", default_value = "mpkgfs")]
        snapshotter: String,
    },
}

#[derive(Args)]
pub(super) struct ContainerdSocket {
    /// containerd's socket
    #[arg(long = "containerd", value_name = "SOCKET", default_value = "/run/containerd/containerd.sock")]
    pub(super) socket: PathBuf,
}

pub(super) fn run(command: Command) -> Result<()> {
    match command {
        Command::Snapshotter { source, state, address, no_mount, containerd, no_pull, .. } => {
            let mount_arguments = (!no_mount).then(|| mount_arguments(&source));
            let containerd = (!no_pull).then_some(containerd.socket);
            let (opening, source) = (source.options(), source.source);
            snapshotter::run(SnapshotterOptions { source, opening, state, address, mount_arguments, containerd })
        }
        Command::Register { source, image, name, namespace, containerd, snapshotter } => {
            let target = ContainerdTarget { socket: containerd.socket, namespace, snapshotter };
            let source = Source::open_in_place(&source.source, &source.options())?;
            let name = register(&*source.image(&image)?, name.as_deref(), &target)?;
            Ok(writeln!(stdout()?, "{name}")?)
        }
    }
}

/// Returns the arguments that make `mount` open the same source in the same way. The source comes last.
fn mount_arguments(arguments: &SourceArguments) -> Vec<OsString> {
    let SourceArguments { source, verify, cache, cache_size, expect, .. } = arguments;
    let mut words: Vec<OsString> = vec![format!("--cache-size={cache_size}").into()];
    if *verify == Switch::Off {
        words.push("--verify=off".into());
    }
    if let Some(cache) = cache {
        words.extend(["--cache".into(), cache.into()]);
    }
    if let Some(digest) = expect {
        words.push(format!("--expect={digest}").into());
    }
    words.extend(["--".into(), source.into()]);
    words
}
