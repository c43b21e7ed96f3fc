//! Calls to containerd, within one namespace and one lease.

use std::path::Path;
use std::time::Duration;

use http::uri::PathAndQuery;
use prost::Message;
use tonic::client::Grpc;
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status, Streaming};
use tonic_prost::ProstCodec;

use crate::error::{Context, Error, Result, error};
use crate::network;
use crate::text::escape::escaped;

pub(crate) struct ContainerdClient {
    channel: Channel,
    headers: MetadataMap,
}

/// How containerd answered a call that it did not reject.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CallOutcome {
    Done,
    AlreadyExists,
}

impl ContainerdClient {
    pub(crate) fn connect(socket: &Path, namespace: &str) -> Result<Self> {
        network::start()?;
        let failed = |cause| error!(Io, "cannot reach containerd: {}", network::describe(&cause));
        let endpoint = Endpoint::from_shared(format!("unix:{}", socket.display())).map_err(failed).at_path(socket)?;
        let channel = network::block_on(endpoint.connect()).map_err(failed).at_path(socket)?;
        let mut client = Self { channel, headers: MetadataMap::new() };
        client.set_header("containerd-namespace", namespace)?;
        Ok(client)
    }

    pub(crate) fn set_header(&mut self, name: &'static str, value: &str) -> Result<()> {
        let parsed = value.parse().map_err(|_| error!(Refused, "\"{}\" cannot be a {name}", escaped(value)))?;
        self.headers.insert(name, parsed);
        Ok(())
    }

    pub(super) async fn begin<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        message: impl Message + 'static,
    ) -> Result<Streaming<A>, Status> {
        let mut request = Request::new(message);
        *request.metadata_mut() = self.headers.clone();
        let mut grpc = Grpc::new(self.channel.clone());
        grpc.ready().await.map_err(|cause| Status::unavailable(network::describe(&cause)))?;
        Ok(grpc.server_streaming(request, PathAndQuery::from_static(method), ProstCodec::default()).await?.into_inner())
    }

    /// Returns the answer to a call, unless that takes longer than `timeout`.
    pub(crate) fn ask<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        message: impl Message + 'static,
        timeout: Duration,
    ) -> Result<A, Status> {
        let answer = async { Ok(self.begin(method, message).await?.message().await?.unwrap_or_default()) };
        let in_time = network::block_on(async { tokio::time::timeout(timeout, answer).await });
        in_time.unwrap_or_else(|_| Err(Status::deadline_exceeded(format!("no answer came in {timeout:?}"))))
    }

    /// Sends one message, and waits until the call has ended. On the wire, that also serves
    /// for a call that takes and returns streams.
    pub(crate) fn call(&self, method: &'static str, message: impl Message + 'static) -> Result<CallOutcome> {
        let outcome: Result<(), Status> = network::block_on(async {
            let mut answers = self.begin::<()>(method, message).await?;
            while answers.message().await?.is_some() {}
            Ok(())
        });
        match outcome {
            Ok(()) => Ok(CallOutcome::Done),
            Err(status) if status.code() == Code::AlreadyExists => Ok(CallOutcome::AlreadyExists),
            Err(status) => Err(explain(&status)),
        }
    }
}

pub(crate) fn is_unknown_snapshotter(status: &Status) -> bool {
    status.message().contains("snapshotter not loaded")
}

pub(crate) fn explain(status: &Status) -> Error {
    let said = escaped(status.message());
    if is_unknown_snapshotter(status) {
        return error!(Refused, "containerd: {said}; name it under [proxy_plugins] in containerd's config.toml");
    }
    error!(Io, "containerd: {said}")
}
