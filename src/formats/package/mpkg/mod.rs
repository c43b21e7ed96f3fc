//! The `.mpkg` format. This file decodes one: the signatures first, then each
//! part of the content in the order that it is stored.

mod encode;
mod header;
mod signature;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::ops::Range;

pub(super) use encode::Parts;
pub(super) use header::MAGIC;
#[cfg(any(test, fuzzing))]
pub(crate) use signature::resign;

use self::header::MpkgHeader;
use super::manifest::{Extras, Manifest, Target};
use super::mast::{self, Forest, Root, WireReader};
use super::names::{self, Dependency, PackageId};
use super::{Package, etc, wit};
use crate::content::Content;
use crate::error::{Context, Result, bail, ensure, error};
use crate::limits::package::MAST_BYTES;
use crate::text::escape::escaped;

pub(super) fn identify(file: &Content) -> Result<PackageId> {
    let (header, start) = MpkgHeader::read(file)?;
    BodyReader { file, start, position: start }.id(&header)
}

/// The package's digest, once both signatures hold.
pub(super) fn checked_digest(file: &Content) -> Result<String> {
    let (header, start) = MpkgHeader::read(file)?;
    signature::check(file, &header, start)?;
    Ok(names::digest_text(&header.package_signature))
}

pub(super) fn decode(file: &Content) -> Result<Package> {
    let (header, start) = MpkgHeader::read(file)?;
    signature::check(file, &header, start)?;
    let mut cursor = BodyReader { file, start, position: start };
    let id = cursor.id(&header)?;
    let miden_version = cursor.miden_version(&header).context("miden-version")?;
    let mut slices = cursor.rodata(&header)?;
    let manifest = Manifest {
        id,
        miden_version,
        kind: None,
        description: None,
        target: target(&header)?,
        extras: extras(&header)?,
        dependencies: cursor.dependencies(&header)?,
    };
    slices.push((wit::PATH.into(), cursor.wit().context("the WIT component")?));
    let (forest, mast_range) = cursor.mast().context("the MAST")?;
    if let Target::Program { entrypoint } = manifest.target {
        forest.check_entrypoint(entrypoint)?;
    }
    let members = etc::read(file, cursor.position).context("the zip of etc/")?;
    etc::check_extras(manifest.extras, members.iter().map(|member| member.path.as_str()))?;

    let (mut metadata, memory) = (manifest.metadata("mpkg", forest.root_count()), forest.memory());
    metadata.push(("verified", "both signatures, the WIT, and every MAST digest".into()));
    let (mut files, mut parts) = (forest.into_files()?, vec![mast_range]);
    files.push(manifest.file()?);
    for (path, range) in slices {
        files.push((path, file.slice(range.clone())?));
        parts.push(range);
    }
    for member in members {
        files.push((member.path, member.content));
        parts.push(member.stored_at);
    }
    let digest = names::digest_text(&header.package_signature);
    let Manifest { id, dependencies, .. } = manifest;
    Ok(Package { id, digest, earlier_digest: None, metadata, dependencies, files, parts, memory })
}

fn target(header: &MpkgHeader) -> Result<Target> {
    let start = (header.start != [0; 32]).then_some(Root(header.start));
    match (header.kind, start) {
        (header::LIBRARY, start) => Ok(Target::Library { start }),
        (header::PROGRAM, Some(entrypoint)) => Ok(Target::Program { entrypoint }),
        (header::PROGRAM, None) => bail!(Damaged, "it is a program without an entrypoint"),
        (kind, _) => bail!(Damaged, "the package type {kind} is neither a library (0) nor a program (1)"),
    }
}

fn extras(header: &MpkgHeader) -> Result<Extras> {
    let unknown = header.features & !(header::DOCS | header::DEBUG);
    ensure!(unknown == 0, Unsupported, "it has the unknown feature flags {unknown:#04x}");
    Ok(Extras { docs: header.features & header::DOCS != 0, debug: header.features & header::DEBUG != 0 })
}

/// Walks the content. Positions count from the start of the file.
struct BodyReader<'a> {
    file: &'a Content,
    start: u64,
    position: u64,
}

impl BodyReader<'_> {
    /// The position as the header counts it.
    fn offset(&self) -> u64 {
        self.position - self.start
    }

    fn advance(&mut self, length: u64) -> Result<Range<u64>> {
        let range = self.position..self.position + length;
        ensure!(range.end <= self.file.size(), Damaged, "{length} bytes at offset {} run past the end", range.start);
        self.position = range.end;
        Ok(range)
    }

    fn bytes(&mut self, length: u64) -> Result<Vec<u8>> {
        self.file.read_vec(self.advance(length)?.start, length)
    }

    fn text(&mut self, length: u64) -> Result<String> {
        String::from_utf8(self.bytes(length)?)
            .map_err(|cause| error!(Damaged, "`{}` is not UTF-8", escaped(cause.as_bytes())))
    }

    fn peek(&self, limit: u64) -> Result<Vec<u8>> {
        self.file.slice(self.position..self.file.size())?.head(limit)
    }

    fn id(&mut self, header: &MpkgHeader) -> Result<PackageId> {
        PackageId::new(self.text(header.name_length)?, self.text(header.version_length)?)
    }

    fn miden_version(&mut self, header: &MpkgHeader) -> Result<Option<String>> {
        let version = Some(self.text(header.miden_version_length)?).filter(|version| !version.is_empty());
        version.as_deref().map(names::check_version).transpose()?;
        Ok(version)
    }

    fn rodata(&mut self, header: &MpkgHeader) -> Result<Vec<(String, Range<u64>)>> {
        let mut bases = BTreeSet::new();
        let mut files = Vec::new();
        for segment in &header.segments {
            let (path, declared, actual) = (format!("rodata/{:#x}.bin", segment.base), segment.offset, self.offset());
            ensure!(u64::from(declared) == actual, Damaged, "{path}: its offset is {declared}, but it is at {actual}");
            ensure!(bases.insert(segment.base), Damaged, "{path}: two segments have this address");
            let range = self.advance(segment.size.into()).context(&path)?;
            files.push((path, range));
        }
        Ok(files)
    }

    fn dependencies(&mut self, header: &MpkgHeader) -> Result<Vec<Dependency>> {
        let first = self.offset();
        let mut names = BTreeSet::new();
        let mut dependencies = Vec::new();
        for info in &header.dependencies {
            let (declared, actual) = (u64::from(info.offset), self.offset());
            let (name, version) = (self.text(info.name_length)?, self.text(info.version_length)?);
            let subject = format!("dependency {}", escaped(&name));
            // A writer that follows the specification to the letter repeats the first offset.
            let is_placed = declared == actual || declared == first;
            ensure!(is_placed, Damaged, "{subject}: its offset is {declared}, but it is at {actual}");
            let unknown = info.flags & !header::VENDORED;
            ensure!(unknown == 0, Unsupported, "{subject}: it has the unknown flags {unknown:#04x}");
            let length = info.digest_length;
            ensure!(matches!(length, 0 | 32), Damaged, "{subject}: its digest has {length} bytes, not 32");
            ensure!(names.insert(name.clone()), Damaged, "{subject}: it is listed twice");
            let digest = self.bytes(length)?.try_into().ok();
            dependencies.push(Dependency::new(name, version, digest, info.flags == header::VENDORED)?);
        }
        Ok(dependencies)
    }

    fn wit(&mut self) -> Result<Range<u64>> {
        let window = self.peek(wit::WINDOW_BYTES)?;
        let length = wit::measure(&window)?;
        wit::validate(&window[..length])?;
        self.advance(length as u64)
    }

    fn mast(&mut self) -> Result<(Forest, Range<u64>)> {
        let window = self.peek(MAST_BYTES)?;
        let mut reader = WireReader::new(&window);
        let forest = Forest::new(&mast::read(&mut reader)?)?;
        Ok((forest, self.advance(reader.position() as u64)?))
    }
}
