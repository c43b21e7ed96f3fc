//! The state directory, and the mounts that show a snapshot in it.
//!
//! | path | holds |
//! |---|---|
//! | `snapshots.redb` | The records |
//! | `snapshots/ID/fs`, `work` | A snapshot's own files, and overlayfs's scratch space |
//! | `snapshots/ID/layer` | For a stored layer, a symlink into the mount |
//! | `snapshots/ID/plain` | For one without extended attributes, also a symlink into the second mount |
//! | `held/damaged-ID` | A note of each object that a mount could not read |
//! | `held/sha256-HEX` | The address of each stored layer that a snapshot uses |
//! | `held/sha256-HEX.lazy`, `.progress` | For a lazy layer, where its copy is, and how far its fill has come |
//! | `fills/sha256-HEX/` | What a fill has fetched so far |
//! | `held.logins` | The socket at which the mount keeps pods' logins |
//! | `mount/`, `mount.no-xattrs/` | The source, mounted with and without extended attributes |
//! | `mapped/ID/` | For a snapshot with mapped ids, `snapshots/` and the mounts as its container sees them |
//! | `mount.log` | The mounts' log, if the snapshotter started them |

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::database::{SnapshotRecord, StoredLayer};
use super::files;
use super::id_mapping::{self, IdMapping};
use super::protocol::{Mount, SnapshotKind, Usage};
use crate::error::{Context, Result, ensure};
use crate::formats::oci::layer_name;

const SNAPSHOTS: &str = "snapshots";
const DATABASE: &str = "snapshots.redb";
pub(super) const HELD: &str = "held";
/// The mount makes this, and may have started first.
const LOGIN_SOCKET: &str = "held.logins";
const MAPPED: &str = "mapped";
const MOUNT: &str = "mount";
/// `unmount`, `reload` and `status` know this as the companion of the other mount.
const SECOND_MOUNT: &str = "mount.no-xattrs";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum MountKind {
    Full,
    NoXattrs,
}

impl MountKind {
    fn folder(self) -> &'static str {
        if self == Self::Full { MOUNT } else { SECOND_MOUNT }
    }

    /// Returns the name of a snapshot's symlink into this mount.
    fn link(self) -> &'static str {
        if self == Self::Full { "layer" } else { "plain" }
    }
}

#[derive(Clone)]
pub(super) struct StateDirectory {
    /// The path is absolute, and can stand in mount options.
    root: PathBuf,
}

impl StateDirectory {
    /// Makes what is missing, and closes the directory to all but root.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let open = || {
            check_for_mount_options(&std::path::absolute(path)?)?;
            fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            let root = path.canonicalize()?;
            check_for_mount_options(&root)?;
            ensure!(root.metadata()?.uid() == 0, Refused, "the state directory must belong to root");
            check_is_ours(&root)?;
            fs::set_permissions(&root, Permissions::from_mode(0o700))?;
            for name in [SNAPSHOTS, HELD, MOUNT, SECOND_MOUNT] {
                match fs::create_dir(root.join(name)) {
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                    made => made.context(name)?,
                }
            }
            Ok(Self { root })
        };
        open().at_path(path)
    }

    pub(super) fn path(&self) -> &Path {
        &self.root
    }

    pub(super) fn database(&self) -> PathBuf {
        self.root.join(DATABASE)
    }

    pub(super) fn held(&self) -> PathBuf {
        self.root.join(HELD)
    }

    pub(super) fn spools(&self) -> PathBuf {
        self.root.join("fills")
    }

    pub(super) fn mount_point(&self, kind: MountKind) -> PathBuf {
        self.root.join(kind.folder())
    }

    pub(super) fn mount_log(&self) -> PathBuf {
        self.root.join("mount.log")
    }

    fn directory(&self, id: u64) -> PathBuf {
        self.root.join(SNAPSHOTS).join(id.to_string())
    }

    pub(super) fn files(&self, id: u64) -> PathBuf {
        self.directory(id).join("fs")
    }

    /// Returns the path of a stored layer. One without attributes comes from the mount `for_plain`.
    pub(super) fn layer(&self, id: u64, layer: &StoredLayer, for_plain: MountKind) -> PathBuf {
        self.directory(id).join(if layer.plain { for_plain } else { MountKind::Full }.link())
    }

    /// Returns the ids that have a directory.
    pub(super) fn ids(&self) -> Result<Vec<u64>> {
        let folder = self.root.join(SNAPSHOTS);
        let mut ids = Vec::new();
        for entry in fs::read_dir(&folder).at_path(&folder)? {
            let name = entry.at_path(&folder)?.file_name();
            ids.extend(name.to_str().and_then(|name| name.parse::<u64>().ok()));
        }
        Ok(ids)
    }

    /// Returns the user and group of a snapshot's root, which its children take over. Without one, they are root's.
    pub(super) fn owner(&self, snapshot: Option<&SnapshotRecord>) -> Result<(u32, u32)> {
        let Some(files) = snapshot.map(|snapshot| self.files(snapshot.id)) else { return Ok((0, 0)) };
        files.metadata().map(|root| (root.uid(), root.gid())).at_path(files)
    }

    /// Makes a snapshot's directory, whose root belongs to this user and group.
    pub(super) fn create(&self, id: u64, (uid, gid): (u32, u32)) -> Result<()> {
        let (directory, files) = (self.directory(id), self.files(id));
        let create = || -> io::Result<()> {
            for folder in [&directory, &files, &directory.join("work")] {
                fs::create_dir(folder)?;
            }
            fs::set_permissions(&files, Permissions::from_mode(0o755))?;
            std::os::unix::fs::chown(&files, Some(uid), Some(gid))?;
            for folder in [&files, &directory, &self.root.join(SNAPSHOTS)] {
                File::open(folder)?.sync_all()?;
            }
            Ok(())
        };
        create().at_path(&directory)
    }

    pub(super) fn link_layer(&self, id: u64, layer: &StoredLayer) -> Result<()> {
        let link = |kind: MountKind| {
            let target = format!("../../{}/layers/{}", kind.folder(), layer_name(&layer.diff_id));
            std::os::unix::fs::symlink(target, self.directory(id).join(kind.link()))
        };
        let link_all = || {
            link(MountKind::Full)?;
            if layer.plain {
                link(MountKind::NoXattrs)?;
            }
            File::open(self.directory(id))?.sync_all()
        };
        link_all().at_path(self.directory(id))
    }

    pub(super) fn has_files(&self, id: u64) -> Result<bool> {
        Ok(fs::read_dir(self.files(id)).at_path(self.files(id))?.next().is_some())
    }

    /// Returns the snapshot that is written to through `mount`, if that is one of ours.
    pub(super) fn id_in(&self, mount: &Mount) -> Option<u64> {
        let written = match &*mount.filesystem {
            "bind" => &mount.source,
            "overlay" => mount.options.iter().find_map(|option| option.strip_prefix("upperdir="))?,
            _ => return None,
        };
        let id = Path::new(written).parent()?.file_name()?.to_str()?.parse().ok()?;
        (self.files(id) == Path::new(written)).then_some(id)
    }

    /// Puts a snapshot's files on disk, so that a power cut cannot leave it committed and incomplete.
    pub(super) fn sync(&self, id: u64) -> Result<()> {
        files::sync(&self.files(id)).at_path(self.files(id))
    }

    pub(super) fn usage(&self, id: u64) -> Result<Usage> {
        files::measure(&self.files(id)).at_path(self.files(id))
    }

    pub(super) fn remove(&self, id: u64) -> Result<()> {
        let mapped = self.mapped(id);
        if mapped.exists() {
            for point in [SNAPSHOTS, MOUNT, SECOND_MOUNT].map(|name| mapped.join(name)) {
                id_mapping::unmount_all(&point)?;
                // One that is missing needs no removing, and one that stays fails the next step.
                let _ = fs::remove_dir(point);
            }
            fs::remove_dir(&mapped).at_path(&mapped)?;
        }
        files::delete(&self.directory(id)).at_path(self.directory(id))
    }

    fn mapped(&self, id: u64) -> PathBuf {
        self.root.join(MAPPED).join(id.to_string())
    }

    /// Returns paths that show the `lower` directories of a snapshot with their ids mapped.
    pub(super) fn map_ids(&self, id: u64, mapping: &IdMapping, lower: &[PathBuf]) -> Result<Vec<PathBuf>> {
        let is_used = |kind: &MountKind| lower.iter().any(|path| path.ends_with(kind.link()));
        let mounts = [MountKind::Full, MountKind::NoXattrs].into_iter().filter(is_used).map(MountKind::folder);
        let mapped = self.mapped(id);
        mapping
            .mount(&Vec::from_iter(mounts.chain([SNAPSHOTS]).map(|name| (self.root.join(name), mapped.join(name)))))?;
        Ok(lower.iter().map(|path| mapped.join(path.strip_prefix(&self.root).expect("it is a snapshot's"))).collect())
    }

    /// Returns the directories that overlayfs is to stack for `ancestors`, nearest first.
    ///
    /// All are in one folder under short names. When the options would not fit in a page,
    /// containerd mounts from within that folder.
    pub(super) fn lower_directories<'r>(
        &self,
        ancestors: impl IntoIterator<Item = &'r SnapshotRecord>,
        for_plain: MountKind,
    ) -> Vec<PathBuf> {
        let (mut lower, mut seen) = (Vec::new(), HashSet::new());
        for record in ancestors {
            // An active snapshot's own files are its upper directory.
            if record.kind == SnapshotKind::Committed && record.stored.is_none_or(|layer| layer.corrected) {
                lower.push(self.files(record.id));
            }
            // overlayfs refuses a directory twice, and the higher hides all that the lower would show.
            if let Some(layer) = record.stored.filter(|layer| seen.insert(layer.diff_id)) {
                lower.push(self.layer(record.id, &layer, for_plain));
            }
        }
        lower
    }

    /// Returns how to mount an active snapshot or a view, on top of `lower`.
    pub(super) fn mount(&self, record: &SnapshotRecord, lower: &[PathBuf]) -> Mount {
        let text = |path: &PathBuf| path.to_string_lossy().into_owned();
        let files = text(&self.files(record.id));
        if lower.is_empty() {
            let access = if record.kind == SnapshotKind::View { "ro" } else { "rw" };
            return Mount { filesystem: "bind".into(), source: files, options: vec![access.into(), "rbind".into()] };
        }
        let mut lower: Vec<_> = lower.iter().map(text).collect();
        // Without xino, files and directories show different devices, and `du -x` passes over the files.
        let mut options = vec!["index=off".to_owned(), "xino=on".to_owned()];
        if record.kind == SnapshotKind::View {
            // The view's empty directory gives the root its owner and mode, and overlayfs the two directories that it
            // needs.
            lower.insert(0, files);
        } else {
            options.push(format!("workdir={}", text(&self.directory(record.id).join("work"))));
            options.push(format!("upperdir={files}"));
        }
        options.push(format!("lowerdir={}", lower.join(":")));
        Mount { filesystem: "overlay".into(), source: "overlay".into(), options }
    }
}

fn check_for_mount_options(path: &Path) -> Result<()> {
    let fits = path.to_str().is_some_and(|text| !text.contains([',', ':', '\\']));
    ensure!(fits, Refused, "the state directory's path goes into mount options, so it must be UTF-8 without , : or \\");
    Ok(())
}

/// What no record names is deleted, so snapshots without their database must not be taken over.
fn check_is_ours(root: &Path) -> Result<()> {
    if root.join(DATABASE).exists() {
        return Ok(());
    }
    for entry in fs::read_dir(root)? {
        let entry = entry?;
        let is_harmless = match entry.file_name().to_str() {
            Some(MOUNT | SECOND_MOUNT | LOGIN_SOCKET | "lost+found") => true,
            Some(SNAPSHOTS | HELD) => fs::read_dir(entry.path())?.next().is_none(),
            name => name.is_some_and(|name| name.starts_with('.')),
        };
        ensure!(is_harmless, Refused, "it holds files but no {DATABASE}; give the snapshotter an empty directory");
    }
    Ok(())
}
