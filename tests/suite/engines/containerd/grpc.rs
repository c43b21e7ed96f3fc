//! A blocking gRPC client for a Unix socket.

use std::path::Path;

use prost::Message;
use tonic::client::Grpc;
use tonic::transport::Endpoint;
use tonic::{Request, Status};
use tonic_prost::ProstCodec;

/// Every message of the answer. Each call has a connection of its own, so the server may restart in between.
pub fn call_for_all<A: Message + Default + 'static>(
    socket: &Path,
    method: &str,
    request: impl Message + 'static,
) -> Result<Vec<A>, Status> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let endpoint = Endpoint::from_shared(format!("unix:{}", socket.display())).unwrap();
        let unavailable = |error: tonic::transport::Error| Status::unavailable(error.to_string());
        let mut grpc = Grpc::new(endpoint.connect().await.map_err(unavailable)?);
        grpc.ready().await.map_err(unavailable)?;
        let answer = grpc.server_streaming(Request::new(request), method.parse().unwrap(), ProstCodec::default());
        let (mut stream, mut messages) = (answer.await?.into_inner(), Vec::new());
        while let Some(message) = stream.message().await? {
            messages.push(message);
        }
        Ok(messages)
    })
}

pub fn call<A: Message + Default + 'static>(
    socket: &Path,
    method: &str,
    request: impl Message + 'static,
) -> Result<A, Status> {
    call_for_all(socket, method, request)?.pop().ok_or_else(|| Status::unavailable("no answer came"))
}
