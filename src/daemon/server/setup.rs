//! Gets a server ready: opens the source, or the one that earlier servers had, and checks the mount point.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;

use super::kept_values;
use crate::daemon::mount_config::MountConfig;
use crate::error::{Context, Result, bail, ensure};
use crate::fuse::{HolderLink, ServiceConfig};
use crate::source::{ItemTable, SourceAddress};
use crate::store::repository::{OBJECTS, Repository, STREAMS};
use crate::view::{FileType, Node, Source, Want};

// These name descriptors that the holder keeps, and so must not change between releases.
const SOURCE_ADDRESS: &str = "site";
pub(super) const DIRECTORY: &str = "source";
const IMPORTED: &str = "imported";

/// Opens the source as it was typed, and finds the top of the mount.
pub(super) fn open_first(plan: &MountConfig, holder: &dyn HolderLink) -> Result<(Source, SourceAddress, Node)> {
    let source = Source::open_in_place(&plan.source, &plan.source_options(true))?;
    if plan.options.record {
        let Some(repository) = source.item_table.as_repository() else {
            bail!(Refused, "--record saves into a local repository; record there, and `mpkgfs push` carries it");
        };
        repository.check_writable().context("--record")?;
    }
    let top = match &plan.options.root {
        Some(root) => {
            let want = if Path::new(&plan.point).is_dir() { Want::Directory } else { Want::File };
            source.resolve(source.full_path(Path::new(root), want)?)?
        }
        None => source.root(),
    };
    if plan.options.root.is_some() && top.metadata()?.is_directory() {
        top.list_after(0, |_, _, _| Ok(false))?;
    }
    check_mountpoint(plan, &source, &top).at_path(&plan.at)?;
    let address = source.item_table.address(Path::new(&plan.source))?;
    kept_values::keep(holder, SOURCE_ADDRESS, &address)?;
    for (name, directory) in
        [(DIRECTORY, source.item_table.directory()), (IMPORTED, source.item_table.imported_directory())]
    {
        if let Some(directory) = directory {
            holder.keep(name, directory);
        }
    }
    Ok((source, address, top))
}

/// Opens what earlier servers had open, even if the mount covers it or it has been moved.
pub(super) fn open_again(plan: &MountConfig, kept: &mut HashMap<String, File>) -> Result<(Source, SourceAddress)> {
    let address = kept_values::take(kept, SOURCE_ADDRESS)?;
    let item_table =
        ItemTable::reopen(&address, kept.remove(DIRECTORY), kept.remove(IMPORTED), &plan.source_options(false))?;
    Ok((Source::new(item_table), address))
}

/// Fails if the mount could not work at its mount point, or would hide what it serves.
fn check_mountpoint(plan: &MountConfig, source: &Source, top: &Node) -> Result<()> {
    let point = Path::new(&plan.point);
    match top.metadata()?.file_type {
        FileType::Directory => ensure!(point.is_dir(), Refused, "the mount point is not a directory"),
        FileType::File => {
            ensure!(point.is_file(), Refused, "--root names a file, so the mount point must be a file too")
        }
        _ => bail!(Refused, "--root must name a directory or a file"),
    }
    if let Some(repository) = source.item_table.as_repository() {
        let inside = |part| repository.path().join(part).canonicalize().is_ok_and(|part| point.starts_with(part));
        ensure!(
            ![OBJECTS, STREAMS, "cache"].into_iter().any(inside),
            Refused,
            "the mount point is inside the repository's own folders; choose another"
        );
    }
    let is_itself = Path::new(&plan.source).canonicalize().is_ok_and(|source| source == point);
    ensure!(
        is_itself || !Repository::exists_at(point) || !source.item_table.snapshot()?.all.is_empty(),
        Refused,
        "it is a repository, and the source has nothing to show; are the arguments swapped? The source comes first"
    );
    let cache = plan.source_options(true).cache.map(|cache| cache.canonicalize().unwrap_or(cache));
    ensure!(
        !cache.is_some_and(|cache| cache.starts_with(point)),
        Refused,
        "the mount would hide the cache; put the cache elsewhere with --cache"
    );
    Ok(())
}

fn passthrough_obstacle(source: &Source, verify: bool) -> Option<&'static str> {
    let privileged = rustix::thread::capabilities(None)
        .is_ok_and(|sets| sets.effective.contains(rustix::thread::CapabilitySet::SYS_ADMIN));
    match source.item_table.as_repository() {
        None => Some("it needs a local repository"),
        Some(_) if !privileged => Some("it needs CAP_SYS_ADMIN"),
        Some(repository) if verify && !repository.is_sealed() => {
            Some("without fs-verity in the repository it would serve unchecked bytes; add --verify off to accept that")
        }
        Some(_) => None,
    }
}

fn is_in_user_namespace() -> bool {
    let map = std::fs::read_to_string("/proc/self/uid_map");
    map.is_ok_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"]))
}

/// Works out how to serve, but for the threads and the device. Only the first server says why something that was asked for is off.
pub(super) fn service_config(plan: &MountConfig, source: &Source, is_first: bool) -> ServiceConfig {
    let options = &plan.options;
    let obstacle = match options.record {
        true => Some("--record has to see every read"),
        false => passthrough_obstacle(source, plan.source_options(is_first).verify),
    };
    if let Some(obstacle) = obstacle.filter(|_| options.passthrough && is_first) {
        tracing::warn!("--passthrough is off: {obstacle}");
    }
    let is_privileged = rustix::process::geteuid().is_root() && !is_in_user_namespace();
    let passthrough = options.passthrough && obstacle.is_none();
    ServiceConfig {
        point: plan.point.clone().into(),
        busy_poll: !options.no_poll,
        audience: options.audience(),
        kernel_checks: options.kernel_checks(),
        is_privileged,
        passthrough,
        share_inodes: options.share_inodes,
        no_xattrs: options.no_xattrs,
        // From a URL, warming the cache would tie up every thread in reads that wait.
        warms_cache: is_privileged && !passthrough && source.item_table.url().is_none(),
        uid: options.uid,
        gid: options.gid,
        ..ServiceConfig::default()
    }
}
