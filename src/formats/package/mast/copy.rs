//! Copies trees from one forest into another, with what hangs on their nodes:
//! decorators, source locations, debug variables, error messages and names.
//! `MastForest::merge` copies whole forests and drops some of these.
//!
//! Equal things are stored once and numbered in order of first use, so the
//! result depends on the trees alone and not on how their forest was laid out.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use miden_core::mast::{
    AsmOpId, DebugVarId, DecoratorId, MastForest, MastForestContributor, MastNode, MastNodeExt, MastNodeId,
    build_node_with_remapped_ids,
};
use miden_core::operations::{AssemblyOp, Operation};
use miden_core::serde::{ByteWriter, Serializable};

use super::{Root, distinct_roots};
use crate::error::{Result, ensure, error};
use crate::formats::package::guard::malformed;
use crate::limits::package::{MAST_BYTES, MAST_COPIED_BYTES, MAST_TEXT_BYTES};

/// Copying a node, a batch or one attachment costs this much, whatever it holds.
const NODE_COST: usize = 256;
const BATCH_COST: usize = 32;
const ATTACHMENT_COST: usize = 32;

/// A limit on the bytes that may be copied.
pub(crate) struct CopyBudget {
    limit: u64,
    spent: u64,
}

impl CopyBudget {
    /// Returns the budget for copying one forest, each node once.
    pub(super) fn for_forest() -> Self {
        Self { limit: 8 * MAST_BYTES + MAST_TEXT_BYTES, spent: 0 }
    }

    /// Returns the budget for all the files of one `lib/`.
    pub(crate) fn for_files() -> Self {
        Self { limit: MAST_COPIED_BYTES, spent: 0 }
    }

    pub(super) fn spend(&mut self, bytes: usize) -> Result<()> {
        self.spent = self.spent.saturating_add(bytes as u64);
        ensure!(self.spent <= self.limit, TooLarge, "the code to copy is over the limit of {} bytes", self.limit);
        Ok(())
    }
}

/// The ids that were given out, by the bytes of what they stand for.
struct Interned<Id>(HashMap<Box<[u8]>, Id>);

impl<Id: Copy> Interned<Id> {
    fn id(&mut self, key: &[u8], budget: &mut CopyBudget, add: impl FnOnce() -> Result<Id>) -> Result<Id> {
        budget.spend(ATTACHMENT_COST + key.len())?;
        if let Some(&id) = self.0.get(key) {
            return Ok(id);
        }
        let id = add()?;
        self.0.insert(key.into(), id);
        Ok(id)
    }
}

/// Builds one forest out of trees from others.
pub(crate) struct TreeCopier<'a> {
    target: MastForest,
    budget: &'a mut CopyBudget,
    nodes: Interned<MastNodeId>,
    decorators: Interned<DecoratorId>,
    assembly_ops: Interned<AsmOpId>,
    variables: Interned<DebugVarId>,
}

impl<'a> TreeCopier<'a> {
    pub(crate) fn new(budget: &'a mut CopyBudget) -> Self {
        Self {
            target: MastForest::new(),
            budget,
            nodes: Interned(HashMap::new()),
            decorators: Interned(HashMap::new()),
            assembly_ops: Interned(HashMap::new()),
            variables: Interned(HashMap::new()),
        }
    }

    pub(crate) fn finish(self) -> MastForest {
        self.target
    }

    /// Adds every root of `source` in the order of their digests, and all of its advice.
    pub(crate) fn add_forest(&mut self, source: &MastForest) -> Result<()> {
        self.add_roots(source, distinct_roots(source).into_values())?;
        self.target
            .advice_map_mut()
            .merge(source.advice_map())
            .map_err(|((key, _), _)| error!(Damaged, "the advice key {} already has other values", Root::from(key)))
    }

    /// `source` must be valid: children come before their parents.
    pub(super) fn add_roots(&mut self, source: &MastForest, roots: impl IntoIterator<Item = MastNodeId>) -> Result<()> {
        let mut copies = BTreeMap::new();
        for root in roots {
            // A tree can be as deep as it has nodes, so this does not recurse.
            let mut pending = vec![root];
            while let Some(&id) = pending.last() {
                if copies.contains_key(&id) {
                    pending.pop();
                    continue;
                }
                let mut uncopied = None;
                source[id]
                    .for_each_child(|child| uncopied = uncopied.or((!copies.contains_key(&child)).then_some(child)));
                match uncopied {
                    Some(child) => pending.push(child),
                    None => drop(copies.insert(id, self.add_node(source, id, &copies)?)),
                }
            }
            self.target.make_root(copies[&root]);
            let digest = source[root].digest();
            if let Some(name) = source.procedure_name(&digest) {
                self.budget.spend(name.len())?;
                self.target.debug_info_mut().insert_procedure_name(digest, name.into());
            }
        }
        Ok(())
    }

    fn add_node(
        &mut self,
        source: &MastForest,
        id: MastNodeId,
        copies: &BTreeMap<MastNodeId, MastNodeId>,
    ) -> Result<MastNodeId> {
        // The digest covers the code. The rest of the key covers what the digest leaves out.
        let node = &source[id];
        let mut key = node.digest().to_bytes();
        key.write_bool(node.is_external());
        node.for_each_child(|child| key.write_u32(copies[&child].into()));
        self.budget.spend(NODE_COST)?;
        self.add_error_messages(source, node, &mut key)?;
        let decorators = self.add_decorators(source, id, &mut key)?;
        let assembly_ops = self.add_assembly_ops(source, id)?;
        write_attachments(&assembly_ops, &mut key);
        let variables = self.add_variables(source, id)?;
        write_attachments(&variables, &mut key);

        let target = &mut self.target;
        self.nodes.id(&key, self.budget, || {
            let builder = build_node_with_remapped_ids(id, node.clone(), source, copies, &decorators);
            let copy = builder.and_then(|builder| builder.add_to_forest(target)).map_err(malformed)?;
            if !assembly_ops.is_empty() {
                target.debug_info_mut().register_asm_ops(copy, usize::MAX, assembly_ops).map_err(malformed)?;
            }
            if !variables.is_empty() {
                target.debug_info_mut().register_op_indexed_debug_vars(copy, variables).map_err(malformed)?;
            }
            Ok(copy)
        })
    }

    fn add_error_messages(&mut self, source: &MastForest, node: &MastNode, key: &mut Vec<u8>) -> Result<()> {
        for batch in node.get_basic_block().into_iter().flat_map(|block| block.op_batches()) {
            self.budget.spend(BATCH_COST + 2 * batch.ops().len())?;
            for operation in batch.ops() {
                let (Operation::Assert(code) | Operation::U32assert2(code) | Operation::MpVerify(code)) = operation
                else {
                    continue;
                };
                let (code, copied) = (code.as_canonical_u64(), self.target.debug_info_mut());
                key.write_u64(code);
                if let Some(message) = source.debug_info().error_message(code)
                    && copied.error_message(code).is_none()
                {
                    self.budget.spend(message.len())?;
                    copied.insert_error_code(code, message);
                }
            }
        }
        Ok(())
    }

    fn add_decorators(
        &mut self,
        source: &MastForest,
        id: MastNodeId,
        key: &mut Vec<u8>,
    ) -> Result<BTreeMap<DecoratorId, DecoratorId>> {
        let on_node = |ids: &[DecoratorId]| ids.iter().map(|&id| (0, id)).collect::<Vec<_>>();
        let block = source[id].get_basic_block();
        let on_operations = block.map(|block| block.indexed_decorator_iter(source).collect()).unwrap_or_default();
        let mut copies = BTreeMap::new();
        for mut group in
            [on_node(source.before_enter_decorators(id)), on_operations, on_node(source.after_exit_decorators(id))]
        {
            for (_, id) in &mut group {
                let decorator = &source[*id];
                let add = || self.target.add_decorator(decorator.clone()).map_err(malformed);
                let copy = self.decorators.id(decorator.fingerprint().as_bytes(), self.budget, add)?;
                copies.insert(std::mem::replace(id, copy), copy);
            }
            write_attachments(&group, key);
        }
        Ok(copies)
    }

    fn add_assembly_ops(&mut self, source: &MastForest, id: MastNodeId) -> Result<Vec<(usize, AsmOpId)>> {
        let mut attached = source.debug_info().asm_ops_for_node(id);
        let mut key = Vec::new();
        for (_, id) in &mut attached {
            let op = source.debug_info().asm_op(*id).ok_or_else(|| error!(Damaged, "its debug info is incomplete"))?;
            key.clear();
            write_assembly_op(op, &mut key);
            let add = || self.target.debug_info_mut().add_asm_op(op.clone()).map_err(malformed);
            *id = self.assembly_ops.id(&key, self.budget, add)?;
        }
        Ok(attached)
    }

    fn add_variables(&mut self, source: &MastForest, id: MastNodeId) -> Result<Vec<(usize, DebugVarId)>> {
        let mut attached = source.debug_info().debug_vars_for_node(id);
        // The forest keeps a slot for every operation up to the last one that has a variable.
        self.budget.spend(attached.last().map_or(0, |(operation, _)| operation * size_of::<usize>()))?;
        for (_, id) in &mut attached {
            let variable = source.debug_var(*id).ok_or_else(|| error!(Damaged, "its debug info is incomplete"))?;
            let add = || self.target.add_debug_var(variable.clone()).map_err(malformed);
            *id = self.variables.id(&variable.to_bytes(), self.budget, add)?;
        }
        Ok(attached)
    }
}

fn write_attachments<Id: Copy + Into<u32>>(attached: &[(usize, Id)], key: &mut Vec<u8>) {
    key.write_u64(attached.len() as u64);
    for &(operation, id) in attached {
        key.write_usize(operation);
        key.write_u32(id.into());
    }
}

fn write_assembly_op(op: &AssemblyOp, key: &mut Vec<u8>) {
    key.write_u8(op.num_cycles());
    for text in [op.context_name(), op.op()] {
        key.write_usize(text.len());
        key.write_bytes(text.as_bytes());
    }
    if let Some(location) = op.location() {
        key.write_u32(location.start.to_u32());
        key.write_u32(location.end.to_u32());
        key.write_bytes(location.uri.as_str().as_bytes());
    }
}
