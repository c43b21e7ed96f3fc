//! GNU tar's four encodings of sparse files: its old headers, and PAX 0.0, 0.1 and 1.0.

use std::ops::Range;

use super::header::{Header, length};
use super::{BLOCK, decimal};
use crate::content::{Content, Splicer};
use crate::error::{Result, ensure, error};
use crate::limits;

const RUN_BYTES: usize = 24;
const HEADER_RUNS: Range<usize> = 386..482;
const REAL_SIZE: Range<usize> = 483..495;
const EXTENSION_RUNS: Range<usize> = 0..504;

/// A sparse map says where in its file each run of data belongs.
pub(crate) struct SparseMap {
    pub(crate) size: u64,
    /// The runs' offsets and lengths alternate in this list.
    numbers: Vec<u64>,
    /// Whether each run starts a new block of the archive.
    padded: bool,
}

#[derive(Default)]
pub(super) struct SparseRecords {
    size: Option<u64>,
    numbers: Vec<u64>,
    /// Whether the map comes before the data, as in version 1.0.
    pub(super) in_data: bool,
}

fn push(numbers: &mut Vec<u64>, number: u64) -> Result<()> {
    ensure!(numbers.len() < 2 * limits::SPARSE_RUNS, TooLarge, "its sparse map has over {} runs", limits::SPARSE_RUNS);
    numbers.push(number);
    Ok(())
}

impl SparseRecords {
    pub(super) fn set(&mut self, field: &[u8], value: &[u8]) -> Option<()> {
        match field {
            b"size" | b"realsize" => self.size = Some(decimal(value)?),
            b"major" => self.in_data = decimal::<u32>(value).filter(|&major| major <= 1)? == 1,
            b"offset" | b"numbytes" => push(&mut self.numbers, decimal(value)?).ok()?,
            b"map" if !value.is_empty() => {
                value
                    .split(|&byte| byte == b',')
                    .try_for_each(|number| push(&mut self.numbers, decimal(number)?).ok())?;
            }
            _ => {}
        }
        Some(())
    }

    fn with_numbers(&self, numbers: Vec<u64>) -> Result<SparseMap> {
        let size = self.size.ok_or_else(|| error!(Damaged, "it is sparse but has no real size"))?;
        Ok(SparseMap { size, numbers, padded: false })
    }

    /// Returns a real size that comes with no map. GNU tar takes it for the size of an ordinary file.
    pub(super) fn size_without_map(&self) -> Option<u64> {
        self.size.filter(|&size| self.numbers.is_empty() && size <= limits::FILE_BYTES)
    }

    /// Returns the map of versions 0.0 and 0.1, if the entry is sparse.
    pub(super) fn to_map(&self) -> Result<Option<SparseMap>> {
        (self.size.is_some() || !self.numbers.is_empty()).then(|| self.with_numbers(self.numbers.clone())).transpose()
    }
}

pub(super) fn read_gnu(
    header: &Header,
    mut next_block: impl FnMut(&mut [u8; BLOCK]) -> Result<()>,
) -> Result<SparseMap> {
    let (mut block, mut runs, mut numbers) = (*header.0, HEADER_RUNS, Vec::new());
    for _ in 0..limits::SPARSE_RUNS / 16 {
        for run in block[runs.clone()].chunks(RUN_BYTES).take_while(|run| run[RUN_BYTES / 2] != 0) {
            run.chunks(RUN_BYTES / 2).try_for_each(|field| push(&mut numbers, length(field, "sparse map")?))?;
        }
        // The byte after the runs says whether another block follows.
        if block[runs.end] == 0 {
            return Ok(SparseMap { size: length(&header.0[REAL_SIZE], "real size")?, numbers, padded: false });
        }
        next_block(&mut block)?;
        runs = EXTENSION_RUNS;
    }
    Err(error!(TooLarge, "its sparse map does not end"))
}

/// Reads a map of version 1.0, which is a count and then the numbers, in decimal, on a line each.
pub(super) fn read_from_data(
    records: &SparseRecords,
    mut next_block: impl FnMut(&mut [u8; BLOCK]) -> Result<()>,
) -> Result<SparseMap> {
    let (mut block, mut taken) = ([0; BLOCK], BLOCK);
    let mut next_number = || -> Result<u64> {
        let mut line = Vec::new();
        while line.last() != Some(&b'\n') && line.len() < 32 {
            if taken == BLOCK {
                next_block(&mut block)?;
                taken = 0;
            }
            line.push(block[taken]);
            taken += 1;
        }
        line.strip_suffix(b"\n").and_then(decimal).ok_or_else(|| error!(Damaged, "its sparse map is malformed"))
    };
    let mut numbers = Vec::new();
    for _ in 0..next_number()?.saturating_mul(2) {
        push(&mut numbers, next_number()?)?;
    }
    records.with_numbers(numbers)
}

impl SparseMap {
    /// Returns the offset and length of each run that is not empty.
    fn runs(&self) -> impl Iterator<Item = (u64, u64)> {
        self.numbers.chunks_exact(2).map(|run| (run[0], run[1])).filter(|&(_, length)| length > 0)
    }

    /// Fails unless the runs are in order, inside the file, and account for `stored` bytes.
    pub(super) fn checked(mut self, stored: u64) -> Result<Self> {
        ensure!(self.size <= limits::FILE_BYTES, TooLarge, "its real size is more than a file can have");
        let (mut end, mut packed, mut padded) = (0, 0, 0u64);
        for (offset, length) in self.runs() {
            let fits = offset >= end && offset.checked_add(length).is_some_and(|end| end <= self.size);
            ensure!(fits, Damaged, "its sparse map is out of order or reaches past its size");
            end = offset + length;
            packed += length;
            padded = padded.next_multiple_of(BLOCK as u64) + length;
        }
        self.padded = packed != stored;
        let adds_up = !self.padded || (padded..=padded.next_multiple_of(BLOCK as u64)).contains(&stored);
        ensure!(adds_up && self.numbers.len().is_multiple_of(2), Damaged, "its sparse map does not match its data");
        Ok(self)
    }

    /// Returns the bytes that the map takes in memory.
    pub(crate) fn weight(&self) -> usize {
        self.numbers.len() * 32
    }

    /// Returns the ranges of the file that are not holes.
    pub(crate) fn data_ranges(&self) -> Vec<Range<u64>> {
        self.runs().map(|(offset, length)| offset..offset + length).collect()
    }

    /// Returns the whole file, whose data is at `offset` of `archive`.
    pub(crate) fn expand(&self, archive: &Content, mut offset: u64) -> Result<Content> {
        let mut file = Splicer::default();
        let source = file.add_source(archive.slice(0..archive.size())?);
        for (start, length) in self.runs() {
            file.push_zeros(start - file.size())?;
            file.push_range(source, offset..offset + length)?;
            offset += if self.padded { length.next_multiple_of(BLOCK as u64) } else { length };
        }
        file.push_zeros(self.size - file.size())?;
        Ok(file.finish())
    }
}
