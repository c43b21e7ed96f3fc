//! A file as a sorted list of extents: each is a range of some other content, a stored
//! object, or zeros.

use std::fs::File;
use std::ops::Range;

use super::{Content, ReadAt};
use crate::error::{Result, error};
use crate::limits;
use crate::store::{IdTable, ObjectId, Objects};

/// Extents of one source that lie this close are fetched in one read.
const MERGE_GAP: u64 = 64;

/// Names a source within one [`Splicer`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SourceId(u32);

const ZEROS: SourceId = SourceId(u32::MAX);
const LITERALS: SourceId = SourceId(u32::MAX - 1);
/// The extent is one whole object, and its `offset` is that object's place in the table.
const OBJECT: SourceId = SourceId(u32::MAX - 2);

// It is packed, since a layer has two for each of its files.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Extent {
    /// The offset in the spliced file. An extent ends where the next one starts.
    start: u64,
    source: SourceId,
    offset: u64,
}

/// A spliced file, which is built from front to back and then read as [`Content`].
#[derive(Default)]
pub(crate) struct Splicer {
    extents: Vec<Extent>,
    sources: Vec<Content>,
    literals: Vec<u8>,
    objects: Option<(Objects, IdTable)>,
    size: u64,
}

impl Splicer {
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn add_source(&mut self, source: Content) -> SourceId {
        self.sources.push(source);
        SourceId(self.sources.len() as u32 - 1)
    }

    /// Supplies a source whose bytes were not at hand when it was added.
    pub(crate) fn replace_source(&mut self, id: SourceId, source: Content) {
        self.sources[id.0 as usize] = source;
    }

    /// The objects that [`Self::push_object`] refers to.
    pub(crate) fn set_objects(&mut self, objects: Objects, table: IdTable) {
        self.objects = Some((objects, table));
    }

    pub(crate) fn push_object(&mut self, index: usize, size: u64) -> Result<()> {
        if size > 0 {
            self.extents.push(Extent { start: self.size, source: OBJECT, offset: index as u64 });
        }
        self.grow(size)
    }

    pub(crate) fn push_range(&mut self, source: SourceId, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let continues_last = self
            .extents
            .last()
            .is_some_and(|last| source == { last.source } && last.offset + (self.size - last.start) == range.start);
        if !continues_last {
            self.extents.push(Extent { start: self.size, source, offset: range.start });
        }
        self.grow(range.end - range.start)
    }

    fn grow(&mut self, length: u64) -> Result<()> {
        self.size = (self.size.checked_add(length))
            .filter(|&size| size <= limits::FILE_BYTES)
            .ok_or_else(|| error!(TooLarge, "its size is over the limit of {} bytes", limits::FILE_BYTES))?;
        Ok(())
    }

    pub(crate) fn push_content(&mut self, content: Content) -> Result<()> {
        let size = content.size();
        let source = self.add_source(content);
        self.push_range(source, 0..size)
    }

    pub(crate) fn push_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        let start = self.literals.len() as u64;
        self.literals.extend_from_slice(bytes);
        self.push_range(LITERALS, start..self.literals.len() as u64)
    }

    pub(crate) fn push_zeros(&mut self, length: u64) -> Result<()> {
        self.push_range(ZEROS, 0..length)
    }

    pub(crate) fn finish(mut self) -> Content {
        self.extents.shrink_to_fit();
        Content::new(self)
    }

    fn index_at(&self, offset: u64) -> usize {
        self.extents.partition_point(|extent| extent.start <= offset) - 1
    }

    fn end_of(&self, index: usize) -> u64 {
        self.extents.get(index + 1).map_or(self.size, |next| next.start)
    }

    /// The part of the source that extent `index` gives to the file range `wanted`.
    fn source_range(&self, index: usize, wanted: &Range<u64>) -> Range<u64> {
        let extent = &self.extents[index];
        let start = wanted.start.max(extent.start) - extent.start;
        let end = wanted.end.min(self.end_of(index)) - extent.start;
        extent.offset + start..extent.offset + end
    }

    /// The object that extent `index` is, with its size.
    fn object(&self, index: usize) -> Option<(&Objects, ObjectId, u64)> {
        let Extent { start, source, offset } = self.extents[index];
        let (objects, table) = self.objects.as_ref().filter(|_| source == OBJECT)?;
        Some((objects, table.get(offset as usize)?, self.end_of(index) - start))
    }

    fn read_source(&self, source: SourceId, buf: &mut [u8], offset: u64) -> Result<()> {
        match source {
            ZEROS => {
                buf.fill(0);
                Ok(())
            }
            LITERALS => ReadAt::fill(&self.literals, buf, offset),
            SourceId(index) => self.sources[index as usize].read_exact_at(buf, offset),
        }
    }
}

impl ReadAt for Splicer {
    fn size(&self) -> u64 {
        self.size
    }

    fn fill(&self, mut buf: &mut [u8], offset: u64) -> Result<()> {
        let wanted = offset..offset + buf.len() as u64;
        let mut first = self.index_at(offset);
        while !buf.is_empty() {
            let Extent { start, source, .. } = self.extents[first];
            if let Some((objects, id, size)) = self.object(first) {
                let within = offset.saturating_sub(start);
                let (part, rest) = buf.split_at_mut((size - within).min(buf.len() as u64) as usize);
                objects.read(&id, size, part, within)?;
                (buf, first) = (rest, first + 1);
                continue;
            }
            let mut span = self.source_range(first, &wanted);
            let mut last = first;
            while self.end_of(last) < wanted.end && { self.extents[last + 1].source } == source {
                let next = self.source_range(last + 1, &wanted);
                if !(span.end..=span.end + MERGE_GAP).contains(&next.start) {
                    break;
                }
                span.end = next.end;
                last += 1;
            }
            let length = (span.end - span.start) as usize;
            if first == last {
                let (part, rest) = buf.split_at_mut(length);
                self.read_source(source, part, span.start)?;
                buf = rest;
            } else {
                let mut merged = vec![0; length];
                self.read_source(source, &mut merged, span.start)?;
                for index in first..=last {
                    let range = self.source_range(index, &wanted);
                    let (part, rest) = buf.split_at_mut((range.end - range.start) as usize);
                    part.copy_from_slice(&merged[(range.start - span.start) as usize..][..part.len()]);
                    buf = rest;
                }
            }
            first = last + 1;
        }
        Ok(())
    }

    fn backing_file(&self, range: Range<u64>) -> Option<File> {
        let (objects, _) = self.objects.as_ref()?;
        objects.backing_file(&self.object_at(range.clone())?, range.end - range.start)
    }

    fn object_at(&self, range: Range<u64>) -> Option<ObjectId> {
        let index = (!range.is_empty()).then(|| self.index_at(range.start))?;
        let ((_, id, size), start) = (self.object(index)?, self.extents[index].start);
        (range == (start..start + size)).then_some(id)
    }

    fn memory(&self) -> usize {
        let table = self.objects.as_ref().map_or(0, |(_, table)| table.packed().len());
        let sources: usize = self.sources.iter().map(|source| 128 + source.memory()).sum();
        size_of_val(&*self.extents) + self.literals.capacity() + table + sources
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_of_any_splice_equals_the_plain_concatenation() {
        let mut rng = fastrand::Rng::with_seed(1);
        let pool: Vec<u8> = (0..4000).map(|_| rng.u8(..)).collect();
        for _ in 0..200 {
            let (mut splicer, mut model) = (Splicer::default(), Vec::new());
            let source = splicer.add_source(pool.clone().into());
            let mut cursor = 0;
            for _ in 0..rng.usize(1..30) {
                cursor = if rng.u8(..5) == 0 { rng.usize(..100) } else { cursor + rng.usize(..80) };
                let range = cursor..cursor + rng.usize(..40);
                cursor = range.end;
                let bytes = &pool[range.clone()];
                match rng.u8(..6) {
                    0 => {
                        splicer.push_zeros(bytes.len() as u64).unwrap();
                        model.resize(model.len() + bytes.len(), 0);
                        continue;
                    }
                    1 => splicer.push_bytes(bytes).unwrap(),
                    _ => splicer.push_range(source, range.start as u64..range.end as u64).unwrap(),
                }
                model.extend_from_slice(bytes);
            }
            let content = splicer.finish();
            for _ in 0..20 {
                let start = rng.usize(..=model.len());
                let end = rng.usize(start..=model.len());
                assert_eq!(content.read_vec(start as u64, (end - start) as u64).unwrap(), model[start..end]);
            }
            assert!(content.read_vec(model.len() as u64, 1).is_err());
        }
    }
}
