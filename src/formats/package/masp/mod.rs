//! The `.masp` format of today's toolchain, shown in the layout of an mpkg. The
//! Miden crates read each field; the walk between fields is done here, so that
//! limits apply before a field is read and sections stay in the file.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use miden_core::prettier::PrettyPrint;
use miden_core::serde::{ByteReader, Deserializable, Serializable};
use miden_mast_package::{Library, PackageExport, SectionId, TargetType};

use super::Package;
use super::guard::malformed;
use super::manifest::{Extras, Manifest, Target};
use super::mast::{self, Forest, Root, WireReader};
use super::names::{self, Dependency, PackageId};
use crate::content::Content;
use crate::error::{Context, Result, ensure, error};
use crate::escape::escaped;
use crate::limits::package::{DEPENDENCIES, EXPORT_TYPE_BYTES, EXPORTS, LABEL_BYTES, MAST_BYTES, SEGMENTS};

pub(super) const MAGIC: &[u8; 5] = b"MASP\0";
/// What `miden-mast-package` writes. A test holds the two together.
const VERSION: [u8; 3] = [4, 0, 0];
/// A program carries the kernel that it depends on as a section.
pub(super) const KERNEL_PATH: &str = "sections/kernel";
const ENTRYPOINT: &str = "::$exec::$main";
const PREAMBLE_BYTES: u64 = (MAGIC.len() + VERSION.len()) as u64;
/// Room for a section's name and the numbers around it.
const SECTION_HEADER_BYTES: u64 = LABEL_BYTES + 32;
/// Leaves room in a file name for a suffix that makes it distinct.
const SECTION_NAME_CHARS: usize = 200;

pub(super) fn identify(file: &Content) -> Result<PackageId> {
    // No byte past the name and version is read: the MAST may be another object, damaged or far away.
    check_version(&mut WireReader::new(&file.head(PREAMBLE_BYTES)?))?;
    let end = label_end(file, label_end(file, PREAMBLE_BYTES)?)?;
    read_id(&mut WireReader::new(&file.head(end)?))
}

fn label_end(file: &Content, start: u64) -> Result<u64> {
    // The trailing zeros of a length's first byte tell how many bytes follow.
    let width = u64::from(file.read_vec(start, 1)?[0].trailing_zeros()) + 1;
    let length = WireReader::new(&file.read_vec(start, width)?).read_usize()? as u64;
    names::check_label_length(length).map(|()| start + width + length)
}

fn check_version(reader: &mut WireReader) -> Result<()> {
    let [.., major, minor, patch] = reader.read_array::<{ PREAMBLE_BYTES as usize }>()?;
    let [our_major, our_minor, our_patch] = VERSION;
    ensure!(
        [major, minor, patch] == VERSION,
        Unsupported,
        "the masp format is version {major}.{minor}.{patch}, and this build reads {our_major}.{our_minor}.{our_patch}"
    );
    Ok(())
}

fn read_id(reader: &mut WireReader) -> Result<PackageId> {
    check_version(reader)?;
    PackageId::new(read_label(reader)?, read_label(reader)?)
}

fn read_label(reader: &mut WireReader) -> Result<String> {
    let length = reader.read_usize()?;
    names::check_label_length(length as u64)?;
    Ok(reader.read_string(length)?)
}

fn read_count(reader: &mut WireReader, what: &str, limit: u64) -> Result<usize> {
    let count = reader.read_usize()?;
    ensure!(count as u64 <= limit, TooLarge, "{count} {what} is over the limit of {limit}");
    Ok(count)
}

pub(super) fn decode(file: &Content) -> Result<Package> {
    let window = file.head(MAST_BYTES)?;
    let mut reader = WireReader::new(&window);
    let id = read_id(&mut reader)?;
    let description = Option::<String>::read_from(&mut reader).context("the description")?;
    let kind = TargetType::read_from(&mut reader)?;
    let (library, mast_range) = read_library(&mut reader)?;
    let forest = Forest::new(library.mast_forest()).context("the MAST")?;
    let exports = read_exports(&mut reader, &forest).map_err(|cause| reader.explain(cause)).context("the exports")?;
    let dependencies = read_dependencies(&mut reader).context("the dependencies")?;
    let sections = read_sections(file, reader.position() as u64).context("the sections")?;

    let target = if kind.is_executable() {
        let main = library.get_procedure_root_by_path(ENTRYPOINT);
        Target::Program { entrypoint: main.ok_or_else(|| error!(Damaged, "it is a program without `$main`"))?.into() }
    } else {
        Target::Library { start: None }
    };
    let has_kernel = sections.contains_key(KERNEL_PATH);
    let dependencies = dependencies
        .into_iter()
        .map(|(dependency, kind)| Dependency { vendored: has_kernel && kind == TargetType::Kernel, ..dependency })
        .collect();
    let (kind, extras) = (Some(kind.as_str()), Extras::default());
    let manifest = Manifest { id, miden_version: None, kind, description, target, extras, dependencies };
    let mut metadata = manifest.metadata("masp", forest.root_count());
    metadata.push(("exports", exports.len().to_string()));
    let digest = names::digest_text(&library.digest().as_bytes());
    drop(library);

    let memory = forest.memory();
    let (mut files, mut parts) = (forest.into_files()?, vec![mast_range]);
    files.push(manifest.file()?);
    files.push(("exports.toml".into(), toml::to_string(&exports).map_err(malformed)?.into_bytes().into()));
    for (path, range) in sections {
        files.push((path, file.slice(range.clone())?));
        parts.push(range);
    }
    Ok(Package { id: manifest.id, digest, metadata, dependencies: manifest.dependencies, files, parts, memory })
}

/// The library, and where its forest is.
fn read_library(reader: &mut WireReader) -> Result<(Library, Range<u64>)> {
    let mut ahead = reader.clone();
    mast::screen(&mut ahead).context("the MAST")?;
    let range = reader.position() as u64..ahead.position() as u64;
    // A signature's parameters are allocated before they are read, at every level of nesting.
    reader.shorten_lists(ahead.position(), EXPORT_TYPE_BYTES);
    read_count(&mut ahead, "exports", EXPORTS as u64)?;
    let library = Library::read_from(reader).map_err(|cause| reader.explain(cause.into())).context("the library")?;
    Ok((library, range))
}

/// One table of `exports.toml`.
#[derive(Default, serde::Serialize)]
struct Export {
    kind: &'static str,
    root: Option<Root>,
    signature: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    attributes: Vec<String>,
    value: Option<String>,
    definition: Option<String>,
}

fn read_exports(reader: &mut WireReader, forest: &Forest) -> Result<BTreeMap<String, Export>> {
    let mut exports = BTreeMap::new();
    for _ in 0..read_count(reader, "exports", EXPORTS as u64)? {
        let export = PackageExport::read_from(reader)?;
        let name = export.path().as_str().to_owned();
        ensure!(!exports.contains_key(&name), Damaged, "{} is listed twice", escaped(&name));
        let export = describe(&export, forest).with_context(|| escaped(&name))?;
        exports.insert(name, export);
    }
    Ok(exports)
}

fn describe(export: &PackageExport, forest: &Forest) -> Result<Export> {
    Ok(match export {
        PackageExport::Procedure(procedure) => {
            let root = Root::from(procedure.digest);
            ensure!(forest.has_root(root), Damaged, "its root {root} is not in the MAST");
            let signature = procedure.signature.as_ref().map(printed).transpose()?;
            check_printable(&procedure.attributes)?;
            let attributes = procedure.attributes.iter().map(ToString::to_string).collect();
            Export { kind: "procedure", root: Some(root), signature, attributes, ..Export::default() }
        }
        PackageExport::Constant(constant) => {
            Export { kind: "constant", value: Some(constant.value.to_pretty_string()), ..Export::default() }
        }
        PackageExport::Type(named) => {
            Export { kind: "type", definition: Some(printed(&named.ty)?), ..Export::default() }
        }
    })
}

/// On one line, where the printer would wrap.
fn printed(item: &(impl Serializable + ToString)) -> Result<String> {
    check_printable(item)?;
    Ok(item.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
}

/// The printer recurses once for each item of a list.
fn check_printable(item: &impl Serializable) -> Result<()> {
    let size = item.to_bytes().len();
    ensure!(size <= EXPORT_TYPE_BYTES, TooLarge, "a type of {size} bytes is over the limit of {EXPORT_TYPE_BYTES}");
    Ok(())
}

fn read_dependencies(reader: &mut WireReader) -> Result<Vec<(Dependency, TargetType)>> {
    let mut names = BTreeSet::new();
    let mut dependencies = Vec::new();
    for _ in 0..read_count(reader, "dependencies", DEPENDENCIES)? {
        let miden_mast_package::Dependency { name, kind, version, digest } = reader.read()?;
        ensure!(names.insert(name.clone()), Damaged, "{} is listed twice", escaped(name.as_bytes()));
        let dependency = Dependency::new(name.to_string(), version.to_string(), Some(digest.as_bytes()), false)?;
        dependencies.push((dependency, kind));
    }
    Ok(dependencies)
}

/// Where each section's data is, by its path in the package.
fn read_sections(file: &Content, mut position: u64) -> Result<BTreeMap<String, Range<u64>>> {
    let window_at = |position| file.slice(position..file.size())?.head(SECTION_HEADER_BYTES);
    let window = window_at(position)?;
    let mut reader = WireReader::new(&window);
    let count = read_count(&mut reader, "sections", SEGMENTS)?;
    position += reader.position() as u64;

    let mut sections = BTreeMap::new();
    for index in 0..count {
        let window = window_at(position)?;
        let mut reader = WireReader::new(&window);
        let (name, size) = (read_label(&mut reader)?, reader.read_usize()? as u64);
        let start = position + reader.position() as u64;
        ensure!(size <= file.size() - start, Damaged, "`{}` runs past the end of the file", escaped(&name));
        position = start + size;
        let mut path = format!("sections/{name}");
        // A valid name has no `~`, so a mended name cannot meet one that came as it is.
        if SectionId::custom(&name).is_err() || name.len() > SECTION_NAME_CHARS || sections.contains_key(&path) {
            let plain = |c: char| if c.is_ascii_alphanumeric() || matches!(c, '.' | '-') { c } else { '_' };
            path = format!("sections/{}~{index}", name.chars().take(SECTION_NAME_CHARS).map(plain).collect::<String>());
        }
        sections.insert(path, start..position);
    }
    ensure!(position == file.size(), Damaged, "{} stray bytes follow them", file.size() - position);
    Ok(sections)
}
