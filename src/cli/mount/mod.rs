//! `mount`, `unmount`, `status` and `reload`.

pub(super) mod fstab;
mod status;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Subcommand, ValueHint};

use super::log::{self, LogDestination};
use super::output::{Output, check_not_input};
use super::source::SourceArguments;
use super::values::{parse_address, parse_rate, parse_seconds};
use crate::daemon::{self, Detached, MountOptions, UnmountMode};
use crate::error::{Context, Result, ensure};
use crate::fuse::Audience;
use crate::ingest::cache::CopyCheck;
use crate::registry::is_image_url;
use crate::source::{FillOptions, SourceOptions};
use crate::store::ObjectId;
use crate::store::repository::is_url;
use crate::text::escape::escaped_path;
use crate::upkeep::gc::KeptFor;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a source as a read-only filesystem
    ///
    /// Returns once the mount answers, and leaves a daemon. SIGINT or SIGTERM unmounts.
    #[command(
        after_help = "Examples:\n  mpkgfs mount repo/ /mnt\n  mpkgfs mount repo/ /mnt --root images/debian@12/rootfs"
    )]
    Mount(Box<Mount>),
    /// Remove a mount, also one whose daemon died
    #[command(visible_alias = "umount", after_help = "Example:\n  mpkgfs unmount /mnt")]
    Unmount {
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: PathBuf,
        /// Detach it even if it is in use; open files keep working
        #[arg(short, long)]
        lazy: bool,
        /// Detach it and end the daemon; open files fail
        #[arg(short, long, conflicts_with = "lazy")]
        force: bool,
    },
    /// Show this user's mounts, or one: its processes, traffic, items in use and latest errors
    #[command(after_help = "Examples:\n  mpkgfs status\n  mpkgfs status /mnt --json")]
    Status {
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Have a mount served by the mpkgfs that is now installed, while programs go on using it
    ///
    /// That is the program now at the path from which the mount was started. Returns once it
    /// answers. If it cannot start, the earlier one goes on and this command fails.
    #[command(after_help = "Example:\n  mpkgfs reload /mnt")]
    Reload {
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: PathBuf,
    },
}

#[derive(Args)]
pub(super) struct Mount {
    #[command(flatten)]
    pub(super) source: SourceArguments,
    #[arg(value_hint = ValueHint::DirPath)]
    pub(super) mountpoint: PathBuf,
    /// Stay attached, and log to standard error
    #[arg(short, long)]
    pub(super) foreground: bool,
    /// Let other users in; the kernel then enforces owners, modes and ACLs
    #[arg(long)]
    pub(super) allow_other: bool,
    /// Let root in too; the kernel then enforces owners, modes and ACLs
    #[arg(long, conflicts_with = "allow_other")]
    pub(super) allow_root: bool,
    /// Show this user as the owner of everything
    #[arg(long, value_name = "UID", value_parser = clap::value_parser!(u32).range(..i64::from(u32::MAX)))]
    pub(super) uid: Option<u32>,
    /// Show this group as the group of everything
    #[arg(long, value_name = "GID", value_parser = clap::value_parser!(u32).range(..i64::from(u32::MAX)))]
    pub(super) gid: Option<u32>,
    /// Remove the mount even if the daemon is killed
    #[arg(long)]
    pub(super) auto_unmount: bool,
    /// Mount only this path of the source
    #[arg(long, value_name = "PATH")]
    pub(super) root: Option<PathBuf>,
    /// Let the kernel read large files directly; needs root, and fs-verity or --verify off
    #[arg(long)]
    pub(super) passthrough: bool,
    /// Make a layer's file one inode in every tree, so that it is cached once; tar, du, locks and overlayfs then
    /// confuse the trees
    ///
    /// It saves memory and time when many rootfs/ trees with common layers are read. Container engines do not need it.
    /// Given two trees at once, tar stores the second as hard links into the first, and du counts it as empty. A lock
    /// on a file blocks the same file of another tree. Under one overlay, a write to a file shows in the other tree too.
    #[arg(long)]
    pub(super) share_inodes: bool,
    /// Show no extended attributes, ACLs or opaque directories, so that overlayfs need not ask for them
    ///
    /// It is right only for layers that have none. The snapshotter serves those from such a mount, beside its other
    /// one. `unmount`, `reload` and `status` of MOUNTPOINT also take in a mount at MOUNTPOINT.no-xattrs.
    #[arg(long)]
    pub(super) no_xattrs: bool,
    /// Note what is read, and save that in the repository at unmount; later mounts read it ahead
    #[arg(long)]
    pub(super) record: bool,
    /// Fetch all of a URL into the cache in the background, so that the mount stops needing its server
    #[arg(long)]
    pub(super) fill: bool,
    /// The most that --fill fetches in a second, such as 20M
    #[arg(long, value_name = "SIZE", value_parser = parse_rate, requires = "fill")]
    pub(super) fill_rate: Option<u64>,
    /// How often to ask a URL for new names
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
    pub(super) refresh: Duration,
    /// How many requests to serve at once [default: by the number of cores]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(super) threads: Option<u16>,
    /// Never busy-poll for the next request; this saves processor time, and programs start more slowly
    #[arg(long)]
    pub(super) no_poll: bool,
    /// Serve Prometheus metrics at http://ADDRESS/metrics, such as 127.0.0.1:9742
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    pub(super) metrics: Option<String>,
    /// Once mounted, log to this file and not to the system log
    #[arg(long, value_name = "FILE")]
    pub(super) log_file: Option<PathBuf>,
    /// Also serve the layers whose addresses a snapshotter keeps in this folder
    #[arg(long, value_name = "DIR")]
    pub(super) held: Option<PathBuf>,
    /// Options as in fstab: any flag above (allow_other, verify=off), and suid, dev, noexec, fsname=NAME
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub(super) options: Vec<String>,
}

pub(super) fn run(command: Command, mount_options: MountOptions) -> Result<ExitCode> {
    match command {
        Command::Mount(arguments) => return mount(&arguments, mount_options),
        Command::Unmount { mountpoint, lazy, force } => {
            let mode = match (force, lazy) {
                (true, _) => UnmountMode::Forced,
                (_, true) => UnmountMode::Lazy,
                _ => UnmountMode::Plain,
            };
            daemon::with_companion(&mountpoint, |point| daemon::unmount(point, mode))?;
        }
        Command::Reload { mountpoint } => _ = daemon::with_companion(&mountpoint, daemon::reload)?,
        Command::Status { mountpoint, output } => {
            let mounts = match mountpoint {
                Some(mountpoint) => daemon::with_companion(&mountpoint, daemon::status::of_mount)?,
                None => daemon::status::of_own_mounts(),
            };
            output.print(&mounts[..], status::lines)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Returns the mounts of a repository that use any of these streams.
pub(super) fn users_of(repository: &Path, streams: &[ObjectId]) -> Vec<KeptFor> {
    if streams.is_empty() {
        return Vec::new();
    }
    let (repository, mut users) = (repository.metadata().ok().map(|meta| (meta.dev(), meta.ino())), Vec::new());
    for mount in daemon::status::of_reachable_mounts() {
        let Some(server) = mount.server.filter(|server| server.repository == repository) else { continue };
        for item in server.items.into_iter().filter(|item| item.stream.is_some_and(|stream| streams.contains(&stream)))
        {
            users.push(KeptFor { mountpoint: mount.holder.mountpoint.clone(), item: item.path });
        }
    }
    users
}

fn mount(mount: &Mount, options: MountOptions) -> Result<ExitCode> {
    let audience = match (mount.allow_other, mount.allow_root) {
        (true, _) => Audience::Everyone,
        (_, true) => Audience::OwnerAndRoot,
        _ => Audience::Owner,
    };
    // An image that is pulled whole is served from the cache, whose path would tell the user nothing.
    let image = is_image_url(&mount.source.source).then(|| mount.source.source.to_string_lossy().into_owned());
    let options = MountOptions {
        name: options.name.clone().or(image),
        root: mount.root.clone().map(Into::into),
        audience,
        passthrough: mount.passthrough,
        share_inodes: mount.share_inodes,
        no_xattrs: mount.no_xattrs,
        record: mount.record,
        threads: mount.threads.map(usize::from),
        no_poll: mount.no_poll,
        memory: mount.source.memory,
        metrics: mount.metrics.clone(),
        uid: mount.uid,
        gid: mount.gid,
        auto_unmount: mount.auto_unmount,
        debug: tracing::enabled!(tracing::Level::DEBUG),
        ..options
    };
    if !mount.foreground {
        crate::sys::close_inherited_descriptors();
    }
    mount.source.check_order(&mount.mountpoint)?;
    let source = &mount.source.source;
    ensure!(
        !mount.fill || is_url(source),
        Refused,
        "{}: only a URL has anything for --fill to fetch",
        escaped_path(source)
    );
    // A log may lie in a folder that is the source.
    if let Some(log_file) = mount.log_file.as_ref().filter(|_| mount.source.source.is_file()) {
        check_not_input(log_file, std::slice::from_ref(&mount.source.source))?;
    }
    let open_log = |path| std::fs::File::options().create(true).append(true).open(path).at_path(path);
    let log_file = mount.log_file.as_ref().map(open_log).transpose()?;
    let parent = match (!mount.foreground).then(daemon::detach).transpose()? {
        Some(Detached::Parent { mounted }) => return Ok(if mounted { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
        Some(Detached::Daemon(parent)) => Some(parent),
        None => None,
    };
    let ready = || {
        if let Some(file) = log_file {
            log::redirect(LogDestination::File(file));
        } else if parent.is_some() {
            if !log::system_log_listens() {
                tracing::warn!(
                    "this machine has no system log, so the mount's log goes nowhere; \
                     --log-file keeps it, and `mpkgfs status` shows the latest errors"
                );
            }
            log::redirect(LogDestination::System);
        }
        parent.map_or(Ok(()), |parent| parent.release())
    };
    // The source's copy in the cache, if it has one, stays there for as long as this lives.
    let mut _cached = None;
    let source_options = || {
        let usual;
        (usual, _cached) = mount.source.prepare(CopyCheck::Size, mount.held.clone())?;
        if !mount.foreground && _cached.is_none() {
            crate::source::preview_folder(&mount.source.source);
        }
        Ok(SourceOptions {
            refresh: mount.refresh,
            fill: mount.fill.then_some(FillOptions { bytes_per_second: mount.fill_rate }),
            ..usual
        })
    };
    daemon::mount(&mount.source.source, &mount.mountpoint, source_options, options, ready).map(|()| ExitCode::SUCCESS)
}
