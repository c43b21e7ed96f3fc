//! Merges an image's layers into one tree, which shares all the memory that it can with the layers' own.

use std::sync::Arc;

use super::tree::{LayerTree, SharedLayer, Tree, graft};
use super::unpack::{UnpackStyle, Unpacker};
use crate::content::Content;
use crate::error::{ErrorKind, Result};
use crate::formats::splitstream::Sizes;
use crate::formats::tar::TarEntry;
use crate::sys::parallel;

/// Passes each entry of the layer at a position to a visitor, and returns its tar.
pub(super) type Scan<'s> = &'s dyn Fn(usize, Sizes, &mut dyn FnMut(TarEntry) -> Result<()>) -> Result<Content>;

/// Returns `None` for a layer that has no tree. If it cannot be merged either, merging says why.
fn layer_tree(layer: &Option<Arc<SharedLayer>>) -> Result<Option<LayerTree>> {
    let Some(layer) = layer else { return Ok(None) };
    match layer.tree() {
        Ok(tree) => Ok(Some(LayerTree { layer: layer.clone(), tree })),
        // A transient fault must not decide how the nodes are numbered.
        Err(error) if error.kind() == ErrorKind::Io => Err(error),
        Err(_) => Ok(None),
    }
}

/// `layers` are the image's, lowest first. `name` is for warnings.
pub(super) fn merge(layers: &[Option<Arc<SharedLayer>>], name: &[u8], scan: Scan) -> Result<Tree> {
    share(&parallel::try_map(layers, parallel::cores(), layer_tree)?, name, scan)
}

fn share(layer_trees: &[Option<LayerTree>], name: &[u8], scan: Scan) -> Result<Tree> {
    // The lowest layer is mostly the largest, and seldom has anything that merging would treat otherwise.
    let lowest =
        layer_trees.first().and_then(Option::as_ref).map(|lowest| &*lowest.tree).filter(|tree| tree.is_as_merged());
    if let (Some(lowest), 1) = (lowest, layer_trees.len()) {
        return Ok(graft(lowest, layer_trees));
    }
    let merged = Sizes::try_both(|sizes| {
        let mut unpacker = match lowest {
            Some(lowest) => Unpacker::upon(lowest, name)?,
            None => Unpacker::new(UnpackStyle::Merged, name)?,
        };
        for position in usize::from(lowest.is_some())..layer_trees.len() {
            unpacker.add_layer(|visit| scan(position, sizes, visit))?;
        }
        unpacker.finish()
    })?;
    Ok(graft(&merged, layer_trees))
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashMap};

    use super::*;
    use crate::formats::tar::EntryKind;
    use crate::view::tree::ROOT;

    const TAR_BYTES: usize = 1000;

    fn path(rng: &mut fastrand::Rng) -> Vec<u8> {
        let parts: Vec<_> = (0..rng.usize(1..4)).map(|_| ["a", "b", "c", "d"][rng.usize(..4)]).collect();
        parts.join("/").into_bytes()
    }

    /// Gives the same entries for the same seed. One layer in three has nothing odd in it, like most real ones.
    fn scan_generated(seed: u64, visit: &mut dyn FnMut(TarEntry) -> Result<()>) -> Result<Content> {
        let (mut rng, is_tame) = (fastrand::Rng::with_seed(seed), seed.is_multiple_of(3));
        for number in 0..rng.u64(..12) {
            let mut name = path(&mut rng);
            let kind = match rng.u8(..if is_tame { 8 } else { 12 }) {
                0..=2 => EntryKind::Directory,
                3 => EntryKind::Symlink(path(&mut rng)),
                4 => EntryKind::HardLink(path(&mut rng)),
                8 => EntryKind::CharDevice(0, 0),
                choice => {
                    name.extend_from_slice(
                        [&b"/.wh.a"[..], b"/.wh..wh..opq", b"/.wh.x/y"]
                            .get(usize::from(choice).wrapping_sub(9))
                            .unwrap_or(&&b"f"[..]),
                    );
                    name.truncate(name.len() - usize::from(choice == 5));
                    EntryKind::File { offset: 50 * number, size: rng.u64(..50), sparse: None }
                }
            };
            let is_odd = rng.u8(..if is_tame { 40 } else { 4 }) == 0;
            let xattrs =
                BTreeMap::from_iter(is_odd.then(|| (vec![b'u', b's', b'e', b'r', b'.', rng.u8(b'a'..b'c')], vec![1])));
            let (permissions, mtime) = if is_odd && rng.bool() { (0o2700, (-5, 0)) } else { (0o755, (7, 0)) };
            visit(TarEntry { path: name, kind, permissions, uid: 0, gid: 0, mtime, xattrs, depends_on_host: false })?;
        }
        Ok((0..TAR_BYTES).map(|_| rng.u8(..)).collect::<Vec<_>>().into())
    }

    fn unpack(style: UnpackStyle, seeds: &[u64]) -> Tree {
        let mut unpacker = Unpacker::new(style, b"").unwrap();
        for &seed in seeds {
            unpacker.add_layer(|visit| scan_generated(seed, visit)).unwrap();
        }
        unpacker.finish().unwrap()
    }

    /// Describes all that can be seen at each path, with the first path of the same inode.
    fn describe(tree: &Tree) -> Vec<String> {
        let (mut lines, mut first_paths, mut pending) = (Vec::new(), HashMap::new(), vec![(String::new(), ROOT, None)]);
        while let Some((path, node, parent)) = pending.pop() {
            let (metadata, first) = (tree.metadata(node), first_paths.entry(node).or_insert_with(|| path.clone()));
            let bytes =
                tree.file(node).map(|(source, range)| source.read_vec(range.start, range.end - range.start).unwrap());
            lines.push(format!(
                "{path} {first} {metadata:?} {:?} {:?} {bytes:?}",
                tree.class(node).xattrs,
                tree.link_target(node)
            ));
            assert_eq!(tree.parent(node), parent.filter(|_| metadata.is_directory()), "{path}");
            if metadata.is_directory() {
                assert_eq!(tree.directory_path(node).unwrap().escape_ascii().to_string(), path);
            }
            for (name, child) in tree.children(node, 0) {
                assert_eq!(tree.lookup(node, name), Some(child));
                pending.push((format!("{path}/{}", name.escape_ascii()), child, Some(node)));
            }
        }
        lines
    }

    #[test]
    fn sharing_changes_nothing_that_can_be_seen_in_generated_stacks() {
        let (mut rng, mut shortcuts, mut grafted) = (fastrand::Rng::with_seed(13), 0, 0);
        for _ in 0..3000 {
            // The seeds are so few that a layer is often there twice.
            let pool = rng.u64(..1_000_000);
            let seeds: Vec<_> = (0..rng.usize(1..5)).map(|_| pool + rng.u64(..5)).collect();
            let mut made = HashMap::new();
            let layer_tree = |&seed: &u64| {
                let make = || (Arc::new(SharedLayer::detached()), Arc::new(unpack(UnpackStyle::Layer, &[seed])));
                let (layer, tree) = made.entry(seed).or_insert_with(make).clone();
                Some(LayerTree { layer, tree })
            };
            let layer_trees: Vec<_> = seeds.iter().map(layer_tree).collect();
            let shared =
                share(&layer_trees, b"", &|position, _, visit| scan_generated(seeds[position], visit)).unwrap();
            assert_eq!(describe(&shared), describe(&unpack(UnpackStyle::Merged, &seeds)), "{seeds:?}");
            shortcuts += usize::from(layer_trees[0].as_ref().unwrap().tree.is_as_merged());
            grafted += usize::from(shared.children(ROOT, 0).any(|(_, node)| shared.in_layer(node).is_some()));
        }
        assert!(shortcuts > 500 && grafted > 1500, "{shortcuts} {grafted}");
    }
}
