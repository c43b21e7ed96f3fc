//! `snapshotter` and `register`, for containerd.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::output::stdout;
use super::source::{SourceArguments, Switch, image_in};
use super::values::{parse_address, parse_rate};
use crate::error::Result;
use crate::registry::is_image_url;
use crate::snapshotter::lazy::{LazyOptions, RepositoryPrefix};
use crate::snapshotter::register::{ContainerdTarget, register};
use crate::snapshotter::{self, SnapshotterOptions};
use crate::source::FillOptions;
use crate::store::repository::is_url;
use crate::view::Source;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Serve images' layers to containerd, as a proxy snapshotter and differ
    ///
    /// A layer that the source has is neither downloaded nor unpacked. containerd downloads the others, and they are
    /// imported into the repository. The source is mounted under the state directory by other processes, which stay
    /// when the snapshotter ends.
    ///
    /// With a repository and --key or --trust, a pod starts at once from its image's packed copy, and the rest is
    /// fetched behind it. The socket also serves the kubelet's --image-service-endpoint, for pods' credentials.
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
        /// Serve Prometheus metrics, the mounts' too, at http://ADDRESS/metrics, such as 127.0.0.1:9742
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
        metrics: Option<String>,
        #[command(flatten)]
        lazy: LazyArguments,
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
pub(super) struct LazyArguments {
    /// Start pods from any packed copy under this registry or path, which can then supply every image's layers; may be
    /// repeated
    #[arg(long, value_name = "PREFIX")]
    trust: Vec<RepositoryPrefix>,
    /// Fetch the rest of an image after a lazy start [default: on; for a URL as the source, off]
    #[arg(long)]
    fill: Option<Switch>,
    /// The most that a fill fetches in a second, such as 20M
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    fill_rate: Option<u64>,
    /// Where containerd's HOST/hosts.toml files are, as its config_path says
    #[arg(
        long,
        value_name = "DIRS",
        value_delimiter = ':',
        default_value = "/etc/containerd/certs.d:/etc/docker/certs.d"
    )]
    hosts_dir: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct ContainerdSocket {
    /// containerd's socket
    #[arg(long = "containerd", value_name = "SOCKET", default_value = "/run/containerd/containerd.sock")]
    pub(super) socket: PathBuf,
}

pub(super) fn run(command: Command) -> Result<()> {
    match command {
        Command::Snapshotter { source, state, address, no_mount, containerd, no_pull, metrics, lazy } => {
            let mount_arguments = (!no_mount).then(|| mount_arguments(&source, &lazy));
            let fill = (lazy.fill != Some(Switch::Off)).then_some(FillOptions { bytes_per_second: lazy.fill_rate });
            snapshotter::run(SnapshotterOptions {
                opening: source.options()?,
                source: source.source,
                state,
                address,
                mount_arguments,
                containerd: containerd.socket,
                imports: !no_pull,
                metrics,
                lazy: LazyOptions { trusted: lazy.trust, hosts_dirs: lazy.hosts_dir, fill },
            })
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
fn mount_arguments(arguments: &SourceArguments, lazy: &LazyArguments) -> Vec<OsString> {
    let SourceArguments { source, verify, cache, cache_size, expect, key, platform, registry, .. } = arguments;
    let mut words: Vec<OsString> = vec![format!("--cache-size={cache_size}").into()];
    if *verify == Switch::Off {
        words.push("--verify=off".into());
    }
    if let Some(cache) = cache {
        words.extend(["--cache".into(), cache.into()]);
    }
    words.extend(arguments.memory.map(|bytes| format!("--memory={bytes}").into()));
    if let Some(digest) = expect {
        words.push(format!("--expect={digest}").into());
    }
    // With a repository, the keys and the fill are the snapshotter's own business.
    if is_url(source) {
        words.extend(key.iter().flat_map(|file| ["--key".into(), file.into()]));
        if lazy.fill == Some(Switch::On) {
            words.push("--fill".into());
            words.extend(lazy.fill_rate.map(|rate| format!("--fill-rate={rate}").into()));
        }
    }
    words.extend(platform.iter().map(|platform| format!("--platform={platform}").into()));
    words.extend(registry.words());
    words.extend(["--".into(), source.into()]);
    words
}
