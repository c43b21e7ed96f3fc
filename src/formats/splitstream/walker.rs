//! One pass over a stream's chunks, which yields its content in order and leaves an index of it.

use super::frames::Inflater;
use super::{Dialect, Sizes, Stream};
use crate::content::{Content, Cursor, SourceId, Splicer};
use crate::error::{Result, ensure, error};
use crate::formats::tar;
use crate::limits;
use crate::store::IdTable;

enum Chunk {
    /// An inline chunk, with the number of its bytes that are left.
    Inline(u64),
    /// An object that is not in the index yet.
    Unmeasured(usize),
    Object(Cursor),
    End,
}

pub(super) struct Walker<'s> {
    stream: &'s Stream,
    table: IdTable,
    body: Inflater,
    index: Splicer,
    inline: SourceId,
    chunk: Chunk,
    chunks: u64,
    sizes: Sizes,
}

impl<'s> Walker<'s> {
    /// Only a `seekable` walker can be finished.
    pub(super) fn new(stream: &'s Stream, sizes: Sizes, seekable: bool) -> Result<Self> {
        let (table, body) = stream.open_body(seekable)?;
        let mut index = Splicer::default();
        let inline = index.add_source(Vec::new().into());
        Ok(Self { stream, table, body, index, inline, chunk: Chunk::Inline(0), chunks: 0, sizes })
    }

    /// Moves on until the chunk is unmeasured, has bytes left, or is the end.
    fn skip_empty_chunks(&mut self) -> Result<()> {
        loop {
            match &self.chunk {
                Chunk::Inline(0) => {}
                Chunk::Object(cursor) if cursor.remaining() == 0 => {}
                _ => return Ok(()),
            }
            self.chunk = self.next_chunk()?;
        }
    }

    fn next_chunk(&mut self) -> Result<Chunk> {
        if self.body.at_end()? {
            return Ok(Chunk::End);
        }
        self.chunks += 1;
        // Chunks that repeat compress to nothing, yet each takes room in the index.
        let limit = limits::STREAM_CHUNKS.min(limits::STREAM_CHUNK_ALLOWANCE + 16 * self.stream.file.size());
        ensure!(self.chunks <= limit, TooLarge, "it has over {limit} chunks");
        let mut tag = [0; 8];
        self.body.read_exact(&mut tag)?;
        let length = match (&self.stream.dialect, i64::from_le_bytes(tag)) {
            (Dialect::Current { .. }, negative @ ..0) => negative.unsigned_abs(),
            (Dialect::Current { .. }, index) => {
                let count = self.table.len();
                ensure!((index as u64) < count as u64, Damaged, "it refers to object {index} of {count}");
                return Ok(Chunk::Unmeasured(index as usize));
            }
            (Dialect::Draft { .. }, 0) => {
                let digest = self.body.read_vec(self.stream.objects.algorithm().digest_bytes() as u64)?;
                let index =
                    self.table.search(&digest).ok_or_else(|| error!(Damaged, "a block's object is not in its refs"))?;
                return Ok(Chunk::Unmeasured(index));
            }
            (Dialect::Draft { .. }, length) => length as u64,
        };
        self.check_room(length)?;
        self.body.check_growth(length)?;
        let start = self.body.position();
        self.index.push_range(self.inline, start..start + length)?;
        Ok(Chunk::Inline(length))
    }

    fn check_room(&self, length: u64) -> Result<()> {
        let declared = self.stream.size;
        let room = declared - self.index.size();
        ensure!(length <= room, Damaged, "its blocks add up to more than the {declared} bytes it declares");
        Ok(())
    }

    fn push_object(&mut self, index: usize, size: u64) -> Result<()> {
        self.check_room(size)?;
        self.index.push_object(index, size)
    }

    /// Passes over up to `length` bytes, copying them to `buf` if there is one.
    fn advance(&mut self, length: u64, mut buf: Option<&mut [u8]>) -> Result<u64> {
        let mut done = 0;
        while done < length {
            self.skip_empty_chunks()?;
            let rest = buf.as_deref_mut().map(|buf| &mut buf[done as usize..]);
            match &mut self.chunk {
                Chunk::End => break,
                Chunk::Inline(left) => {
                    let step = (length - done).min(*left);
                    match rest {
                        Some(rest) => self.body.read_exact(&mut rest[..step as usize])?,
                        None => self.body.consume(step, |_| {})?,
                    }
                    *left -= step;
                    done += step;
                }
                &mut Chunk::Unmeasured(index) => {
                    let id = self.table.get(index).expect("checked when it was read");
                    let object = Content::object(&self.stream.objects, &id)?;
                    self.push_object(index, object.size())?;
                    self.chunk = Chunk::Object(Cursor::new(&object));
                }
                Chunk::Object(cursor) => {
                    let step = (length - done).min(cursor.remaining());
                    match rest {
                        Some(rest) => rest[..step as usize].copy_from_slice(cursor.take(step as usize)?),
                        None => cursor.seek(cursor.position() + step),
                    }
                    done += step;
                }
            }
        }
        Ok(done)
    }

    pub(super) fn finish(mut self) -> Result<Content> {
        self.advance(u64::MAX, None)?;
        let (found, declared) = (self.index.size(), self.stream.size);
        ensure!(found == declared, Damaged, "its blocks add up to {found} bytes where it declares {declared}");
        self.index.replace_source(self.inline, self.body.into_content());
        self.index.set_objects(self.stream.objects.clone(), self.table);
        Ok(self.index.finish())
    }
}

impl tar::Input for Walker<'_> {
    fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
        Ok(self.advance(buf.len() as u64, Some(buf))? as usize)
    }

    fn pass_data(&mut self, length: u64) -> Result<u64> {
        self.skip_empty_chunks()?;
        match self.chunk {
            Chunk::Unmeasured(index) if self.sizes == Sizes::FromHeaders => {
                self.push_object(index, length)?;
                self.chunk = Chunk::Inline(0);
                Ok(length)
            }
            _ => self.advance(length, None),
        }
    }
}
