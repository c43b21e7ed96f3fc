//! `snapshotter` and `register`, for containerd.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::output::stdout;
use super::source::{SourceArguments, Switch, image_in};
use crate::error::Result;
use crate::registry::is_image_url;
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
        /// NAME:TAG, as the store has it; it may be left out for a docker:// source
        image: Option<PathBuf>,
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
        Command::Snapshotter { source, state, address, no_mount, containerd, no_pull } => {
            let mount_arguments = (!no_mount).then(|| mount_arguments(&source));
            let containerd = (!no_pull).then_some(containerd.socket);
            let (opening, source) = (source.options()?, source.source);
            snapshotter::run(SnapshotterOptions { source, opening, state, address, mount_arguments, containerd })
        }
        Command::Register { source, image, name, namespace, containerd, snapshotter } => {
            let target = ContainerdTarget { socket: containerd.socket, namespace, snapshotter };
            source.check_image_is_named(image.as_deref());
            // The snapshotter cannot serve what lies in the cache of unpacked sources, unless its own source has it too.
            let open = if is_image_url(&source.source) { Source::open } else { Source::open_in_place };
            let source = open(&source.source, &source.options()?)?;
            let name = register(&*image_in(&source, image.as_deref())?, name.as_deref(), &target)?;
            Ok(writeln!(stdout()?, "{name}")?)
        }
    }
}

/// Returns the arguments that make `mount` open the same source in the same way. The source comes last.
fn mount_arguments(arguments: &SourceArguments) -> Vec<OsString> {
    let SourceArguments { source, verify, cache, cache_size, expect, key, platform, registry, .. } = arguments;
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
    words.extend(key.iter().flat_map(|file| ["--key".into(), file.into()]));
    words.extend(platform.iter().map(|platform| format!("--platform={platform}").into()));
    words.extend(registry.words());
    words.extend(["--".into(), source.into()]);
    words
}
