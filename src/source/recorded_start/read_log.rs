//! Notes the first read of each block of each object.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use crate::limits;
use crate::report::warn_once;
use crate::store::ObjectId;
use crate::store::record::{SPAN_BYTES, Span};
use crate::store::verity::{BLOCK, SMALL_OBJECT};

#[derive(Default)]
pub(super) struct ReadLog {
    /// What has been read so far, in order.
    pub(super) spans: Vec<Span>,
    /// The numbers of the blocks that `spans` have.
    blocks: HashMap<ObjectId, BTreeSet<u64>>,
    block_count: u64,
}

impl ReadLog {
    pub(super) fn note(&mut self, id: &ObjectId, object_size: u64, read: Range<u64>) {
        const BLOCK_BYTES: u64 = BLOCK as u64;
        if self.block_count >= limits::RECORDING_BYTES / BLOCK_BYTES {
            let most = limits::RECORDING_BYTES;
            return warn_once(format_args!("--record: reads after the first {most} bytes are not noted"));
        }
        // A small object is checked whole at every read.
        let read = if object_size <= SMALL_OBJECT { 0..object_size } else { read };
        let (blocks, earlier) = (self.blocks.entry(*id).or_default(), self.spans.len());
        for block in read.start / BLOCK_BYTES..read.end.div_ceil(BLOCK_BYTES) {
            if !blocks.insert(block) {
                continue;
            }
            self.block_count += 1;
            let offset = block * BLOCK_BYTES;
            let length = BLOCK_BYTES.min(object_size - offset);
            // Each read gets a span of its own, since the next start will read in the same steps.
            match self.spans[earlier..].last_mut() {
                Some(last) if last.range().end == offset && last.length < SPAN_BYTES => last.length += length,
                _ => self.spans.push(Span { id: *id, object_size, offset, length }),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_that_was_read_is_noted_once_and_in_order() {
        let (mut rng, id, size) = (fastrand::Rng::with_seed(1), ObjectId::from_bytes(&[1; 32]).unwrap(), 3_000_001);
        for _ in 0..20 {
            let (mut log, mut noted) = (ReadLog::default(), vec![false; size as usize]);
            for _ in 0..8 {
                let start = rng.u64(..size);
                let (read, earlier) = (start..size.min(start + rng.u64(1..2_000_000)), log.spans.len());
                log.note(&id, size, read.clone());
                for span in &log.spans[earlier..] {
                    assert!(span.is_sound() && span.offset + 4096 > read.start && span.range().end < read.end + 4096);
                    let bytes = &mut noted[span.offset as usize..][..span.length as usize];
                    assert!(!bytes.contains(&true));
                    bytes.fill(true);
                }
                assert!(!noted[read.start as usize..read.end as usize].contains(&false));
            }
        }
    }
}
