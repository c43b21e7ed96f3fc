//! The client of OCI registries, which follows podman's and docker's settings. It knows nothing of the store.
//! Every call blocks.

mod certificates;
mod challenge;
mod client;
pub(crate) mod config_files;
mod credentials;
mod download;
mod errors;
pub(crate) mod policy;
mod reference;
mod route;
mod session;
mod settings;
mod signatures;
#[cfg(feature = "remote")]
mod upload;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub(crate) use self::client::{FoundImage, RegistryClient};
pub(crate) use self::credentials::pod::{LoginSocket, LoginTable, PodLogin};
pub(crate) use self::reference::Reference;
pub(crate) use self::session::Purpose;

/// The options that overrule this machine's settings. A mount's holder passes them to later releases.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RegistryOptions {
    pub(crate) plain_http: bool,
    /// `false` accepts any certificate, and plain HTTP where there is no TLS.
    pub(crate) tls_verify: Option<bool>,
    pub(crate) auth_file: Option<PathBuf>,
    pub(crate) cert_dir: Option<PathBuf>,
    /// With these folders, mirrors and certificates are containerd's, and not podman's or docker's.
    pub(crate) hosts_dirs: Option<Vec<PathBuf>>,
    /// The login of a pod that is pulling the image. It is never written anywhere.
    #[serde(skip)]
    pub(crate) pod_login: Option<PodLogin>,
    /// Where to ask for the login of the pod that has pulled the image.
    pub(crate) login_socket: Option<LoginSocket>,
}

impl RegistryOptions {
    /// Returns the same options for a process with another working directory.
    pub(crate) fn with_absolute_paths(mut self) -> std::io::Result<Self> {
        for path in self.auth_file.iter_mut().chain(&mut self.cert_dir).chain(self.hosts_dirs.iter_mut().flatten()) {
            *path = std::path::absolute(&path)?;
        }
        Ok(self)
    }
}

/// Returns whether a source or a destination that a user gave names an image in a registry.
pub(crate) fn is_image_url(location: impl AsRef<Path>) -> bool {
    location.as_ref().as_os_str().as_encoded_bytes().starts_with(b"docker://")
}
