//! Checks where containerd sends a pod's layers, by having it pull an image. Its config cannot tell: containerd
//! passes over settings that it does not know.

use std::path::Path;

use super::{Finding, Status, version_numbers};
use crate::snapshotter::trial::{Trial, TrialOutcome};
use crate::text::escape::{escaped, escaped_path};

/// containerd takes a proxy differ from this version on, and earlier ones do not start with one in their config.
const FIRST_WITH_DIFFER: [u32; 3] = [1, 7, 4];

fn finding(status: Status, message: impl std::fmt::Display) -> Finding {
    Finding::new("containerd", status, message)
}

fn remedy_for(version: [u32; 3]) -> String {
    let config = match version {
        [(2..), ..] => include_str!("containerd-2.toml"),
        _ if version >= FIRST_WITH_DIFFER => include_str!("containerd-1.7.toml"),
        _ => include_str!("containerd-1.6.toml"),
    };
    format!("Give /etc/containerd/config.toml these settings, and restart containerd:\n{}", config.trim_end())
}

pub(crate) fn check(socket: &Path, snapshotter: &str) -> Finding {
    if socket.try_exists().is_ok_and(|exists| !exists) {
        return finding(Status::Skipped, format_args!("it is not running at {}", escaped_path(socket)));
    }
    let trial = match Trial::connect(socket, snapshotter) {
        Ok(trial) => trial,
        Err(error) => return finding(Status::Warning, error).remedy("See that it is running, and run this as root."),
    };
    let version = version_numbers(&trial.version);
    let says = |status, what: &str| finding(status, format_args!("version {} {what}", escaped(&trial.version)));
    match trial.run() {
        Ok(TrialOutcome::Imported) => says(Status::Ok, "sends pods' layers to mpkgfs, which stores them"),
        Ok(TrialOutcome::Unpacked) if version < FIRST_WITH_DIFFER => {
            says(Status::Warning, "uses mpkgfs for pods, and unpacks the layers that the store lacks")
                .remedy("containerd 1.7.4 and later can hand those to mpkgfs, which shares their files.")
        }
        Ok(TrialOutcome::Unpacked) => {
            says(Status::Problem, "unpacks pods' new layers, and does not offer them to mpkgfs")
                .remedy(remedy_for(version))
        }
        Ok(TrialOutcome::Declined) => {
            says(Status::Warning, "offers pods' layers to mpkgfs, which leaves new ones to it")
                .remedy("That is right with a URL or --no-pull. Otherwise `journalctl -u mpkgfs-snapshotter` says why.")
        }
        Ok(TrialOutcome::OtherSnapshotter) => {
            says(Status::Problem, "keeps pods on another snapshotter").remedy(remedy_for(version))
        }
        Ok(TrialOutcome::NoPlugin) => {
            says(Status::Problem, &format!("has no snapshotter named {}", escaped(snapshotter)))
                .remedy(remedy_for(version))
        }
        Ok(TrialOutcome::SnapshotterDown) => says(Status::Problem, "cannot reach the snapshotter")
            .remedy("Run `systemctl enable --now mpkgfs-snapshotter`, and see that config.toml has its address."),
        Ok(TrialOutcome::NoCri) => says(Status::Warning, "reaches the snapshotter, and runs no pods, since CRI is off")
            .remedy("Docker needs no CRI. For Kubernetes, take it out of `disabled_plugins` in config.toml."),
        Err(error) => says(Status::Problem, &format!("cannot pull a trial image from the loopback address: {error}"))
            .remedy(remedy_for(version)),
    }
}
