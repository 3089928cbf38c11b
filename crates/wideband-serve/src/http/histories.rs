//! What users did: the interactions that clients report, and the clicks that are not learned yet.

use super::actions::check_type;
use super::body::{Body, check_id, check_length, json};
use super::error::ApiError;
use super::lanes::{Lane, run_in};
use super::spec::{ActionId, Refusals, UserId};
use super::storing::{counted_change, read};
use super::{App, Reply};
use crate::shared::Shared;
use crate::store::{Change, Store};
use axum::extract::State;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use utoipa::ToSchema;
use wideband::{Action, Bandit, User};

/// After this a request goes without its user's latest clicks.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Interaction {
    #[schema(value_type = UserId)]
    user: User,
    #[schema(value_type = ActionId)]
    item: Action,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct InteractionsRequest {
    /// Views, purchases or likes, oldest first.
    interactions: Vec<Interaction>,
}

#[derive(Serialize, ToSchema)]
pub struct InteractionsReply {
    added: usize,
    /// Those that were passed over because the catalog does not have their item.
    unknown: usize,
}

fn row(bandit: &Bandit, Interaction { user, item }: Interaction) -> Result<(i64, Action), ApiError> {
    if let User::Text(id) = &user {
        check_id("user", id)?;
    }
    match &item {
        Action::Text(id) => check_length("item", id)?,
        Action::Int(_) => {}
        _ => return Err(ApiError::bad("item", "item must be an integer or a string")),
    }
    bandit.action_count().map_or(Ok(()), |_| check_type(bandit, &item))?;
    Ok((user.key() as i64, item))
}

fn rows(bandit: &Bandit, request: InteractionsRequest) -> Result<Vec<(i64, Action)>, ApiError> {
    bandit.require_histories("an interaction").map_err(|error| ApiError::bad("interactions", error))?;
    let checked = |(at, interaction)| row(bandit, interaction).map_err(|error| error.within("interactions", at));
    request.interactions.into_iter().enumerate().map(checked).collect()
}

/// Add to users' histories. All of it is stored, or none
#[utoipa::path(post, path = "/v1/interactions", request_body = InteractionsRequest,
    responses((status = 200, description = "They are stored, and decisions see them", body = InteractionsReply), Refusals))]
pub async fn add(State(shared): App, body: Body) -> Reply {
    let (bandit, lane) = (shared.bandit(), (!body.is_small()).then_some(Lane::Catalog));
    let rows = run_in(lane, move || rows(&bandit, body.parse()?)).await?;
    let count = rows.len();
    let unknown = counted_change(&shared, Change::Interactions { rows, is_awaited: false }, "interactions").await?;
    Ok(json(&InteractionsReply { added: count - unknown, unknown }))
}

/// The acknowledged clicks that the model has not learned, oldest first. They come from the store, so that every replica
/// has them at once. Take the bandit that decides only afterwards, so that no click falls between the two.
pub async fn latest_clicks(shared: &Arc<Shared>, user: &User) -> Vec<Action> {
    let (user, learned, bandit) = (user.key() as i64, shared.position.borrow().learned, shared.bandit());
    if bandit.require_histories("a click").is_err() {
        return Vec::new();
    }
    let find = move |store: &dyn Store| {
        let mut rewarded = Vec::new();
        store
            .rewarded(user, learned)?
            .iter()
            .try_for_each(|stored| stored.rewarded().map(|more| rewarded.extend(more)))?;
        rewarded.sort_by_key(|click| click.time_ms);
        Ok(rewarded.into_iter().filter(|click| bandit.is_click(click.reward)).map(|click| click.action).collect())
    };
    let found = match shared.store.is_shared() {
        true => tokio::time::timeout(PATIENCE, read(shared, Lane::History, find)).await.ok().and_then(Result::ok),
        // These rows were just written, and reading them is quicker than a hand-over to another thread.
        false => find(&*shared.store).ok(),
    };
    shared.stats.missed_histories.inc_by(found.is_none().into());
    found.unwrap_or_default()
}
