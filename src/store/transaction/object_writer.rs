//! Writes one object into a transaction, in bounded memory.
//!
//! An object that the repository has is compared byte for byte, and replaced if it
//! differs: that is how importing an original heals damage.

use std::fs::{File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};

use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;
use tempfile::NamedTempFile;

use super::{StagedFiles, Transaction, hashes_name};
use crate::error::{Context, Result};
use crate::store::repository::{HASHES, OBJECTS, open_file};
use crate::store::verity::{self, BLOCK, SMALL_OBJECT};
use crate::store::{HashAlgorithm, ObjectId, seal};

/// An object up to this size is hashed before any of it is written.
const HELD_BYTES: usize = 2 << 20;
/// The smallest run that fills every lane of the hasher.
const RUN: usize = 16 * BLOCK;
const FILE_MODE: u32 = 0o644;

/// A file in the staging folder whose final name is not known yet.
struct Spool {
    file: NamedTempFile,
    size: u64,
}

impl Spool {
    fn new(transaction: &Transaction) -> Result<Self> {
        let permissions = Permissions::from_mode(FILE_MODE);
        Ok(Self { file: tempfile::Builder::new().permissions(permissions).tempfile_in(&transaction.staging)?, size: 0 })
    }

    /// Long runs of zeros become holes.
    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let end = self.size + bytes.len() as u64;
        if bytes.len() >= RUN && bytes.chunks(BLOCK).all(|block| block == &[0; BLOCK][..block.len()]) {
            self.file.as_file().set_len(end)?;
        } else {
            self.file.as_file().write_all_at(bytes, self.size)?;
        }
        self.size = end;
        Ok(())
    }
}

/// The bytes of a file that is about to be staged.
enum UnstagedFile<'t> {
    Held(&'t [u8]),
    Spooled(Spool),
}

impl UnstagedFile<'_> {
    fn size(&self) -> u64 {
        match self {
            Self::Held(bytes) => bytes.len() as u64,
            Self::Spooled(spool) => spool.size,
        }
    }

    fn equals(&self, mut existing: &File) -> bool {
        if !existing.metadata().is_ok_and(|meta| meta.is_file() && meta.len() == self.size()) {
            return false;
        }
        let step = self.size().min(4 * RUN as u64) as usize;
        let (mut theirs, mut ours) = (vec![0; step], Vec::new());
        (0..self.size()).step_by(step.max(1)).all(|offset| {
            let theirs = &mut theirs[..(self.size() - offset).min(step as u64) as usize];
            existing.read_exact(theirs).is_ok()
                && match self {
                    Self::Held(bytes) => bytes[offset as usize..].starts_with(theirs),
                    Self::Spooled(spool) => {
                        ours.resize(theirs.len(), 0);
                        spool.file.as_file().read_exact_at(&mut ours, offset).is_ok() && ours == *theirs
                    }
                }
        })
    }

    fn keep(self, transaction: &Transaction, name: &str) -> Result<()> {
        match self {
            Self::Held(bytes) => transaction.create(name)?.write_all(bytes)?,
            // The file is closed here, since it cannot be sealed while it is open for writing.
            Self::Spooled(spool) => {
                spool.file.persist(transaction.staging.path().join(name)).map_err(|failed| failed.error)?;
            }
        }
        Ok(())
    }
}

/// An object too large to hold.
struct LargeObject {
    algorithm: HashAlgorithm,
    data: Spool,
    hashes: Spool,
    /// Leaves that are not in `hashes` yet.
    leaves: Vec<u8>,
    branches: Vec<u8>,
}

impl LargeObject {
    /// Only the last call may pass a partial block.
    fn append(&mut self, bytes: &[u8], last: bool) -> Result<()> {
        self.data.append(bytes)?;
        verity::hash_blocks(self.algorithm, bytes, &mut self.leaves);
        let ready = if last { self.leaves.len() } else { self.leaves.len() / RUN * RUN };
        if ready > 0 {
            verity::hash_blocks(self.algorithm, &self.leaves[..ready], &mut self.branches);
            self.hashes.append(&self.leaves[..ready])?;
            self.leaves.drain(..ready);
        }
        Ok(())
    }
}

/// Takes objects one after another, reusing its buffer.
pub(crate) struct ObjectWriter<'t> {
    transaction: &'t Transaction<'t>,
    held: Vec<u8>,
    large: Option<LargeObject>,
}

impl<'t> ObjectWriter<'t> {
    pub(crate) fn new(transaction: &'t Transaction<'t>) -> Self {
        Self { transaction, held: Vec::new(), large: None }
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.try_append(bytes).with_context(|| self.transaction.write_failure())
    }

    fn try_append(&mut self, mut bytes: &[u8]) -> Result<()> {
        if self.large.is_none() && self.held.len() + bytes.len() > HELD_BYTES {
            let (data, hashes) = (Spool::new(self.transaction)?, Spool::new(self.transaction)?);
            let algorithm = self.transaction.repository.algorithm();
            self.large = Some(LargeObject { algorithm, data, hashes, leaves: Vec::new(), branches: Vec::new() });
        }
        if let Some(large) = &mut self.large {
            let (top_up, rest) =
                bytes.split_at(bytes.len().min(self.held.len().next_multiple_of(RUN) - self.held.len()));
            self.held.extend_from_slice(top_up);
            if !self.held.len().is_multiple_of(RUN) {
                return Ok(());
            }
            let (runs, tail) = rest.split_at(rest.len() / RUN * RUN);
            large.append(&self.held, false)?;
            large.append(runs, false)?;
            self.held.clear();
            bytes = tail;
        }
        self.held.extend_from_slice(bytes);
        Ok(())
    }

    /// Ends the object. The next `append` begins another.
    pub(crate) fn finish(&mut self) -> Result<ObjectId> {
        let id = self.try_finish().with_context(|| self.transaction.write_failure());
        self.held.clear();
        id
    }

    fn try_finish(&mut self) -> Result<ObjectId> {
        let algorithm = self.transaction.repository.algorithm();
        if let Some(mut large) = self.large.take() {
            large.append(&self.held, true)?;
            large.hashes.append(&large.branches)?;
            let id = verity::id_from_level(algorithm, large.data.size, &large.branches);
            let (data, hashes) = (UnstagedFile::Spooled(large.data), UnstagedFile::Spooled(large.hashes));
            return self.transaction.stage(id, data, Some(hashes));
        }
        let size = self.held.len() as u64;
        let mut hashes = verity::parents(algorithm, &self.held);
        if size <= SMALL_OBJECT {
            let id = verity::id_from_level(algorithm, size, &hashes);
            return self.transaction.stage(id, UnstagedFile::Held(&self.held), None);
        }
        let branches = verity::parents(algorithm, &hashes);
        hashes.extend_from_slice(&branches);
        let id = verity::id_from_level(algorithm, size, &branches);
        self.transaction.stage(id, UnstagedFile::Held(&self.held), Some(UnstagedFile::Held(&hashes)))
    }
}

impl Write for ObjectWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        Ok(self.append(bytes).map(|()| bytes.len())?)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Transaction<'_> {
    fn write_failure(&self) -> String {
        format!("cannot write to {}", crate::text::escape::escaped_path(self.repository.path()))
    }

    /// A file that has the name already may be a link to one of the repository's, and must not be written to.
    fn create(&self, name: &str) -> Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let create = || rustix::fs::openat(&self.folder, name, flags, Mode::from_raw_mode(FILE_MODE));
        match create() {
            Err(Errno::EXIST) => rustix::fs::unlinkat(&self.folder, name, AtFlags::empty())?,
            created => return Ok(created?.into()),
        }
        Ok(create()?.into())
    }

    /// Opens the repository's file for an object. An unlocked transaction links it as `staged` first.
    fn existing(&self, folder: &str, id: &ObjectId, staged: &str) -> Option<File> {
        if self.lock.is_some() {
            return open_file(self.repository.directory(), format!("{folder}/{}", id.path())).ok();
        }
        self.link_existing(folder, id, staged).then(|| open_file(&self.folder, staged).ok())?
    }

    fn stage(&self, id: ObjectId, data: UnstagedFile, hashes: Option<UnstagedFile>) -> Result<ObjectId> {
        let size = data.size();
        let position = {
            let mut state = self.state.lock();
            let (position, is_new) = state.ids.insert(&id);
            if !is_new {
                state.added.shared_objects += 1;
                state.added.shared_bytes += size;
                return Ok(id);
            }
            state.staged.push(StagedFiles::default());
            position
        };

        let sealed = self.repository.is_sealed();
        let (name, is_unlocked) = (id.to_string(), self.lock.is_none());
        let existing = self.existing(OBJECTS, &id, &name);
        let intact = |file: &File| data.equals(file) && (!sealed || seal::is_sealed_as(file, &id));
        let is_written = !existing.as_ref().is_some_and(intact);
        let mut staged = StagedFiles { data: is_written || is_unlocked, hashes: false };
        if is_written {
            data.keep(self, &name)?;
            if sealed {
                seal::seal(&self.staging.path().join(&name), id.algorithm())?;
            }
        }
        if let Some(hashes) = hashes {
            let name = hashes_name(&id);
            let is_there = self.existing(HASHES, &id, &name).is_some_and(|file| hashes.equals(&file));
            if !is_there {
                hashes.keep(self, &name)?;
            }
            staged.hashes = !is_there || is_unlocked;
        }

        let mut state = self.state.lock();
        state.staged[position] = staged;
        if is_written {
            state.added.new_objects += 1;
            state.added.new_bytes += size;
            state.added.healed_objects += u64::from(existing.is_some());
            self.note_staged(&mut state, size);
        } else {
            state.added.shared_objects += 1;
            state.added.shared_bytes += size;
        }
        Ok(id)
    }
}
