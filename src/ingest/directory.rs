//! Reads a directory as a tar. The same tree always gives the same bytes: entries are sorted by
//! name, and carry nothing of the machine or the moment.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;
use rustix::io::Errno;

use crate::error::{Context, Result, ensure, error};
use crate::formats::tar::{EntryKind, TarEntry, Xattrs, writer};
use crate::limits;
use crate::report::progress;
use crate::text::escape::escaped_path;

/// The most that Linux gives for one attribute, or for the list of their names.
const XATTR_BYTES: usize = 64 << 10;
/// An SELinux label tells where a file lies on this machine, and nothing about the file.
const SELINUX_LABEL: &[u8] = b"security.selinux";
const CHANGED: &str = "it changed while it was read; import it again when nothing writes to it";

type Inode = (u64, u64);

fn inode_of(meta: &Metadata) -> Inode {
    (meta.dev(), meta.ino())
}

/// A regular file whose data is being read.
struct OpenMember {
    path: PathBuf,
    file: File,
    before: Metadata,
    left: u64,
}

pub(super) struct DirectoryTar {
    top: PathBuf,
    /// The paths that are left, relative to `top` and in the order of the tar.
    paths: std::vec::IntoIter<PathBuf>,
    /// The first name of each file that has several.
    linked: HashMap<Inode, Vec<u8>>,
    latest_time: Option<i64>,
    /// These headers or this padding come before what is left of `member`.
    blocks: io::Cursor<Vec<u8>>,
    member: Option<OpenMember>,
    ended: bool,
    xattr_space: Vec<u8>,
    bar: ProgressBar,
}

/// Returns the time that reproducible builds give to everything newer.
fn source_date_epoch() -> Result<Option<i64>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else { return Ok(None) };
    let seconds = text.to_str().and_then(|text| text.parse().ok());
    seconds.map(Some).ok_or_else(|| error!(Refused, "SOURCE_DATE_EPOCH is not a number of seconds"))
}

/// Returns every path to store, parents first, and the size of their data.
fn walk(top: &Path, repository: Inode, shown: &str) -> Result<(Vec<PathBuf>, u64)> {
    let (mut paths, mut pending, mut bytes) = (Vec::new(), vec![PathBuf::from(".")], 0u64);
    while let Some(path) = pending.pop() {
        let meta = fs::symlink_metadata(top.join(&path)).at_path(&path)?;
        if meta.file_type().is_socket() {
            tracing::warn!("{shown}: {} is left out: a tar cannot hold a socket", escaped_path(&path));
            continue;
        }
        if inode_of(&meta) == repository {
            tracing::warn!("{shown}: {} is left out: it is the repository", escaped_path(&path));
            continue;
        }
        if meta.is_dir() {
            let first = pending.len();
            for entry in fs::read_dir(top.join(&path)).at_path(&path)? {
                pending.push(path.join(entry.at_path(&path)?.file_name()));
            }
            pending[first..].sort_unstable_by(|a, b| b.as_os_str().cmp(a.as_os_str()));
        } else if meta.is_file() {
            bytes = bytes.saturating_add(meta.len());
        }
        paths.push(path);
        let limit = limits::TREE_NODES;
        ensure!(paths.len() + pending.len() < limit, TooLarge, "it has over {limit} entries");
    }
    Ok((paths, bytes))
}

impl DirectoryTar {
    /// The `repository` that is being filled is left out if it lies inside.
    pub(super) fn open(top: &Path, repository: &Path, shown: &str) -> Result<Self> {
        let repository = repository.canonicalize().at_path(repository)?;
        ensure!(!top.canonicalize()?.starts_with(&repository), Refused, "it is a part of the repository");
        let latest_time = source_date_epoch()?;
        let (paths, bytes) = walk(top, inode_of(&repository.metadata()?), shown)?;
        Ok(Self {
            top: top.to_owned(),
            paths: paths.into_iter(),
            linked: HashMap::new(),
            latest_time,
            blocks: io::Cursor::default(),
            member: None,
            ended: false,
            xattr_space: vec![0; 2 * XATTR_BYTES],
            bar: progress::bar(shown, Some(bytes)),
        })
    }

    /// Returns a file's extended attributes, which include its ACLs and capabilities.
    fn xattrs(&mut self, location: &Path) -> Result<Xattrs> {
        let (names, value) = self.xattr_space.split_at_mut(XATTR_BYTES);
        let length = match rustix::fs::llistxattr(location, &mut *names) {
            Err(Errno::NOTSUP) => 0,
            length => length?,
        };
        let mut xattrs = Xattrs::new();
        for name in names[..length].split(|&byte| byte == 0).filter(|name| !matches!(*name, b"" | SELINUX_LABEL)) {
            match rustix::fs::lgetxattr(location, name, &mut *value) {
                Err(Errno::NODATA) => {}
                length => _ = xattrs.insert(name.to_vec(), value[..length?].to_vec()),
            }
        }
        Ok(xattrs)
    }

    /// Returns the earlier name of the same file, if there is one.
    fn first_name(&mut self, meta: &Metadata, name: &[u8]) -> Option<Vec<u8>> {
        if meta.is_dir() || meta.nlink() < 2 {
            return None;
        }
        let first = self.linked.entry(inode_of(meta)).or_insert_with(|| name.to_vec());
        (first != name).then(|| first.clone())
    }

    fn begin_entry(&mut self, path: &Path) -> Result<()> {
        let location = self.top.join(path);
        let meta = fs::symlink_metadata(&location)?;
        let mut name = path.as_os_str().as_bytes().to_vec();
        let (major, minor) = (rustix::fs::major(meta.rdev()).into(), rustix::fs::minor(meta.rdev()).into());
        let kind = if let Some(first) = self.first_name(&meta, &name) {
            self.bar.inc(if meta.is_file() { meta.len() } else { 0 });
            EntryKind::HardLink(first)
        } else if meta.is_dir() {
            name.push(b'/');
            EntryKind::Directory
        } else if meta.is_file() {
            // A symlink or a FIFO may have replaced the file since it was looked at.
            let file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(&location)?;
            self.member = Some(OpenMember { path: path.to_owned(), file, left: meta.len(), before: meta.clone() });
            EntryKind::File { offset: 0, size: meta.len(), sparse: None }
        } else if meta.is_symlink() {
            EntryKind::Symlink(fs::read_link(&location)?.into_os_string().into_encoded_bytes())
        } else if meta.file_type().is_char_device() {
            EntryKind::CharDevice(major, minor)
        } else if meta.file_type().is_block_device() {
            EntryKind::BlockDevice(major, minor)
        } else {
            ensure!(meta.file_type().is_fifo(), Io, "{CHANGED}");
            EntryKind::Fifo
        };
        let mtime = (meta.mtime(), meta.mtime_nsec() as u32);
        let entry = TarEntry {
            path: name,
            kind,
            permissions: (meta.mode() & 0o7777) as u16,
            uid: meta.uid(),
            gid: meta.gid(),
            mtime: self.latest_time.map_or(mtime, |latest| mtime.min((latest, 0))),
            xattrs: self.xattrs(&location)?,
            depends_on_host: false,
        };
        self.blocks = io::Cursor::new(writer::headers(&entry)?);
        Ok(())
    }

    fn read_next(&mut self, buf: &mut [u8]) -> Result<usize> {
        loop {
            let read = self.blocks.read(buf)?;
            if read > 0 || buf.is_empty() || self.ended {
                return Ok(read);
            }
            if let Some(member) = &mut self.member {
                let read = member.read(buf).at_path(&member.path)?;
                if read > 0 {
                    self.bar.inc(read as u64);
                    return Ok(read);
                }
                self.blocks = io::Cursor::new(writer::padding(member.before.len()).to_vec());
                self.member = None;
            } else if let Some(path) = self.paths.next() {
                self.begin_entry(&path).at_path(&path)?;
            } else {
                self.blocks = io::Cursor::new(writer::END.to_vec());
                self.ended = true;
            }
        }
    }
}

impl OpenMember {
    /// Returns 0 only once all has been read, and the file has stayed as its header describes it.
    fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
        if self.left == 0 {
            let state = |meta: &Metadata| (inode_of(meta), meta.len(), meta.mtime(), meta.mtime_nsec());
            ensure!(state(&self.file.metadata()?) == state(&self.before), Io, "{CHANGED}");
            return Ok(0);
        }
        let read = (&self.file).take(self.left).read(buf)?;
        ensure!(read > 0, Io, "{CHANGED}");
        self.left -= read as u64;
        Ok(read)
    }
}

impl Read for DirectoryTar {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        Ok(self.read_next(buf)?)
    }
}
