//! Writes part of a [`NodeTable`] as a forest in the bare layout. Nodes keep
//! their order, so the part meets whatever order its release asks of a forest.

use std::collections::BTreeSet;
use std::sync::Arc;

use miden_core::advice::AdviceMap;
use miden_core::mast::MastNodeEntry;
use miden_core::serde::ByteWriter;

use super::advice::AdviceUse;
use super::copy::CopyBudget;
use super::rebuilt::rebuilt;
use super::table::{self, NodeTable, TableNode};
use super::wire::{MAGIC, WireReader};
use super::{block, check_copied_nodes, distinct};
use crate::content::Content;
use crate::error::Result;

/// A node's entry and its digest.
const NODE_BYTES: usize = 40;

/// Returns one file for each root. Each is built once here to learn its size, and again when it is read.
pub(super) fn root_files(table: &Arc<NodeTable>) -> Result<Vec<(String, Content)>> {
    let usage = Arc::new(advice_use(table, &table.nodes)?);
    let (mut budget, mut copied_nodes) = (CopyBudget::for_files(), 0);
    let mut files = Vec::new();
    let roots = table.roots.iter().map(|&id| (id, &table.nodes[id as usize]));
    for (root, id) in distinct(roots.map(|(id, node)| (id, node.digest, node.is_external()))) {
        copied_nodes += tree_of(table, id).len();
        check_copied_nodes(copied_nodes)?;
        let size = serialize_root(table, &usage, id, &mut budget)?.len();
        let (table, usage) = (table.clone(), usage.clone());
        let build = move || serialize_root(&table, &usage, id, &mut CopyBudget::for_files());
        files.push((root.path(), rebuilt(size, build)));
    }
    Ok(files)
}

/// The whole forest, with every digest even if it came without them.
pub(super) fn whole_file(table: Arc<NodeTable>) -> Content {
    let build = move || {
        let ids: Vec<_> = (0..table.nodes.len() as u32).collect();
        write(&table, &ids, &table.roots, &table.advice)
    };
    rebuilt(build().len(), move || Ok(build()))
}

/// The sorted ids of `root` and of every node below it.
fn tree_of(table: &NodeTable, root: u32) -> Vec<u32> {
    let (mut ids, mut pending) = (BTreeSet::new(), vec![root]);
    while let Some(id) = pending.pop() {
        if ids.insert(id) {
            pending.extend(table::children(table.nodes[id as usize].entry));
        }
    }
    ids.into_iter().collect()
}

fn serialize_root(table: &NodeTable, usage: &AdviceUse, root: u32, budget: &mut CopyBudget) -> Result<Vec<u8>> {
    let ids = tree_of(table, root);
    let nodes = ids.iter().map(|&id| &table.nodes[id as usize]);
    budget.spend(nodes.clone().map(|node| NODE_BYTES + node.block.len()).sum())?;
    let advice = usage.needed_by(&advice_use(table, nodes)?, &table.advice, budget)?;
    Ok(write(table, &ids, &[root], &advice))
}

fn advice_use<'a>(table: &NodeTable, nodes: impl IntoIterator<Item = &'a TableNode>) -> Result<AdviceUse> {
    let mut usage = AdviceUse::none();
    for node in nodes {
        if table.advice.is_empty() || usage.may_look_up {
            break;
        }
        match node.entry {
            MastNodeEntry::Block { .. } => {
                usage.add_block(&block::read_operations(&mut WireReader::new(&table.blocks[node.block.clone()]))?);
            }
            MastNodeEntry::Dyn | MastNodeEntry::Dyncall | MastNodeEntry::External => usage.may_look_up = true,
            _ => {}
        }
    }
    Ok(usage)
}

/// `ids` is sorted, and has the roots and all that is below them.
fn write(table: &NodeTable, ids: &[u32], roots: &[u32], advice: &AdviceMap) -> Vec<u8> {
    let new_id = |id: u32| ids.partition_point(|&other| other < id) as u32;
    let (mut blocks, mut entries) = (Vec::new(), Vec::new());
    let (mut external, mut inner) = (Vec::new(), Vec::new());
    for &id in ids {
        let node = &table.nodes[id as usize];
        let mut entry = node.entry;
        for child in table::child_ids(&mut entry).into_iter().flatten() {
            *child = new_id(*child);
        }
        if let MastNodeEntry::Block { ops_offset } = &mut entry {
            *ops_offset = blocks.len() as u32;
            blocks.extend_from_slice(&table.blocks[node.block.clone()]);
        }
        entries.push(entry);
        if node.is_external() { &mut external } else { &mut inner }.push(node.digest);
    }

    let mut bytes = [&MAGIC[..], &[0], &table.version.number].concat();
    bytes.write_usize(inner.len());
    bytes.write_usize(external.len());
    bytes.write_usize(roots.len());
    bytes.write_many(roots.iter().map(|&root| new_id(root)));
    bytes.write_usize(blocks.len());
    bytes.write_bytes(&blocks);
    bytes.write_many(entries);
    bytes.write_many(external);
    bytes.write_many(inner);
    bytes.write(advice);
    bytes
}
