//! ECDSA keys on the curve P-256, as openssl and cosign write them, and signatures over SHA-256 with them.

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use rustls::SignatureScheme;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer};
use serde::{Deserialize, Serialize};

use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure, error};

const KEY_FILE_BYTES: u64 = 1 << 20;
/// Every public key on P-256 begins with these bytes, which name the curve. The point follows.
const P256_PREFIX: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\0";
const POINT_BYTES: usize = 65;
const NOT_P256: &str =
    "it is not a key on the curve P-256; `openssl ecparam -name prime256v1 -genkey -noout` makes one";

/// The uncompressed point of a public key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PublicKey(Vec<u8>);

#[derive(Clone)]
pub(crate) struct SigningKey {
    key: Arc<dyn rustls::sign::SigningKey>,
    pub(crate) public: PublicKey,
}

/// Reads a file as UTF-8, however it was saved.
fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(KEY_FILE_BYTES).read_to_end(&mut bytes)?;
    crate::text::decode(&bytes).map_err(|_| error!(Damaged, "it is not a key in PEM, which is text"))
}

impl PublicKey {
    fn from_der(der: &[u8]) -> Result<Self> {
        let point = der.strip_prefix(P256_PREFIX).filter(|point| point.len() == POINT_BYTES);
        Ok(Self(point.ok_or_else(|| error!(Unsupported, "{NOT_P256}"))?.to_vec()))
    }

    /// Returns every key in a text of PEM. There is at least one.
    pub(crate) fn parse_all(pem: &str) -> Result<Vec<Self>> {
        let found: Result<Vec<_>, _> = SubjectPublicKeyInfoDer::pem_slice_iter(pem.as_bytes()).collect();
        let found = found.map_err(|_| error!(Damaged, "its PEM is malformed"))?;
        ensure!(!found.is_empty(), Refused, "it has no PUBLIC KEY; `openssl pkey -in KEY.pem -pubout` writes one");
        found.iter().map(|der| Self::from_der(der)).collect()
    }

    pub(crate) fn read_all(path: &Path) -> Result<Vec<Self>> {
        read_text(path).and_then(|pem| Self::parse_all(&pem)).at_path(path)
    }

    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        webpki::ring::ECDSA_P256_SHA256.verify_signature(&self.0, message, signature).is_ok()
    }
}

/// A key prints as a digest that tells it from others.
impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Sha256Digest::of(&self.0).fmt(f)
    }
}

/// Returns a text that is the same for the same keys, in any order.
pub(crate) fn fingerprint(keys: &[PublicKey]) -> String {
    let sorted: std::collections::BTreeSet<_> = keys.iter().map(PublicKey::to_string).collect();
    Vec::from_iter(sorted).join(" ")
}

impl SigningKey {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        read_text(path).and_then(|pem| Self::parse(&pem)).at_path(path)
    }

    fn parse(pem: &str) -> Result<Self> {
        ensure!(!pem.contains("ENCRYPTED"), Unsupported, "it is encrypted; give a key without a password");
        let der =
            PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| error!(Refused, "it has no PRIVATE KEY"))?;
        let key = rustls::crypto::ring::sign::any_ecdsa_type(&der).map_err(|_| error!(Unsupported, "{NOT_P256}"))?;
        let public = PublicKey::from_der(key.public_key().as_deref().unwrap_or_default())?;
        Ok(Self { key, public })
    }

    /// Returns the signature in DER.
    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let signer = self.key.choose_scheme(&[SignatureScheme::ECDSA_NISTP256_SHA256]).expect("the key is on P-256");
        signer.sign(message).map_err(|cause| error!(Io, "cannot sign: {cause}"))
    }
}
