//! How much disk a snapshot's own files take, while a container may be changing them.

use std::collections::HashSet;
use std::path::Path;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::protocol::Usage;
use crate::error::{Context, Result, ensure};
use crate::limits;

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// Counts blocks, and a file with several names once.
pub(super) fn measure(root: &Path) -> Result<Usage> {
    walk(root).at_path(root)
}

/// By descriptors, so that a directory that is swapped for a symlink cannot lead out of the snapshot.
fn walk(root: &Path) -> Result<Usage> {
    let (mut usage, mut linked) = (Usage::default(), HashSet::new());
    let mut count = |stat: &Stat| {
        if stat.st_nlink == 1 || linked.insert(stat.st_ino) {
            usage.bytes += stat.st_blocks as u64 * 512;
            usage.inodes += 1;
        }
    };
    let top = Dir::new(rustix::fs::open(root, DIRECTORY, Mode::empty())?)?;
    count(&top.stat()?);
    let mut open = vec![top];
    while let Some(directory) = open.last_mut() {
        let Some(entry) = directory.next().transpose()? else {
            open.pop();
            continue;
        };
        let name = entry.file_name();
        if name == c"." || name == c".." {
            continue;
        }
        let stat = match rustix::fs::statat(directory.fd()?, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => continue,
            stat => stat?,
        };
        count(&stat);
        if FileType::from_raw_mode(stat.st_mode).is_dir() {
            match rustix::fs::openat(directory.fd()?, name, DIRECTORY, Mode::empty()) {
                Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
                inner => open.push(Dir::new(inner?)?),
            }
            let most = limits::PATH_DEPTH;
            ensure!(open.len() <= most + 1, TooLarge, "its directories nest over {most} deep");
        }
    }
    Ok(usage)
}
