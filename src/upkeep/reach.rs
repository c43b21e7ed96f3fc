//! Finds the objects that a stream keeps alive. gc, fsck, info and push all go by this.

use std::collections::{HashSet, VecDeque};
use std::path::Path;

use crate::content::Content;
use crate::error::Result;
use crate::formats::splitstream::Stream;
use crate::source::Item;
use crate::store::repository::{Repository, STREAMS};
use crate::store::{ObjectId, Objects};
use crate::view::Source;

/// The objects that have an entry in `streams/`. A reference to one is followed, as cfsctl does.
#[derive(Default)]
pub(super) struct KnownStreams(pub(super) HashSet<ObjectId>);

impl KnownStreams {
    pub(super) fn of_repository(repository: &Repository) -> Result<Self> {
        let resolve = |name| repository.resolve(&Path::new(STREAMS).join(name)).ok();
        Ok(Self(repository.stream_names()?.into_iter().filter_map(resolve).collect()))
    }

    pub(super) fn of_source(source: &Source) -> Result<Self> {
        source
            .item_table
            .as_repository()
            .map_or_else(|| Ok(Self::default()), |repository| Self::of_repository(repository))
    }

    /// Passes `root` and all that it leads to to `visit`, some more than once.
    /// A stream comes before it is read, so one that cannot be read has been visited.
    pub(super) fn walk(
        &self,
        objects: &Objects,
        root: ObjectId,
        is_image: bool,
        walked: &mut HashSet<ObjectId>,
        mut visit: impl FnMut(&ObjectId, Role),
    ) -> Result<()> {
        // A manifest links streams, and so does its config, whether or not `streams/` has them.
        let mut pending = VecDeque::from([(root, if is_image { 2u8 } else { 0 })]);
        while let Some((id, linking_levels)) = pending.pop_front() {
            if !walked.insert(id) && linking_levels == 0 {
                continue;
            }
            visit(&id, Role::Structure);
            let stream = Stream::open(objects, &id)?;
            let tables = stream.tables()?;
            let is_document = linking_levels > 0 && !tables.links.is_empty();
            if linking_levels > 0 {
                let linked =
                    tables.links.iter().filter(|link| link.digest().is_some() && !walked.contains(&link.target));
                pending.extend(linked.map(|link| (link.target, linking_levels - 1)));
            }
            for target in tables.objects.iter().chain(tables.streams.iter()) {
                visit(&target, if is_document { Role::Structure } else { Role::Data });
                if self.0.contains(&target) {
                    pending.push_back((target, 0));
                }
            }
        }
        Ok(())
    }

    /// Like [`Self::walk`], for one item. A loose file has no objects.
    pub(super) fn walk_item(&self, item: &Item, visit: impl FnMut(&ObjectId, Role)) -> Result<()> {
        let Some((objects, root)) = item.stored().transpose()? else { return Ok(()) };
        self.walk(objects, root, item.is_tag(), &mut HashSet::new(), visit)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// The object is needed to list the item's tree.
    Structure,
    Data,
}

/// A composefs image names each of its objects as `/XX/REST` in an extended attribute, which
/// EROFS stores in one piece. Visiting every such string may be too much, and never too little.
pub(super) fn walk_erofs(objects: &Objects, image: &ObjectId, mut visit: impl FnMut(&ObjectId)) -> Result<()> {
    visit(image);
    let length = 1 + 2 * objects.algorithm().digest_bytes();
    let mut window = Vec::new();
    Content::object(objects, image)?.for_each_piece(|piece| {
        window.drain(..window.len().saturating_sub(length));
        window.extend_from_slice(piece);
        for slash in memchr::memchr_iter(b'/', &window) {
            let name = slash.checked_sub(2).and_then(|start| window.get(start..start + length));
            if let Some(id) = name.and_then(|name| ObjectId::from_hex([&name[..2], &name[3..]].concat())) {
                visit(&id);
            }
        }
        Ok(())
    })
}
