//! Lays the parts of a package out as an mpkg. It judges none of them.

use super::header::{self, DependencyInfo, MpkgHeader, SegmentInfo};
use super::signature;
use crate::error::{Result, error};
use crate::formats::package::guard::malformed;
use crate::formats::package::manifest::{Manifest, Target};

pub(crate) struct Parts {
    pub(crate) manifest: Manifest,
    /// Each segment's base, in words, and its data.
    pub(crate) rodata: Vec<(u32, Vec<u8>)>,
    pub(crate) wit: Vec<u8>,
    pub(crate) mast: Vec<u8>,
    /// The zip is empty if there is nothing in `etc/`.
    pub(crate) zip: Vec<u8>,
}

impl Parts {
    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        let Manifest { id, miden_version, target, extras, dependencies, .. } = &self.manifest;
        let miden_version = miden_version.as_deref().unwrap_or_default();
        let (kind, start) = match *target {
            Target::Library { start } => (header::LIBRARY, start),
            Target::Program { entrypoint } => (header::PROGRAM, Some(entrypoint)),
        };
        let flag = |is_set, bit| if is_set { bit } else { 0 };
        let mut header = MpkgHeader {
            kind,
            features: flag(extras.docs, header::DOCS) | flag(extras.debug, header::DEBUG),
            name_length: id.name.len() as u64,
            version_length: id.version.len() as u64,
            miden_version_length: miden_version.len() as u64,
            start: start.map(|root| root.0).unwrap_or_default(),
            ..MpkgHeader::default()
        };

        let narrow = |n: usize| u32::try_from(n).map_err(|_| error!(TooLarge, "the rodata does not fit in 4 GiB"));
        let mut content = [&id.name, &id.version, miden_version].concat().into_bytes();
        for (base, data) in &self.rodata {
            let (offset, size) = (narrow(content.len())?, narrow(data.len())?);
            header.segments.push(SegmentInfo { offset, base: *base, size });
            content.extend(data);
        }
        for dependency in dependencies {
            let digits = dependency.digest.as_deref().unwrap_or_default().trim_start_matches("0x");
            let digest = hex::decode(digits).map_err(malformed)?;
            header.dependencies.push(DependencyInfo {
                offset: narrow(content.len())?,
                flags: flag(dependency.vendored, header::VENDORED),
                name_length: dependency.name.len() as u64,
                version_length: dependency.version.len() as u64,
                digest_length: digest.len() as u64,
            });
            content.extend([dependency.name.as_bytes(), dependency.version.as_bytes(), &digest].concat());
        }

        let header = header.to_bytes();
        let mut bytes = [header.as_slice(), &content, &self.wit, &self.mast, &self.zip].concat();
        signature::sign(&mut bytes, header.len(), id.name.len() + id.version.len());
        Ok(bytes)
    }
}
