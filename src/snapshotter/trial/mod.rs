//! Has containerd pull an image as for a pod, and sees which way its layer went.

mod registry;

use std::path::Path;
use std::time::Duration;

use prost::Message;
use tonic::{Code, Status};

use super::containerd::messages::{CriImageRequest, Text};
use super::containerd::{ContainerdClient, POD_NAMESPACE, explain, is_unknown_snapshotter};
use super::protocol::{InfoResponse, KeyRequest, OUTCOME_LABEL, STORED};
use crate::error::{Context, Result};

const VERSION: &str = "/containerd.services.version.v1.Version/Version";
const STAT: &str = "/containerd.services.snapshots.v1.Snapshots/Stat";
const PULL_IMAGE: &str = "/runtime.v1.ImageService/PullImage";
const REMOVE_IMAGE: &str = "/runtime.v1.ImageService/RemoveImage";
const TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) enum TrialOutcome {
    NoPlugin,
    SnapshotterDown,
    NoCri,
    OtherSnapshotter,
    /// The layer is in our snapshotter, and the differ was not asked.
    Unpacked,
    /// The differ was asked, and left the layer to containerd.
    Declined,
    Imported,
}

pub(crate) struct Trial<'t> {
    client: ContainerdClient,
    snapshotter: &'t str,
    /// containerd's version.
    pub(crate) version: String,
}

impl<'t> Trial<'t> {
    pub(crate) fn connect(socket: &Path, snapshotter: &'t str) -> Result<Self> {
        let client = ContainerdClient::connect(socket, POD_NAMESPACE)?;
        let version: Text = client.ask(VERSION, (), TIMEOUT).map_err(|status| explain(&status)).at_path(socket)?;
        Ok(Self { client, snapshotter, version: version.text })
    }

    fn ask<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<A, Status> {
        self.client.ask(method, request, TIMEOUT)
    }

    fn stat(&self, key: String) -> Result<InfoResponse, Status> {
        self.ask(STAT, KeyRequest { snapshotter: self.snapshotter.to_owned(), key })
    }

    pub(crate) fn run(&self) -> Result<TrialOutcome> {
        let image = registry::serve()?;
        if self.stat(image.diff_id.to_string()).is_err_and(|status| is_unknown_snapshotter(&status)) {
            return Ok(TrialOutcome::NoPlugin);
        }
        let request = CriImageRequest { image: Some(Text { text: image.name }) };
        match self.ask::<()>(PULL_IMAGE, request.clone()) {
            Err(status) if status.message().contains("unknown service") => return Ok(TrialOutcome::NoCri),
            Err(status) if status.message().contains("dial unix") || status.message().contains("while dialing") => {
                return Ok(TrialOutcome::SnapshotterDown);
            }
            pulled => pulled.map_err(|status| explain(&status))?,
        }
        // A layer that has none below it has its diff id for its chain id.
        let found = self.stat(image.diff_id.to_string());
        self.ask::<()>(REMOVE_IMAGE, request).map_err(|status| explain(&status)).context("cannot remove it")?;
        let labels = match found {
            Err(status) if status.code() == Code::NotFound => return Ok(TrialOutcome::OtherSnapshotter),
            found => found.map_err(|status| explain(&status))?.info.unwrap_or_default().labels,
        };
        Ok(match labels.get(OUTCOME_LABEL).map(String::as_str) {
            Some(STORED) => TrialOutcome::Imported,
            Some(_) => TrialOutcome::Declined,
            None => TrialOutcome::Unpacked,
        })
    }
}
