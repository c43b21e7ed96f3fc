//! CRI's image service, which we serve only to see pods' credentials. Every call goes on to containerd.
//!
//! Messages pass as the bytes that came, so a later kubelet's fields and calls pass too.

use std::path::Path;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use http::uri::PathAndQuery;
use prost::Message;
use tonic::body::Body;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status};
use tower::{ServiceExt, service_fn};

use super::containerd::messages::{PullRequest, StatusRequest, StatusResponse};
use super::snapshots::Snapshots;
use crate::error::{Context, Result, error};
use crate::network;
use crate::registry::PodLogin;
use crate::report::warn_once;

const SERVICES: [&str; 2] = ["/runtime.v1.ImageService/", "/runtime.v1alpha2.ImageService/"];
/// The kubelet and containerd have the same limit.
const MESSAGE_BYTES: usize = 16 << 20;

/// Leaves a message as it is on the wire.
#[derive(Clone, Copy)]
struct RawCodec;

impl Codec for RawCodec {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for RawCodec {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put(message);
        Ok(())
    }
}

impl Decoder for RawCodec {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, input: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(input.copy_to_bytes(input.remaining())))
    }
}

/// Returns the method's name, if `path` is a call of the image service.
pub(super) fn method_in(path: &str) -> Option<&str> {
    SERVICES.iter().find_map(|service| path.strip_prefix(service))
}

fn unreachable(cause: &tonic::transport::Error) -> Status {
    Status::unavailable(format!("mpkgfs cannot reach containerd: {}", network::describe(cause)))
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Status::internal("internal error; see the snapshotter's log"))
}

#[derive(Clone)]
pub(super) struct ImageService {
    snapshots: &'static Snapshots,
    containerd: Channel,
}

impl ImageService {
    /// It connects at the first call, and again after containerd has restarted. It must be made within a runtime.
    pub(super) fn new(snapshots: &'static Snapshots, socket: &Path) -> Result<Self> {
        let endpoint = Endpoint::from_shared(format!("unix:{}", socket.display()));
        let endpoint = endpoint.map_err(|cause| error!(Refused, "{}", network::describe(&cause))).at_path(socket)?;
        Ok(Self { snapshots, containerd: endpoint.connect_lazy() })
    }

    pub(super) async fn answer(self, request: http::Request<Body>) -> http::Response<Body> {
        let path = request.uri().path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
        let mut server = tonic::server::Grpc::new(RawCodec).max_decoding_message_size(MESSAGE_BYTES);
        match method_in(path.path()) {
            Some("PullImage") => server.unary(service_fn(|call| self.pull(&path, call)), request).await,
            Some("ImageStatus") => server.unary(service_fn(|call| self.status(&path, call)), request).await,
            _ => self.containerd.oneshot(request).await.unwrap_or_else(|cause| unreachable(&cause).into_http()),
        }
    }

    async fn forward(&self, path: &PathAndQuery, mut request: Request<Bytes>) -> Result<Response<Bytes>, Status> {
        // The answer has to be one that we can read.
        request.metadata_mut().remove("grpc-accept-encoding");
        let mut client = tonic::client::Grpc::new(self.containerd.clone()).max_decoding_message_size(MESSAGE_BYTES);
        client.ready().await.map_err(|cause| unreachable(&cause))?;
        let answer = client.unary(request, path.clone(), RawCodec).await?;
        Ok(Response::new(answer.into_inner()))
    }

    async fn pull(&self, path: &PathAndQuery, request: Request<Bytes>) -> Result<Response<Bytes>, Status> {
        // containerd says what is wrong with a request.
        let PullRequest { image, auth } = PullRequest::decode(request.get_ref().clone()).unwrap_or_default();
        let image = image.map(|image| image.text).unwrap_or_default();
        let login = auth.and_then(|auth| PodLogin::new(&serde_json::to_value(&auth).ok()?, &auth.server_address));
        // This future is dropped when the kubelet cancels the call.
        let (snapshots, waiting) = (self.snapshots, Arc::new(()));
        let caller = Arc::downgrade(&waiting);
        let pull = blocking(move || snapshots.begin_pull(&image, login, caller)).await?;
        let answer = self.forward(path, request).await?;
        if let Some(pull) = pull {
            blocking(move || snapshots.end_pull(&pull).unwrap_or_else(warn_once)).await?;
        }
        Ok(answer)
    }

    async fn status(&self, path: &PathAndQuery, request: Request<Bytes>) -> Result<Response<Bytes>, Status> {
        let asked = StatusRequest::decode(request.get_ref().clone()).unwrap_or_default().image.unwrap_or_default();
        let (snapshots, answer) = (self.snapshots, self.forward(path, request).await?);
        let Some(image) = StatusResponse::decode(answer.get_ref().clone()).unwrap_or_default().image else {
            return Ok(answer);
        };
        // The kubelet asks twice. With the pod's annotations, it wants to know whether to pull. Without them, it wants
        // the image's user, and would run the container as root if it heard of no image.
        let names_user = !image.uid.is_empty() || !image.username.is_empty();
        if names_user && asked.annotations.is_empty() {
            return Ok(answer);
        }
        let needs_pull = blocking(move || snapshots.needs_pull(&image.id).map_err(warn_once)).await?;
        // An answer without an image says that it is absent.
        Ok(if needs_pull == Ok(true) { Response::new(Bytes::new()) } else { answer })
    }
}
