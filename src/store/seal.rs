//! Turns the kernel's fs-verity on for a file, which *seals* it: the file can no longer be written,
//! and the kernel checks every block that is read. Where that cannot be done, says what would help.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use nix::unistd::{SysconfVar, sysconf};
use rustix::io::Errno;

use super::verity::BLOCK;
use super::{HashAlgorithm, ObjectId};
use crate::error::{Error, Result, error};
use crate::sys;

/// A child that another thread is starting holds our closed descriptors until it executes.
const BUSY_TRIES: u32 = 100;
const BUSY_PAUSE: Duration = Duration::from_millis(10);

const WRONG_BLOCK_SIZE: &str = "it needs a filesystem with blocks of 4 KiB or more, and before Linux 6.3 pages and \
    blocks of exactly 4 KiB; make one with `mkfs.ext4 -b 4096 -O verity`";

/// Nothing may have the file open for writing.
pub(super) fn seal(path: &Path, algorithm: HashAlgorithm) -> Result<()> {
    let file = File::open(path)?;
    let mut tries = 1;
    loop {
        match sys::enable_verity(&file, algorithm.number()) {
            Ok(()) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::ExecutableFileBusy && tries < BUSY_TRIES => tries += 1,
            Err(error) => return Err(explain(error, &file, algorithm).within("cannot turn fs-verity on")),
        }
        std::thread::sleep(BUSY_PAUSE);
    }
}

/// Returns whether the kernel checks `file` against `id`. A seal with another hash, block size or salt does not.
pub(super) fn is_sealed_as(file: &File, id: &ObjectId) -> bool {
    sys::measure_verity(file).is_some_and(|digest| digest == id.bytes())
}

fn explain(error: io::Error, file: &File, algorithm: HashAlgorithm) -> Error {
    let cause = match Errno::from_io_error(&error) {
        Some(Errno::NOTTY | Errno::OPNOTSUPP) => why_unsupported(file),
        Some(Errno::INVAL) => WRONG_BLOCK_SIZE.to_owned(),
        Some(Errno::NOPKG) => format!("this kernel lacks {0}; try `modprobe {0}`", algorithm.name()),
        Some(Errno::PERM) => {
            "this kernel takes only signed files; `sysctl fs.verity.require_signatures=0` changes that".to_owned()
        }
        _ => return error.into(),
    };
    error!(Unsupported, "{cause}").with_source(error)
}

fn why_unsupported(file: &File) -> String {
    // The numbers of linux/magic.h.
    let (filesystem, stat) = match rustix::fs::fstatfs(file).map(|stat| (stat.f_type as u32, stat)) {
        Ok((0xef53, stat)) => ("ext4", stat),
        Ok((0xf2f5_2010, stat)) => ("f2fs", stat),
        Ok((0x9123_683e, stat)) => ("btrfs", stat),
        _ => return "this kind of filesystem does not have it; put the repository on ext4, f2fs or btrfs".to_owned(),
    };
    let features = Path::new("/sys/fs").join(filesystem).join("features");
    if features.exists() && !features.join("verity").exists() {
        return format!("this kernel's {filesystem} does not have it; boot one that was built with CONFIG_FS_VERITY");
    }
    if filesystem != "ext4" {
        return "this filesystem refuses it; f2fs must be made with `-O verity`, and btrfs needs Linux 5.15".to_owned();
    }
    if (stat.f_bsize as usize) < BLOCK {
        return WRONG_BLOCK_SIZE.to_owned();
    }
    let device = device_of(file).unwrap_or_else(|| "DEVICE".to_owned());
    let mut remedy = format!("this filesystem was made without it; as root, run `tune2fs -O verity {device}`");
    if sysconf(SysconfVar::PAGE_SIZE) != Ok(Some(stat.f_bsize as _)) {
        remedy += ", but only on Linux 6.3 or later: an earlier one would no longer mount it";
    }
    remedy
}

fn device_of(file: &File) -> Option<String> {
    let number = rustix::fs::fstat(file).ok()?.st_dev;
    let link = format!("/sys/dev/block/{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
    Some(format!("/dev/{}", std::fs::read_link(link).ok()?.file_name()?.to_str()?))
}
