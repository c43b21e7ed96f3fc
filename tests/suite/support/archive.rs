//! Tars and OCI layouts, made entry by entry with the `tar` crate.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tar::{EntryType, Header};

use super::sha256;

/// Writes names as they are given, however unsafe.
#[derive(Default)]
pub struct Tar(Vec<u8>);

impl Tar {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn entry(mut self, kind: EntryType, path: &str, link: &str, mode: u32, data: &[u8]) -> Self {
        if path.len().max(link.len()) > 99 {
            self = self.pax(&[("path", path.as_bytes()), ("linkpath", link.as_bytes())]);
        }
        let mut header = Header::new_ustar();
        let fields = header.as_old_mut();
        fields.name.iter_mut().zip(path.bytes()).for_each(|(field, byte)| *field = byte);
        fields.linkname.iter_mut().zip(link.bytes()).for_each(|(field, byte)| *field = byte);
        header.set_entry_type(kind);
        header.set_mode(mode);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(1_700_000_000);
        header.set_size(data.len() as u64);
        header.set_cksum();
        self.0.extend(header.as_bytes().iter().chain(data));
        self.0.resize(self.0.len().next_multiple_of(512), 0);
        self
    }

    pub fn file(self, path: &str, data: impl AsRef<[u8]>) -> Self {
        self.entry(EntryType::Regular, path, "", 0o644, data.as_ref())
    }

    pub fn directory(self, path: &str, mode: u32) -> Self {
        self.entry(EntryType::Directory, path, "", mode, &[])
    }

    pub fn symlink(self, path: &str, target: &str) -> Self {
        self.entry(EntryType::Symlink, path, target, 0o777, &[])
    }

    pub fn hard_link(self, path: &str, target: &str) -> Self {
        self.entry(EntryType::Link, path, target, 0o644, &[])
    }

    /// Records for the next entry.
    pub fn pax(self, records: &[(&str, &[u8])]) -> Self {
        let mut body = Vec::new();
        for (key, value) in records.iter().filter(|(_, value)| !value.is_empty()) {
            let rest = key.len() + value.len() + 3;
            let length = (rest + 1..).find(|length| rest + length.to_string().len() == *length).unwrap();
            body.extend([format!("{length} {key}=").as_bytes(), value, b"\n"].concat());
        }
        self.entry(EntryType::XHeader, "pax", "", 0o644, &body)
    }

    /// Without the blocks that end an archive.
    pub fn unfinished(self) -> Vec<u8> {
        self.0
    }

    pub fn finish(self) -> Vec<u8> {
        [self.0, vec![0; 1024]].concat()
    }
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

/// An OCI layout in a folder.
pub struct Layout<'p>(pub &'p Path);

impl Layout<'_> {
    /// Returns the descriptor.
    pub fn blob(&self, kind: &str, bytes: &[u8]) -> Value {
        fs::create_dir_all(self.0.join("blobs/sha256")).unwrap();
        fs::write(self.0.join("blobs/sha256").join(sha256(bytes)), bytes).unwrap();
        json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "digest": format!("sha256:{}", sha256(bytes)), "size": bytes.len()})
    }

    pub fn config(layers: &[Vec<u8>], architecture: &str) -> Value {
        let diff_ids: Vec<_> = layers.iter().map(|layer| format!("sha256:{}", sha256(layer))).collect();
        let history = vec![json!({"created_by": "a test"}); layers.len()];
        json!({"os": "linux", "architecture": architecture, "config": {}, "rootfs": {"type": "layers", "diff_ids": diff_ids}, "history": history})
    }

    /// Returns the manifest's descriptor.
    pub fn manifest(&self, layers: &[Vec<u8>], config: &Value) -> Value {
        let layers: Vec<_> = layers.iter().map(|layer| self.blob("layer.v1.tar+gzip", &gzip(layer))).collect();
        let config = self.blob("config.v1+json", config.to_string().as_bytes());
        let manifest = json!({"schemaVersion": 2, "mediaType": "application/vnd.oci.image.manifest.v1+json", "config": config, "layers": layers});
        self.blob("manifest.v1+json", manifest.to_string().as_bytes())
    }

    pub fn index(&self, named: Vec<(&str, Value)>) {
        let annotate = |(name, mut descriptor): (&str, Value)| {
            descriptor["annotations"] = json!({"org.opencontainers.image.ref.name": name});
            descriptor
        };
        let manifests: Vec<_> = named.into_iter().map(annotate).collect();
        fs::write(self.0.join("index.json"), json!({"schemaVersion": 2, "manifests": manifests}).to_string()).unwrap();
        fs::write(self.0.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#).unwrap();
    }

    /// One image for this machine.
    pub fn image(&self, name: &str, layers: &[Vec<u8>]) {
        self.index(vec![(name, self.manifest(layers, &Self::config(layers, host_architecture())))]);
    }
}

pub fn host_architecture() -> &'static str {
    if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" }
}
