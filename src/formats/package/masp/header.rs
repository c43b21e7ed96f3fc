//! What comes before a masp's code: its version, name, description and kind.

use miden_core::serde::ByteReader;

use super::MAGIC;
use super::release::{self, Release};
use crate::content::Content;
use crate::error::{Context, Result, error};
use crate::formats::package::mast::{self, WireReader};
use crate::formats::package::names::{self, PackageId};

const PREAMBLE_BYTES: usize = MAGIC.len() + 3;
/// The names of the kinds, indexed by their tags.
const KINDS: [&str; 6] = ["library", "executable", "kernel", "account-component", "note", "transaction-script"];

/// The purpose of a package, such as library or kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PackageKind(u8);

impl PackageKind {
    pub(super) const EXECUTABLE: Self = Self(1);
    pub(super) const KERNEL: Self = Self(2);

    pub(super) fn read(reader: &mut WireReader) -> Result<Self> {
        let tag = reader.read_u8()?;
        KINDS.get(usize::from(tag)).map(|_| Self(tag)).ok_or_else(|| error!(Damaged, "{tag} is not a kind of package"))
    }

    pub(super) fn tag(self) -> u8 {
        self.0
    }

    pub(super) fn name(self) -> &'static str {
        KINDS[usize::from(self.0)]
    }
}

pub(super) struct MaspHeader {
    pub(super) release: &'static Release,
    pub(super) id: PackageId,
    pub(super) description: Option<String>,
    pub(super) kind: PackageKind,
}

impl MaspHeader {
    /// The reader stops where the MAST begins.
    pub(super) fn read(reader: &mut WireReader) -> Result<Self> {
        let version = read_version(reader)?;
        let id = read_id(reader)?;
        let description = reader.optional(|reader| Ok(reader.text()?.to_owned())).context("the description")?;
        let kind = PackageKind::read(reader)?;
        let release = release::find(version, mast::peek_version(reader).context("the MAST")?)?;
        Ok(Self { release, id, description, kind })
    }
}

/// Reads no byte past the name and version: the MAST may be another object, damaged or far away.
pub(crate) fn identify(file: &Content) -> Result<PackageId> {
    let head = file.head(id_end(file)?)?;
    read_id(&mut WireReader::at(&head, PREAMBLE_BYTES))
}

/// Reads as far as the version of the MAST, and fails with `Unsupported` if either version is unknown.
pub(crate) fn release_of(file: &Content) -> Result<&'static Release> {
    let flag_at = id_end(file)?;
    let mut kind_at = flag_at + 1;
    if file.read_vec(flag_at, 1)? == [1] {
        let (start, length) = text_at(file, kind_at)?;
        kind_at = start.saturating_add(length);
    }
    let mast = file.read_vec(kind_at.saturating_add(1).min(file.size()), mast::HEADER_BYTES as u64)?;
    release::find(version_of(file)?, mast::peek_version(&WireReader::new(&mast))?)
}

fn version_of(file: &Content) -> Result<[u8; 3]> {
    read_version(&mut WireReader::new(&file.head(PREAMBLE_BYTES as u64)?))
}

fn id_end(file: &Content) -> Result<u64> {
    version_of(file)?;
    let mut end = PREAMBLE_BYTES as u64;
    for _label in ["name", "version"] {
        let (start, length) = text_at(file, end)?;
        names::check_label_length(length)?;
        end = start + length;
    }
    Ok(end)
}

/// Returns the start and the length of the text whose length is written at `offset`.
fn text_at(file: &Content, offset: u64) -> Result<(u64, u64)> {
    // The trailing zeros of a length's first byte tell how many bytes follow.
    let width = u64::from(file.read_vec(offset, 1)?[0].trailing_zeros()) + 1;
    Ok((offset + width, WireReader::new(&file.read_vec(offset, width)?).read_usize()? as u64))
}

fn read_version(reader: &mut WireReader) -> Result<[u8; 3]> {
    let [.., major, minor, patch] = reader.read_array::<PREAMBLE_BYTES>()?;
    release::check_version([major, minor, patch])?;
    Ok([major, minor, patch])
}

fn read_id(reader: &mut WireReader) -> Result<PackageId> {
    PackageId::new(read_label(reader)?, read_label(reader)?)
}

pub(super) fn read_label(reader: &mut WireReader) -> Result<String> {
    let length = reader.read_usize()?;
    names::check_label_length(length as u64)?;
    Ok(reader.read_string(length)?)
}
