//! Reads an object without leaving it in the page cache, where the mount's own file has the same bytes.
//! Pages that were cached already are someone else's, and stay.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::Advice;
use rustix::io::{Errno, ReadWriteFlags};

/// `RWF_DONTCACHE` of linux/fs.h. Linux has it from 6.14 on, for some filesystems.
const DONT_CACHE: ReadWriteFlags = ReadWriteFlags::from_bits_retain(0x80);
/// The largest page that the range has to be widened to, for the kernel to drop all that was read.
const PAGE_BYTES: u64 = 64 << 10;

pub(super) fn read_exact_at(file: &File, buf: &mut [u8], offset: u64) -> io::Result<()> {
    // A process reads one repository, or two on much the same kind of disk.
    static LACKS_DONT_CACHE: AtomicBool = AtomicBool::new(false);
    if !LACKS_DONT_CACHE.load(Relaxed) {
        match rustix::io::preadv2(file, &mut [IoSliceMut::new(buf)], offset, DONT_CACHE) {
            Ok(read) => return file.read_exact_at(&mut buf[read..], offset + read as u64),
            Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS) => LACKS_DONT_CACHE.store(true, Relaxed),
            Err(_) => return file.read_exact_at(buf, offset),
        }
    }
    read_and_drop(file, buf, offset)
}

/// Advice that is not taken costs only memory, so its errors do not count.
///
/// On recent kernels a `NOWAIT` read starts the I/O that it does not wait for. If the thread is preempted until that
/// ends, the pages look as if they had been cached, and stay. That is rare, and also costs only memory.
fn read_and_drop(file: &File, buf: &mut [u8], offset: u64) -> io::Result<()> {
    // What the kernel read ahead would look to the next call as if it had been cached before.
    let _ = rustix::fs::fadvise(file, 0, None, Advice::Random);
    let cached = match rustix::io::preadv2(file, &mut [IoSliceMut::new(buf)], offset, ReadWriteFlags::NOWAIT) {
        Ok(read) if read == buf.len() => return Ok(()),
        Ok(read) => read,
        Err(Errno::AGAIN) => 0,
        // This filesystem does not report what is cached.
        Err(_) => return file.read_exact_at(buf, offset),
    };
    let (start, end) = (offset + cached as u64, offset + buf.len() as u64);
    file.read_exact_at(&mut buf[cached..], start)?;
    let start = start - start % PAGE_BYTES;
    let _ =
        rustix::fs::fadvise(file, start, NonZeroU64::new(end.next_multiple_of(PAGE_BYTES) - start), Advice::DontNeed);
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::Command;

    use super::*;

    const SIZE: usize = 1_000_000;

    #[test]
    fn either_way_leaves_the_cache_as_it_was_found() {
        // The file lies beside the test's own program, since /tmp can be a tmpfs, whose pages cannot be dropped.
        let mut stored = tempfile::NamedTempFile::new_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let bytes: Vec<_> = (0..SIZE).map(|at| (at % 251) as u8).collect();
        stored.write_all(&bytes).and_then(|()| stored.as_file().sync_all()).unwrap();
        let cached_bytes = || {
            let said = Command::new("fincore").args(["-nbo", "RES"]).arg(stored.path()).output().unwrap().stdout;
            String::from_utf8(said).unwrap().trim().parse::<usize>().unwrap()
        };
        for read in [read_exact_at, read_and_drop] {
            let read_all = || {
                let mut found = vec![0; SIZE];
                for (piece, offset) in found.chunks_mut(256 << 10).zip((0..).step_by(256 << 10)) {
                    read(&File::open(stored.path()).unwrap(), piece, offset).unwrap();
                }
                assert!(found == bytes);
            };
            std::fs::read(stored.path()).unwrap();
            read_all();
            assert!(cached_bytes() >= SIZE);
            // The kernel does not promise that every cold read is seen to be one, so one clean pass is enough.
            let leaves_nothing = |_attempt| {
                rustix::fs::fadvise(stored.as_file(), 0, None, Advice::DontNeed).unwrap();
                read_all();
                cached_bytes() == 0
            };
            assert!((0..200).any(leaves_nothing), "{} bytes stay cached", cached_bytes());
        }
    }
}
