//! Which advice entries go with a root. A key can be computed while the code
//! runs, so an entry is left out only if the root can neither look anything up
//! nor hand that key to its caller.

use hashbrown::HashSet;
use miden_core::Word;
use miden_core::advice::AdviceMap;
use miden_core::events::{EventId, SystemEvent};
use miden_core::mast::{MastForest, MastNode};
use miden_core::operations::Operation;

use super::copy::CopyBudget;
use crate::error::Result;

/// The uses that the code of one forest can make of the advice map.
pub(super) struct AdviceUse {
    /// Once this is set, more code changes nothing. A call of code that is not in the forest sets it.
    pub(super) may_look_up: bool,
    constants: HashSet<u64>,
}

impl AdviceUse {
    pub(super) fn none() -> Self {
        // 0 and 1 have operations of their own, so they are never pushed.
        Self { may_look_up: false, constants: [0, 1].into_iter().collect() }
    }

    pub(super) fn new(forest: &MastForest) -> Self {
        let mut usage = Self::none();
        for node in forest.nodes() {
            if usage.may_look_up {
                break;
            }
            match node {
                MastNode::Block(block) => usage.add_block(block.operations()),
                MastNode::Dyn(_) | MastNode::External(_) => usage.may_look_up = true,
                _ => {}
            }
        }
        usage
    }

    pub(super) fn add_block<'a>(&mut self, operations: impl IntoIterator<Item = &'a Operation>) {
        let mut pushed = None;
        for operation in operations {
            match operation {
                Operation::Noop => {}
                Operation::Push(value) => {
                    self.constants.insert(value.as_canonical_u64());
                    pushed = Some(*value);
                }
                Operation::Emit => {
                    let event = pushed.and_then(|id| SystemEvent::from_event_id(EventId::from_felt(id)));
                    self.may_look_up |= !event.is_some_and(ignores_advice_map);
                }
                _ => pushed = None,
            }
        }
    }

    fn may_use(&self, key: &Word) -> bool {
        self.may_look_up || key.iter().all(|element| self.constants.contains(&element.as_canonical_u64()))
    }

    /// The entries for a tree that was cut from the forest that `self` and `all` belong to.
    pub(super) fn needed_by(&self, tree: &Self, all: &AdviceMap, budget: &mut CopyBudget) -> Result<AdviceMap> {
        let mut needed = AdviceMap::default();
        for (key, values) in all.iter() {
            budget.spend(size_of::<Word>())?;
            // An entry that no root uses is there for callers, and any root may be the one that they load.
            if tree.may_use(key) || !self.may_use(key) {
                budget.spend(4 * size_of::<Word>() + size_of_val(&**values))?;
                needed.insert(*key, values.clone());
            }
        }
        Ok(needed)
    }
}

fn ignores_advice_map(event: SystemEvent) -> bool {
    use SystemEvent::{Ext2Inv, ILog2, MerkleNodeMerge, MerkleNodeToStack, U32Clo, U32Clz, U32Cto, U32Ctz};
    matches!(event, Ext2Inv | ILog2 | MerkleNodeMerge | MerkleNodeToStack | U32Clo | U32Clz | U32Cto | U32Ctz)
}
