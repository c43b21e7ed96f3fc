//! Uploads a Wasm binary or a Miden package as an ordinary artifact, which other tools can fetch too.

use serde_json::{Value, json};
use wasmparser::{Parser, Payload};

use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Result, error};
use crate::formats::Kind;
use crate::formats::oci::{self, Descriptor};
use crate::limits;
use crate::registry::RegistryClient;
use crate::source::Item;

const WASM_CONFIG_TYPE: &str = "application/vnd.wasm.config.v0+json";
const EMPTY_CONFIG_TYPE: &str = "application/vnd.oci.empty.v1+json";

/// Returns the names that a component itself imports and exports, without those of what is nested in it.
fn interface_of(component: &[u8]) -> wasmparser::Result<Value> {
    let (mut imports, mut exports, mut depth) = (Vec::new(), Vec::new(), 0);
    for payload in Parser::new(0).parse_all(component) {
        match payload? {
            Payload::Version { .. } => depth += 1,
            Payload::End(_) => depth -= 1,
            Payload::ComponentImportSection(section) if depth == 1 => {
                section.into_iter().try_for_each(|import| import.map(|import| imports.push(import.name.name)))?;
            }
            Payload::ComponentExportSection(section) if depth == 1 => {
                section.into_iter().try_for_each(|export| export.map(|export| exports.push(export.name.name)))?;
            }
            _ => {}
        }
    }
    Ok(json!({"imports": imports, "exports": exports}))
}

fn wasm_config(binary: &Content, digest: Sha256Digest) -> Result<Value> {
    let mut config =
        json!({"created": "1970-01-01T00:00:00Z", "architecture": "wasm", "os": "wasip1", "layerDigests": [digest]});
    if Parser::is_component(&binary.head(8)?) {
        let interface = interface_of(&binary.read_all(limits::WASM_BYTES)?);
        config["component"] = interface.map_err(|cause| error!(Damaged, "it is malformed: {cause}"))?;
        config["os"] = "wasip2".into();
    }
    Ok(config)
}

/// Returns the artifact's manifest, which has no tag yet. The same item always gives the same one.
pub(super) fn upload(client: &RegistryClient, item: &Item, content: &Content, digest: Sha256Digest) -> Result<Vec<u8>> {
    let is_wasm = item.summary()?.kind == Kind::Wasm;
    let layer_type = match is_wasm {
        true => "application/wasm",
        false if content.head(4)? == b"MASP" => "application/vnd.miden.masp",
        false => "application/vnd.miden.mpkg",
    };
    let (config_type, config) =
        if is_wasm { (WASM_CONFIG_TYPE, wasm_config(content, digest)?) } else { (EMPTY_CONFIG_TYPE, json!({})) };
    let config = client.put_document(config_type, serde_json::to_vec(&config)?)?;
    if !client.has_blob(digest)? {
        client.upload(digest, content, &crate::report::progress::bar("uploading", Some(content.size())))?;
    }
    let mut layer = Descriptor::new(layer_type, digest, content.size());
    let title = item.name.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    layer.annotations.insert(oci::TITLE.to_owned(), String::from_utf8_lossy(title).into_owned());
    let mut manifest = serde_json::to_value(oci::Manifest::new(config, vec![layer]))?;
    if !is_wasm {
        manifest["artifactType"] = layer_type.into();
    }
    Ok(serde_json::to_vec(&manifest)?)
}
