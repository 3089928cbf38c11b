//! Routes, and the server around them.

mod actions;
mod body;
mod decisions;
pub mod error;
mod guard;
mod monitoring;
mod spec;
mod status;

use crate::state::Shared;
use axum::Router;
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use axum::serve::ListenerExt;
use error::ApiError;
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;

fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/v1/decisions", post(decisions::decide))
        .route("/v1/decisions/{id}", get(decisions::record))
        .route("/v1/decisions/{id}/reward", post(decisions::reward))
        .route("/v1/actions/{id}", put(actions::upsert).delete(actions::remove))
        .route("/healthz", get(monitoring::health))
        .route("/metrics", get(monitoring::metrics))
        .route("/openapi.json", get(spec::openapi))
        .route("/", get(status::page))
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, None, "there is no such route; /openapi.json lists them")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, None, "this route has no such method")
        })
        .layer(axum::middleware::from_fn_with_state(shared.clone(), guard::admit))
        .with_state(shared)
}

pub async fn run(listener: TcpListener, shared: Arc<Shared>, drain: Duration) -> io::Result<()> {
    let signal = stop_signal()?;
    say!("listening on http://{}", listener.local_addr()?);
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
    let server = axum::serve(listener, router(shared.clone())).with_graceful_shutdown(async { _ = stopped.await });
    let server = tokio::spawn(server.into_future());
    tokio::select! {
        () = signal => {}
        () = shared.worker_ended.notified() => {}
    }
    drop(stop);
    if tokio::time::timeout(drain, server).await.is_err() {
        say!("warning: some connections did not finish within {} s", drain.as_secs());
    }
    Ok(())
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
