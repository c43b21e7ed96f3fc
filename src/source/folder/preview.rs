//! Looks at the first files of a folder, for a mount that is about to leave the terminal.
//!
//! The mount itself reads the folder only when it is first listed, and then speaks only to its log.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use super::FolderScanner;
use super::skipped_files::SkipCounts;
use crate::store::loose::Folder;
use crate::store::repository::Repository;

/// These are so few that a large folder is mounted as quickly as a small one.
const ENTRIES: usize = 256;

/// Says which files would be passed over, if `source` is a plain folder. Any fault is left for the mount to report.
pub(crate) fn preview_folder(source: &Path) {
    if !source.is_dir() || Repository::exists_at(source) {
        return;
    }
    let Ok(folder) = Folder::open(source) else { return };
    let mut scan = FolderScanner::new(folder.within_one_mount(), None, false);
    let (mut counts, mut room, mut pending) = (SkipCounts::default(), ENTRIES, VecDeque::from([PathBuf::new()]));
    while room > 0
        && let Some(directory) = pending.pop_front()
    {
        for entry in scan.list(&directory, room).unwrap_or_default() {
            room -= 1;
            let path = directory.join(entry.name);
            if entry.is_directory {
                pending.push_back(path);
            } else if let Err(reason) = scan.check_file(path.clone(), entry.inode, None).found {
                counts.add(reason, &path);
            }
        }
    }
    if let Some(message) = counts.message() {
        counts.log(&if room == 0 { format!("at least {message}") } else { message });
    }
}
