use super::body::{Body, PathId, json};
use super::error::ApiError;
use super::histories::latest_clicks;
use super::lanes::{Lane, run_in};
use super::request::DecisionRequest;
use super::spec::{ActionId, RankReply, Refusals};
use super::storing::{check_store, on_current_model, read, write};
use super::values::RequestBody;
use super::{App, Reply};
use crate::shared::Shared;
use crate::stats::Shown;
use crate::store::{NewDecision, Outcome, Write};
use axum::extract::State;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Instant;
use tokio::runtime::Handle;
use utoipa::ToSchema;
use wideband::{Action, Bandit, Decision};

#[derive(Serialize, ToSchema)]
pub struct DecisionReply<'a> {
    id: &'a str,
    /// What to show, in order.
    #[schema(value_type = Vec<ActionId>)]
    actions: &'a [Action],
    /// The probability that each had of being shown.
    probabilities: &'a [f64],
    /// Whether the user is in the holdout, and these are the baseline's actions.
    holdout: bool,
}

fn reply(decision: &Decision) -> Response {
    let Decision { id, actions, probabilities, holdout, .. } = decision;
    json(&DecisionReply { id, actions, probabilities, holdout: *holdout == Some(true) })
}

async fn add_clicks(request: &mut DecisionRequest, shared: &Arc<Shared>) {
    if let Some(user) = request.user() {
        let clicks = latest_clicks(shared, user).await;
        request.set_clicks(clicks);
    }
}

/// Parses a request and answers it, on a thread that suits what it asks for.
async fn answer<T: Send + 'static>(
    shared: &Arc<Shared>,
    body: &Body,
    work: fn(DecisionRequest, &Bandit, &Shared) -> Result<T, ApiError>,
) -> Result<T, ApiError> {
    let attempt = || async {
        let (shared, body) = (shared.clone(), body.clone());
        if !body.is_small() {
            // A parsed request can take many times its body's memory, so it is parsed only once its turn has come.
            let heavy = move || {
                let mut request: DecisionRequest = body.parse()?;
                Handle::current().block_on(add_clicks(&mut request, &shared));
                work(request, &shared.bandit(), &shared)
            };
            return Lane::Heavy.run(heavy).await;
        }
        let mut request: DecisionRequest = body.parse()?;
        add_clicks(&mut request, &shared).await;
        let bandit = shared.bandit();
        run_in(request.lane(&bandit, body.len()), move || work(request, &bandit, &shared)).await
    };
    on_current_model(shared, attempt).await
}

/// Decide, and store the decision
#[utoipa::path(post, path = "/v1/decisions", request_body = RequestBody,
    responses((status = 200, description = "The decision is stored", body = DecisionReply), Refusals))]
pub async fn decide(State(shared): App, body: Body) -> Reply {
    let start = Instant::now();
    check_store(&shared)?;
    // Only these wait for the commit. A whole decision can take many times its body's memory.
    let drawn = answer(&shared, &body, |request, bandit, shared| {
        let (decision, agrees) = request.decide(bandit, shared)?;
        let new = NewDecision::new(&decision, shared.config.holdout).map_err(|error| ApiError::bad("body", error))?;
        Ok((new, reply(&decision), Shown::of(decision, agrees)))
    });
    let (new, response, shown) = match drawn.await {
        Ok(drawn) => drawn,
        Err(error) if error.is_of_request() => return earlier(&shared, body).await?.ok_or(error),
        Err(error) => return Err(error),
    };
    if let Outcome::Repeated(earlier) = write(&shared, Write::Decision(new)).await? {
        return Ok(reply(&earlier));
    }
    shared.stats.decided(shown, start.elapsed());
    Ok(response)
}

/// A repeat gets its decision even if the catalog has changed so that the request no longer fits.
async fn earlier(shared: &Arc<Shared>, body: Body) -> Result<Option<Response>, ApiError> {
    #[derive(Deserialize)]
    struct Named {
        id: String,
    }
    let lane = (!body.is_small()).then_some(Lane::Heavy);
    let named = run_in(lane, move || Ok(body.parse().ok().filter(|_| body.parse::<DecisionRequest>().is_ok()))).await?;
    let Some(Named { id }) = named else { return Ok(None) };
    let range = shared.bandit().settings().reward_range;
    read(shared, Lane::Lookup, move |store| {
        store.find(&id)?.map(|earlier| Ok(reply(&earlier.learned(range)?))).transpose()
    })
    .await
}

/// The best actions and their predicted rewards. Nothing is explored or stored
#[utoipa::path(post, path = "/v1/rank", request_body = RequestBody,
    responses((status = 200, description = "The ranking", body = RankReply), Refusals))]
pub async fn rank(State(shared): App, body: Body) -> Reply {
    answer(&shared, &body, |request, bandit, _| request.rank(bandit).map(|ranking| json(&ranking))).await
}

#[derive(Serialize, ToSchema)]
pub struct CancelReply {
    id: String,
}

/// Delete a decision that was never shown, so that it is not learned
#[utoipa::path(delete, path = "/v1/decisions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)),
    responses((status = 200, description = "It is deleted", body = CancelReply),
        (status = 409, description = "Its reward window has closed", body = ApiError), Refusals))]
pub async fn cancel(State(shared): App, PathId(id): PathId) -> Reply {
    write(&shared, Write::Cancel(id.clone())).await.map(|_| json(&CancelReply { id }))
}
