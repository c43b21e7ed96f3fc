//! One zip member, readable at any offset. Its first read checks the whole of
//! it against its size and CRC. A deflate stream runs one way only, so inflated
//! blocks are cached, and streams are parked where their last reader stopped.

use std::collections::VecDeque;
use std::io::{self, BufReader, Read};

use flate2::bufread::DeflateDecoder;
use flate2::{Crc, CrcWriter};
use parking_lot::Mutex;

use crate::content::{Content, Reader};
use crate::error::{Context, Result, ensure};
use crate::memory::{Block, BlockCache};
use crate::text::escape::escaped;

const BLOCK_BYTES: u64 = 256 << 10;
/// Blocks that a stream passes this close to the wanted one are kept: their readers are probably on the way.
const KEPT_BEHIND: u64 = 16;
const CACHED_BLOCKS: usize = 64;
const PARKED_STREAMS: usize = 16;
const INPUT_BYTES: u64 = 64 << 10;

/// The parked streams of all members, oldest first, each with the id of its member's cache.
static PARKED: Mutex<VecDeque<(u64, DeflateStream)>> = Mutex::new(VecDeque::new());

/// A member as the zip's directory declares it.
pub(super) struct DeclaredMember {
    pub(super) path: String,
    pub(super) size: u64,
    pub(super) crc: u32,
}

impl DeclaredMember {
    fn check_crc(&self, crc: &Crc) -> Result<()> {
        let (found, declared) = (crc.sum(), self.crc);
        ensure!(found == declared, Damaged, "its CRC is {found:08x} where the zip declares {declared:08x}");
        Ok(())
    }

    fn name_in<T>(&self, result: Result<T>) -> Result<T> {
        result.with_context(|| escaped(&self.path))
    }
}

/// Makes a member check itself now. An empty one did so when it was made.
pub(crate) fn check(member: &Content) -> Result<()> {
    member.head(1).map(drop)
}

pub(super) fn stored(data: Content, declared: DeclaredMember) -> Result<Content> {
    let (found, size) = (data.size(), declared.size);
    ensure!(found == size, Damaged, "it has {found} bytes where the zip declares {size}");
    if size == 0 {
        declared.check_crc(&Crc::new())?;
    }
    Ok(Content::lazy(size, move || {
        let mut sink = CrcWriter::new(io::sink());
        declared.name_in(data.write_to(&mut sink).and_then(|()| declared.check_crc(sink.crc())))?;
        Ok(data.clone())
    }))
}

pub(super) fn deflated(data: Content, declared: DeclaredMember) -> Result<Content> {
    let member = Deflated { data, declared, cache: BlockCache::new(CACHED_BLOCKS), is_checked: Mutex::new(false) };
    if member.declared.size == 0 {
        member.check()?;
    }
    Ok(Content::from_blocks(member.declared.size, 0, move |offset| {
        let block = member.declared.name_in(member.block(offset / BLOCK_BYTES))?;
        let range = (offset % BLOCK_BYTES) as usize..block.len();
        Ok((block, range))
    }))
}

struct DeflateStream {
    decoder: DeflateDecoder<BufReader<Reader>>,
    next_block: u64,
}

struct Deflated {
    data: Content,
    declared: DeclaredMember,
    cache: BlockCache,
    /// This lock is held while inflating, so that readers who want the same block wait for it.
    is_checked: Mutex<bool>,
}

impl Deflated {
    fn new_stream(&self) -> DeflateStream {
        let input = BufReader::with_capacity(self.data.size().clamp(1, INPUT_BYTES) as usize, self.data.reader());
        DeflateStream { decoder: DeflateDecoder::new(input), next_block: 0 }
    }

    fn block_count(&self) -> u64 {
        self.declared.size.div_ceil(BLOCK_BYTES)
    }

    fn inflate_block(&self, stream: &mut DeflateStream, block: &mut Vec<u8>) -> Result<()> {
        let size = self.declared.size;
        let length = (size - stream.next_block * BLOCK_BYTES).min(BLOCK_BYTES);
        block.clear();
        let found = (&mut stream.decoder).take(length).read_to_end(block)?;
        ensure!(found as u64 == length, Damaged, "it inflates to less than the {size} bytes that the zip declares");
        stream.next_block += 1;
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let (mut stream, mut crc, mut block) = (self.new_stream(), Crc::new(), Vec::new());
        for _ in 0..self.block_count() {
            self.inflate_block(&mut stream, &mut block)?;
            crc.update(&block);
        }
        let (surplus, size) = (stream.decoder.read(&mut [0])?, self.declared.size);
        ensure!(surplus == 0, Damaged, "it inflates to more than the {size} bytes that the zip declares");
        self.declared.check_crc(&crc)?;
        // Most members are one block, and are so inflated only once.
        if self.block_count() == 1 {
            self.keep(0, &block)?;
        }
        Ok(())
    }

    /// The stream that has the least way to go to block `index`.
    fn nearest_stream(&self, index: u64) -> DeflateStream {
        let mut parked = PARKED.lock();
        let usable = parked.iter().enumerate().filter(|(_, (id, s))| *id == self.cache.id() && s.next_block <= index);
        let nearest = usable.max_by_key(|(_, (_, stream))| stream.next_block).map(|(slot, _)| slot);
        nearest.and_then(|slot| parked.remove(slot)).map_or_else(|| self.new_stream(), |(_, stream)| stream)
    }

    fn park(&self, stream: DeflateStream) {
        if stream.next_block < self.block_count() {
            let mut parked = PARKED.lock();
            if parked.len() == PARKED_STREAMS {
                parked.pop_front();
            }
            parked.push_back((self.cache.id(), stream));
        }
    }

    fn keep(&self, index: u64, block: &[u8]) -> Result<Block> {
        self.cache.get_or_decode(index as usize, block.len(), |buffer| {
            buffer.extend_from_slice(block);
            Ok(())
        })
    }

    fn block(&self, index: u64) -> Result<Block> {
        // Only a member that passed its check has blocks in the cache.
        if let Some(block) = self.cache.get(index as usize) {
            return Ok(block);
        }
        let mut is_checked = self.is_checked.lock();
        if !*is_checked {
            self.check()?;
            *is_checked = true;
        }
        if let Some(block) = self.cache.get(index as usize) {
            return Ok(block);
        }
        let (mut stream, mut block) = (self.nearest_stream(index), Vec::new());
        for passed in stream.next_block..index {
            self.inflate_block(&mut stream, &mut block)?;
            if index - passed <= KEPT_BEHIND {
                self.keep(passed, &block)?;
            }
        }
        self.inflate_block(&mut stream, &mut block)?;
        self.park(stream);
        self.keep(index, &block)
    }
}

/// A parked stream would keep the package's file open.
impl Drop for Deflated {
    fn drop(&mut self) {
        PARKED.lock().retain(|(id, _)| *id != self.cache.id());
    }
}
