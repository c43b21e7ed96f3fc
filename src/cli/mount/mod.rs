//! `mount` and `unmount`.

pub(super) mod fstab;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Subcommand, ValueHint};

use super::log::{self, Destination};
use super::source::SourceArguments;
use super::values::parse_seconds;
use crate::daemon::mountpoint::{self, Manner};
use crate::daemon::{self, Detached, MountOptions};
use crate::error::{Context, Result};
use crate::source::SourceOptions;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a source as a read-only filesystem
    ///
    /// Returns once the mount answers, and leaves a daemon. SIGINT or SIGTERM unmounts.
    #[command(
        after_help = "Examples:\n  mpkgfs mount repo/ /mnt\n  mpkgfs mount repo/ /mnt --root images/debian@12/rootfs"
    )]
    Mount(Mount),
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
    /// Mount only this path of the source
    #[arg(long, value_name = "PATH")]
    pub(super) root: Option<PathBuf>,
    /// Let the kernel read large files directly; needs root, and fs-verity or --verify off
    #[arg(long)]
    pub(super) passthrough: bool,
    /// How often to ask a URL for new names
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
    pub(super) refresh: Duration,
    /// How many requests to serve at once [default: by the number of cores]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(super) threads: Option<u16>,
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
            mountpoint::unmount(
                &mountpoint,
                if force {
                    Manner::Forced
                } else if lazy {
                    Manner::Lazy
                } else {
                    Manner::Plain
                },
            )?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn mount(mount: &Mount, options: MountOptions) -> Result<ExitCode> {
    let Mount { allow_other, passthrough, refresh, .. } = *mount;
    let options = MountOptions {
        root: mount.root.clone(),
        allow_other,
        passthrough,
        threads: mount.threads.map(usize::from),
        ..options
    };
    let source_options = SourceOptions {
        refresh,
        held: mount.held.as_ref().map(std::path::absolute).transpose()?,
        ..mount.source.options()
    };
    if !mount.foreground {
        crate::sys::close_inherited_descriptors();
    }
    let log_file = mount
        .log_file
        .as_ref()
        .map(|path| std::fs::File::options().create(true).append(true).open(path).at_path(path))
        .transpose()?;
    let parent = match (!mount.foreground).then(daemon::detach).transpose()? {
        Some(Detached::Parent { mounted }) => return Ok(if mounted { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
        Some(Detached::Daemon(parent)) => Some(parent),
        None => None,
    };
    let ready = || {
        if let Some(destination) = log_file.map(Destination::File).or(parent.is_some().then_some(Destination::System)) {
            log::redirect(destination);
        }
        parent.map_or(Ok(()), daemon::Parent::release)
    };
    daemon::run(&mount.source.source, &mount.mountpoint, &source_options, &options, ready).map(|()| ExitCode::SUCCESS)
}
