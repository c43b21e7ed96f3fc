//! Reads a file of a source through the standard library's traits.

use std::io::{self, Read, Seek, SeekFrom};

use super::node::Node;
use crate::error::Result;

/// Reads one regular file with [`Read`] and [`Seek`]. It keeps the file from gc, as its [`Node`] does.
///
/// Every read is checked, and nothing is buffered. Wrap it in a [`BufReader`](io::BufReader) for small reads.
/// An error keeps its kind, and has an [`Error`](crate::Error) inside.
#[derive(Clone, Debug)]
pub struct NodeReader {
    node: Node,
    size: u64,
    position: u64,
}

impl Node {
    /// Returns a reader at the start of this file. It fails unless the node is a regular file.
    pub fn reader(&self) -> Result<NodeReader> {
        Ok(NodeReader { node: self.clone(), size: self.content()?.size(), position: 0 })
    }
}

impl Read for NodeReader {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let length = self.node.read_at(buf, self.position)?;
        self.position += length as u64;
        Ok(length)
    }
}

impl Seek for NodeReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let out_of_range = || format!("{}: the position is out of range", self.node.shown_path());
        self.position = position.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, out_of_range()))?;
        Ok(self.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::view::detached::of_files;

    #[test]
    fn a_reader_reads_and_seeks_as_a_cursor_over_the_same_bytes_does() {
        let mut rng = fastrand::Rng::with_seed(21);
        let bytes: Vec<u8> = (0..500).map(|_| rng.u8(..)).collect();
        let top = of_files(vec![("file", bytes.clone().into())]);
        let (mut reader, mut model) = (top.lookup("file").unwrap().unwrap().reader().unwrap(), io::Cursor::new(bytes));
        for _ in 0..2000 {
            let to = match rng.u8(..4) {
                0 => SeekFrom::Start(rng.u64(..600)),
                1 => SeekFrom::Start(u64::MAX),
                2 => SeekFrom::End(rng.i64(-600..100)),
                _ => SeekFrom::Current(rng.i64(-300..300)),
            };
            assert_eq!(reader.seek(to).map_err(|error| error.kind()), model.seek(to).map_err(|error| error.kind()));
            let length = rng.usize(..200);
            let (mut found, mut wanted) = (vec![0; length], vec![0; length]);
            assert_eq!(reader.read(&mut found).unwrap(), model.read(&mut wanted).unwrap());
            assert_eq!(found, wanted);
        }
        assert!(top.reader().unwrap_err().to_string().contains("it is a directory"));
    }
}
