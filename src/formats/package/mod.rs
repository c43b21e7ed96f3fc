//! Miden packages, `.mpkg` and `.masp`: a file in, the files of its directory
//! out, and with [`pack`] the way back.

mod etc;
mod guard;
mod manifest;
mod masp;
mod mast;
mod mpkg;
mod names;
mod pack;
#[cfg(test)]
mod specimen;
mod wit;

use std::ops::Range;

#[cfg(any(test, fuzzing))]
pub(crate) use mpkg::resign;
pub(crate) use names::{Dependency, PackageId};
pub use pack::pack;
pub(crate) use pack::pack_with_inputs;

use crate::content::Content;
use crate::error::{Context, Error, ErrorKind, Result, ensure, error};
use crate::limits::package as limits;
use crate::text::escape::escaped;

/// A smaller part costs more as an object than sharing it saves.
const PART_BYTES: u64 = 1024;
/// The bookkeeping behind one entry of [`Package::files`].
const FILE_MEMORY: usize = 192;

/// Returns whether a file that begins with `head` is a package of either format.
pub(crate) fn recognises(head: &[u8]) -> bool {
    head.starts_with(mpkg::MAGIC) || is_masp(head)
}

pub(crate) fn is_masp(head: &[u8]) -> bool {
    head.starts_with(masp::MAGIC)
}

fn holds_masp(file: &Content) -> Result<bool> {
    Ok(is_masp(&file.head(masp::MAGIC.len() as u64)?))
}

/// The name and version that a package claims. Reads its header and checks nothing behind it.
pub(crate) fn identify(file: &Content) -> Result<PackageId> {
    if holds_masp(file)? { masp::identify(file) } else { mpkg::identify(file) }
}

/// Returns why this build cannot read `file`, if it is a masp and the cause is its version or that of its MAST.
/// Such a file is not damaged, and counts as a plain one.
pub(crate) fn unknown_version(file: &Content) -> Option<Error> {
    if !holds_masp(file).ok()? {
        return None;
    }
    masp::release_of(file).err().filter(|error| error.kind() == ErrorKind::Unsupported)
}

/// Returns whether `file` is a masp of a version that this build reads, and mpkgfs 0.1.0 stored as a plain file.
pub(crate) fn was_unknown_version(file: &Content) -> bool {
    holds_masp(file).unwrap_or(false)
        && masp::release_of(file).is_ok_and(|release| release.mast.number != mast::Version::V3.number)
}

/// Checks both signatures of an mpkg in one pass. A masp has none.
pub(crate) fn check_signatures(file: &Content) -> Result<()> {
    if holds_masp(file)? { Ok(()) } else { mpkg::checked_digest(file).map(drop) }
}

/// A valid package. Its files read lazily from the file that it was decoded from.
pub(crate) struct Package {
    pub(crate) id: PackageId,
    /// The digest by which a dependency names the package, as `0x…`.
    pub(crate) digest: String,
    /// Another digest that names it: two Miden releases write masp 6, and compute it differently.
    pub(crate) earlier_digest: Option<String>,
    pub(crate) metadata: Vec<(&'static str, String)>,
    pub(crate) dependencies: Vec<Dependency>,
    /// The files, sorted by path. Paths are relative and safe, and none is another's directory.
    pub(crate) files: Vec<(String, Content)>,
    /// Sorted, disjoint ranges of the file that are worth sharing between versions.
    pub(crate) parts: Vec<Range<u64>>,
    /// An estimate of the heap memory that the package holds.
    pub(crate) memory: usize,
}

impl Package {
    pub(crate) fn decode(file: &Content) -> Result<Self> {
        let (size, limit) = (file.size(), limits::FILE_BYTES);
        ensure!(size <= limit, TooLarge, "a package of {size} bytes is over the limit of {limit}");
        let decode = if holds_masp(file)? { masp::decode } else { mpkg::decode };
        let mut package = guard::contained(|| decode(file))?;
        package.files.sort_by(|a, b| a.0.cmp(&b.0));
        package.parts.retain(|part| part.end - part.start >= PART_BYTES);
        package.parts.sort_by_key(|part| part.start);
        package.memory +=
            package.files.iter().map(|(path, file)| FILE_MEMORY + path.len() + file.memory()).sum::<usize>();
        Ok(package)
    }

    /// Checks what decoding leaves for the first read: zip members and vendored dependencies.
    pub(crate) fn check_files(&self) -> Result<()> {
        for (_, member) in self.files_under(etc::PREFIX) {
            etc::check(member)?;
        }
        for dependency in self.dependencies.iter().filter(|dependency| dependency.vendored) {
            self.check_vendored(dependency)
                .with_context(|| format!("vendored dependency {}", escaped(&dependency.name)))?;
        }
        Ok(())
    }

    /// Returns whether a dependency that asks for `digest` means this package.
    pub(crate) fn has_digest(&self, digest: &str) -> bool {
        self.digest == digest || self.earlier_digest.as_deref() == Some(digest)
    }

    /// The copy of `dependency` that this package carries, unchecked.
    pub(crate) fn vendored(&self, dependency: &Dependency) -> Option<Content> {
        if !dependency.vendored {
            return None;
        }
        let prefix = dependency.vendor_prefix();
        let paths = self.files_under(&prefix).iter().map(|(path, _)| path.as_str());
        self.file(dependency.choose_vendored(paths).unwrap_or(masp::KERNEL_PATH)).cloned()
    }

    fn check_vendored(&self, dependency: &Dependency) -> Result<()> {
        let expected = || format!("{}{}.mpkg", dependency.vendor_prefix(), dependency.version);
        let file = self.vendored(dependency).ok_or_else(|| error!(Damaged, "{} is missing", escaped(&expected())))?;
        if let Some(cause) = unknown_version(&file) {
            let (package, name) = (self.id.to_string(), escaped(&dependency.name));
            crate::report::warn_once(format_args!("{}: its copy of {name} is not checked: {cause}", escaped(&package)));
            return Ok(());
        }
        let id = identify(&file)?;
        if !holds_masp(&file)? {
            return dependency.check_against(&id, &mpkg::checked_digest(&file)?);
        }
        let package = Self::decode(&file)?;
        let asked = dependency.digest.as_ref().filter(|digest| package.has_digest(digest));
        dependency.check_against(&id, asked.unwrap_or(&package.digest))
    }

    fn file(&self, path: &str) -> Option<&Content> {
        let index = self.files.binary_search_by(|(other, _)| other.as_str().cmp(path)).ok()?;
        Some(&self.files[index].1)
    }

    fn files_under(&self, prefix: &str) -> &[(String, Content)] {
        let rest = &self.files[self.files.partition_point(|(path, _)| path.as_str() < prefix)..];
        &rest[..rest.partition_point(|(path, _)| path.starts_with(prefix))]
    }
}
