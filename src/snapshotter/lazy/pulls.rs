//! The pulls that the kubelet has under way, each with its pod's login.
//!
//! A manifest can name any image in a label. So a look for a copy gets a login only while that very image is pulled.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::error::Result;
use crate::registry::{PodLogin, Reference};

pub(in crate::snapshotter) struct Pull {
    pub(in crate::snapshotter) image: Reference,
    pub(in crate::snapshotter) login: Option<PodLogin>,
}

#[derive(Default)]
pub(in crate::snapshotter) struct Pulls(Mutex<Vec<Weak<Pull>>>);

/// Parses an image's name as containerd does, for which a short one is on Docker Hub.
pub(super) fn full_name(image: &str) -> Result<Reference> {
    image.parse::<Reference>()?.as_docker_names_it().parse()
}

impl Pulls {
    /// The pull lasts until the result is dropped.
    pub(in crate::snapshotter) fn begin(&self, image: &str, login: Option<PodLogin>) -> Result<Arc<Pull>> {
        let (pull, mut pulls) = (Arc::new(Pull { image: full_name(image)?, login }), self.0.lock());
        pulls.retain(|pull| pull.strong_count() > 0);
        pulls.push(Arc::downgrade(&pull));
        Ok(pull)
    }

    pub(super) fn login_for(&self, image: &Reference) -> Option<PodLogin> {
        let is_of_image =
            |pull: &Arc<Pull>| pull.image.repository() == image.repository() && pull.image.version() == image.version();
        self.0.lock().iter().filter_map(Weak::upgrade).filter(is_of_image).find_map(|pull| pull.login.clone())
    }
}
