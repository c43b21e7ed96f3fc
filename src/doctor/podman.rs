//! Checks that podman's storage.conf names a mount, in a way that podman can use.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{Finding, Status, is_installed};
use crate::error::{Context, Result, error};
use crate::registry::config_files::{under_config, variable};
use crate::text::escape::escaped_path;

#[derive(Default, Deserialize)]
#[serde(default)]
struct StorageConf {
    storage: Storage,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Storage {
    driver: String,
    runroot: String,
    graphroot: String,
    options: Options,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    additionalimagestores: Vec<PathBuf>,
}

const SET_UP: &str = "To run images from a mount, add MOUNT/containers-storage to `additionalimagestores` under \
    [storage.options] in storage.conf.";

fn finding(status: Status, message: impl std::fmt::Display) -> Finding {
    Finding::new("podman", status, message)
}

/// podman reads one file, and merges none.
fn file_in_use(is_root: bool) -> Option<PathBuf> {
    let usual = match is_root {
        true => vec!["/etc/containers/storage.conf".into(), "/usr/share/containers/storage.conf".into()],
        false => under_config("containers/storage.conf"),
    };
    variable("CONTAINERS_STORAGE_CONF").or_else(|| usual.into_iter().find(|path| path.exists()))
}

/// This takes no more than podman does, which is UTF-8 or a byte-order mark before it.
fn read(path: &Path) -> Result<Storage> {
    let text = std::fs::read_to_string(path).at_path(path)?;
    let parsed: Result<StorageConf, _> = toml::from_str(text.trim_start_matches('\u{feff}'));
    let malformed = |cause: toml::de::Error| {
        let line =
            cause.span().map_or(1, |span| 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count());
        error!(Damaged, "line {line}: {}", cause.message())
    };
    Ok(parsed.map_err(malformed).at_path(path)?.storage)
}

pub(crate) fn check() -> Vec<Finding> {
    let is_root = rustix::process::geteuid().is_root();
    let Some(path) = file_in_use(is_root) else {
        return vec![match is_installed("podman") {
            true => finding(Status::Skipped, "it has no storage.conf, and so uses no mount").remedy(SET_UP),
            false => finding(Status::Skipped, "it is not installed"),
        }];
    };
    let (storage, shown) = match read(&path) {
        Ok(storage) => (storage, escaped_path(&path)),
        Err(error) => {
            return vec![finding(Status::Problem, error).remedy("Mend the file, which podman cannot read either.")];
        }
    };
    let stores = storage.options.additionalimagestores.iter().filter(|store| is_ours(store));
    let mut findings: Vec<_> = stores.map(|store| check_store(store, is_root)).collect();
    if findings.is_empty() {
        return vec![finding(Status::Skipped, format_args!("{shown} names no mount")).remedy(SET_UP)];
    }
    if !matches!(&*storage.driver, "overlay" | "overlay2") {
        let message = format_args!("{shown} does not choose the overlay driver, which alone can use a mount");
        findings.push(finding(Status::Problem, message).remedy("Set `driver = \"overlay\"` under [storage]."));
    }
    if is_root && (storage.runroot.is_empty() || storage.graphroot.is_empty()) {
        let remedy = "Set `runroot = \"/run/containers/storage\"` and `graphroot = \"/var/lib/containers/storage\"` \
            under [storage].";
        findings.push(finding(Status::Problem, format_args!("{shown} lacks runroot or graphroot")).remedy(remedy));
    }
    findings
}

/// Other stores may be named too. A symlink to ours, or a mount's top by mistake, has another name.
fn is_ours(store: &Path) -> bool {
    store.canonicalize().as_deref().unwrap_or(store).ends_with("containers-storage") || is_in_fuse(store)
}

fn is_in_fuse(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|found| found.f_type as u32 == libc::FUSE_SUPER_MAGIC as u32)
}

fn check_store(store: &Path, is_root: bool) -> Finding {
    let shown = escaped_path(store);
    if let Err(error) = store.metadata().at_path(store) {
        let remedy = format_args!("Run `mkdir -p {shown}` while nothing is mounted there, and then mount.");
        return finding(Status::Problem, format_args!("{error}, so podman does not start")).remedy(remedy);
    }
    match (is_in_fuse(store), store.join("overlay-images").is_dir()) {
        (true, true) => finding(Status::Ok, format_args!("{shown} is mounted")),
        (true, false) => finding(Status::Problem, format_args!("{shown} is not an image store"))
            .remedy("Name the folder containers-storage at the top of the mount."),
        // Only podman's own namespace has an ordinary user's mount.
        (false, _) if !is_root => {
            finding(Status::Ok, format_args!("{shown} is named; `podman unshare mpkgfs status` shows its mount"))
        }
        (false, _) => {
            finding(Status::Warning, format_args!("nothing is mounted at {shown}, so podman lacks its images"))
                .remedy("Start the mount, as with `systemctl start mpkgfs@images`.")
        }
    }
}
