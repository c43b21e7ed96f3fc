//! Input that is read, decompressed and hashed on a thread of its own, a few blocks ahead.

use std::io::{self, Read};
use std::sync::mpsc::{Receiver, Sender, channel, sync_channel};

use sha2::{Digest, Sha256};

use crate::digest::Sha256Digest;
use crate::error::{Result, error};

pub(super) const BLOCK_BYTES: usize = 256 << 10;
const BLOCKS_AHEAD: usize = 32;

pub(super) type BoxedReader = Box<dyn Read + Send>;

enum ReadEvent {
    /// A buffer, and how much of it is filled.
    Block(Vec<u8>, usize),
    End(Sha256Digest),
}

pub(super) struct BackgroundReader {
    messages: Receiver<Result<ReadEvent>>,
    spent: Sender<Vec<u8>>,
    block: Vec<u8>,
    unread: std::ops::Range<usize>,
    digest: Option<Sha256Digest>,
}

/// Fills `buf` unless the input ends.
pub(super) fn read_up_to(input: &mut impl Read, buf: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buf.len() {
        match input.read(&mut buf[filled..]) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// Reads as much of `input` as tells its kind.
pub(super) fn read_head(input: impl Read) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    input.take(crate::formats::HEAD_BYTES).read_to_end(&mut head)?;
    Ok(head)
}

/// Returns the first bytes of `input`, and a reader that still has them.
pub(super) fn peek(mut input: BoxedReader) -> Result<(Vec<u8>, BoxedReader)> {
    let head = read_head(&mut input)?;
    Ok((head.clone(), Box::new(io::Cursor::new(head).chain(input))))
}

impl BackgroundReader {
    pub(super) fn start(mut input: BoxedReader) -> Result<Self> {
        let ((sender, messages), (spent, reusable)) = (sync_channel(BLOCKS_AHEAD), channel());
        // The thread is never joined, since after an error it may be waiting on a pipe that stays open.
        std::thread::Builder::new().name("feed".into()).spawn(move || {
            let mut hasher = Sha256::new();
            loop {
                let mut block = reusable.try_recv().unwrap_or_else(|_| vec![0; BLOCK_BYTES]);
                let filled = match read_up_to(&mut input, &mut block) {
                    Ok(filled) => filled,
                    Err(error) => return sender.send(Err(error.into())),
                };
                hasher.update(&block[..filled]);
                sender.send(Ok(ReadEvent::Block(block, filled)))?;
                if filled < BLOCK_BYTES {
                    return sender.send(Ok(ReadEvent::End(hasher.into())));
                }
            }
        })?;
        Ok(Self { messages, spent, block: Vec::new(), unread: 0..0, digest: None })
    }

    /// Returns up to `most` bytes, and none only at the end.
    fn next(&mut self, most: u64) -> Result<&[u8]> {
        while self.unread.is_empty() && self.digest.is_none() {
            match self.messages.recv().map_err(|_| error!(Io, "reading stopped unexpectedly"))?? {
                ReadEvent::End(digest) => self.digest = Some(digest),
                ReadEvent::Block(block, filled) => {
                    let spent = std::mem::replace(&mut self.block, block);
                    if !spent.is_empty() {
                        let _ = self.spent.send(spent);
                    }
                    self.unread = 0..filled;
                }
            }
        }
        let taken = self.unread.start..self.unread.start + most.min(self.unread.len() as u64) as usize;
        self.unread.start = taken.end;
        Ok(&self.block[taken])
    }

    /// Passes up to `length` bytes to `sink`, and says how many there were.
    pub(super) fn pass(&mut self, length: u64, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<u64> {
        let mut passed = 0;
        while passed < length {
            let bytes = self.next(length - passed)?;
            if bytes.is_empty() {
                break;
            }
            passed += bytes.len() as u64;
            sink(bytes)?;
        }
        Ok(passed)
    }

    /// Returns the digest of all the input, if none is left to read.
    pub(super) fn digest(&mut self) -> Result<Option<Sha256Digest>> {
        Ok(self.next(1)?.is_empty().then_some(()).and(self.digest))
    }
}
