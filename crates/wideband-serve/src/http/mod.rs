//! Routes, and the server around them.

mod actions;
mod body;
mod budget;
mod chart;
mod connections;
mod control;
mod decisions;
mod error;
mod guard;
mod histories;
mod html;
mod lanes;
mod listing;
mod monitoring;
mod request;
mod rewards;
mod spec;
mod status;
mod storing;
mod values;
mod why;

pub use connections::Listening;

use crate::shared::Shared;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use error::ApiError;
use std::sync::Arc;

type App = State<Arc<Shared>>;
type Reply = Result<axum::response::Response, ApiError>;

fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/v1/decisions", post(decisions::decide))
        .route("/v1/decisions/{id}", get(rewards::record).delete(decisions::cancel))
        .route("/v1/decisions/{id}/reward", post(rewards::reward))
        .route("/v1/decisions/{id}/shown", post(rewards::shown))
        .route("/v1/interactions", post(histories::add))
        .route("/v1/rank", post(decisions::rank))
        .route("/v1/actions", get(listing::list).post(actions::bulk))
        .route("/v1/actions/{id}", get(listing::one).put(actions::upsert).patch(actions::amend).delete(actions::remove))
        .route("/v1/users/{id}", delete(control::forget))
        .route("/v1/settings", get(control::settings).patch(control::configure))
        .route("/v1/learning/pause", post(control::pause))
        .route("/v1/learning/resume", post(control::resume))
        .route("/v1/lift", get(monitoring::lift))
        .route("/healthz", get(monitoring::health))
        .route("/readyz", get(monitoring::readiness))
        .route("/metrics", get(monitoring::metrics))
        .route("/openapi.json", get(spec::openapi))
        .route("/", get(status::page))
        .route("/why", get(why::page))
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, None, "there is no such route; /openapi.json lists them")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, None, "this route has no such method")
        })
        .layer(axum::middleware::from_fn_with_state(shared.clone(), guard::admit))
        .with_state(shared)
}
