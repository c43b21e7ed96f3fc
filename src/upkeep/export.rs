//! `export`: an image as a tar that is both an OCI layout and what `docker save` writes.
//!
//! The store has no compressed layers, so the manifest names the plain ones. The config, and
//! with it the image's id, is as it came.

use std::collections::HashSet;
use std::io::{self, BufWriter, Read, Write};

use serde_json::{Value, json};
use tar::Header;

use crate::digest::Sha256Digest;
use crate::error::{Context, Result, error};
use crate::formats::oci::{self, CheckedReader, Descriptor, DockerImage, blob_path};
use crate::formats::tar::writer;
use crate::registry::Reference;
use crate::report::progress;
use crate::source::Item;
use crate::source::kinds::image::Image;
use crate::text::escape::escaped;

const BUFFER_BYTES: usize = 256 << 10;

/// The manifest with `layers` for its own. One that has them already keeps its bytes, and so its digest.
pub(super) fn with_layers(manifest: &[u8], layers: &[Descriptor]) -> Result<Vec<u8>> {
    let listed = serde_json::from_slice::<oci::Manifest>(manifest)?.layers;
    if listed.iter().map(|layer| layer.digest).eq(layers.iter().map(|layer| layer.digest)) {
        return Ok(manifest.to_vec());
    }
    let mut fields: serde_json::Map<String, Value> = serde_json::from_slice(manifest)?;
    fields.insert("mediaType".into(), oci::MANIFEST_TYPE.into());
    fields.insert("layers".into(), serde_json::to_value(layers)?);
    if let Some(Value::Object(config)) = fields.get_mut("config") {
        config.insert("mediaType".into(), oci::CONFIG_TYPE.into());
    }
    Ok(serde_json::to_vec(&fields)?)
}

/// Gives the index's entry the image's name, and returns the tags for `docker load`.
fn name_entry(entry: &mut Descriptor, name: &str) -> Vec<String> {
    let Ok(reference) = name.parse::<Reference>() else {
        tracing::warn!("the archive has no name for the image, since podman and docker would refuse {}", escaped(name));
        return Vec::new();
    };
    entry.annotations.insert(oci::REF_NAME.into(), name.into());
    entry.annotations.insert(oci::FULL_NAME.into(), reference.as_docker_names_it());
    if name.contains('@') { Vec::new() } else { vec![name.to_owned()] }
}

/// An error of `out` can come back under the name of a layer, so the caller should watch `out` itself.
pub(crate) fn export(item: &Item, out: &mut dyn Write) -> Result<()> {
    let name = oci::image_name(&item.name).unwrap_or_default();
    let _guard = item.guard().ok_or_else(|| error!(NotFound, "{}: it has been removed", escaped(&name)))?;
    let image = Image::open(&item.open()?).context(escaped(&name))?;
    let layers = item.layers()?;
    let mut listed = Vec::new();
    for ((diff_id, _), layer) in image.layers.iter().zip(&layers) {
        let size = layer.summary().with_context(|| format!("layer {diff_id}"))?.size;
        listed.push(Descriptor::new(oci::LAYER_TYPE, *diff_id, size));
    }

    let manifest = with_layers(&image.manifest, &listed).context(escaped(&name))?;
    let mut entry = Descriptor::new(oci::MANIFEST_TYPE, Sha256Digest::of(&manifest), manifest.len() as u64);
    let for_docker = DockerImage {
        config: blob_path(&Sha256Digest::of(&image.config)),
        repo_tags: name_entry(&mut entry, &name),
        layers: listed.iter().map(|layer| blob_path(&layer.digest)).collect(),
    };
    let index = json!({"schemaVersion": 2, "mediaType": oci::INDEX_TYPE, "manifests": [entry]});

    let mut out = BufWriter::with_capacity(BUFFER_BYTES, out);
    let documents = [
        ("oci-layout", br#"{"imageLayoutVersion":"1.0.0"}"#.to_vec()),
        ("index.json", serde_json::to_vec(&index)?),
        ("manifest.json", serde_json::to_vec(&[&for_docker])?),
        (&blob_path(&entry.digest), manifest),
        (&for_docker.config, image.config),
    ];
    for (path, bytes) in documents {
        add_member(&mut out, path, bytes.len() as u64, &bytes[..])?;
    }
    let mut written = HashSet::new();
    for (&Descriptor { digest, size, .. }, layer) in listed.iter().zip(&layers) {
        if written.insert(digest) {
            let shown = format!("layer {digest}");
            let bar = progress::bar(format!("layer {}", &digest.hex()[..12]), Some(size));
            let input = CheckedReader::new(layer.original().context(&shown)?.reader(), digest, size);
            add_member(&mut out, &blob_path(&digest), size, bar.wrap_read(input)).context(&shown)?;
        }
    }
    out.write_all(&writer::END)?;
    Ok(out.flush()?)
}

/// A member has no owner and no time, so that one image always gives the same bytes.
fn add_member(out: &mut impl Write, path: &str, size: u64, mut data: impl Read) -> io::Result<()> {
    let mut header = Header::new_gnu();
    header.set_path(path)?;
    header.set_entry_type(tar::EntryType::Regular);
    header.set_size(size);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    header.set_cksum();
    out.write_all(header.as_bytes())?;
    io::copy(&mut data, out)?;
    out.write_all(writer::padding(size))
}
