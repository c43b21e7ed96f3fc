//! Finds the packed copy that an image's name stands for, and decides whether it may be read without checking it whole.

use std::sync::Arc;

use super::{PackedCopy, store_client, tag_of};
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure, error};
use crate::formats::oci::choose::choose_in;
use crate::formats::oci::{self, Manifest, Platform};
use crate::registry::{FoundImage, Purpose, Reference, RegistryClient, RegistryOptions};
use crate::remote::client::StoreClient;
use crate::remote::layout::{Catalogue, CatalogueItem};
use crate::signing::{self, PublicKey};

/// What a name stands for, if it has to be pulled whole.
pub(crate) struct Unpacked {
    /// The digest of the manifest or index.
    pub(crate) digest: Sha256Digest,
    pub(crate) why: String,
}

pub(in crate::remote) struct ImageLookup {
    image: Reference,
    client: Arc<RegistryClient>,
    keys: Vec<PublicKey>,
    platform: Option<Platform>,
    /// The tags that the last lookup went through, each with the digest that it stood for, if it was there.
    followed: Vec<(String, Option<Sha256Digest>)>,
}

impl ImageLookup {
    pub(in crate::remote) fn new(
        url: &str,
        options: &RegistryOptions,
        keys: Vec<PublicKey>,
        platform: Option<Platform>,
    ) -> Result<Self> {
        let image: Reference = url.parse()?;
        let client = Arc::new(RegistryClient::new(&image, options, Purpose::LazyRead)?);
        Ok(Self { image, client, keys, platform, followed: Vec::new() })
    }

    pub(in crate::remote) fn store_client(&self) -> StoreClient {
        let platform = self.platform.clone().unwrap_or_else(Platform::host);
        let namespace = format!("{platform} {}", signing::fingerprint(&self.keys));
        store_client(&self.client, format!("docker://{}", self.image), namespace)
    }

    /// Returns a function that fails unless the registry answers.
    pub(in crate::remote) fn prober(&self) -> impl Fn() -> Result<()> + Send + Sync + use<> {
        let (client, version) = (self.client.clone(), self.image.version());
        move || client.digest_of(&version).map(drop)
    }

    /// Returns whether the registry says that the last lookup's tags are as they were.
    pub(in crate::remote) fn is_unchanged(&self) -> bool {
        let holds = |(tag, digest): &(String, _)| self.client.digest_of(tag).is_ok_and(|now| now == *digest);
        !self.followed.is_empty() && self.followed.iter().all(holds)
    }

    /// Returns a catalogue of the one image, or else why there is none.
    pub(in crate::remote) fn look(&mut self) -> Result<Result<Catalogue, Unpacked>> {
        self.followed.clear();
        let found = self.client.find()?;
        let digest = Sha256Digest::of(&found.document);
        // A manifest needs no choosing, which would cost a request for its config.
        let (json, manifest) = match serde_json::from_slice::<Manifest>(&found.document) {
            Ok(manifest) if self.platform.is_none() => (found.document.clone(), manifest),
            _ => choose_in(&found, &found.document, self.platform.as_ref())
                .map(|chosen| (chosen.json, chosen.manifest))?,
        };
        let image = Sha256Digest::of(&json);
        match self.trusted_copy(&found, image, &manifest) {
            Err(error) if error.kind() == ErrorKind::Io => Err(error),
            Err(why) => {
                // A signature may come at any time, and changes neither tag.
                if why.kind() == ErrorKind::NotFound {
                    self.followed = vec![(self.image.version(), Some(digest)), (tag_of(image), None)];
                }
                Ok(Err(Unpacked { digest, why: why.to_string() }))
            }
            Ok(PackedCopy { digest: copy, description, .. }) => {
                self.followed = vec![(self.image.version(), Some(digest)), (tag_of(image), Some(copy))];
                let name = oci::tag_ref(&found.name.stored_name())?;
                let item = CatalogueItem::new(&name, description.stream, description.map, description.summary);
                Ok(Ok(Catalogue::of(vec![item])))
            }
        }
    }

    fn trusted_copy(&self, found: &FoundImage, image: Sha256Digest, manifest: &Manifest) -> Result<PackedCopy> {
        let copy = PackedCopy::find(&found.client, image).map_err(|error| error.within("its packed copy"))?;
        let copy = copy.ok_or_else(|| error!(NotFound, "it has no packed copy, which `mpkgfs push` would add"))?;
        ensure!(copy.description.config == manifest.config.digest, Damaged, "its packed copy names another config");
        if self.keys.is_empty() {
            let why = "its digest does not cover its packed copy, and no --key says who may sign that";
            ensure!(self.image.digest().is_none(), Refused, "{why}");
        } else {
            let is_signed = found.client.is_signed_by(copy.digest, &self.keys)?;
            ensure!(is_signed, Refused, "none of the keys has signed its packed copy");
        }
        Ok(copy)
    }
}
