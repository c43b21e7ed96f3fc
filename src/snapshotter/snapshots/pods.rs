//! What the kubelet's pulls and questions mean for lazy layers.
//!
//! A layer is *stranded* if it is false, if its copy is gone, or if its login is lost or refused. A new pull can mend
//! each, and the kubelet makes one for an image that is reported absent.

use std::io::Read;
use std::sync::{Arc, Weak};

use super::Snapshots;
use crate::error::{Result, ensure};
use crate::formats::oci::Config;
use crate::limits;
use crate::registry::{PodLogin, RegistryOptions};
use crate::report::warn_once;
use crate::snapshotter::containerd::{BlobReader, ContainerdClient, POD_NAMESPACE};
use crate::snapshotter::lazy::{LazyNode, Pull, repository_of};
use crate::source::lazy::LazyLayer;

fn stranded(lazy: &LazyNode) -> Vec<LazyLayer> {
    let mut layers = lazy.unfinished().map_err(warn_once).unwrap_or_default();
    layers.retain(|layer| lazy.is_stranded(layer));
    layers
}

impl Snapshots {
    /// Prepares for containerd's pull of an image. `caller` lives for as long as the kubelet waits.
    pub(in crate::snapshotter) fn begin_pull(
        &'static self,
        image: &str,
        login: Option<PodLogin>,
        caller: Weak<()>,
    ) -> Option<Arc<Pull>> {
        let lazy = self.lazy.as_ref()?;
        // containerd says what is wrong with a name.
        let pull = lazy.pulls.begin(image, login).ok()?;
        // containerd does not ask again for a layer that it has, so those that this pull's login cannot reach are
        // fetched from this image's blobs.
        let mut layers = stranded(lazy);
        layers.retain(|layer| lazy.needs_blob(layer) || repository_of(layer) != pull.image.repository());
        if !layers.is_empty() {
            let registry =
                RegistryOptions { pod_login: pull.login.clone(), login_socket: None, ..lazy.registry.clone() };
            let check_wanted = move |_| {
                ensure!(caller.strong_count() > 0, Refused, "the pull was given up");
                Ok(())
            };
            if let Err(error) = self.complete_from_blobs(lazy, &pull.image, &registry, &layers, check_wanted) {
                tracing::warn!("{}: cannot take from it the lazy layers that are out of use: {error}", pull.image);
            }
        }
        Some(pull)
    }

    /// A login is kept only once it has worked, so that a wrong one cannot push out the right one.
    pub(in crate::snapshotter) fn end_pull(&self, pull: &Pull) -> Result<()> {
        let Some(lazy) = &self.lazy else { return Ok(()) };
        lazy.renew_login(&pull.image.repository(), pull.login.as_ref())?;
        lazy.forget_logins();
        Ok(())
    }

    /// Returns whether the image with this id, which is its config's digest, has a stranded layer.
    pub(in crate::snapshotter) fn needs_pull(&self, image_id: &str) -> Result<bool> {
        let layers = self.lazy.as_ref().map(stranded).unwrap_or_default();
        if layers.is_empty() {
            return Ok(false);
        }
        let client = ContainerdClient::connect(&self.containerd, POD_NAMESPACE)?;
        let mut json = Vec::new();
        BlobReader::open(&client, image_id.parse()?, || Ok(()))?.take(limits::JSON_BYTES).read_to_end(&mut json)?;
        let config = Config::parse(&json)?;
        let Some(layer) = layers.iter().find(|layer| config.diff_ids().contains(&layer.diff_id)) else {
            return Ok(false);
        };
        warn_once(format_args!("image {image_id} needs a new pull, since its layer {} cannot be read", layer.diff_id));
        Ok(true)
    }
}
