//! A basic block as every MAST version writes it: its operations, and how they
//! fall into batches of eight groups. A group is one field element, which holds
//! up to nine opcodes or one pushed value.

use miden_core::operations::Operation;
use miden_core::serde::ByteReader;
use miden_core::{Felt, Word, ZERO};

use super::hash::Hasher;
use super::wire::WireReader;
use crate::error::{Result, ensure, error};

const BATCH_GROUPS: usize = 8;
const GROUP_OPERATIONS: usize = 9;

/// The operations of the block that `reader` is at. They are followed by the batches.
pub(super) fn read_operations(reader: &mut WireReader) -> Result<Vec<Operation>> {
    reader.each(|reader| Ok(reader.read()?))
}

/// Reads and checks one block, and computes its digest.
pub(super) fn read_digest(reader: &mut WireReader, hasher: Hasher) -> Result<Word> {
    let operations = read_operations(reader)?;
    let batches = reader.read_u32()? as usize;
    let sizes = reader.take(batches * size_of::<u32>())?.as_chunks().0;
    let padded = reader.take(batches)?;

    let (mut rest, mut groups) = (&operations[..], Vec::new());
    let mut used = BATCH_GROUPS;
    for (&sizes, &padded) in sizes.iter().zip(padded) {
        ensure!(used == BATCH_GROUPS, Damaged, "a batch that is not the last is not full");
        let mut batch = [ZERO; BATCH_GROUPS];
        used = fill_batch(&mut batch, &mut rest, u32::from_le_bytes(sizes), padded)?;
        groups.extend(batch);
    }
    ensure!(batches > 0 && used.is_power_of_two() && rest.is_empty(), Damaged, "its batches do not fit its operations");
    if hasher == Hasher::Eidos {
        groups.truncate(groups.len() - (BATCH_GROUPS - used));
    }
    Ok(hasher.elements(&groups))
}

/// Takes one batch from `operations`, and returns how many groups it uses.
/// `sizes` has four bits for each group, and `padded` one.
fn fill_batch(
    batch: &mut [Felt; BATCH_GROUPS],
    operations: &mut &[Operation],
    sizes: u32,
    padded: u8,
) -> Result<usize> {
    let mut used = 0;
    for index in 0..BATCH_GROUPS {
        let size = (sizes >> (4 * index) & 0xf) as usize;
        let group = operations.split_off(..size).filter(|_| size <= GROUP_OPERATIONS);
        let group = group.ok_or_else(|| error!(Damaged, "a group has too many operations"))?;
        if padded >> index & 1 == 1 {
            ensure!(group.last() == Some(&Operation::Noop), Damaged, "a padded group does not end in `noop`");
        }
        let Some(last) = group.last() else { continue };
        ensure!(index >= used, Damaged, "a group lies where a pushed value belongs");
        ensure!(last.imm_value().is_none(), Damaged, "a group ends in `push`");

        let mut opcodes = 0;
        used = index + 1;
        for (position, operation) in group.iter().enumerate() {
            opcodes |= u64::from(operation.op_code()) << (Operation::OP_BITS * position);
            if let Some(value) = operation.imm_value() {
                ensure!(used < BATCH_GROUPS, Damaged, "a batch has no room for a pushed value");
                batch[used] = value;
                used += 1;
            }
        }
        batch[index] = Felt::new_unchecked(opcodes);
    }
    Ok(used)
}
