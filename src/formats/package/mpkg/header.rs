//! The header of an mpkg, from the magic to the content's signature: its
//! fields, read and written side by side.

use crate::content::Content;
use crate::error::{Result, bail, ensure};
use crate::formats::package::names::check_label_length;
use crate::formats::wasm::leb128;
use crate::limits::package::{DEPENDENCIES, SEGMENTS};

pub(crate) const MAGIC: &[u8; 8] = b"MIDENPF\0";
pub(super) const SCHEMA_VERSION: u8 = 1;
/// The package's signature follows the magic, and covers everything from here on.
pub(super) const SIGNED_FROM: usize = 40;

pub(super) const LIBRARY: u8 = 0;
pub(super) const PROGRAM: u8 = 1;
pub(super) const DOCS: u8 = 0x01;
pub(super) const DEBUG: u8 = 0x02;
pub(super) const VENDORED: u8 = 0x01;

#[derive(Default)]
pub(super) struct MpkgHeader {
    pub(super) package_signature: [u8; 32],
    pub(super) kind: u8,
    pub(super) features: u8,
    pub(super) name_length: u64,
    pub(super) version_length: u64,
    pub(super) miden_version_length: u64,
    pub(super) start: [u8; 32],
    pub(super) segments: Vec<SegmentInfo>,
    pub(super) dependencies: Vec<DependencyInfo>,
    pub(super) content_signature: [u8; 32],
}

pub(super) struct SegmentInfo {
    pub(super) offset: u32,
    pub(super) base: u32,
    pub(super) size: u32,
}

pub(super) struct DependencyInfo {
    pub(super) offset: u32,
    pub(super) flags: u8,
    pub(super) name_length: u64,
    pub(super) version_length: u64,
    pub(super) digest_length: u64,
}

impl MpkgHeader {
    /// The header, and where the content starts. Counts and lengths are within the limits.
    pub(super) fn read(file: &Content) -> Result<(Self, u64)> {
        let mut fields = HeaderReader { file, position: 0 };
        ensure!(&fields.array()? == MAGIC, Damaged, "it is not a Miden package: the magic number is wrong");
        let package_signature = fields.array()?;
        let [schema, kind, features] = fields.array()?;
        ensure!(
            schema == SCHEMA_VERSION,
            Unsupported,
            "the mpkg format is version {schema}, and this build reads {SCHEMA_VERSION}"
        );
        let header = Self {
            package_signature,
            kind,
            features,
            name_length: fields.length()?,
            version_length: fields.length()?,
            miden_version_length: fields.length()?,
            start: fields.array()?,
            segments: fields.list("rodata segments", SEGMENTS, |fields| {
                Ok(SegmentInfo { offset: fields.u32()?, base: fields.u32()?, size: fields.u32()? })
            })?,
            dependencies: fields.list("dependencies", DEPENDENCIES, |fields| {
                Ok(DependencyInfo {
                    offset: fields.u32()?,
                    flags: u8::from_le_bytes(fields.array()?),
                    name_length: fields.length()?,
                    version_length: fields.length()?,
                    digest_length: fields.length()?,
                })
            })?,
            content_signature: fields.array()?,
        };
        Ok((header, fields.position))
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.extend(self.package_signature);
        out.extend([SCHEMA_VERSION, self.kind, self.features]);
        for length in [self.name_length, self.version_length, self.miden_version_length] {
            out.extend(leb128(length, 0));
        }
        out.extend(self.start);
        out.extend(leb128(self.segments.len() as u64, 0));
        for segment in &self.segments {
            out.extend([segment.offset, segment.base, segment.size].map(u32::to_le_bytes).as_flattened());
        }
        out.extend(leb128(self.dependencies.len() as u64, 0));
        for dependency in &self.dependencies {
            out.extend(dependency.offset.to_le_bytes());
            out.push(dependency.flags);
            for length in [dependency.name_length, dependency.version_length, dependency.digest_length] {
                out.extend(leb128(length, 0));
            }
        }
        out.extend(self.content_signature);
        out
    }
}

/// A reader that never reads ahead: what follows the header may be another object, damaged or far away.
struct HeaderReader<'a> {
    file: &'a Content,
    position: u64,
}

impl HeaderReader<'_> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        ensure!(self.position + N as u64 <= self.file.size(), Damaged, "the header is truncated");
        self.file.read_exact_at(&mut bytes, self.position)?;
        self.position += N as u64;
        Ok(bytes)
    }

    fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn leb128(&mut self) -> Result<u64> {
        let (start, mut value) = (self.position, 0u128);
        for shift in (0..u64::BITS).step_by(7) {
            let [byte] = self.array()?;
            value |= u128::from(byte & 0x7f) << shift;
            if let (0..0x80, Ok(value)) = (byte, u64::try_from(value)) {
                return Ok(value);
            }
        }
        bail!(Damaged, "the number at offset {start} has more than 64 bits")
    }

    fn length(&mut self) -> Result<u64> {
        let length = self.leb128()?;
        check_label_length(length).map(|()| length)
    }

    fn list<T>(&mut self, what: &str, limit: u64, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let count = self.leb128()?;
        ensure!(count <= limit, TooLarge, "{count} {what} is over the limit of {limit}");
        (0..count).map(|_| item(self)).collect()
    }
}
