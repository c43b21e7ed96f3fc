//! The `.masp` format that Miden's toolchain writes, shown in the layout of an
//! mpkg. A file is a header, a MAST forest, some tables and named sections.
//! Each Miden release reads few versions but its own, so the reader is ours.

mod digest;
mod header;
mod release;
#[cfg(test)]
mod release_tests;
mod sections;
mod tables;
#[cfg(test)]
mod tests;
mod types;
mod values;

pub(super) use header::{identify, release_of};

use self::header::{MaspHeader, PackageKind};
use self::tables::MaspTables;
use super::Package;
use super::guard::malformed;
use super::manifest::{Extras, Manifest, Target};
use super::mast::{Code, WireReader, dotted};
use super::names::{Dependency, digest_text};
use crate::content::Content;
use crate::error::{Context, Result};
use crate::limits::package::MAST_BYTES;

pub(super) const MAGIC: &[u8; 5] = b"MASP\0";
/// A program carries the kernel that it depends on as a section.
pub(super) const KERNEL_PATH: &str = "sections/kernel";
const VERIFIED: &str = "every MAST digest, and each export's root; a masp has no checksum for the rest";

pub(super) fn decode(file: &Content) -> Result<Package> {
    let window = file.head(MAST_BYTES)?;
    let mut reader = WireReader::new(&window);
    let header = MaspHeader::read(&mut reader)?;
    let release = header.release;
    let code_start = reader.position();
    let code = Code::read(&mut reader, release.mast).context("the MAST")?;
    let code_end = reader.position();
    let listed = MaspTables::read(&mut reader, release.tables, &code).map_err(|cause| reader.explain(cause))?;
    let sections = sections::read(file, reader.position() as u64).context("the sections")?;

    let (digest, earlier_digest) = digest::digests(file, &header, &code, &listed, &sections)?;
    let has_kernel = sections.iter().any(|section| section.path == KERNEL_PATH);
    let manifest = manifest(header, &listed, has_kernel)?;
    let mut metadata = manifest.metadata("masp", code.root_count());

    let code_range = code_start as u64..code_end as u64;
    let lib = code.into_lib(file.slice(code_range.clone())?)?;
    metadata.extend([
        ("exports", listed.exports.len().to_string()),
        ("masp_version", dotted(release.masp)),
        ("mast_version", dotted(release.mast.number)),
        ("written_by", format!("Miden VM {}", release.miden_vm)),
        ("lib", lib.description),
        ("verified", VERIFIED.into()),
    ]);

    let (mut files, mut parts) = (lib.files, vec![code_range]);
    files.push(manifest.file()?);
    files.push(("exports.toml".into(), toml::to_string(&listed.exports).map_err(malformed)?.into_bytes().into()));
    for section in sections {
        files.push((section.path, file.slice(section.data.clone())?));
        parts.push(section.data);
    }
    Ok(Package {
        id: manifest.id,
        digest: digest_text(&digest.as_bytes()),
        earlier_digest: earlier_digest.map(|digest| digest_text(&digest.as_bytes())),
        metadata,
        dependencies: manifest.dependencies,
        files,
        parts,
        memory: lib.memory,
    })
}

fn manifest(header: MaspHeader, listed: &MaspTables, has_kernel: bool) -> Result<Manifest> {
    let MaspHeader { id, description, kind, .. } = header;
    let target = match kind {
        PackageKind::EXECUTABLE => Target::Program { entrypoint: listed.entrypoint()? },
        _ => Target::Library { start: None },
    };
    let mut dependencies = Vec::new();
    for (dependency, kind) in &listed.dependencies {
        dependencies.push(Dependency { vendored: has_kernel && *kind == PackageKind::KERNEL, ..dependency.clone() });
    }
    let (kind, extras) = (Some(kind.name()), Extras::default());
    Ok(Manifest { id, miden_version: None, kind, description, target, extras, dependencies })
}
