//! One input of an import: a file or a pipe, whose first bytes have been read.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use super::background_reader::{BLOCK_BYTES, BoxedReader, peek, read_head, read_up_to};
use super::streams::Streams;
use crate::content::Content;
use crate::error::{Context, Result};
use crate::formats::Kind;
use crate::formats::compression::Compression;
use crate::report::progress;
use crate::store::loose::Folder;
use crate::text::escape::escaped_path;

/// How much compressed input may be read to see whether it holds a tar.
const PROBE_BYTES: u64 = 16 << 20;

pub(super) struct Input<'p> {
    pub(super) path: Option<&'p Path>,
    /// The size is known for a regular file.
    pub(super) size: Option<u64>,
    pub(super) compression: Option<Compression>,
    pub(super) head: Vec<u8>,
    pub(super) reader: BoxedReader,
}

/// Keeps a copy of what is read through it.
struct TeeReader<'i> {
    input: &'i mut BoxedReader,
    copy: Vec<u8>,
}

impl Read for TeeReader<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(buf)?;
        self.copy.extend_from_slice(&buf[..read]);
        Ok(read)
    }
}

impl<'p> Input<'p> {
    pub(super) fn open(path: Option<&'p Path>, shown: &str) -> Result<Self> {
        let file = path.map(File::open).transpose()?;
        let meta = file.as_ref().and_then(|file| file.metadata().ok());
        let size = meta.filter(|meta| meta.is_file()).map(|meta| meta.len());
        let bar = progress::bar(shown, size);
        let (head, reader) = peek(match file {
            Some(file) => Box::new(bar.wrap_read(file)),
            None => Box::new(bar.wrap_read(io::stdin())),
        })?;
        Ok(Self { path, size, compression: None, head, reader })
    }

    /// Takes bytes that are no file: a tar that is being made as it is read, or a layer of an artifact.
    pub(super) fn generated(bytes: BoxedReader) -> Result<Self> {
        let (head, reader) = peek(bytes)?;
        Ok(Self { path: None, size: None, compression: None, head, reader })
    }

    /// A compressed tar becomes the tar. Any other compressed file stays as it is.
    pub(super) fn decompressed(mut self, shown: &str) -> Result<Self> {
        let Some(compression) = Compression::of(&self.head) else { return Ok(self) };
        let mut tee = TeeReader { input: &mut self.reader, copy: Vec::new() };
        let head = read_head(compression.decoder((&mut tee).take(PROBE_BYTES))?.named(shown))?;
        let reader = io::Cursor::new(tee.copy).chain(self.reader);
        if Kind::of(&head) != Kind::Tar {
            return Ok(Self { reader: Box::new(reader), ..self });
        }
        let reader = Box::new(compression.decoder(reader)?.named(shown));
        Ok(Self { reader, compression: Some(compression), head, ..self })
    }

    /// Returns the file itself, if the input is a plain regular file.
    pub(super) fn in_place(&self) -> Result<Option<Content>> {
        let Some(path) = self.path.filter(|_| self.size.is_some() && self.compression.is_none()) else {
            return Ok(None);
        };
        let (folder, name) = Folder::holding(path)?;
        Ok(Some(Content::new(folder.file(&name)?)))
    }

    /// Returns the input for a format that cannot be read in one pass. A pipe is copied to a scratch file first.
    pub(super) fn random_access(&mut self, streams: &Streams) -> Result<Content> {
        if let Some(content) = self.in_place()? {
            return Ok(content);
        }
        let mut copy = streams.transaction.scratch_file()?;
        let repository = escaped_path(streams.transaction.repository().path());
        let mut block = vec![0; BLOCK_BYTES];
        while let read @ 1.. = read_up_to(&mut self.reader, &mut block)? {
            copy.write_all(&block[..read]).with_context(|| format!("cannot write to {repository}"))?;
        }
        let content = Content::scratch(copy)?;
        self.reader = Box::new(content.reader());
        Ok(content)
    }
}
