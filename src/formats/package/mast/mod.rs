//! A package's code: a MAST forest from untrusted bytes, and `lib/` with one
//! self-contained forest for each root. `miden-core` reads the version that an
//! mpkg holds, and [`table`] the others that a masp may hold.

mod advice;
mod block;
mod code;
mod copy;
mod hash;
mod rebuilt;
mod subset;
mod table;
#[cfg(test)]
mod tests;
mod version;
mod wire;

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;

use miden_core::Word;
use miden_core::mast::{MastForest, MastNode, MastNodeExt, MastNodeId};
use miden_core::operations::{AssemblyOp, DebugVarInfo};
use miden_core::serde::Serializable;

pub(super) use code::Code;
pub(super) use copy::{CopyBudget, TreeCopier};
pub(super) use version::{Version, dotted};
pub(super) use wire::{HEADER_BYTES, MAGIC, WireReader, peek_version, read};

use self::advice::AdviceUse;
use self::rebuilt::rebuilt;
use super::names::digest_text;
use crate::content::Content;
use crate::error::{Context, Result, ensure};
use crate::limits::package::MAST_COPIED_NODES;

/// The digest of a procedure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Root(pub(super) [u8; 32]);

impl Root {
    fn path(self) -> String {
        format!("lib/{self}.mast")
    }
}

impl From<Word> for Root {
    fn from(word: Word) -> Self {
        Self(word.as_bytes())
    }
}

impl Display for Root {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&digest_text(&self.0))
    }
}

impl serde::Serialize for Root {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Takes each root's id, digest and whether it is external, and returns one id for each digest: the first that has
/// the code, rather than a reference to it.
fn distinct<Id>(roots: impl Iterator<Item = (Id, Word, bool)>) -> BTreeMap<Root, Id> {
    let mut chosen = BTreeMap::new();
    for (id, digest, is_external) in roots {
        if chosen.get(&digest.into()).is_none_or(|&(_, was_external)| was_external) {
            chosen.insert(Root::from(digest), (id, is_external));
        }
    }
    chosen.into_iter().map(|(root, (id, _))| (root, id)).collect()
}

fn distinct_roots(forest: &MastForest) -> BTreeMap<Root, MastNodeId> {
    distinct(forest.procedure_roots().iter().map(|&id| (id, forest[id].digest(), forest[id].is_external())))
}

fn check_copied_nodes(count: usize) -> Result<()> {
    let limit = MAST_COPIED_NODES;
    ensure!(count <= limit, TooLarge, "the nodes of all files in lib/ are over the limit of {limit}");
    Ok(())
}

/// A valid forest in canonical form: roots in the order of their digests, nothing unreachable and nothing twice.
/// The same code gives the same bytes, however it was cut into files.
pub(super) struct Forest {
    forest: MastForest,
    roots: BTreeMap<Root, MastNodeId>,
}

impl Forest {
    pub(super) fn new(source: &MastForest) -> Result<Self> {
        let mut budget = CopyBudget::for_forest();
        let mut copier = TreeCopier::new(&mut budget);
        copier.add_forest(source)?;
        let forest = copier.finish();
        Ok(Self { roots: distinct_roots(&forest), forest })
    }

    pub(super) fn root_count(&self) -> usize {
        self.roots.len()
    }

    pub(super) fn has_root(&self, root: Root) -> bool {
        self.roots.contains_key(&root)
    }

    pub(super) fn check_entrypoint(&self, root: Root) -> Result<()> {
        let is_own = self.roots.get(&root).is_some_and(|&id| !self.forest[id].is_external());
        ensure!(is_own, Damaged, "the entrypoint {root} is not a root of the package's own MAST");
        Ok(())
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        self.forest.to_bytes()
    }

    /// Estimates the heap memory that the forest holds.
    pub(super) fn memory(&self) -> usize {
        let batches = self.forest.nodes().iter().filter_map(MastNode::get_basic_block).flat_map(|b| b.op_batches());
        let code: usize = batches.map(|batch| size_of_val(batch) + size_of_val(batch.ops())).sum();
        let debug = self.forest.debug_info();
        let text: usize = debug.asm_ops().iter().map(|op| op.context_name().len() + op.op().len()).sum();
        size_of_val(self.forest.nodes())
            + code
            + text
            + debug.num_asm_ops() * (size_of::<AssemblyOp>() + 64)
            + debug.num_debug_vars() * (size_of::<DebugVarInfo>() + 64)
            + self.forest.advice_map().total_element_count().unwrap_or(0) * 8
    }

    /// Counting is far quicker than copying, so a forest over the limit is refused at once.
    fn check_size_of_files(&self) -> Result<()> {
        let mut last_seen_from = vec![None; self.forest.nodes().len()];
        let mut count = 0;
        for &root in self.roots.values() {
            let mut pending = vec![root];
            while let Some(id) = pending.pop() {
                if last_seen_from[u32::from(id) as usize].replace(root) != Some(root) {
                    count += 1;
                    self.forest[id].append_children_to(&mut pending);
                }
            }
            check_copied_nodes(count)?;
        }
        Ok(())
    }

    /// The files of `lib/`. Each is built once here to learn its size, and again when it is read.
    pub(super) fn into_files(self) -> Result<Vec<(String, Content)>> {
        self.check_size_of_files()?;
        let (usage, forest) = (Arc::new(AdviceUse::new(&self.forest)), Arc::new(self.forest));
        let mut budget = CopyBudget::for_files();
        let file = |(root, id): (Root, MastNodeId)| {
            let size = serialize_root(&forest, &usage, id, &mut budget).context("giving each MAST root a file")?.len();
            let (forest, usage) = (forest.clone(), usage.clone());
            Ok((root.path(), rebuilt(size, move || serialize_root(&forest, &usage, id, &mut CopyBudget::for_files()))))
        };
        self.roots.into_iter().map(file).collect()
    }
}

fn serialize_root(forest: &MastForest, usage: &AdviceUse, id: MastNodeId, budget: &mut CopyBudget) -> Result<Vec<u8>> {
    let mut copier = TreeCopier::new(budget);
    copier.add_roots(forest, [id])?;
    let mut tree = copier.finish();
    if !forest.advice_map().is_empty() {
        *tree.advice_map_mut() = usage.needed_by(&AdviceUse::new(&tree), forest.advice_map(), budget)?;
    }
    Ok(tree.to_bytes())
}
