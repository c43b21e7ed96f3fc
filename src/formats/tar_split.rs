//! `LAYER.tar-split.gz`, from which podman puts a layer's tar together for `save` and `push`.
//!
//! The format is gzipped JSON lines that hold either raw bytes or a file's name and checksum. Ours has
//! only raw bytes, each line in a gzip member that is not compressed. So its size follows from the
//! tar's, and any part of it can be made without the rest.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::content::Content;
use crate::error::Result;

/// Each line holds this much of the tar. A stored deflate block has room for the line.
const PIECE_BYTES: u64 = 48_000;
const LINE_START: &[u8] = br#"{"type":2,"payload":""#;
const LINE_END: &[u8] = b"\"}\n";
/// A gzip header with no name and no time, then the mark of a last deflate block that is stored.
const MEMBER_START: [u8; 11] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff, 1];
/// The block's length and its complement, and after the block its CRC-32 and length.
const MEMBER_NUMBER_BYTES: usize = 12;
const FULL_MEMBER_BYTES: u64 = member_bytes(PIECE_BYTES);

const fn member_bytes(piece_bytes: u64) -> u64 {
    piece_bytes.div_ceil(3) * 4 + (MEMBER_START.len() + MEMBER_NUMBER_BYTES + LINE_START.len() + LINE_END.len()) as u64
}

/// The last member holds what is left over, even if that is nothing.
pub(crate) fn size_for(tar_bytes: u64) -> u64 {
    (tar_bytes / PIECE_BYTES).saturating_mul(FULL_MEMBER_BYTES).saturating_add(member_bytes(tar_bytes % PIECE_BYTES))
}

pub(crate) fn of(tar: Content) -> Content {
    Content::from_blocks(size_for(tar.size()), tar.memory(), move |offset| {
        let member = gzip_member(&tar, offset / FULL_MEMBER_BYTES)?;
        let range = (offset % FULL_MEMBER_BYTES) as usize..member.len();
        Ok((member.into(), range))
    })
}

fn gzip_member(tar: &Content, number: u64) -> Result<Vec<u8>> {
    let start = number * PIECE_BYTES;
    let piece = tar.read_vec(start, PIECE_BYTES.min(tar.size() - start))?;
    let line = [LINE_START, BASE64_STANDARD.encode(piece).as_bytes(), LINE_END].concat();
    let length = u16::try_from(line.len()).expect("a line fits a block");
    let mut checksum = flate2::Crc::new();
    checksum.update(&line);

    let mut member = MEMBER_START.to_vec();
    member.extend(length.to_le_bytes());
    member.extend((!length).to_le_bytes());
    member.extend(line);
    member.extend(checksum.sum().to_le_bytes());
    member.extend(u32::from(length).to_le_bytes());
    Ok(member)
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn read_in_any_pieces_it_inflates_to_lines_that_hold_the_tar() {
        let mut rng = fastrand::Rng::with_seed(1);
        for size in [0, 1, 2, 3, PIECE_BYTES - 1, PIECE_BYTES, PIECE_BYTES + 1, 3 * PIECE_BYTES + 512] {
            let tar: Vec<u8> = (0..size).map(|_| rng.u8(..)).collect();
            let (split, mut gzip) = (of(tar.clone().into()), Vec::new());
            while (gzip.len() as u64) < split.size() {
                let offset = gzip.len() as u64;
                gzip.extend(split.read_vec(offset, rng.u64(1..90_000).min(split.size() - offset)).unwrap());
            }
            let mut assembled = Vec::new();
            for line in BufReader::new(flate2::read::MultiGzDecoder::new(&gzip[..])).lines() {
                let record: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
                assembled.extend(BASE64_STANDARD.decode(record["payload"].as_str().unwrap()).unwrap());
            }
            assert!(assembled == tar, "{size}");
        }
    }
}
