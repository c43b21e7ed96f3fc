//! Lets the kernel read large files straight from their objects.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{BackingId, ReplyOpen};
use parking_lot::Mutex;

use crate::report::warn_once;
use crate::view::Node;

/// Smaller files gain more from being pushed into the page cache ahead of their reader.
const SMALLEST_BYTES: u64 = super::readahead::LARGEST_FILE + 1;

struct Opened {
    backing: Option<Arc<BackingId>>,
    handles: usize,
}

/// By inode: the kernel wants all handles of one inode to share a backing file, or to have none.
#[derive(Default)]
pub(super) struct Passthrough(Mutex<HashMap<u64, Opened>>);

impl Passthrough {
    pub(super) fn open(&self, inode: u64, node: &Node, reply: &ReplyOpen) -> Option<Arc<BackingId>> {
        let file = node
            .metadata()
            .is_ok_and(|metadata| metadata.size >= SMALLEST_BYTES)
            .then(|| node.backing_file())
            .flatten();
        let mut open = self.0.lock();
        let opened = open.entry(inode).or_insert_with(|| {
            let refused = |error| {
                warn_once(format_args!(
                    "--passthrough: the kernel refuses it ({error}), so the daemon serves the reads"
                ))
            };
            Opened {
                backing: file.and_then(|file| reply.open_backing(file).map_err(refused).ok()).map(Arc::new),
                handles: 0,
            }
        });
        opened.handles += 1;
        opened.backing.clone()
    }

    pub(super) fn release(&self, inode: u64) {
        let mut open = self.0.lock();
        if let Some(opened) = open.get_mut(&inode) {
            opened.handles -= 1;
            if opened.handles == 0 {
                open.remove(&inode);
            }
        }
    }
}
