//! A `manifest.toml` as a person wrote it. Every value keeps its line, so that
//! a fault found much later can still point at it.

use std::collections::BTreeMap;
use std::fmt;

use miden_core::Word;
use miden_core::serde::Deserializable;
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Deserializer, MapAccess, Visitor};
use toml::Spanned;

use super::directory::Directory;
use super::rodata::{self, Encoding, Segment};
use crate::error::{Context, Result, bail, ensure, error};
use crate::formats::package::guard::malformed_because;
use crate::formats::package::manifest::{Extras, Manifest, PATH, Target};
use crate::formats::package::mast::Root;
use crate::formats::package::names::{self, Dependency, PackageId};
use crate::limits::package::PACK_BYTES;
use crate::text::escape::escaped;

type Text = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    package: PackageTable,
    lib: Option<LibTable>,
    bin: Option<BinTable>,
    rodata: Option<BTreeMap<Text, SegmentTable>>,
    #[serde(default)]
    extras: ExtrasTable,
    #[serde(default)]
    dependencies: BTreeMap<Text, DependencyValue>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
struct PackageTable {
    name: Text,
    version: Text,
    miden_version: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct LibTable {
    start: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct BinTable {
    entrypoint: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `path` or `content`, and `encoding`")]
struct SegmentTable {
    path: Option<String>,
    content: Option<Text>,
    encoding: Encoding,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct ExtrasTable {
    docs: Option<Spanned<bool>>,
    debug: Option<Spanned<bool>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DependencyTable {
    version: String,
    digest: Option<Text>,
    #[serde(default)]
    vendored: bool,
}

/// A version or a table. An untagged enum would not say which key is misspelt.
struct DependencyValue(DependencyTable);

impl<'de> Deserialize<'de> for DependencyValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> Visitor<'de> for Either {
            type Value = DependencyTable;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a version in quotes, or a table with `version`")
            }

            fn visit_str<E>(self, version: &str) -> Result<Self::Value, E> {
                Ok(DependencyTable { version: version.into(), digest: None, vendored: false })
            }

            fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self::Value, A::Error> {
                DependencyTable::deserialize(MapAccessDeserializer::new(table))
            }
        }

        deserializer.deserialize_any(Either).map(Self)
    }
}

/// A checked manifest. Each `line` is `path/manifest.toml:LINE`.
pub(super) struct Authored {
    pub(super) manifest: Manifest,
    /// The entries of `[rodata]`, if there is one. Even an empty one sets `rodata/` aside.
    pub(super) rodata: Option<Vec<Segment>>,
    pub(super) target_line: String,
    pub(super) extras_line: String,
    dependency_lines: Vec<String>,
}

impl Authored {
    pub(super) fn read(directory: &Directory) -> Result<Self> {
        let text = directory.read_text(PATH)?;
        let lines = Lines { file: directory.show(PATH), ends: memchr::memchr_iter(b'\n', text.as_bytes()).collect() };
        let document: Document = toml::from_str(&text).map_err(|cause| {
            let line = lines.at(cause.span().map_or(0, |span| span.start));
            malformed_because(cause.message()).with_source(cause).within(line)
        })?;

        let PackageTable { name, version, miden_version } = &document.package;
        lines.parse(name, names::check_name)?;
        let id = lines.parse(version, |version| PackageId::new(name.get_ref().clone(), version.into()))?;
        miden_version.as_ref().map(|version| lines.parse(version, names::check_version)).transpose()?;
        let (target, target_line) = target(&document, &lines)?;
        let ExtrasTable { docs, debug } = &document.extras;
        let (docs, debug) = (docs.as_ref().filter(|on| *on.get_ref()), debug.as_ref().filter(|on| *on.get_ref()));
        let dependencies = document.dependencies.iter().map(|(name, DependencyValue(table))| {
            let digest = table.digest.as_ref().map(|digest| lines.parse(digest, parse_digest)).transpose()?;
            lines.parse(name, |name| Dependency::new(name.into(), table.version.clone(), digest, table.vendored))
        });
        let segments = |table: &BTreeMap<Text, SegmentTable>| {
            table.iter().map(|(address, table)| segment(directory, address, table, &lines)).collect::<Result<_>>()
        };
        Ok(Self {
            manifest: Manifest {
                id,
                miden_version: miden_version.clone().map(Text::into_inner),
                kind: None,
                description: None,
                target,
                extras: Extras { docs: docs.is_some(), debug: debug.is_some() },
                dependencies: dependencies.collect::<Result<_>>()?,
            },
            rodata: document.rodata.as_ref().map(segments).transpose()?,
            target_line,
            extras_line: docs.or(debug).map_or_else(|| lines.file.clone(), |flag| lines.of(flag)),
            dependency_lines: document.dependencies.keys().map(|name| lines.of(name)).collect(),
        })
    }

    /// Returns each dependency and its line.
    pub(super) fn dependencies(&self) -> impl Iterator<Item = (&Dependency, &String)> {
        self.manifest.dependencies.iter().zip(&self.dependency_lines)
    }
}

struct Lines {
    file: String,
    ends: Vec<usize>,
}

impl Lines {
    fn at(&self, offset: usize) -> String {
        format!("{}:{}", self.file, 1 + self.ends.partition_point(|&end| end < offset))
    }

    fn of<T>(&self, value: &Spanned<T>) -> String {
        self.at(value.span().start)
    }

    fn parse<T>(&self, text: &Text, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        parse(text.get_ref()).with_context(|| self.of(text))
    }
}

fn target(document: &Document, lines: &Lines) -> Result<(Target, String)> {
    match (&document.lib, &document.bin) {
        (Some(LibTable { start: None }), None) => Ok((Target::Library { start: None }, lines.file.clone())),
        (Some(LibTable { start: Some(start) }), None) => {
            Ok((Target::Library { start: Some(lines.parse(start, parse_root)?) }, lines.of(start)))
        }
        (None, Some(BinTable { entrypoint })) => {
            Ok((Target::Program { entrypoint: lines.parse(entrypoint, parse_root)? }, lines.of(entrypoint)))
        }
        (Some(_), Some(bin)) => bail!(Damaged, "{}: a package has [lib] or [bin], not both", lines.of(&bin.entrypoint)),
        (None, None) => {
            bail!(Damaged, "{}: the package needs a [lib] or a [bin] section", lines.of(&document.package.name))
        }
    }
}

fn segment(directory: &Directory, address: &Text, table: &SegmentTable, lines: &Lines) -> Result<Segment> {
    let (line, base) = (lines.of(address), lines.parse(address, rodata::parse_address)?);
    let data = match (&table.path, &table.content) {
        (Some(path), None) => directory.read(path, PACK_BYTES).context(&line)?,
        (None, Some(content)) => lines.parse(content, parse_hex)?,
        _ => bail!(Damaged, "{line}: a segment needs either `path` or `content`"),
    };
    if let Encoding::Bytes = table.encoding {
        // Encoding doubles the data.
        directory.spend(data.len() as u64).context(&line)?;
    }
    Segment::new(base, data, table.encoding, line)
}

/// Parses hex digits in either case. The `0x` is optional, and white space may break up long data.
fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let text: String = text.split_whitespace().collect();
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(&text);
    if let Some(stray) = digits.chars().find(|c| !c.is_ascii_hexdigit()) {
        bail!(Damaged, "`{}` is not a hex digit", escaped(&stray.to_string()));
    }
    hex::decode(digits).map_err(|_| error!(Damaged, "there are {} hex digits, and a byte takes two", digits.len()))
}

pub(super) fn parse_digest(text: &str) -> Result<[u8; 32]> {
    (parse_hex(text)?.try_into())
        .map_err(|bytes: Vec<u8>| error!(Damaged, "a digest has 64 hex digits, not {}", 2 * bytes.len()))
}

fn parse_root(text: &str) -> Result<Root> {
    let digest = parse_digest(text)?;
    ensure!(digest != [0; 32], Damaged, "a digest of zeros stands for no root");
    ensure!(Word::read_from_bytes(&digest).is_ok(), Damaged, "this is no MAST root: it is not four field elements");
    Ok(Root(digest))
}
