//! Makes an image's merged tree share what it has in common with its layers' own trees.
//!
//! Merging decides what the tree is; this only finds the parts that a layer has too. Such a file,
//! or a whole directory, is dropped from the merged tree, whose entry then leads into the layer's.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::{Entry, Graft, Inode, ROOT, SharedLayer, Tree};
use crate::limits;
use crate::view::metadata::FileType;

/// A layer of the image, in the image's order.
pub(in crate::view) struct LayerTree {
    pub(in crate::view) layer: Arc<SharedLayer>,
    pub(in crate::view) tree: Arc<Tree>,
}

/// A node of a layer's tree, by the first position that the layer has in the image.
type Counterpart = (usize, u32);

struct Matcher<'t> {
    merged: &'t Tree,
    /// A layer that has no tree of its own is `None`.
    layer_trees: &'t [Option<LayerTree>],
    /// The node that stands for each node of the merged tree.
    counterparts: Vec<Option<Counterpart>>,
}

fn tree_at(layer_trees: &[Option<LayerTree>], position: usize) -> &Tree {
    &layer_trees[position].as_ref().expect("a counterpart is in a tree").tree
}

impl Matcher<'_> {
    fn first_position(&self, layer_tree: &LayerTree) -> usize {
        let is_same = |other: &Option<LayerTree>| {
            other.as_ref().is_some_and(|other| Arc::ptr_eq(&other.layer, &layer_tree.layer))
        };
        self.layer_trees.iter().position(is_same).expect("it is one of them")
    }

    fn is_alike(&self, node: u32, (position, theirs): Counterpart) -> bool {
        let tree = tree_at(self.layer_trees, position);
        self.merged.metadata(node) == tree.metadata(theirs)
            && self.merged.class(node).xattrs == tree.class(theirs).xattrs
            && self.merged.link_target(node) == tree.link_target(theirs)
            && self.merged.entries(node).len() == tree.entries(theirs).len()
    }

    fn match_all(&mut self) {
        self.match_files();
        let is_first = |&position: &usize| {
            self.layer_trees[position].as_ref().is_some_and(|layer_tree| self.first_position(layer_tree) == position)
        };
        let roots = (0..self.layer_trees.len()).filter(is_first).map(|position| (position, ROOT)).collect();
        self.match_below(ROOT, roots);
    }

    /// A file is known by the entry of the tar that it came from, wherever merging has put it.
    fn match_files(&mut self) {
        let mut by_entry = HashMap::new();
        let mut first_positions = Vec::new();
        for (position, layer_tree) in self.layer_trees.iter().enumerate() {
            first_positions.push(layer_tree.as_ref().map(|layer_tree| self.first_position(layer_tree)));
            if let Some(LayerTree { tree, .. }) =
                layer_tree.as_ref().filter(|_| first_positions[position] == Some(position))
            {
                by_entry
                    .extend((0..tree.len()).filter_map(|node| Some(((position, tree.entry_of(node)?.offset), node))));
            }
        }
        // A layer that is there twice gives two files for one entry, and only one of them may be the layer's.
        let mut taken = HashSet::new();
        for node in 0..self.merged.len() {
            let Some(entry) = self.merged.entry_of(node) else { continue };
            let Some(position) = first_positions[entry.archive] else { continue };
            if let Some(&theirs) = by_entry.get(&(position, entry.offset))
                && self.is_alike(node, (position, theirs))
                && taken.insert((position, theirs))
            {
                self.counterparts[node as usize] = Some((position, theirs));
            }
        }
    }

    /// Returns those of `candidates`, the nodes at the same path in the layers, that equal `node` with all below it.
    fn match_below(&mut self, node: u32, mut candidates: Vec<Counterpart>) -> Vec<Counterpart> {
        let merged = self.merged;
        let at_this_path = candidates.clone();
        candidates.retain(|&candidate| self.is_alike(node, candidate));
        for (name, child) in merged.children(node, 0) {
            let in_layer = |&(position, theirs): &Counterpart| {
                Some((position, tree_at(self.layer_trees, position).lookup(theirs, name)?))
            };
            let metadata = merged.metadata(child);
            let equal = match metadata.file_type {
                FileType::File => Vec::from_iter(self.counterparts[child as usize]),
                FileType::Directory => self.match_below(child, at_this_path.iter().filter_map(in_layer).collect()),
                // Its other names might stay in the merged tree, and be another inode.
                _ if metadata.links > 1 => Vec::new(),
                _ => candidates.iter().filter_map(in_layer).filter(|&theirs| self.is_alike(child, theirs)).collect(),
            };
            candidates.retain(|candidate| in_layer(candidate).is_some_and(|theirs| equal.contains(&theirs)));
        }
        if node != ROOT {
            self.counterparts[node as usize] = candidates.last().copied();
        }
        candidates
    }
}

/// Copies the nodes that have no counterpart, in their order, and leads the other entries into the layers.
struct Pruner<'t> {
    merged: &'t Tree,
    counterparts: &'t [Option<Counterpart>],
    /// The new number of each node that stays.
    numbers: HashMap<u32, u32>,
    kept: Vec<u32>,
}

impl Pruner<'_> {
    fn keep(&mut self, node: u32) {
        if self.counterparts[node as usize].is_none() && !self.numbers.contains_key(&node) {
            self.numbers.insert(node, self.kept.len() as u32);
            self.kept.push(node);
            for (_, child) in self.merged.children(node, 0) {
                self.keep(child);
            }
        }
    }

    /// Returns `None` if the nodes of all the trees together would be too many to number.
    fn grafts(&self, layer_trees: &[Option<LayerTree>]) -> Option<Vec<(usize, Graft)>> {
        let children = self.kept.iter().flat_map(|&node| self.merged.entries(node));
        let used: HashSet<_> = children.filter_map(|entry| Some(self.counterparts[entry.node as usize]?.0)).collect();
        let (mut grafts, mut first) = (Vec::new(), self.kept.len());
        for (position, layer_tree) in layer_trees.iter().enumerate().filter(|(position, _)| used.contains(position)) {
            let LayerTree { layer, tree } = layer_tree.as_ref()?;
            grafts.push((position, Graft { first: first as u32, layer: layer.clone(), tree: tree.clone() }));
            first += tree.len() as usize;
            if first > limits::TREE_NODES {
                return None;
            }
        }
        Some(grafts)
    }

    fn copy(&self, layer_trees: &[Option<LayerTree>], grafts: Vec<(usize, Graft)>) -> Tree {
        let merged = self.merged;
        let firsts: HashMap<_, _> = grafts.iter().map(|(position, graft)| (*position, graft.first)).collect();
        let mut tree = Tree { grafts: grafts.into_iter().map(|(_, graft)| graft).collect(), ..merged.without_nodes() };
        // Merging has read each tar for itself. One list of its extents is enough.
        for (&source, layer_tree) in merged.archives.iter().zip(layer_trees) {
            if let Some(LayerTree { tree: theirs, .. }) = layer_tree {
                let archive = &theirs.sources[theirs.archives[0] as usize];
                tree.sources[source as usize] = archive.slice(0..archive.size()).expect("the range is all of it");
            }
        }
        for (number, &node) in (0..).zip(&self.kept) {
            let mut inode = *merged.inode(node);
            if let Some(target) = merged.link_target(node) {
                inode.offset = tree.strings.len() as u64;
                tree.strings.extend_from_slice(target);
            } else if merged.class(node).file_type == FileType::Directory {
                inode = Inode { source: self.numbers[&inode.source], offset: tree.entries.len() as u64, ..inode };
            }
            for (name, child) in merged.children(node, 0) {
                let child_number = match self.counterparts[child as usize] {
                    Some((position, theirs)) => firsts[&position] + theirs,
                    None => self.numbers[&child],
                };
                if self.counterparts[child as usize].is_some() && merged.class(child).file_type == FileType::Directory {
                    tree.grafted_parents.insert(child_number, number);
                }
                tree.entries.push(Entry { name: tree.strings.len() as u32, node: child_number });
                tree.strings.push(name.len() as u8);
                tree.strings.extend_from_slice(name);
            }
            tree.inodes.push(inode);
        }
        tree
    }
}

/// Returns a tree that shows what `merged` shows. `layer_trees` has an element for each tar that went into it.
pub(in crate::view) fn graft(merged: &Tree, layer_trees: &[Option<LayerTree>]) -> Tree {
    let mut matcher = Matcher { merged, layer_trees, counterparts: vec![None; merged.len() as usize] };
    if let [Some(only)] = layer_trees
        && std::ptr::eq(merged, &*only.tree)
    {
        matcher.counterparts = (0..merged.len()).map(|node| (node != ROOT).then_some((0, node))).collect();
    } else {
        matcher.match_all();
    }
    let prune = |counterparts: &[Option<Counterpart>]| {
        let mut pruner = Pruner { merged, counterparts, numbers: HashMap::new(), kept: Vec::new() };
        pruner.keep(ROOT);
        Some(pruner.copy(layer_trees, pruner.grafts(layer_trees)?))
    };
    prune(&matcher.counterparts)
        .or_else(|| prune(&vec![None; merged.len() as usize]))
        .expect("a tree alone can be numbered")
}
