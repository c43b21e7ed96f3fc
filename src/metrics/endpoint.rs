//! Serves `/metrics` over HTTP, on one thread of its own.

use std::convert::Infallible;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ALLOW, CONTENT_TYPE};
use http::{Method, Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::sync::Semaphore;

use super::Figure;
use super::text::{Sample, encode};
use crate::error::{Context, Result};
use crate::text::escape::escaped;

/// These two keep clients from taking the descriptors that reads need.
const CONNECTIONS: usize = 64;
const CONNECTION_LIFE: Duration = Duration::from_secs(5);
/// A failure to accept, such as a lack of descriptors, would come again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// `address` is `HOST:PORT`, or `:PORT` for every interface.
pub(crate) fn listen(address: &str) -> Result<TcpListener> {
    let bound = match address.strip_prefix(':') {
        Some(port) => {
            TcpListener::bind(format!("[::]:{port}")).or_else(|_| TcpListener::bind(format!("0.0.0.0:{port}")))
        }
        None => TcpListener::bind(address),
    };
    bound.with_context(|| format!("--metrics {}", escaped(address)))
}

fn answer(method: &Method, path: &str, collect: impl Fn() -> Vec<Sample>) -> Response<String> {
    let response = Response::builder();
    let response = match (path, method) {
        ("/metrics", &Method::GET | &Method::HEAD) => {
            response.header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(encode(&collect()))
        }
        ("/metrics", _) => {
            response.status(StatusCode::METHOD_NOT_ALLOWED).header(ALLOW, "GET, HEAD").body(String::new())
        }
        _ => response.status(StatusCode::NOT_FOUND).body("The metrics are at /metrics.\n".to_owned()),
    };
    response.expect("its headers are constants")
}

/// Answers with what `collect` gives, for as long as the process lives.
pub(crate) fn serve(listener: TcpListener, collect: impl Fn() -> Vec<Sample> + Send + Sync + 'static) -> Result<()> {
    Figure::IsTiming.set(1);
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = {
        let _entered = runtime.enter();
        tokio::net::TcpListener::from_std(listener)?
    };
    let (collect, places) = (Arc::new(collect), Arc::new(Semaphore::new(CONNECTIONS)));
    let accept_all = async move {
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((client, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let collect = collect.clone();
            let service = service_fn(move |request: http::Request<_>| {
                std::future::ready(Ok::<_, Infallible>(answer(request.method(), request.uri().path(), &*collect)))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(16 << 10)
                .serve_connection(TokioIo::new(client), service);
            tokio::spawn(async move {
                // What goes wrong with a client is its own concern.
                let _ = tokio::time::timeout(CONNECTION_LIFE, connection).await;
                drop(place);
            });
        }
    };
    let thread = std::thread::Builder::new().name("metrics".into());
    thread.spawn(move || runtime.block_on(accept_all)).map(drop).context("cannot start a thread")
}
