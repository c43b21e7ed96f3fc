//! The two forms in which cosign signs a manifest with a key.
//!
//! cosign 2 signs a small JSON *payload*, and puts the signature into an annotation of the payload's descriptor.
//! cosign 3 signs an in-toto statement within a DSSE envelope, and stores that as a *bundle*.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Descriptor;
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::signing::{PublicKey, SigningKey};

pub(crate) const PAYLOAD_TYPE: &str = "application/vnd.dev.cosign.simplesigning.v1+json";
pub(crate) const BUNDLE_TYPE_PREFIX: &str = "application/vnd.dev.sigstore.bundle";
const SIGNATURE: &str = "dev.cosignproject.cosign/signature";
const PAYLOAD_KIND: &str = "cosign container image signature";
const STATEMENT_TYPE: &str = "application/vnd.in-toto+json";
/// A statement with another predicate is an attestation, and approves of nothing.
const SIGNING_PREDICATE: &str = "https://sigstore.dev/cosign/sign/v1";

fn is_signature_of(message: &[u8], encoded: &str, keys: &[PublicKey]) -> bool {
    BASE64_STANDARD.decode(encoded).is_ok_and(|signature| keys.iter().any(|key| key.verifies(message, &signature)))
}

/// Returns a payload that names a manifest of `repository`, and its descriptor with the signature.
pub(crate) fn sign(repository: &str, manifest: Sha256Digest, key: &SigningKey) -> Result<(Descriptor, Vec<u8>)> {
    let (identity, image) = (json!({"docker-reference": repository}), json!({"docker-manifest-digest": manifest}));
    let critical = json!({"identity": identity, "image": image, "type": PAYLOAD_KIND});
    let payload = serde_json::to_vec(&json!({"critical": critical, "optional": null}))?;
    let mut descriptor = Descriptor::of(PAYLOAD_TYPE, &payload);
    descriptor.annotations.insert(SIGNATURE.to_owned(), BASE64_STANDARD.encode(key.sign(&payload)?));
    Ok((descriptor, payload))
}

/// Returns whether one of `keys` has signed the payload, and it names `manifest`.
pub(crate) fn payload_signs(
    descriptor: &Descriptor,
    payload: &[u8],
    manifest: Sha256Digest,
    keys: &[PublicKey],
) -> bool {
    let critical =
        serde_json::from_slice::<Value>(payload).unwrap_or_default().get("critical").cloned().unwrap_or_default();
    critical["type"] == PAYLOAD_KIND
        && critical["image"]["docker-manifest-digest"] == manifest.to_string()
        && descriptor.annotations.get(SIGNATURE).is_some_and(|signature| is_signature_of(payload, signature, keys))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Bundle {
    dsse_envelope: Envelope,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Envelope {
    payload: String,
    payload_type: String,
    signatures: Vec<EnvelopeSignature>,
}

#[derive(Deserialize)]
struct EnvelopeSignature {
    sig: String,
}

/// Returns whether one of `keys` has signed the bundle's statement, and it approves of `manifest`.
pub(crate) fn bundle_signs(bundle: &[u8], manifest: Sha256Digest, keys: &[PublicKey]) -> bool {
    let Ok(Bundle { dsse_envelope: envelope }) = serde_json::from_slice(bundle) else { return false };
    let Ok(payload) = BASE64_STANDARD.decode(&envelope.payload) else { return false };
    let statement: Value = serde_json::from_slice(&payload).unwrap_or_default();
    let names_it = |subject: &Value| subject["digest"]["sha256"] == manifest.hex();
    let header = format!("DSSEv1 {} {STATEMENT_TYPE} {} ", STATEMENT_TYPE.len(), payload.len());
    let message = [header.as_bytes(), &payload].concat();
    let mut signatures = envelope.signatures.iter().take(crate::limits::SIGNATURES);
    envelope.payload_type == STATEMENT_TYPE
        && statement["predicateType"] == SIGNING_PREDICATE
        && statement["subject"].as_array().is_some_and(|subjects| subjects.iter().any(names_it))
        && signatures.any(|signature| is_signature_of(&message, &signature.sig, keys))
}
