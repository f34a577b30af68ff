//! Serves `/metrics` and `/health`.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

const CONNECTIONS: usize = 16;
/// For a whole exchange.
const DEADLINE: Duration = Duration::from_secs(15);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// What is served. Both calls may block; an error is shown to the caller as a 503.
pub trait Pages: Send + Sync + 'static {
    fn metrics(&self) -> Result<String, String>;
    /// Whether this process can do its job, whatever the state of the data.
    fn health(&self) -> Result<(), String>;
}

async fn answer<B>(
    pages: Arc<dyn Pages>,
    request: Request<B>,
) -> Result<Response<String>, Infallible> {
    let (readable, path) = (
        matches!(*request.method(), Method::GET | Method::HEAD),
        request.uri().path().to_owned(),
    );
    let page = tokio::task::spawn_blocking(move || match &*path {
        "/metrics" if readable => Some(pages.metrics().map(|text| (OPEN_METRICS, text))),
        "/health" if readable => Some(pages.health().map(|()| ("text/plain", "ok\n".into()))),
        _ => None,
    });
    let (status, kind, body) = match page.await.unwrap_or(Some(Err("internal error".into()))) {
        Some(Ok((kind, body))) => (StatusCode::OK, kind, body),
        Some(Err(why)) => (
            StatusCode::SERVICE_UNAVAILABLE,
            "text/plain; charset=utf-8",
            why + "\n",
        ),
        None => (
            StatusCode::NOT_FOUND,
            "text/plain",
            "there are /metrics and /health\n".into(),
        ),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, header::HeaderValue::from_static(kind));
    Ok(response)
}

/// Serves for as long as the runtime lasts, and gives the address that it got.
pub async fn serve(address: SocketAddr, pages: Arc<dyn Pages>) -> io::Result<SocketAddr> {
    let (listener, room) = (
        TcpListener::bind(address).await?,
        Arc::new(Semaphore::new(CONNECTIONS)),
    );
    let bound = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok(permit) = room.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let pages = pages.clone();
            let service = service_fn(move |request| answer(pages.clone(), request));
            let exchange = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(16 << 10)
                .serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                (
                    tokio::time::timeout(DEADLINE, exchange).await.is_ok(),
                    permit,
                )
            });
        }
    });
    Ok(bound)
}
