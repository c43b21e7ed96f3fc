//! Checks the chain of a server's certificate that is marked as an authority, which Go and OpenSSL accept.
//!
//! webpki refuses the mark before it looks for an issuer. So it is given a copy without the mark, and
//! the issuer's signature is checked over the true bytes. All its other rules apply as they are.

use rustls::RootCertStore;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm, UnixTime,
};
use rustls::server::ParsedCertificate;

/// The object identifier of `basicConstraints`, and the boolean true, in DER.
const BASIC_CONSTRAINTS: &[u8] = b"\x06\x03\x55\x1d\x13";
const TRUE: &[u8] = b"\x01\x01\xff";

/// Returns where the value of `cA` is. If this finds a look-alike, the copy keeps its mark and is refused.
fn position_of_mark(certificate: &[u8]) -> Option<usize> {
    memchr::memmem::find_iter(certificate, BASIC_CONSTRAINTS).find_map(|start| {
        let extension = &certificate[start + BASIC_CONSTRAINTS.len()..];
        let is_critical = extension.starts_with(TRUE);
        match if is_critical { &extension[TRUE.len()..] } else { extension } {
            // The value is an octet string that holds a sequence, which begins with true.
            [0x04, _, 0x30, _, 0x01, 0x01, 0xff, rest @ ..] => Some(certificate.len() - rest.len() - 1),
            _ => None,
        }
    })
}

/// Returns what follows the header of a certificate's outer sequence. That begins with the part that is signed.
fn body_of(certificate: &[u8]) -> &[u8] {
    let length_bytes = certificate.get(1).and_then(|first| first.checked_sub(0x80)).unwrap_or(0);
    certificate.get(2 + usize::from(length_bytes)..).unwrap_or_default()
}

#[derive(Debug)]
struct OverOriginal<'c> {
    algorithm: &'c dyn SignatureVerificationAlgorithm,
    copy: &'c [u8],
    original: &'c [u8],
}

impl SignatureVerificationAlgorithm for OverOriginal<'_> {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let signed = if self.copy.starts_with(message) { &self.original[..message.len()] } else { message };
        self.algorithm.verify_signature(key, signed, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}

pub(super) fn verify_chain(
    certificate: &[u8],
    roots: &RootCertStore,
    intermediates: &[CertificateDer<'_>],
    now: UnixTime,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
) -> Result<(), rustls::Error> {
    let mut unmarked = certificate.to_vec();
    if let Some(position) = position_of_mark(certificate) {
        unmarked[position] = 0;
    }
    let (copy, original) = (body_of(&unmarked), body_of(certificate));
    let wrapped: Vec<_> = algorithms.iter().map(|&algorithm| OverOriginal { algorithm, copy, original }).collect();
    let algorithms: Vec<_> = wrapped.iter().map(|wrapper| wrapper as &dyn SignatureVerificationAlgorithm).collect();
    let unmarked = CertificateDer::from(&unmarked[..]);
    let parsed = ParsedCertificate::try_from(&unmarked)?;
    verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, &algorithms)
}
