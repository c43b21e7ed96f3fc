//! The symlinks of a repository: `streams/refs/NAME` leads to `streams/ID`, which leads to an object.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::AtFlags;
use rustix::io::Errno;

use super::{OBJECTS, REFS, Repository, STREAMS};
use crate::error::{Context, Result, bail, ensure, error};
use crate::limits;
use crate::store::ObjectId;
use crate::text::escape::{escaped, escaped_path};

/// The prefix of a ref that keeps a stream for another program, such as a container's layer.
/// gc honours it, and listings and `push` pass over it.
pub(crate) const HELD: &str = ".mpkgfs-held/";

/// A named stream.
pub(crate) struct Ref {
    pub(crate) name: Vec<u8>,
    /// The symlink, from the top of the repository.
    pub(crate) link: PathBuf,
    pub(crate) stream: Result<ObjectId>,
}

type ChangeTime = Option<(u64, i64, u64)>;

/// Tells cheaply whether the refs may have changed since they were read.
#[derive(Default)]
pub(crate) struct RefsStamp {
    folders: Vec<(PathBuf, ChangeTime)>,
    /// A folder changed so recently that another change could get the same time.
    unsettled: bool,
}

/// Fails unless `name` can be both a ref and a path in a mount.
pub(crate) fn check_ref_name(name: &[u8]) -> Result<()> {
    let usable =
        |part: &[u8]| !matches!(part, b"" | b"." | b"..") && part.len() <= limits::NAME_BYTES && !part.contains(&0);
    ensure!(
        name.len() <= limits::PATH_BYTES / 4 && name.split(|&byte| byte == b'/').all(usable),
        Refused,
        "\"{}\" cannot be a name: a name is a short relative path without empty parts, . or ..",
        escaped(name)
    );
    Ok(())
}

fn object_named_by(target: &Path) -> Option<ObjectId> {
    let mut parts = target.iter().rev().map(OsStr::as_bytes);
    let (rest, shard) = (parts.next()?, parts.next()?);
    (parts.next()? == OBJECTS.as_bytes()).then(|| ObjectId::from_hex([shard, rest].concat()))?
}

impl Repository {
    /// The object that the symlink at `link` leads to, whether or not that exists.
    pub(crate) fn resolve(&self, link: &Path) -> Result<ObjectId> {
        let follow = || {
            let mut at = link.to_owned();
            for _ in 0..limits::SYMLINK_HOPS {
                let target = match rustix::fs::readlinkat(&*self.directory, &at, Vec::new()) {
                    Err(Errno::NOENT) => bail!(NotFound, "it leads to a stream that is missing"),
                    Err(Errno::INVAL) => bail!(Damaged, "it does not lead to an object"),
                    Err(Errno::NAMETOOLONG | Errno::LOOP) => break,
                    target => target?,
                };
                let target = Path::new(OsStr::from_bytes(target.as_bytes()));
                if let Some(id) = object_named_by(target) {
                    ensure!(id.algorithm() == self.algorithm(), Damaged, "its digest is not of the repository's hash");
                    return Ok(id);
                }
                at.pop();
                at.push(target);
            }
            Err(error!(Damaged, "its symlinks form a loop"))
        };
        follow().at_path(link)
    }

    /// The entries of `streams/` other than `refs`.
    pub(crate) fn stream_names(&self) -> Result<Vec<OsString>> {
        Ok(self.list(STREAMS)?.into_iter().filter(|(_, kind)| !kind.is_dir()).map(|(name, _)| name).collect())
    }

    /// Returns every ref. Without `meta.json`, a stream that has no ref counts as one.
    pub(crate) fn refs(&self) -> Result<(Vec<Ref>, RefsStamp)> {
        let mut stamp = RefsStamp::default();
        self.stamp(&mut stamp, Path::new(STREAMS));
        let mut refs = self.links_under(Path::new(REFS), &mut stamp)?;
        if !self.has_meta_file {
            let named: HashSet<_> = refs.iter().filter_map(|found| found.stream.clone().ok()).collect();
            for name in self.stream_names()? {
                let link = Path::new(STREAMS).join(&name);
                let stream = self.resolve(&link);
                if !stream.as_ref().is_ok_and(|id| named.contains(id)) {
                    refs.push(Ref { name: name.into_encoded_bytes(), link, stream });
                }
            }
        }
        Ok((refs, stamp))
    }

    /// Resolves everything but folders under `top`, at any depth.
    pub(crate) fn links_under(&self, top: &Path, stamp: &mut RefsStamp) -> Result<Vec<Ref>> {
        let (mut links, mut folders) = (Vec::new(), vec![top.to_owned()]);
        while let Some(folder) = folders.pop() {
            self.stamp(stamp, &folder);
            let name_of = |link: &Path| link.as_os_str().as_bytes()[top.as_os_str().len() + 1..].to_vec();
            let entries = match self.list(&folder) {
                Err(error) if folder != top => {
                    links.push(Ref { name: name_of(&folder), link: folder, stream: Err(error) });
                    continue;
                }
                entries => entries?,
            };
            for (name, kind) in entries {
                let link = folder.join(name);
                if kind.is_dir() {
                    folders.push(link);
                    continue;
                }
                let stream = self.resolve(&link);
                // A link that was removed since the listing is not damaged.
                if stream.is_ok() || self.change_time(&link).is_some() {
                    links.push(Ref { name: name_of(&link), stream, link });
                }
            }
        }
        Ok(links)
    }

    pub(crate) fn refs_changed(&self, since: &RefsStamp) -> bool {
        since.unsettled || since.folders.iter().any(|(folder, time)| self.change_time(folder) != *time)
    }

    /// Returns when a symlink was made, in seconds since 1970.
    pub(crate) fn link_mtime(&self, link: &Path) -> Option<i64> {
        Some(rustix::fs::statat(&*self.directory, link, AtFlags::SYMLINK_NOFOLLOW).ok()?.st_mtime as _)
    }

    fn change_time(&self, path: &Path) -> ChangeTime {
        let stat = rustix::fs::statat(&*self.directory, path, AtFlags::SYMLINK_NOFOLLOW).ok()?;
        Some((stat.st_ino as _, stat.st_ctime as _, stat.st_ctime_nsec as _))
    }

    fn stamp(&self, stamp: &mut RefsStamp, folder: &Path) {
        let time = self.change_time(folder);
        if let Some((_, seconds, nanos)) = time {
            let tick = Duration::from_millis(if nanos == 0 { 2000 } else { 20 });
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            stamp.unsettled |= now.abs_diff(Duration::new(seconds.max(0) as u64, nanos as u32)) < tick;
        }
        stamp.folders.push((folder.to_owned(), time));
    }

    /// Removes a ref's symlink for good, and the folders that this leaves empty.
    pub(crate) fn remove_ref(&self, link: &Path) -> Result<()> {
        let remove = || -> Result<()> {
            match rustix::fs::unlinkat(&*self.directory, link, AtFlags::empty()) {
                Err(Errno::NOENT) => {}
                removed => removed?,
            }
            for folder in link.ancestors().skip(1) {
                let prunable = folder.starts_with(REFS) && folder != Path::new(REFS);
                if !prunable || rustix::fs::unlinkat(&*self.directory, folder, AtFlags::REMOVEDIR).is_err() {
                    match super::open_directory(&*self.directory, folder) {
                        Err(Errno::NOENT) => continue,
                        opened => return Ok(rustix::fs::fsync(opened?)?),
                    }
                }
            }
            Ok(())
        };
        remove().with_context(|| format!("cannot remove {}", escaped_path(&self.path.join(link))))
    }
}
