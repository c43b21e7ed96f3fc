//! A proxy snapshotter and differ for containerd, which serve images' layers from a source, and import new ones.
//!
//! A *stored* layer is a directory of the source's mount. Any other snapshot is a directory of its
//! own that containerd writes to, as with its overlayfs snapshotter. overlayfs stacks both kinds. A *lazy* layer is
//! a stored one that the repository does not have whole yet.

mod containerd;
mod corrections;
mod database;
mod files;
mod filter;
mod holds;
mod id_mapping;
mod image_service;
mod keys;
mod layers;
pub(crate) mod lazy;
mod locks;
mod mount;
mod protocol;
pub(crate) mod register;
mod reservations;
mod server;
mod snapshots;
mod socket;
mod state;
mod time_limit;
pub(crate) mod trial;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::metrics::{self, Process, Sample};
use crate::source::SourceOptions;
use crate::text::escape::escaped_path;
use crate::view::Source;
use database::Database;
use holds::Holds;
use layers::LayerProvider;
use mount::SourceMounts;
use snapshots::Snapshots;
use state::{MountKind, StateDirectory};

pub(crate) struct SnapshotterOptions {
    pub(crate) source: PathBuf,
    pub(crate) opening: SourceOptions,
    pub(crate) state: PathBuf,
    pub(crate) address: PathBuf,
    /// The source and its flags, as `mpkgfs mount` takes them, or `None` if someone else mounts.
    pub(crate) mount_arguments: Option<Vec<OsString>>,
    /// containerd's socket.
    pub(crate) containerd: PathBuf,
    /// The layers that the repository lacks are imported from containerd.
    pub(crate) imports: bool,
    /// The address at which to serve metrics.
    pub(crate) metrics: Option<String>,
    pub(crate) lazy: lazy::LazyOptions,
}

/// Serves until a signal comes. The mount stays after that.
pub(crate) fn run(mut options: SnapshotterOptions) -> Result<()> {
    ensure!(rustix::process::geteuid().is_root(), Refused, "the snapshotter must run as root, as containerd does");
    let activated = socket::from_systemd(&options.address)?;
    let is_activated = activated.is_some();
    let opening = SourceOptions { held: Some(options.state.join(state::HELD)), ..options.opening.clone() };
    // Nothing goes through the cache of unpacked sources, which may drop a layer that a snapshot needs.
    let source = Source::open_in_place(&options.source, &opening)?;
    ensure!(
        !source.item_table.is_loose(),
        Refused,
        "the snapshotter's source must be a repository or a URL; `mpkgfs init` makes a repository"
    );
    let is_url = source.item_table.url().is_some();
    ensure!(!is_url || options.lazy.trusted.is_empty(), Refused, "--trust needs a repository as the source");
    let trusts_copies = !options.lazy.trusted.is_empty() || (!is_url && !opening.keys.is_empty());
    ensure!(options.imports || !trusts_copies, Refused, "--key and --trust bring layers in, which --no-pull forbids");
    let state = StateDirectory::open(&options.state)?;
    let database = Database::open(&state.database())?;
    let metrics = options.metrics.as_deref().map(metrics::listen).transpose()?;
    let listener = activated.map_or_else(|| socket::listen(&options.address), Ok)?;
    let address = options.address.clone();
    std::thread::Builder::new().name("memory".into()).spawn(trim_memory)?;
    let serve = || {
        let owner = database.setting("owner", &owner_name(&state))?;
        let holds = Holds::new(state.held(), source.item_table.stores.repository().cloned(), owner);
        let layers = LayerProvider { source, holds };
        let mounts = SourceMounts::new(state.clone(), options.mount_arguments.take())?;
        match mounts.ensure() {
            // containerd is waiting at systemd's socket, and can run other images without the mount.
            Err(error) if is_activated => tracing::warn!("{error}; until it is, no stored layer can be used"),
            ensured => _ = ensured?,
        }
        if let Some(listener) = metrics {
            let state = state.clone();
            // The mounts time their requests from the first question on.
            samples(&state);
            metrics::serve(listener, move || samples(&state))?;
        }
        server::serve(listener, Snapshots::start(state, database, layers, mounts, options)?, || {
            tracing::info!("{}: serving containerd", escaped_path(&address));
            crate::daemon::systemd::notify("READY=1");
        })
    };
    let outcome = serve();
    if !is_activated {
        let _ = std::fs::remove_file(&address);
    }
    outcome
}

fn samples(state: &StateDirectory) -> Vec<Sample> {
    let of_mount = |kind, label| Sample {
        process: Process::Mount,
        label: Some(label),
        figures: crate::daemon::status::figures_of(&state.mount_point(kind)),
    };
    vec![
        Sample { process: Process::Snapshotter, label: Some("snapshotter"), figures: Some(metrics::figures()) },
        of_mount(MountKind::Full, "mount"),
        of_mount(MountKind::NoXattrs, "mount.no-xattrs"),
    ]
}

fn trim_memory() {
    loop {
        std::thread::sleep(std::time::Duration::from_secs(1));
        crate::memory::trim();
    }
}

/// The name is the same for a state directory that is wiped and made anew, so that it releases its former refs.
fn owner_name(state: &StateDirectory) -> String {
    let machine = std::fs::read("/etc/machine-id").unwrap_or_default();
    let parts = [&machine, rustix::system::uname().nodename().to_bytes(), state.path().as_os_str().as_bytes()].join(&0);
    format!("containerd-{}", &Sha256Digest::of(&parts).hex()[..16])
}

/// Returns OCI's name for a layer together with all below it.
fn chain_id(below: Option<&Sha256Digest>, diff_id: &Sha256Digest) -> Sha256Digest {
    match below {
        Some(below) => Sha256Digest::of(format!("{below} {diff_id}").as_bytes()),
        None => *diff_id,
    }
}
