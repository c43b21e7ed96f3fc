//! What a masp lists between its code and its sections: exports, modules,
//! dependencies and the entrypoint. Each exported procedure is checked to be a
//! root of the code.

use std::collections::{BTreeMap, BTreeSet};

use miden_core::Word;
use miden_core::serde::ByteReader;

use super::header::{PackageKind, read_label};
use super::release::TableLayout;
use super::types::{read_signature, read_type};
use super::values::{read_attributes, read_constant, read_path};
use crate::error::{Context, Result, bail, ensure, error};
use crate::formats::package::mast::{Code, Root, WireReader};
use crate::formats::package::names::Dependency;
use crate::limits::package::{DEPENDENCIES, EXPORTS};
use crate::text::escape::escaped;

/// The entrypoint of a program that names none.
const MAIN: &str = "::$exec::$main";

/// One table of `exports.toml`.
#[derive(Default, serde::Serialize)]
pub(super) struct Export {
    kind: &'static str,
    root: Option<Root>,
    signature: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    attributes: Vec<String>,
    value: Option<String>,
    definition: Option<String>,
    #[serde(skip)]
    digest: Option<Word>,
}

pub(super) type Exports = BTreeMap<String, Export>;

pub(super) struct MaspTables<'a> {
    /// The bytes that the tables were read from.
    pub(super) bytes: &'a [u8],
    pub(super) exports: Exports,
    /// The digest of each exported procedure, by its path.
    pub(super) procedures: BTreeMap<String, Word>,
    pub(super) dependencies: Vec<(Dependency, PackageKind)>,
    entrypoint: Option<String>,
}

/// The way in which a list of exports points into the code.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pointer {
    Node,
    Digest,
    Both,
}

impl<'a> MaspTables<'a> {
    pub(super) fn read(reader: &mut WireReader<'a>, tables: TableLayout, code: &Code) -> Result<Self> {
        let (start, rest) = (reader.position(), reader.rest());
        let (exports, procedures, dependencies, entrypoint);
        match tables {
            TableLayout::TwoExportLists => {
                procedures = procedures_of(&read_exports(reader, Pointer::Node, code).context("the library")?);
                exports = read_exports(reader, Pointer::Digest, code).context("the exports")?;
                dependencies = read_dependencies(reader).context("the dependencies")?;
                entrypoint = None;
            }
            TableLayout::WithModules => {
                exports = read_exports(reader, Pointer::Both, code).context("the exports")?;
                procedures = procedures_of(&exports);
                skip_modules(reader).context("the modules")?;
                dependencies = read_dependencies(reader).context("the dependencies")?;
                entrypoint = reader.optional(read_path).context("the entrypoint")?;
            }
        }
        Ok(Self { bytes: &rest[..reader.position() - start], exports, procedures, dependencies, entrypoint })
    }

    /// The root at which a program begins.
    pub(super) fn entrypoint(&self) -> Result<Root> {
        let path = self.entrypoint.as_deref().unwrap_or(MAIN);
        let relative = path.trim_start_matches("::");
        let digest = self.procedures.get(&format!("::{relative}")).or_else(|| self.procedures.get(relative));
        Ok((*digest.ok_or_else(|| error!(Damaged, "it is a program without `{}`", escaped(path)))?).into())
    }
}

fn procedures_of(exports: &Exports) -> BTreeMap<String, Word> {
    exports.iter().filter_map(|(path, export)| Some((path.clone(), export.digest?))).collect()
}

fn read_exports(reader: &mut WireReader, pointer: Pointer, code: &Code) -> Result<Exports> {
    let first_tag = if pointer == Pointer::Node { 0 } else { 1 };
    let mut exports = Exports::new();
    for _ in 0..reader.count("exports", EXPORTS as u64)? {
        let tag = reader.read_u8()?;
        let path = read_path(reader)?;
        ensure!(!exports.contains_key(&path), Damaged, "{} is listed twice", escaped(&path));
        let export = match tag.checked_sub(first_tag) {
            Some(0) => read_procedure(reader, pointer, code),
            Some(1) => {
                read_constant(reader).map(|value| Export { kind: "constant", value: Some(value), ..Export::default() })
            }
            Some(2) => {
                read_type(reader).map(|text| Export { kind: "type", definition: Some(text), ..Export::default() })
            }
            _ => bail!(Damaged, "{tag} is not a kind of export"),
        };
        let export = export.with_context(|| escaped(&path))?;
        exports.insert(path, export);
    }
    Ok(exports)
}

fn read_procedure(reader: &mut WireReader, pointer: Pointer, code: &Code) -> Result<Export> {
    let read_node = |reader: &mut WireReader| {
        let node = reader.read_u32()?;
        code.root_at(node).ok_or_else(|| error!(Damaged, "its node {node} is not a root of the MAST"))
    };
    let digest = match pointer {
        Pointer::Node => read_node(reader)?,
        Pointer::Digest => reader.read()?,
        Pointer::Both => {
            let of_node = reader.optional(read_node)?;
            let _place_in_debug_info: Option<u32> = reader.read()?;
            let digest = reader.read()?;
            ensure!(of_node.is_none_or(|of_node| of_node == digest), Damaged, "its digest is not that of its node");
            digest
        }
    };
    let root = Root::from(digest);
    ensure!(code.has_root(root), Damaged, "its root {root} is not in the MAST");
    let signature = reader.optional(read_signature)?;
    let attributes = read_attributes(reader)?;
    Ok(Export { kind: "procedure", root: Some(root), digest: Some(digest), signature, attributes, ..Export::default() })
}

/// Skips the modules. Each is a path and the names of the modules in it.
fn skip_modules(reader: &mut WireReader) -> Result<()> {
    for _ in 0..reader.read_usize()? {
        read_path(reader)?;
        for _ in 0..reader.read_usize()? {
            reader.text()?;
        }
    }
    Ok(())
}

fn read_dependencies(reader: &mut WireReader) -> Result<Vec<(Dependency, PackageKind)>> {
    let mut names = BTreeSet::new();
    let mut dependencies = Vec::new();
    for _ in 0..reader.count("dependencies", DEPENDENCIES)? {
        let (name, kind, version) = (read_label(reader)?, PackageKind::read(reader)?, read_label(reader)?);
        let digest: Word = reader.read()?;
        ensure!(names.insert(name.clone()), Damaged, "{} is listed twice", escaped(&name));
        dependencies.push((Dependency::new(name, version, Some(digest.as_bytes()), false)?, kind));
    }
    Ok(dependencies)
}
