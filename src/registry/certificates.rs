//! A registry's own authorities and our certificate for it, from `certs.d`.

use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::config_files;
use super::settings::Endpoint;
use crate::error::{Context, Result, error};
use crate::network::{ClientCertificate, TlsOptions, parse_certificates};

fn usual_folders(host: &str) -> Vec<PathBuf> {
    let mut folders = config_files::under_config("containers/certs.d");
    folders.extend(config_files::under_config("docker/certs.d"));
    folders.extend(["/etc/containers/certs.d".into(), "/etc/docker/certs.d".into()]);
    folders.iter().map(|folder| folder.join(host)).collect()
}

/// `folder` replaces the usual ones.
pub(super) fn for_endpoint(endpoint: &Endpoint, folder: Option<&Path>) -> Result<TlsOptions> {
    let server = &endpoint.server;
    let mut tls = for_host(endpoint.location.host(), folder.or(server.cert_dir.as_deref()))?;
    for file in &server.authorities {
        tls.authorities.extend(certificates_in(file)?);
    }
    if let Some((certificate, key)) = &server.client {
        tls.client_certificate = Some(ClientCertificate { chain: certificates_in(certificate)?, key: key_in(key)? });
    }
    Ok(tls)
}

fn for_host(host: &str, folder: Option<&Path>) -> Result<TlsOptions> {
    if let Some(named) = folder {
        std::fs::read_dir(named).at_path(named)?;
    }
    let mut tls = TlsOptions::default();
    for folder in folder.map_or_else(|| usual_folders(host), |folder| vec![folder.to_owned()]) {
        for file in config_files::files_in(&folder, "crt")? {
            match certificates_in(&file) {
                Ok(certificates) => tls.authorities.extend(certificates),
                Err(error) => crate::report::warn_once(error),
            }
        }
        if tls.client_certificate.is_none()
            && let Some(file) = config_files::files_in(&folder, "cert")?.first()
        {
            tls.client_certificate =
                Some(ClientCertificate { chain: certificates_in(file)?, key: key_in(&file.with_extension("key"))? });
        }
    }
    Ok(tls)
}

fn certificates_in(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    parse_certificates(&std::fs::read(file).at_path(file)?).at_path(file)
}

fn key_in(file: &Path) -> Result<PrivateKeyDer<'static>> {
    let pem = std::fs::read(file).at_path(file)?;
    let key = PrivateKeyDer::from_pem_slice(&pem);
    key.map_err(|_| error!(Damaged, "it holds no unencrypted private key in PEM form")).at_path(file)
}
