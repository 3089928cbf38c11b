use super::body::json;
use super::error::ApiError;
use super::spec::Refusals;
use crate::state::Shared;
use crate::stats::Levels;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use std::sync::Arc;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub struct Health {
    status: &'static str,
}

pub fn levels(shared: &Shared) -> Levels {
    let bandit = shared.bandit();
    Levels {
        pending: shared.pending(),
        backlog: shared.backlog(),
        actions: bandit.action_count(),
        updates: bandit.updates(),
    }
}

/// Whether the server can store decisions. It needs no token
#[utoipa::path(get, path = "/healthz", security(()), responses(
    (status = 200, description = "It can", body = Health),
    (status = 503, description = "A commit has just failed", body = ApiError)))]
pub async fn health(State(shared): State<Arc<Shared>>) -> Result<Response, ApiError> {
    if shared.store_is_failing() {
        return Err(ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            None,
            "the store is failing; the server's log says why",
        ));
    }
    Ok(json(&Health { status: "ok" }))
}

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses(
    (status = 200, description = "Counts since the start", body = String, content_type = "application/openmetrics-text"), Refusals))]
pub async fn metrics(State(shared): State<Arc<Shared>>) -> Response {
    let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    ([(header::CONTENT_TYPE, content_type)], shared.stats.prometheus(&levels(&shared))).into_response()
}
