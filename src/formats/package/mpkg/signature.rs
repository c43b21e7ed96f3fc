//! The two HMACs of an mpkg. Their keys come from the file itself, so they
//! detect damage and say nothing about who made it.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::header::{MAGIC, MpkgHeader, SCHEMA_VERSION, SIGNED_FROM};
use crate::content::Content;
use crate::error::{Result, ensure};

type Signer = Hmac<Sha256>;

fn signer(key: &[u8]) -> Signer {
    Signer::new_from_slice(hex::encode(key).as_bytes()).expect("HMAC takes a key of any length")
}

fn package_signer(content_signature: &[u8; 32]) -> Signer {
    signer(&[MAGIC.as_slice(), &[SCHEMA_VERSION], content_signature].concat())
}

pub(super) fn check(file: &Content, header: &MpkgHeader, content_start: u64) -> Result<()> {
    let mut content = signer(&file.read_vec(content_start, header.name_length + header.version_length)?);
    let mut package = package_signer(&header.content_signature);
    package.update(&file.read_vec(SIGNED_FROM as u64, content_start - SIGNED_FROM as u64)?);
    file.slice(content_start..file.size())?.for_each_piece(|piece| {
        content.update(piece);
        package.update(piece);
        Ok(())
    })?;
    let (content, package) =
        (content.verify_slice(&header.content_signature), package.verify_slice(&header.package_signature));
    ensure!(content.is_ok(), Damaged, "the content signature does not match: the package is truncated or damaged");
    ensure!(package.is_ok(), Damaged, "the package signature does not match: the header is damaged");
    Ok(())
}

/// Fills in both signatures. The content begins with `id_length` bytes of name and version.
pub(super) fn sign(bytes: &mut [u8], content_start: usize, id_length: usize) {
    let (header, content) = bytes.split_at_mut(content_start);
    let signature: [u8; 32] = signer(&content[..id_length]).chain_update(&*content).finalize().into_bytes().into();
    header[content_start - signature.len()..].copy_from_slice(&signature);
    let signature = package_signer(&signature).chain_update(&bytes[SIGNED_FROM..]).finalize().into_bytes();
    bytes[MAGIC.len()..SIGNED_FROM].copy_from_slice(&signature);
}

/// Signs a mutated package again, if its header still parses, so that the damage reaches the parsers.
#[cfg(any(test, fuzzing))]
pub(crate) fn resign(bytes: &mut [u8]) {
    if let Ok((header, content_start)) = MpkgHeader::read(&bytes.to_vec().into()) {
        let id_length = header.name_length + header.version_length;
        if content_start + id_length <= bytes.len() as u64 {
            sign(bytes, content_start as usize, id_length as usize);
        }
    }
}
