//! The digest by which other packages name a masp. The file does not hold it,
//! and each version computes it in its own way.

use miden_core::Word;
use miden_core::serde::ByteWriter;

use super::header::MaspHeader;
use super::release::DigestOf;
use super::sections::Section;
use super::tables::MaspTables;
use crate::content::Content;
use crate::error::{Result, ensure};
use crate::formats::package::mast::Code;
use crate::limits::package::MAST_BYTES;

/// The only section that a digest covers.
const METADATA: &str = "account_component_metadata";

/// Returns the digest, and the one that an earlier release which wrote the same version would compute.
pub(super) fn digests(
    file: &Content,
    header: &MaspHeader,
    code: &Code,
    listed: &MaspTables,
    sections: &[Section],
) -> Result<(Word, Option<Word>)> {
    let MaspHeader { release, id, kind, .. } = header;
    let hasher = release.mast.hasher;
    let exports = hasher.sorted_words(listed.procedures.values().copied().collect());
    let forest = match (release.digest_of, code.commitment()) {
        (DigestOf::Exports, _) | (_, None) => return Ok((exports, None)),
        (DigestOf::ForestOrExports, Some(forest)) => return Ok((forest, Some(exports))),
        (DigestOf::CodeAndManifest, Some(forest)) => forest,
    };
    let code = hasher.bytes(&[&b"miden.package.code.v1"[..], &exports.as_bytes(), &forest.as_bytes()].concat());

    let mut bytes = b"miden.package.dependency.v1".to_vec();
    bytes.write(code);
    bytes.write(&id.name);
    bytes.write(&id.version);
    bytes.write_u8(kind.tag());
    bytes.write_bytes(listed.bytes);

    let covered: Vec<_> = sections.iter().filter(|section| section.name == METADATA).collect();
    let size: u64 = covered.iter().map(|section| section.data.end - section.data.start).sum();
    ensure!(size <= MAST_BYTES, TooLarge, "`{METADATA}` has {size} bytes, which is over the limit of {MAST_BYTES}");
    bytes.write_usize(covered.len());
    for section in covered {
        let data = file.slice(section.data.clone())?.read_all(MAST_BYTES)?;
        bytes.write(&section.name);
        bytes.write_usize(data.len());
        bytes.write_bytes(&data);
    }
    Ok((hasher.bytes(&bytes), None))
}
