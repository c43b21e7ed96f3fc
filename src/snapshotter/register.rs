//! `register`: tells containerd of an image that is only in the store.
//!
//! It does what a pull does, with the store in place of a registry: containerd gets the manifest
//! and the config, and the snapshotter is asked for each layer.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use chrono::{SecondsFormat, TimeDelta, Utc};

use super::chain_id;
use super::containerd::messages::{self, Blob, ImageRequest, LabelRequest, LeaseRequest, WriteRequest};
use super::containerd::{CallOutcome, ContainerdClient};
use super::protocol::{CHAIN_ID_LABEL, CreateRequest, Descriptor, FieldMask, Labels, REQUIRED_LABEL, TRY_AGAIN};
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, bail};
use crate::formats::oci::{self, Manifest};
use crate::registry::Reference;
use crate::report::warn_once;
use crate::source::Item;
use crate::source::kinds::image::Image;
use crate::text::escape::escaped;

const CREATE_LEASE: &str = "/containerd.services.leases.v1.Leases/Create";
const DELETE_LEASE: &str = "/containerd.services.leases.v1.Leases/Delete";
const WRITE_BLOB: &str = "/containerd.services.content.v1.Content/Write";
const LABEL_BLOB: &str = "/containerd.services.content.v1.Content/Update";
const PREPARE: &str = "/containerd.services.snapshots.v1.Snapshots/Prepare";
const CREATE_IMAGE: &str = "/containerd.services.images.v1.Images/Create";
const UPDATE_IMAGE: &str = "/containerd.services.images.v1.Images/Update";

/// If we are killed, containerd frees what we had made after this long.
const LEASE_TIME: TimeDelta = TimeDelta::hours(1);
/// The snapshotter answers containerd at once while its source is slow or gc runs, so the waiting is done here.
const PATIENCE: Duration = Duration::from_secs(120);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Where in containerd an image is to go.
pub(crate) struct ContainerdTarget {
    pub(crate) socket: PathBuf,
    pub(crate) namespace: String,
    /// containerd's name for our snapshotter.
    pub(crate) snapshotter: String,
}

/// Returns the image's name in containerd, which by default comes from its name in the store.
pub(crate) fn register(item: &Item, name: Option<&str>, target: &ContainerdTarget) -> Result<String> {
    let stored_name = oci::image_name(&item.name).unwrap_or_default();
    let reference: Reference = name.unwrap_or(&stored_name).parse().context("give it another name with --name")?;
    // CRI and nerdctl look an image up by this form of its name alone.
    let name = reference.as_docker_names_it();
    let _guard = item.guard();
    let image = Image::open(&item.open()?).context(escaped(&stored_name))?;
    add_with_lease(&image, &name, target).context(&name)?;
    Ok(name)
}

fn add_with_lease(image: &Image, name: &str, target: &ContainerdTarget) -> Result<()> {
    let mut client = ContainerdClient::connect(&target.socket, &target.namespace)?;
    let now = Utc::now();
    let lease = format!("mpkgfs-{}-{}", std::process::id(), now.timestamp_micros());
    let expiry = (now + LEASE_TIME).to_rfc3339_opts(SecondsFormat::Secs, true);
    let labels = Labels::from([("containerd.io/gc.expire".to_owned(), expiry)]);
    client.call(CREATE_LEASE, LeaseRequest { id: lease.clone(), labels })?;
    client.set_header("containerd-lease", &lease)?;

    let registration = Registration { client: &client, snapshotter: &target.snapshotter, lease: &lease };
    let outcome = registration.add(image, name);
    let released = client.call(DELETE_LEASE, LeaseRequest { id: lease.clone(), labels: Labels::new() });
    outcome.and(released.map(drop))
}

struct Registration<'r> {
    client: &'r ContainerdClient,
    snapshotter: &'r str,
    lease: &'r str,
}

impl Registration<'_> {
    /// Labels tell containerd's gc that the manifest needs the config, and the config the top layer.
    fn add(&self, image: &Image, name: &str) -> Result<()> {
        let mut top = None;
        for (diff_id, _) in &image.layers {
            top = Some(self.add_layer(top, diff_id).with_context(|| format!("layer {diff_id}"))?);
        }
        let needs_top = top.map(|top| (format!("containerd.io/gc.ref.snapshot.{}", self.snapshotter), top.to_string()));
        let config = self.add_blob(&image.config, needs_top)?;
        let needs_config = ("containerd.io/gc.ref.content.config".to_owned(), config.to_string());
        let digest = self.add_blob(&image.manifest, Some(needs_config))?;

        let declared = serde_json::from_slice::<Manifest>(&image.manifest)?.media_type;
        let manifest = Descriptor {
            media_type: declared.unwrap_or_else(|| oci::MANIFEST_TYPE.to_owned()),
            digest: digest.to_string(),
            size: image.manifest.len() as u64,
        };
        let request =
            ImageRequest { image: Some(messages::Image { name: name.to_owned(), target: Some(manifest) }), mask: None };
        if self.client.call(CREATE_IMAGE, request.clone())? == CallOutcome::AlreadyExists {
            let mask = Some(FieldMask { paths: vec!["target".to_owned()] });
            self.client.call(UPDATE_IMAGE, ImageRequest { mask, ..request })?;
        }
        Ok(())
    }

    /// Has the snapshotter prepare a layer, and returns its chain id.
    fn add_layer(&self, parent: Option<Sha256Digest>, diff_id: &Sha256Digest) -> Result<Sha256Digest> {
        let chain_id = chain_id(parent.as_ref(), diff_id);
        let request = CreateRequest {
            snapshotter: self.snapshotter.to_owned(),
            key: format!("{} {chain_id}", self.lease),
            parent: parent.map(|parent| parent.to_string()).unwrap_or_default(),
            labels: Labels::from([
                (CHAIN_ID_LABEL.to_owned(), chain_id.to_string()),
                (REQUIRED_LABEL.to_owned(), "true".to_owned()),
            ]),
        };
        let started = Instant::now();
        loop {
            match self.client.call(PREPARE, request.clone()) {
                Ok(CallOutcome::AlreadyExists) => return Ok(chain_id),
                // An earlier release of the snapshotter makes an empty snapshot, which goes with the lease.
                Ok(CallOutcome::Done) => bail!(NotFound, "the snapshotter cannot serve it, and its log says why"),
                Err(error) if error.to_string().contains(TRY_AGAIN) && started.elapsed() < PATIENCE => {
                    warn_once(format_args!("the snapshotter's source is slow or busy; waiting up to {PATIENCE:?}"));
                    std::thread::sleep(RETRY_PAUSE);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The label is set apart from the write, since containerd may have the blob already.
    fn add_blob(&self, bytes: &[u8], label: Option<(String, String)>) -> Result<Sha256Digest> {
        let digest = Sha256Digest::of(bytes);
        let write = WriteRequest {
            action: messages::COMMIT,
            reference: format!("{}-{digest}", self.lease),
            total: bytes.len() as u64,
            digest: digest.to_string(),
            data: bytes.to_vec(),
        };
        self.client.call(WRITE_BLOB, write)?;
        if let Some(label) = label {
            let mask = Some(FieldMask { paths: vec![format!("labels.{}", label.0)] });
            let blob = Some(Blob { digest: digest.to_string(), labels: Labels::from([label]) });
            self.client.call(LABEL_BLOB, LabelRequest { blob, mask })?;
        }
        Ok(digest)
    }
}
