//! An operator's routes: settings, pausing, and erasing a user.

use super::body::{Body, PathId, json};
use super::error::ApiError;
use super::lanes::Lane;
use super::spec::Refusals;
use super::storing::{catch_up, change, read};
use super::{App, Reply};
use crate::store::{Change, Reconfiguration};
use axum::extract::State;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use wideband::Count;
use wideband::{Policy, User};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SettingsRequest {
    /// A name such as `"greedy"`, or an object such as `{"name": "squarecb", "gamma": 100}`.
    policy: Option<Value>,
    /// The least share of decisions that do not show the best action.
    #[schema(minimum = 0, maximum = 1)]
    explore: Option<f64>,
    #[schema(value_type = Option<Vec<f64>>, min_items = 2, max_items = 2)]
    reward_range: Option<(f64, f64)>,
    #[schema(value_type = Option<u64>)]
    max_users: Option<Count>,
    #[schema(value_type = Option<u64>)]
    max_interactions: Option<Count>,
    #[schema(value_type = Option<u64>)]
    max_ids: Option<Count>,
    /// The rounds for which the paper's theorems set γ or ε. Null clears it, and the regret bound.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<u64>)]
    horizon: Option<Option<Count>>,
    /// The theorems' bound on the model's excess loss. Null clears it.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<f64>)]
    regret_bound: Option<Option<f64>>,
}

/// Tells a null from a field that is left out.
fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

fn policy(value: Value) -> Result<Policy, ApiError> {
    match value {
        Value::String(name) => name.parse().map_err(|error| ApiError::bad("policy", error)),
        value => serde_json::from_value(value).map_err(|error| ApiError::bad("policy", format!("policy: {error}"))),
    }
}

/// The model's settings
#[utoipa::path(get, path = "/v1/settings", responses((status = 200, description = "The settings", body = HashMap<String, Value>), Refusals))]
pub async fn settings(State(shared): App) -> Reply {
    catch_up(&shared, 0).await;
    Ok(json(shared.bandit().settings()))
}

/// Change settings, and keep what was learned
#[utoipa::path(patch, path = "/v1/settings", request_body = SettingsRequest,
    responses((status = 200, description = "The settings now", body = HashMap<String, Value>), Refusals))]
pub async fn configure(State(shared): App, body: Body) -> Reply {
    let SettingsRequest {
        policy: named,
        explore,
        reward_range,
        max_users,
        max_interactions,
        max_ids,
        horizon,
        regret_bound,
    } = body.read().await?;
    let (policy, max_users) = (named.map(policy).transpose()?, max_users.map(|most| most.0));
    if let Some(range) = reward_range {
        let leaders = read(&shared, Lane::Lookup, |store| store.flags()).await?;
        let checked =
            leaders.into_iter().chain([shared.config.flags()]).try_for_each(|flags| flags.check_reward_range(range));
        checked.map_err(|error| ApiError::bad("reward_range", error))?;
    }
    let settings = Reconfiguration {
        policy,
        explore,
        reward_range,
        max_users,
        max_interactions: max_interactions.map(|most| most.0),
        max_ids: max_ids.map(|most| most.0),
        horizon: horizon.flatten().map(|rounds| rounds.0 as u64),
        regret_bound: regret_bound.flatten(),
        clear_horizon: matches!(horizon, Some(None)),
        clear_regret_bound: matches!(regret_bound, Some(None)),
    };
    change(&shared, Change::Configure(settings), "body").await?;
    Ok(json(shared.bandit().settings()))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ResumeRequest {
    /// Never learn or export the decisions that have closed and are not learned yet, nor the pause's late rewards.
    skip: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct LearningReply {
    paused: bool,
}

/// Stop learning. Decisions and rewards are stored as before
#[utoipa::path(post, path = "/v1/learning/pause",
    responses((status = 200, description = "Learning is paused", body = LearningReply), Refusals))]
pub async fn pause(State(shared): App) -> Reply {
    change(&shared, Change::Pause, "body").await.map(|()| json(&LearningReply { paused: true }))
}

/// Go on learning
#[utoipa::path(post, path = "/v1/learning/resume", request_body = Option<ResumeRequest>,
    responses((status = 200, description = "Learning goes on", body = LearningReply), Refusals))]
pub async fn resume(State(shared): App, body: Body) -> Reply {
    let request: ResumeRequest = if body.len() == 0 { Default::default() } else { body.read().await? };
    catch_up(&shared, 0).await;
    let position = *shared.position.borrow();
    let skip_after = (request.skip == Some(true) && position.paused).then_some(position.learned);
    let skip_through = match skip_after {
        Some(_) => read(&shared, Lane::Lookup, |store| store.progress()).await?.closed,
        None => 0,
    };
    let resume =
        Change::Resume { skip_through, skip_after, skip_revisions_after: skip_after.map(|_| position.paused_at) };
    change(&shared, resume, "body").await.map(|()| json(&LearningReply { paused: false }))
}

#[derive(Serialize, ToSchema)]
pub struct UserReply {
    user: String,
}

/// Erase a user: what the model knows of them, and their decisions and rewards
#[utoipa::path(delete, path = "/v1/users/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)),
    responses((status = 200, description = "Nothing is known of that user", body = UserReply), Refusals))]
pub async fn forget(State(shared): App, PathId(user): PathId) -> Reply {
    let key = User::from(user.as_str()).key() as i64;
    change(&shared, Change::Forget { user: key }, "id").await.map(|()| json(&UserReply { user }))
}
