//! gRPC on the socket: each call goes to [`Snapshots`] on a thread that may block.

use std::convert::Infallible;
use std::os::unix::net::UnixListener;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{Either, select};
use futures_util::stream;
use prost::Message;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{RwLock, oneshot};
use tokio::time::timeout;
use tonic::body::Body;
use tonic::server::Grpc;
use tonic::transport::Server;
use tonic::{Code, Request, Response, Status};
use tonic_prost::ProstCodec;
use tower::service_fn;

use super::image_service::{self, ImageService};
use super::protocol::{APPLY, KeyRequest, SERVICE};
use super::snapshots::{RpcResult, Snapshots};
use crate::error::{Result, error};
use crate::metrics::Timed;

/// After a signal, calls in progress get this long. It is safe to interrupt one.
const GRACE: Duration = Duration::from_secs(2);
/// A failure to accept, such as a lack of descriptors, would come again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Calls `ready`, and serves until SIGTERM or SIGINT.
pub(super) fn serve(listener: UnixListener, snapshots: &'static Snapshots, ready: impl FnOnce()) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let applying = Arc::new(RwLock::new(()));
    let for_calls = applying.clone();
    let images = runtime.block_on(async { ImageService::new(snapshots, &snapshots.containerd) })?;
    let router = service_fn(move |request: http::Request<Body>| {
        let applying = (request.uri().path() == APPLY).then(|| for_calls.clone().try_read_owned());
        let images = image_service::method_in(request.uri().path()).map(|_| images.clone());
        async move {
            let _applying = applying;
            if let Some(images) = images {
                return Ok(images.answer(request).await);
            }
            Ok::<_, Infallible>(Call { snapshots, request }.route().await)
        }
    });
    let outcome = runtime.block_on(async {
        listener.set_nonblocking(true)?;
        let connections = stream::unfold(tokio::net::UnixListener::from_std(listener)?, |listener| async {
            Some((Ok::<_, Infallible>(accept(&listener).await), listener))
        });
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        ready();
        let (stop, stopping) = oneshot::channel();
        let server = Server::builder().serve_with_incoming_shutdown(router, connections, async { _ = stopping.await });
        let (mut server, signalled) = (pin!(server), select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())));
        if let Either::Left((outcome, _)) = select(&mut server, signalled).await {
            return outcome.map_err(|cause| error!(Io, "serving stopped: {cause}"));
        }
        // containerd takes a connection for broken if it is not answered within a second, so the calls that are slow
        // to end get their time while we still serve. An `Apply` hands its layer to containerd now.
        snapshots.is_stopping.store(true, Relaxed);
        drop(timeout(GRACE, applying.write()).await);
        let _ = stop.send(());
        let _ = timeout(GRACE, server).await;
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

async fn accept(listener: &tokio::net::UnixListener) -> tokio::net::UnixStream {
    loop {
        match listener.accept().await {
            Ok((connection, _)) => return connection,
            Err(error) => crate::report::warn_once(format_args!("cannot accept a connection: {error}")),
        }
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
}

type HttpResponse = http::Response<Body>;

struct Call {
    snapshots: &'static Snapshots,
    request: http::Request<Body>,
}

impl Call {
    async fn route(self) -> HttpResponse {
        let timed = match self.request.uri().path().rsplit('/').next() {
            Some("Prepare") => Timed::Prepare,
            Some("Commit") => Timed::Commit,
            Some("Apply") => Timed::Apply,
            Some("Remove") => Timed::Remove,
            _ => Timed::OtherCall,
        };
        let _timer = timed.start();
        if self.request.uri().path() == APPLY {
            // This future is dropped when containerd cancels the call.
            let waiting = Arc::new(());
            let caller = Arc::downgrade(&waiting);
            return self.answer(move |snapshots, request| snapshots.apply(request, caller.clone())).await;
        }
        match self.request.uri().path().strip_prefix(SERVICE).unwrap_or_default() {
            "Prepare" => self.answer(Snapshots::prepare).await,
            "View" => self.answer(Snapshots::view).await,
            "Mounts" => self.answer_for_key(Snapshots::mounts).await,
            "Commit" => self.answer(Snapshots::commit).await,
            "Remove" => self.answer_for_key(Snapshots::remove).await,
            "Stat" => self.answer_for_key(Snapshots::stat).await,
            "Update" => self.answer(Snapshots::update).await,
            "List" => self.answer_with_stream(Snapshots::list).await,
            "Usage" => self.answer_for_key(Snapshots::usage).await,
            "Cleanup" => self.answer(|snapshots, ()| Ok(snapshots.clean_up()?)).await,
            // For the diff service's other call, this code has containerd go on to its next differ.
            _ => Status::unimplemented("mpkgfs does not take this call").into_http(),
        }
    }

    async fn answer_for_key<A: Message + 'static>(self, work: fn(&Snapshots, &str) -> RpcResult<A>) -> HttpResponse {
        self.answer(move |snapshots, request: KeyRequest| work(snapshots, &request.key)).await
    }

    async fn answer<Q, A>(self, work: impl RpcMethod<Q, A>) -> HttpResponse
    where
        Q: Message + Default + 'static,
        A: Message + 'static,
    {
        let handler = service_fn(|request| run_blocking(self.snapshots, work.clone(), request));
        Grpc::new(ProstCodec::<A, Q>::default()).unary(handler, self.request).await
    }

    async fn answer_with_stream<Q, A>(self, work: impl RpcMethod<Q, Vec<A>>) -> HttpResponse
    where
        Q: Message + Default + 'static,
        A: Message + 'static,
    {
        let work = move |snapshots, request| Ok(stream::iter(work(snapshots, request)?.into_iter().map(Ok)));
        let handler = service_fn(|request| run_blocking(self.snapshots, work.clone(), request));
        Grpc::new(ProstCodec::<A, Q>::default()).server_streaming(handler, self.request).await
    }
}

/// A function that answers a request `Q` with an `A`.
trait RpcMethod<Q, A>: Fn(&'static Snapshots, Q) -> RpcResult<A> + Clone + Send + Sync + 'static {}

impl<Q, A, F: Fn(&'static Snapshots, Q) -> RpcResult<A> + Clone + Send + Sync + 'static> RpcMethod<Q, A> for F {}

async fn run_blocking<Q: Send + 'static, A: Send + 'static>(
    snapshots: &'static Snapshots,
    work: impl RpcMethod<Q, A>,
    request: Request<Q>,
) -> Result<Response<A>, Status> {
    match tokio::task::spawn_blocking(move || work(snapshots, request.into_inner())).await {
        Ok(Ok(answer)) => Ok(Response::new(answer)),
        Ok(Err(error)) => {
            // The other codes are ordinary answers, which containerd acts on.
            if error.code == Code::Internal {
                tracing::error!("{}", error.message);
            }
            Err(Status::new(error.code, error.message))
        }
        Err(_) => Err(Status::internal("internal error; see the snapshotter's log")),
    }
}
