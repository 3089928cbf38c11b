use super::body::{check_length, json};
use super::error::ApiError;
use super::lanes::Lane;
use super::spec::{LiftReply, Refusals};
use super::storing::{check_store, read};
use super::{App, Reply};
use crate::model::summary::{MOST_PLACEMENTS, Scope, Summary};
use crate::shared::{Shared, Stage};
use crate::stats::Levels;
use crate::support::lock;
use axum::extract::{RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use utoipa::ToSchema;
use wideband::evaluate::Lift;

/// After this the metrics make do with what was last read from the store.
pub const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Serialize, ToSchema)]
pub struct Health {
    status: &'static str,
}

pub async fn levels(shared: &Arc<Shared>) -> Levels {
    let fresh = read(shared, Lane::Monitor, |store| Ok((store.pending()?, store.progress()?)));
    let (pending, progress) = match tokio::time::timeout(PATIENCE, fresh).await {
        Ok(Ok(fresh)) => fresh,
        _ => (shared.pending.load(SeqCst), *lock(&shared.progress)),
    };
    shared.pending.store(pending, SeqCst);
    let position = *shared.position.borrow();
    let unlearned = if position.paused { 0 } else { (progress.released - position.learned).max(0) };
    Levels {
        pending,
        backlog: (progress.closed - position.learned.min(progress.tallied)).max(0),
        lag: unlearned + (progress.changes - position.changes).max(0),
        revisions: position.revisions,
        leads: shared.leads.load(SeqCst),
        paused: position.paused,
        problems: lock(&shared.problems).clone(),
        store_is_up: !shared.store_is_failing(),
    }
}

fn verdict(trouble: Option<&str>) -> Reply {
    let refuse = |message| Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, None, message));
    trouble.map_or_else(|| Ok(json(&Health { status: "ok" })), refuse)
}

const FAILING: &str = "the store is failing; the server's log says why";

/// Whether the server is well. It needs no token
#[utoipa::path(get, path = "/healthz", security(()), responses(
    (status = 200, description = "It is", body = Health),
    (status = 503, description = "A commit to the store in its own folder has just failed", body = ApiError)))]
pub async fn health(State(shared): App) -> Reply {
    // Restarting a replica does not bring its database back, and it can still rank.
    verdict((shared.store_is_failing() && !shared.store.is_shared()).then_some(FAILING))
}

/// Whether a decision can be made now. It needs no token
#[utoipa::path(get, path = "/readyz", security(()), responses(
    (status = 200, description = "It can", body = Health),
    (status = 503, description = "The store fails, the catalog is empty or the server is stopping", body = ApiError)))]
pub async fn readiness(State(shared): App) -> Reply {
    check_store(&shared)?;
    let troubles = [
        (shared.reached(Stage::Drain), "the server is stopping"),
        (shared.store_is_failing(), FAILING),
        (shared.bandit().action_count() == Some(0), "the catalog is empty"),
    ];
    verdict(troubles.into_iter().find_map(|(is_so, message)| is_so.then_some(message)))
}

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses(
    (status = 200, description = "Counts since the start", body = String, content_type = "application/openmetrics-text"), Refusals))]
pub async fn metrics(State(shared): App) -> Response {
    let (content_type, levels) = ("application/openmetrics-text; version=1.0.0; charset=utf-8", levels(&shared).await);
    ([(header::CONTENT_TYPE, content_type)], shared.stats.prometheus(&levels, &shared.bandit())).into_response()
}

pub async fn summary(shared: &Arc<Shared>) -> Result<Summary, ApiError> {
    read(shared, Lane::Lookup, Summary::read).await.map(|(_, summary)| summary)
}

/// What the bandit earned beside the holdout, over the closed decisions of all replicas
#[utoipa::path(get, path = "/v1/lift",
    params(("placement" = Option<String>, Query, min_length = 1, max_length = 256, description = "Count only this placement"),
        ("in_value" = Option<bool>, Query, description = "Count only requests with value or cost, by reward × value − cost")),
    responses((status = 200, description = "The lift", body = LiftReply), Refusals))]
pub async fn lift(State(shared): App, RawQuery(query): RawQuery) -> Reply {
    #[derive(Serialize)]
    struct Report {
        #[serde(flatten)]
        lift: Lift,
        holdout: f64,
    }
    let (query, summary) = (query.unwrap_or_default(), summary(&shared).await?);
    let parameter =
        |wanted| form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == wanted).map(|pair| pair.1);
    let placement = parameter("placement");
    placement.as_deref().map_or(Ok(()), |name| check_length("placement", name))?;
    let in_value = parameter("in_value").map_or(Ok(false), |flag| flag.parse());
    let in_value = in_value.map_err(|_| ApiError::bad("in_value", "in_value must be true or false"))?;
    let found = summary.lift_in(shared.config.holdout, Scope { placement: placement.as_deref(), in_value });
    let message = format!("the lift is counted only for a test's first {MOST_PLACEMENTS} placements");
    let (holdout, lift) = found.ok_or_else(|| ApiError::bad("placement", message))?;
    Ok(json(&Report { lift, holdout }))
}
