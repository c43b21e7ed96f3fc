//! A forest of a version that our `miden-core` does not read, as a table of
//! nodes. Reading it computes every digest with the hash of that version.

use std::ops::Range;

use miden_core::Word;
use miden_core::advice::AdviceMap;
use miden_core::mast::{DebugInfo, MastNodeEntry};
use miden_core::operations::opcodes;
use miden_core::serde::{ByteReader, Deserializable};

use super::block;
use super::version::{Layout, Version};
use super::wire::{self, HASHLESS, HEADER_BYTES, MAGIC, STRIPPED, WireReader};
use crate::error::{Context, Result, ensure, error};
use crate::limits::package::{MAST_NODES, MAST_ROOTS};

pub(super) struct TableNode {
    pub(super) entry: MastNodeEntry,
    pub(super) digest: Word,
    /// The range of a basic block in [`NodeTable::blocks`]. It is empty for other nodes.
    pub(super) block: Range<usize>,
}

impl TableNode {
    pub(super) fn is_external(&self) -> bool {
        self.entry == MastNodeEntry::External
    }
}

/// Children come before their parents, and every id is that of a node.
pub(super) struct NodeTable {
    pub(super) version: Version,
    pub(super) nodes: Vec<TableNode>,
    pub(super) roots: Vec<u32>,
    pub(super) blocks: Vec<u8>,
    pub(super) advice: AdviceMap,
}

/// A node as it is written. A forest may leave out the digests that can be computed.
struct SerializedNode {
    entry: MastNodeEntry,
    digest: Option<Word>,
}

impl NodeTable {
    /// The reader stops where the forest ends.
    pub(super) fn read(reader: &mut WireReader, version: Version) -> Result<Self> {
        let is_interleaved = version.layout == Layout::Interleaved;
        let flags = reader.take(HEADER_BYTES)?[MAGIC.len()];
        let known_flags = if is_interleaved { STRIPPED } else { HASHLESS };
        ensure!(flags & !known_flags == 0, Damaged, "its flags {flags:#04x} are not valid");

        // The counts are of all nodes and then the decorators, or of the inner nodes and then the external ones.
        let (first, second) = (reader.read_usize()?, reader.read_usize()?);
        let count = if is_interleaved { first } else { first.saturating_add(second) };
        ensure!(count <= MAST_NODES, TooLarge, "{count} nodes is over the limit of {MAST_NODES}");
        let mut roots = Vec::new();
        for _ in 0..reader.count("roots", MAST_ROOTS as u64)? {
            let root = reader.read_u32()?;
            ensure!((root as usize) < count, Damaged, "its root {root} is not one of its {count} nodes");
            roots.push(root);
        }
        let blocks = reader.list(1)?.to_vec();
        let stated = match is_interleaved {
            true => read_interleaved(reader, count)?,
            false => read_bare(reader, count, second, flags & HASHLESS == 0)?,
        };
        let advice = AdviceMap::read_from(reader)?;
        if is_interleaved && flags & STRIPPED == 0 {
            // These tables are laid out as in the next version, which `miden-core` reads.
            wire::screen_debug_info(&mut reader.clone())?;
            DebugInfo::read_from(reader).context("its debug info")?;
        }

        let mut table = Self { version, nodes: Vec::with_capacity(count), roots, blocks, advice };
        let mut blocks_end = 0;
        for (id, stated) in stated.into_iter().enumerate() {
            let node = table.check(stated, blocks_end).with_context(|| format!("node {id}"))?;
            blocks_end = blocks_end.max(node.block.end);
            table.nodes.push(node);
        }
        Ok(table)
    }

    /// Checks the next node. Its block must not begin before `blocks_end`, so that no byte is hashed twice.
    fn check(&self, SerializedNode { entry, digest: stated }: SerializedNode, blocks_end: usize) -> Result<TableNode> {
        let hasher = self.version.hasher;
        let inner = |opcode| -> Result<Word> {
            let mut digests = [Word::default(); 2];
            for (digest, child) in digests.iter_mut().zip(children(entry)) {
                let child = self.nodes.get(child as usize);
                *digest = child.ok_or_else(|| error!(Damaged, "it comes before its child"))?.digest;
            }
            Ok(hasher.node(opcode, digests))
        };
        let mut block = 0..0;
        let digest = match entry {
            MastNodeEntry::Block { ops_offset } => {
                let start = ops_offset as usize;
                ensure!(start >= blocks_end, Damaged, "two basic blocks share their bytes");
                let mut reader = WireReader::at(&self.blocks, start);
                let digest = block::read_digest(&mut reader, hasher)?;
                block = start..start + reader.position();
                digest
            }
            MastNodeEntry::Join { .. } => inner(opcodes::JOIN)?,
            MastNodeEntry::Split { .. } => inner(opcodes::SPLIT)?,
            MastNodeEntry::Loop { .. } => inner(opcodes::LOOP)?,
            MastNodeEntry::Call { .. } => inner(opcodes::CALL)?,
            MastNodeEntry::SysCall { .. } => inner(opcodes::SYSCALL)?,
            MastNodeEntry::Dyn => inner(opcodes::DYN)?,
            MastNodeEntry::Dyncall => inner(opcodes::DYNCALL)?,
            MastNodeEntry::External => stated.ok_or_else(|| error!(Damaged, "it has no digest"))?,
        };
        ensure!(stated.is_none_or(|stated| stated == digest), Damaged, "its digest does not match its code");
        Ok(TableNode { entry, digest, block })
    }

    /// Returns one digest for the roots, the code that they call outside the forest, and the advice.
    pub(super) fn commitment(&self) -> Word {
        let hasher = self.version.hasher;
        let roots = self.roots.iter().map(|&id| self.nodes[id as usize].digest).collect();
        let external = self.nodes.iter().filter(|node| node.is_external()).map(|node| node.digest).collect();
        let mut advice = Vec::new();
        for (key, values) in self.advice.iter() {
            advice.push(hasher.elements(&[key.as_elements(), values].concat()));
        }
        hasher.words(&[hasher.sorted_words(roots), hasher.sorted_words(external), hasher.words(&advice)])
    }

    /// Estimates the heap memory that the table holds.
    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.nodes[..]) + self.blocks.len() + self.advice.total_element_count().unwrap_or(0) * 8
    }
}

fn read_interleaved(reader: &mut WireReader, count: usize) -> Result<Vec<SerializedNode>> {
    (0..count).map(|_| Ok(SerializedNode { entry: reader.read()?, digest: Some(reader.read()?) })).collect()
}

/// All entries come first, then the digests of the external nodes, and then perhaps those of the others.
fn read_bare(
    reader: &mut WireReader,
    count: usize,
    external_count: usize,
    has_digests: bool,
) -> Result<Vec<SerializedNode>> {
    let mut nodes = Vec::new();
    for _ in 0..count {
        nodes.push(SerializedNode { entry: reader.read()?, digest: None });
    }
    let (external, inner): (Vec<_>, Vec<_>) = nodes.iter_mut().partition(|node| node.entry == MastNodeEntry::External);
    ensure!(external.len() == external_count, Damaged, "it miscounts its external nodes");
    for node in external.into_iter().chain(if has_digests { inner } else { Vec::new() }) {
        node.digest = Some(reader.read()?);
    }
    Ok(nodes)
}

pub(super) fn children(mut entry: MastNodeEntry) -> impl Iterator<Item = u32> {
    child_ids(&mut entry).map(|id| id.copied()).into_iter().flatten()
}

pub(super) fn child_ids(entry: &mut MastNodeEntry) -> [Option<&mut u32>; 2] {
    use MastNodeEntry::{Block, Call, Dyn, Dyncall, External, Join, Loop, Split, SysCall};
    match entry {
        Join { left_child_id: first, right_child_id: second }
        | Split { if_branch_id: first, else_branch_id: second } => [Some(first), Some(second)],
        Loop { body_id: only } | Call { callee_id: only } | SysCall { callee_id: only } => [Some(only), None],
        Block { .. } | Dyn | Dyncall | External => [None, None],
    }
}
