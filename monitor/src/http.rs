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
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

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

/// Serves for as long as the runtime lasts, and gives the address that it got.
pub async fn serve(address: SocketAddr, pages: Arc<dyn Pages>) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address).await?;
    let bound = listener.local_addr()?;

    tokio::spawn(accept(listener, pages));
    Ok(bound)
}

async fn accept(listener: TcpListener, pages: Arc<dyn Pages>) {
    let semaphore = Arc::new(Semaphore::new(CONNECTIONS));

    while let Ok(permit) = semaphore.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        tokio::spawn(serve_connection(stream, pages.clone(), permit));
    }
}

async fn serve_connection(stream: TcpStream, pages: Arc<dyn Pages>, permit: OwnedSemaphorePermit) {
    let service = service_fn(move |request| answer(pages.clone(), request));
    let exchange = http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(16 << 10)
        .serve_connection(TokioIo::new(stream), service);

    let _ = tokio::time::timeout(DEADLINE, exchange).await;
    drop(permit);
}

async fn answer<B>(
    pages: Arc<dyn Pages>,
    request: Request<B>,
) -> Result<Response<String>, Infallible> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return Ok(not_found());
    }

    let path = request.uri().path().to_owned();
    let routed = tokio::task::spawn_blocking(move || route(&*pages, &path)).await;
    let page = routed.unwrap_or_else(|_| Err("internal error".into()));

    Ok(page.unwrap_or_else(unavailable))
}

fn route(pages: &dyn Pages, path: &str) -> Result<Response<String>, String> {
    match path {
        "/metrics" => Ok(response(StatusCode::OK, OPEN_METRICS, pages.metrics()?)),
        "/health" => {
            pages.health()?;
            Ok(response(StatusCode::OK, "text/plain", "ok\n".into()))
        }
        _ => Ok(not_found()),
    }
}

fn not_found() -> Response<String> {
    let body = "there are /metrics and /health\n".into();
    response(StatusCode::NOT_FOUND, "text/plain", body)
}

fn unavailable(why: String) -> Response<String> {
    let content_type = "text/plain; charset=utf-8";
    response(StatusCode::SERVICE_UNAVAILABLE, content_type, why + "\n")
}

fn response(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let content_type = header::HeaderValue::from_static(content_type);

    let mut response = Response::new(body);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, content_type);
    response
}
