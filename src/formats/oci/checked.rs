//! A blob that is checked against its descriptor as it is read.

use std::io::{self, Read};

use sha2::{Digest, Sha256};

use crate::digest::Sha256Digest;
use crate::error::error;

/// This reader fails at its end unless it gave the bytes that were expected, so nothing may be trusted before then.
pub(crate) struct CheckedReader<R> {
    input: R,
    hasher: Sha256,
    read: u64,
    digest: Sha256Digest,
    size: u64,
}

impl<R> CheckedReader<R> {
    pub(crate) fn new(input: R, digest: Sha256Digest, size: u64) -> Self {
        Self { input, hasher: Sha256::new(), read: 0, digest, size }
    }
}

impl<R: Read> Read for CheckedReader<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(buf)?;
        self.hasher.update(&buf[..read]);
        self.read += read as u64;
        let at_end = read == 0 && !buf.is_empty();
        let size = self.size;
        if self.read > size || (at_end && self.read < size) {
            let cause = error!(Damaged, "it does not match its digest: its size is not the declared {size} bytes");
            return Err(cause.into());
        }
        if at_end {
            let found = Sha256Digest::from(self.hasher.clone());
            if found != self.digest {
                return Err(error!(Damaged, "it does not match its digest: it hashes to {found}").into());
            }
        }
        Ok(read)
    }
}
