//! The flags of every command that may speak to a registry, or check a signature.

use std::path::PathBuf;

use clap::Args;

use crate::error::Result;
use crate::registry;
use crate::signing::PublicKey;

#[derive(Args)]
pub(super) struct RegistryFlags {
    /// Speak HTTP without TLS
    #[arg(long)]
    plain_http: bool,
    /// With false, accept any certificate, or plain HTTP [default: as registries.conf says]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    tls_verify: Option<bool>,
    /// Read credentials here [default: where podman and docker keep them]
    #[arg(long, value_name = "FILE")]
    authfile: Option<PathBuf>,
    /// Trust the *.crt here, and show its *.cert and *.key [default: the registry's folder in certs.d]
    #[arg(long, value_name = "DIR")]
    cert_dir: Option<PathBuf>,
}

impl RegistryFlags {
    pub(super) fn options(&self) -> registry::RegistryOptions {
        registry::RegistryOptions {
            plain_http: self.plain_http,
            tls_verify: self.tls_verify,
            auth_file: self.authfile.clone(),
            cert_dir: self.cert_dir.clone(),
            ..Default::default()
        }
    }

    /// Returns the flags as they were given.
    #[cfg(feature = "snapshotter")]
    pub(super) fn words(&self) -> Vec<std::ffi::OsString> {
        let mut words = Vec::from_iter(self.plain_http.then(|| "--plain-http".into()));
        words.extend(self.tls_verify.map(|verify| format!("--tls-verify={verify}").into()));
        for (flag, path) in [("--authfile", &self.authfile), ("--cert-dir", &self.cert_dir)] {
            words.extend(path.iter().flat_map(|path| [flag.into(), path.into()]));
        }
        words
    }
}

pub(super) fn read_keys(files: &[PathBuf]) -> Result<Vec<PublicKey>> {
    Ok(files.iter().map(|file| PublicKey::read_all(file)).collect::<Result<Vec<_>>>()?.concat())
}
