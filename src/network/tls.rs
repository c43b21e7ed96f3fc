//! Which servers' certificates are trusted.
//!
//! rustls's own verifier cannot be made on a machine without certificates, even for plain HTTP, and
//! refuses what `openssl req -x509` makes, because that marks a server's certificate as an authority.

use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use super::authority;
use crate::error::{Result, error};

/// The default trusts the system's certificates, or those in `SSL_CERT_FILE` and `SSL_CERT_DIR`.
#[derive(Debug, Default)]
pub(crate) struct TlsOptions {
    /// These certificates are trusted as well.
    pub(crate) authorities: Vec<CertificateDer<'static>>,
    /// Only `authorities` are trusted.
    pub(crate) without_system: bool,
    pub(crate) client_certificate: Option<ClientCertificate>,
    /// Any server's certificate is accepted.
    pub(crate) unverified: bool,
}

/// A client's certificate, for servers that ask for one.
#[derive(Debug)]
pub(crate) struct ClientCertificate {
    pub(crate) chain: Vec<CertificateDer<'static>>,
    pub(crate) key: PrivateKeyDer<'static>,
}

impl TlsOptions {
    pub(super) fn into_config(mut self) -> Result<ClientConfig> {
        // A program that embeds us may have picked a provider, which serves as well.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and builds with a C compiler alone")]
        let provider =
            CryptoProvider::get_default().cloned().unwrap_or_else(|| rustls::crypto::ring::default_provider().into());
        let (client_certificate, algorithms) =
            (self.client_certificate.take(), provider.signature_verification_algorithms);
        let verifier = Verifier { options: self, trusted: OnceLock::new(), algorithms };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|cause| error!(Unsupported, "cannot start TLS: {cause}"))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        match client_certificate {
            None => Ok(builder.with_no_client_auth()),
            Some(ClientCertificate { chain, key }) => builder
                .with_client_auth_cert(chain, key)
                .map_err(|cause| error!(Refused, "the client certificate cannot be used: {cause}")),
        }
    }
}

pub(crate) fn parse_certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(error!(Damaged, "it holds no certificate in PEM form")),
    }
}

#[derive(Debug)]
struct Verifier {
    options: TlsOptions,
    /// The certificates are loaded at the first handshake.
    trusted: OnceLock<TrustStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct TrustStore {
    certificates: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
}

impl TrustStore {
    fn load(options: &TlsOptions) -> Self {
        let system = if options.without_system { Default::default() } else { rustls_native_certs::load_native_certs() };
        let certificates = [&system.certs[..], &options.authorities].concat();
        if certificates.is_empty() {
            let cause = system.errors.first().map(|cause| format!(" ({cause})")).unwrap_or_default();
            crate::report::warn_once(format_args!(
                "no certificate is trusted{cause}; install ca-certificates, or set SSL_CERT_FILE"
            ));
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        Self { certificates, roots }
    }
}

/// Returns whether all that is wrong with a certificate is who issued it. Its dates are checked before that.
fn is_about_issuer(error: &rustls::Error) -> bool {
    matches!(error, rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)) || is_marked_as_authority(error)
}

fn is_marked_as_authority(error: &rustls::Error) -> bool {
    let rustls::Error::InvalidCertificate(CertificateError::Other(other)) = error else { return false };
    matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.options.unverified {
            return Ok(ServerCertVerified::assertion());
        }
        let trusted = self.trusted.get_or_init(|| TrustStore::load(&self.options));
        let parsed = ParsedCertificate::try_from(certificate)?;
        let (roots, algorithms) = (&trusted.roots, self.algorithms.all);
        match verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, algorithms) {
            // A certificate that is itself trusted needs no issuer.
            Err(error) if is_about_issuer(&error) && trusted.certificates.contains(certificate) => {}
            Err(error) if is_marked_as_authority(&error) => {
                authority::verify_chain(certificate, roots, intermediates, now, algorithms)?;
            }
            chained => chained?,
        }
        verify_server_name(&parsed, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if self.options.unverified {
            return Ok(HandshakeSignatureValid::assertion());
        }
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if self.options.unverified {
            return Ok(HandshakeSignatureValid::assertion());
        }
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
