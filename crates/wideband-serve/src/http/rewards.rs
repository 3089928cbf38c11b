use super::body::{Body, PathId, check_length, json, long_json};
use super::error::ApiError;
use super::lanes::Lane;
use super::request::MAX_K;
use super::spec::{ActionId, DecisionRecord, Refusals};
use super::storing::{on_current_model, read, write};
use super::{App, Reply};
use crate::store::{LateRewards, NewReward, NewShown, Outcome, Stored, Write};
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use wideband::{Action, Decision};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RewardRequest {
    /// Within the model's reward range.
    reward: f64,
    /// Which of a slate's actions earned it.
    #[schema(value_type = Option<ActionId>)]
    action: Option<Action>,
    /// A reward that is sent again with the same id counts once.
    #[schema(min_length = 1, max_length = 256)]
    reward_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct RewardReply {
    /// The window had closed, so the reward is stored but will not be learned, unless it `revises`.
    late: bool,
    /// This `reward_id` was stored before.
    repeated: bool,
    /// True if the action has an earlier reward, and `--combine first` counts only that. Otherwise left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    ignored: Option<bool>,
    /// True if it is late, and counts because of `--late-rewards learn`. Otherwise left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    revises: Option<bool>,
}

/// Store a reward for a decision
#[utoipa::path(post, path = "/v1/decisions/{id}/reward", params(("id" = String, Path, min_length = 1, max_length = 256)),
    request_body = RewardRequest, responses((status = 200, description = "The reward is stored", body = RewardReply), Refusals))]
pub async fn reward(State(shared): App, PathId(decision): PathId, body: Body) -> Reply {
    let RewardRequest { reward: value, action, reward_id: id } = body.read().await?;
    id.as_deref().map_or(Ok(()), |id| check_length("reward_id", id))?;
    let check_range = || async {
        let (low, high) = shared.bandit().settings().reward_range;
        (low..=high).contains(&value).then_some(()).ok_or_else(|| {
            let advice = "to widen it, send another reward_range to /v1/settings";
            ApiError::bad(
                "reward",
                format!("the reward {value:?} is outside the reward range {low} to {high}; {advice}"),
            )
        })
    };
    on_current_model(&shared, check_range).await?;
    let new = NewReward { decision, action, value, id, may_revise: shared.config.late_rewards == LateRewards::Learn };
    let Outcome::Rewarded { late, repeated, ignored, revises } = write(&shared, Write::Reward(new)).await? else {
        unreachable!("a store answers a reward in kind");
    };
    shared.stats.rewards.inc_by((!repeated).into());
    shared.stats.late_rewards.inc_by((late && !repeated).into());
    shared.stats.revisions.inc_by((revises && !repeated).into());
    Ok(json(&RewardReply { late, repeated, ignored: ignored.then_some(true), revises: revises.then_some(true) }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ShownRequest {
    /// What the page displayed, in order. It may drop, move or add items.
    #[schema(value_type = Vec<ActionId>, max_items = 1000)]
    actions: Vec<Action>,
}

#[derive(Serialize, ToSchema)]
pub struct ShownReply {
    id: String,
}

/// Say what the page really showed. Rewards then go with these actions, and the others are not learned
#[utoipa::path(post, path = "/v1/decisions/{id}/shown", params(("id" = String, Path, min_length = 1, max_length = 256)),
    request_body = ShownRequest, responses((status = 200, description = "It is stored", body = ShownReply),
        (status = 409, description = "The decision's reward window has closed", body = ApiError), Refusals))]
pub async fn shown(State(shared): App, PathId(id): PathId, body: Body) -> Reply {
    let ShownRequest { actions } = body.read().await?;
    if actions.len() > MAX_K {
        return Err(ApiError::bad(
            "actions",
            format!("actions has {} ids, beyond the limit of {MAX_K}", actions.len()),
        ));
    }
    for (at, action) in actions.iter().enumerate() {
        if let Action::Text(action) = action {
            check_length("the id", action).map_err(|error| error.within("actions", at))?;
        }
    }
    write(&shared, Write::Shown(NewShown { decision: id.clone(), actions })).await.map(|_| json(&ShownReply { id }))
}

#[derive(Serialize, ToSchema)]
pub struct RewardEvent<'a> {
    #[schema(value_type = ActionId)]
    action: Option<&'a Action>,
    reward: f64,
    reward_id: Option<&'a str>,
    late: bool,
    /// True if it is late and counts. Otherwise left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    revises: Option<bool>,
    time_ms: i64,
}

#[derive(Serialize, ToSchema)]
pub struct StoredDecision<'a> {
    #[serde(flatten)]
    #[schema(value_type = DecisionRecord)]
    record: &'a Decision,
    /// When it was made, in milliseconds since 1970.
    time_ms: i64,
    /// Whether its reward window has closed.
    closed: bool,
    /// Each acknowledged reward. `rewards` combines all of them.
    reward_events: Vec<RewardEvent<'a>>,
    /// `rewards` as they are learned and exported: without the late ones that do not revise.
    learned_rewards: Vec<Option<f64>>,
}

fn describe(stored: &Stored, range: (f64, f64)) -> wideband::Result<Reply> {
    let record = &stored.acknowledged(range)?;
    let has_late = stored.rewards.iter().any(|reward| reward.late);
    let learned_rewards = if has_late { stored.learned(range)?.rewards } else { record.rewards.clone() };
    let events = stored.rewards.iter().map(|reward| RewardEvent {
        action: record.displayed().get(reward.slot),
        reward: reward.value,
        reward_id: reward.id.as_deref(),
        late: reward.late,
        revises: reward.revision.map(|_| true),
        time_ms: reward.time_ms,
    });
    let Stored { time_ms, closed, .. } = *stored;
    Ok(long_json(&StoredDecision { record, time_ms, closed, reward_events: events.collect(), learned_rewards }))
}

/// The decision record, with every reward acknowledged so far
#[utoipa::path(get, path = "/v1/decisions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)),
    responses((status = 200, description = "The decision", body = StoredDecision), Refusals))]
pub async fn record(State(shared): App, PathId(id): PathId) -> Reply {
    let range = shared.bandit().settings().reward_range;
    let found =
        read(&shared, Lane::Lookup, move |store| store.find(&id)?.map(|stored| describe(&stored, range)).transpose());
    found.await?.ok_or_else(ApiError::no_decision)?
}
