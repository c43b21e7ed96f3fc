//! Finds the files of a tree that are the objects of a record.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use super::node::Node;
use super::tree::{ROOT, Tree};
use crate::store::ObjectId;
use crate::store::record::Record;

/// A record does not say which of several equal files was read, and each has pages of its own.
const EQUAL_FILES: usize = 2;

pub(crate) struct RecordedFile {
    pub(crate) path: Vec<u8>,
    pub(crate) ranges: Vec<Range<u64>>,
}

fn object_in(tree: &Tree, index: u32) -> Option<ObjectId> {
    let (source, range) = tree.file(index)?;
    source.object_at(range)
}

/// Returns `None` for a file of a layer that a higher layer hides.
fn visible_path(tree: &Tree, index: u32) -> Option<Vec<u8>> {
    let path = tree.path_of(index);
    let found = path.split(|&byte| byte == b'/').skip(1).try_fold(ROOT, |folder, name| tree.lookup(folder, name));
    (found == Some(index)).then_some(path)
}

impl Node {
    /// Returns the object that is all of this file, if there is one.
    pub(crate) fn object(&self) -> Option<ObjectId> {
        object_in(&*self.tree().ok()?, self.index)
    }

    /// Returns the files of this tree that `records` name, in the order of their first reads and with their
    /// paths from `top`. Returns `None` unless the tree lies wholly under `top`.
    pub(crate) fn recorded_files(&self, records: &[Arc<Record>], top: &Self) -> Option<Vec<RecordedFile>> {
        let folder = self.path_from(top)?;
        let (mut order, mut ranges, mut sizes) = (Vec::new(), HashMap::<_, Vec<_>>::new(), HashSet::new());
        for span in records.iter().flat_map(|record| &record.ranges) {
            if !ranges.contains_key(&span.id) {
                order.push(span.id);
                sizes.insert(span.object_size);
            }
            ranges.entry(span.id).or_default().push(span.range());
        }
        let (tree, mut nodes) = (self.tree().ok()?, HashMap::<_, Vec<_>>::new());
        for index in 0..tree.len() {
            // Sizes are at hand, and rule out most files.
            if tree.file(index).is_some_and(|(_, range)| sizes.contains(&(range.end - range.start)))
                && let Some(id) = object_in(&tree, index)
            {
                nodes.entry(id).or_default().push(index);
            }
        }
        let mut files = Vec::new();
        for id in order {
            let paths = nodes.get(&id).into_iter().flatten().filter_map(|&index| visible_path(&tree, index));
            for path in paths.take(EQUAL_FILES) {
                files.push(RecordedFile { path: [&folder[..], &path].concat(), ranges: ranges[&id].clone() });
            }
        }
        Some(files)
    }
}
