//! The tree of one stored tar as bytes, and back. Reading them is many times as quick as reading the tar's headers.
//!
//! All integers are little-endian, and each list follows its length as a u32:
//! flags; classes; nodes; entries; strings; then for each file that is not empty, in the tar's
//! order, its offset, its size, and its object's id or, if it is inline, its bytes.

use bytes::BufMut;

use super::{Class, Entry, Inode, ROOT, Tree};
use crate::content::{Content, Splicer};
use crate::error::{Result, ensure, error};
use crate::store::{IdTable, Objects};
use crate::view::metadata::FileType;

const FILE_TYPES: [FileType; 6] = [
    FileType::File,
    FileType::Directory,
    FileType::Symlink,
    FileType::CharDevice,
    FileType::BlockDevice,
    FileType::Fifo,
];
/// A file up to this size is kept as its bytes.
const INLINE_BYTES: u64 = 64;

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32_le(bytes.len() as u32);
    out.extend_from_slice(bytes);
}

struct TreeReader<'b>(&'b [u8]);

impl<'b> TreeReader<'b> {
    fn take(&mut self, length: usize) -> Result<&'b [u8]> {
        self.0.split_off(..length).ok_or_else(|| error!(Damaged, "it is truncated"))
    }

    fn u32(&mut self) -> Result<u32> {
        Ok(u32::from_le_bytes(self.take(4)?.try_into().expect("four were taken")))
    }

    fn u64(&mut self) -> Result<u64> {
        Ok(u64::from_le_bytes(self.take(8)?.try_into().expect("eight were taken")))
    }

    fn bytes(&mut self) -> Result<&'b [u8]> {
        let length = self.u32()?;
        self.take(length as usize)
    }

    fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let count = self.u32()? as usize;
        // No element is shorter than 8 bytes.
        let mut list = Vec::with_capacity(count.min(self.0.len() / 8));
        for _ in 0..count {
            list.push(read(self)?);
        }
        Ok(list)
    }

    fn class(&mut self) -> Result<Class> {
        let file_type = *FILE_TYPES.get(self.u32()? as usize).ok_or_else(|| error!(Damaged, "a type is unknown"))?;
        let (permissions, uid, gid) = (self.u32()? as u16, self.u32()?, self.u32()?);
        let xattrs = self.list(|reader| Ok((reader.bytes()?.to_vec(), reader.bytes()?.to_vec())))?;
        Ok(Class { file_type, permissions, uid, gid, xattrs: xattrs.into_iter().collect() })
    }

    fn inode(&mut self) -> Result<Inode> {
        let (offset, size, seconds) = (self.u64()?, self.u64()?, self.u64()? as i64);
        Ok(Inode {
            offset,
            size,
            seconds,
            nanos: self.u32()?,
            class: self.u32()?,
            links: self.u32()?,
            source: self.u32()?,
        })
    }

    /// Returns the tar, in which reading a file's bytes needs no pass over the headers.
    fn archive(&mut self, objects: &Objects, whole: Content) -> Result<Content> {
        let (mut splicer, mut ids, tar_bytes) = (Splicer::default(), Vec::new(), whole.size());
        let (whole, id_bytes) = (splicer.add_source(whole), objects.algorithm().digest_bytes());
        for _ in 0..self.u32()? {
            let (offset, size) = (self.u64()?, self.u64()?);
            let is_within = offset >= splicer.size() && offset.checked_add(size).is_some_and(|end| end <= tar_bytes);
            ensure!(is_within, Damaged, "its files are out of order");
            splicer.push_range(whole, splicer.size()..offset)?;
            if size <= INLINE_BYTES {
                splicer.push_bytes(self.take(size as usize)?)?;
            } else {
                splicer.push_object(ids.len() / id_bytes, size)?;
                ids.extend_from_slice(self.take(id_bytes)?);
            }
        }
        splicer.push_range(whole, splicer.size()..tar_bytes)?;
        splicer
            .set_objects(objects.clone(), IdTable::from_packed(objects.algorithm(), ids).expect("whole ids were read"));
        Ok(splicer.finish())
    }
}

impl Tree {
    /// Returns `None` for a tar with sparse files, or one whose members are not each an object.
    pub(in crate::view) fn pack(&self) -> Result<Option<Vec<u8>>> {
        let [archive] = &self.sources[..] else { return Ok(None) };
        let mut out = Vec::new();
        out.put_u32_le(self.is_as_merged.into());
        out.put_u32_le(self.classes.len() as u32);
        for Class { file_type, permissions, uid, gid, xattrs } in &self.classes {
            let type_number = FILE_TYPES.iter().position(|known| known == file_type).expect("all are listed");
            [type_number as u32, (*permissions).into(), *uid, *gid, xattrs.len() as u32]
                .into_iter()
                .for_each(|word| out.put_u32_le(word));
            xattrs.iter().flat_map(|(name, value)| [name, value]).for_each(|bytes| put_bytes(&mut out, bytes));
        }
        out.put_u32_le(self.len());
        for &Inode { offset, size, seconds, nanos, class, links, source } in &self.inodes {
            [offset, size, seconds as u64].into_iter().for_each(|word| out.put_u64_le(word));
            [nanos, class, links, source].into_iter().for_each(|word| out.put_u32_le(word));
        }
        out.put_u32_le(self.entries.len() as u32);
        self.entries.iter().flat_map(|entry| [entry.name, entry.node]).for_each(|word| out.put_u32_le(word));
        put_bytes(&mut out, &self.strings);

        let mut files: Vec<_> =
            (0..self.len()).filter_map(|node| Some(self.file(node)?.1)).filter(|range| !range.is_empty()).collect();
        files.sort_unstable_by_key(|range| range.start);
        out.put_u32_le(files.len() as u32);
        for range in files {
            let size = range.end - range.start;
            out.put_u64_le(range.start);
            out.put_u64_le(size);
            if size <= INLINE_BYTES {
                out.extend(archive.read_vec(range.start, size)?);
            } else if let Some(id) = archive.object_at(range) {
                out.extend_from_slice(id.bytes());
            } else {
                return Ok(None);
            }
        }
        Ok(Some(out))
    }

    /// `whole` is the tar, of which only the size is needed until bytes between its files are read.
    pub(in crate::view) fn unpack(bytes: &[u8], objects: &Objects, whole: Content) -> Result<Self> {
        let mut reader = TreeReader(bytes);
        let tree = Self {
            is_as_merged: reader.u32()? == 1,
            classes: reader.list(TreeReader::class)?,
            inodes: reader.list(TreeReader::inode)?,
            entries: reader.list(|reader| Ok(Entry { name: reader.u32()?, node: reader.u32()? }))?,
            strings: reader.bytes()?.to_vec(),
            sources: vec![reader.archive(objects, whole)?],
            archives: vec![0],
            ..Self::default()
        };
        ensure!(tree.is_valid(), Damaged, "its nodes do not make a tree");
        Ok(tree)
    }

    /// Whether every number in it leads somewhere, every name is one, and each directory has one place.
    fn is_valid(&self) -> bool {
        let fits = |inode: &Inode, length: u64| inode.offset.checked_add(inode.size).is_some_and(|end| end <= length);
        let is_node = |inode: &Inode| match self.classes.get(inode.class as usize).map(|class| class.file_type) {
            Some(FileType::File) => inode.source == 0 && fits(inode, self.sources[0].size()),
            Some(FileType::Directory) => inode.source < self.len() && fits(inode, self.entries.len() as u64),
            Some(FileType::Symlink) => inode.source == 0 && fits(inode, self.strings.len() as u64),
            Some(_) => inode.source == 0,
            None => false,
        };
        let is_entry = |entry: &Entry| {
            let name =
                self.strings.get(entry.name as usize..).and_then(|rest| rest.get(1..=usize::from(*rest.first()?)));
            entry.node < self.len()
                && name.is_some_and(|name| !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/'))
        };
        if self.inodes.is_empty() || !self.inodes.iter().all(is_node) || !self.entries.iter().all(is_entry) {
            return false;
        }
        let is_directory = |node: u32| self.class(node).file_type == FileType::Directory;
        let mut is_placed = vec![false; self.inodes.len()];
        let mut subdirectories = (0..self.len())
            .flat_map(|parent| self.entries(parent).iter().map(move |entry| (parent, entry.node)))
            .filter(|&(_, node)| is_directory(node));
        is_directory(ROOT)
            && subdirectories
                .all(|(parent, node)| node > parent && !std::mem::replace(&mut is_placed[node as usize], true))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::tar::{EntryKind, TarEntry};
    use crate::view::unpack::{UnpackStyle, Unpacker};

    #[test]
    fn whatever_is_accepted_after_a_mutation_can_be_walked_and_read() {
        let (folder, tar) = (tempfile::tempdir().unwrap(), Content::from(vec![7; 500]));
        crate::init(folder.path(), Default::default(), Default::default()).unwrap();
        let objects = crate::store::repository::Repository::open(folder.path()).unwrap().objects(true, None);
        let mut unpacker = Unpacker::silent(UnpackStyle::Layer).unwrap();
        let scan = |visit: &mut dyn FnMut(TarEntry) -> Result<()>| {
            let file = |offset| EntryKind::File { offset, size: 9, sparse: None };
            for (path, kind) in [("a/b/c", file(0)), ("a/d", EntryKind::Symlink(b"b".to_vec())), ("e", file(100))] {
                visit(TarEntry {
                    path: path.into(),
                    kind,
                    permissions: 0,
                    uid: 0,
                    gid: 0,
                    mtime: (0, 0),
                    xattrs: Default::default(),
                    depends_on_host: false,
                })?;
            }
            Ok(tar.clone())
        };
        unpacker.add_layer(scan).unwrap();
        let packed = unpacker.finish().unwrap().pack().unwrap().unwrap();
        let (mut rng, mut accepted) = (fastrand::Rng::with_seed(3), 0);
        for _ in 0..20_000 {
            let mut bytes = packed.clone();
            bytes[rng.usize(..packed.len())] = if rng.bool() { rng.u8(..8) } else { rng.u8(..) };
            let Ok(tree) = Tree::unpack(&bytes, &objects, tar.clone()) else { continue };
            let (mut pending, mut visited) = (vec![ROOT], 0);
            while let Some(node) = pending.pop() {
                let _ = (tree.metadata(node), tree.link_target(node), tree.parent(node), tree.nested(node).is_some());
                let _ = tree.file(node).map(|(source, range)| source.read_vec(range.start, range.end - range.start));
                pending.extend(tree.children(node, 0).map(|(_, child)| child));
                visited += 1;
                assert!(visited < 100);
            }
            accepted += 1;
        }
        assert!((1000..19_000).contains(&accepted), "{accepted}");
    }
}
