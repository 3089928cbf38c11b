use super::body::{Body, PathId, check_id, json};
use super::error::ApiError;
use super::spec::{ActionId, DecisionRecord, Refusals};
use crate::state::{Shared, lock};
use crate::store::read::Stored;
use crate::writer::{Operation, Outcome, Reply, Write};
use axum::extract::State;
use axum::response::Response;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};
use std::sync::Arc;
use std::time::Instant;
use utoipa::ToSchema;
use wideband::{Action, Bandit, Decision, Matrix, Request};

const MAX_K: usize = 1000;
/// A decision on a catalog of up to this many numbers is quicker than a hand-over to another thread.
const QUICK_NUMBERS: usize = 1 << 22;

/// A vector, or named features such as `{"country": "DE", "age": 31}`.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Context {
    Vector(Vec<f32>),
    #[schema(value_type = Object)]
    Named(Map<String, Value>),
}

/// Written out, because the derived form would buffer each number and lose the place of an error.
impl<'de> Deserialize<'de> for Context {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl<'de> Visitor<'de> for Either {
            type Value = Context;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("a list of numbers or an object of named features")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, numbers: A) -> Result<Context, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(numbers)).map(Context::Vector)
            }

            fn visit_map<A: MapAccess<'de>>(self, features: A) -> Result<Context, A::Error> {
                Map::deserialize(MapAccessDeserializer::new(features)).map(Context::Named)
            }
        }
        deserializer.deserialize_any(Either)
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DecisionRequest {
    context: Context,
    /// Repeating an id returns the same decision. By default the server makes one up.
    #[schema(min_length = 1, max_length = 256)]
    id: Option<String>,
    /// How many different actions to show.
    #[schema(minimum = 1, maximum = 1000, default = 1)]
    k: Option<usize>,
    /// How many of the slate's bottom slots may explore.
    #[schema(maximum = 1000, default = 1)]
    explore_slots: Option<usize>,
    /// The only eligible actions.
    #[schema(value_type = Option<Vec<ActionId>>)]
    allow: Option<Arc<[Action]>>,
    /// Actions that are not eligible.
    #[schema(value_type = Option<Vec<ActionId>>)]
    exclude: Option<Arc<[Action]>>,
    /// Embeddings to choose among instead of the catalog. Their ids are their row numbers.
    #[schema(value_type = Option<Vec<Vec<f32>>>)]
    candidates: Option<Matrix>,
}

#[derive(Serialize, ToSchema)]
pub struct DecisionReply<'a> {
    id: &'a str,
    /// What to show, in order.
    #[schema(value_type = Vec<ActionId>)]
    actions: &'a [Action],
    /// The probability that each had of being shown.
    probabilities: &'a [f64],
}

fn reply(decision: &Decision) -> Response {
    json(&DecisionReply { id: &decision.id, actions: &decision.actions, probabilities: &decision.probabilities })
}

async fn write(shared: &Shared, operation: Operation) -> Reply {
    let (reply, replied) = tokio::sync::oneshot::channel();
    shared.writes.try_send(Write { operation, reply })?;
    replied.await.map_err(|_| ApiError::stopping())?
}

async fn find(shared: Arc<Shared>, id: String) -> Result<Option<Stored>, ApiError> {
    let found = tokio::task::spawn_blocking(move || lock(&shared.reader).find(&id)).await;
    found.map_err(|_| ApiError::stopping())?.map_err(|error| ApiError::storage(&error))
}

/// Decide, and store the decision
#[utoipa::path(post, path = "/v1/decisions", request_body = DecisionRequest,
    responses((status = 200, description = "The decision is stored", body = DecisionReply), Refusals))]
pub async fn decide(
    State(shared): State<Arc<Shared>>,
    Body(request): Body<DecisionRequest>,
) -> Result<Response, ApiError> {
    let (start, bandit, given_id) = (Instant::now(), shared.bandit(), request.id.clone());
    given_id.as_deref().map_or(Ok(()), |id| check_id("id", id))?;
    let quick = request.candidates.is_none()
        && bandit.action_count().is_some_and(|count| count * bandit.dim() <= QUICK_NUMBERS);
    let drawn = match quick {
        true => draw(&bandit, request),
        false => tokio::task::spawn_blocking(move || draw(&bandit, request)).await.map_err(|_| ApiError::stopping())?,
    };
    let mut decision = match (drawn, given_id.clone()) {
        (Ok(decision), _) => decision,
        // A repeat gets its decision even if the catalog has changed so that the request no longer fits.
        (Err(error), Some(id)) => return find(shared, id).await?.map(|earlier| reply(&earlier.decision)).ok_or(error),
        (Err(error), None) => return Err(error),
    };
    decision.id = given_id.unwrap_or_else(|| shared.new_id());
    let mut record = Vec::with_capacity(5 * decision.context.len() + 2048);
    rmp_serde::encode::write_named(&mut record, &decision).map_err(|error| ApiError::bad("body", error))?;
    if let Outcome::Repeated(earlier) = write(&shared, Operation::Decision { id: decision.id.clone(), record }).await? {
        return Ok(reply(&earlier));
    }
    shared.stats.decided(&decision, start.elapsed());
    Ok(reply(&decision))
}

fn draw(bandit: &Bandit, asked: DecisionRequest) -> Result<Decision, ApiError> {
    let k = asked.k.unwrap_or(1);
    if k > MAX_K {
        return Err(ApiError::bad("k", format!("k is {k}, beyond the limit of {MAX_K}")));
    }
    let context = match asked.context {
        Context::Vector(context) => context,
        Context::Named(named) => {
            let mut features = bandit.features();
            features.object(&named);
            features.finish().map_err(|error| ApiError::bad("context", error))?
        }
    };
    let mut request = Request::new(&context).k(k).explore_slots(asked.explore_slots.unwrap_or(1));
    if let Some(allow) = asked.allow {
        request = request.allow(allow);
    }
    if let Some(exclude) = asked.exclude {
        request = request.exclude(exclude);
    }
    if let Some(candidates) = asked.candidates {
        request = request.candidates(candidates);
    }
    bandit.decide(request).map_err(|error| {
        // The library's messages name the argument at fault before any other.
        let message = error.to_string();
        let fields = ["context", "k", "explore_slots", "allow", "exclude", "candidates"];
        let field = message.split([' ', ':', ',']).find(|word| fields.contains(word));
        ApiError::bad(field.unwrap_or("body"), &message)
    })
}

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
    /// The window had closed, so the reward is stored but will not be learned.
    late: bool,
    /// This `reward_id` was stored before.
    repeated: bool,
}

/// Store a reward for a decision
#[utoipa::path(post, path = "/v1/decisions/{id}/reward", params(("id" = String, Path, min_length = 1, max_length = 256)),
    request_body = RewardRequest, responses((status = 200, description = "The reward is stored", body = RewardReply), Refusals))]
pub async fn reward(
    State(shared): State<Arc<Shared>>,
    PathId(decision): PathId,
    Body(request): Body<RewardRequest>,
) -> Result<Response, ApiError> {
    let (RewardRequest { reward: value, action, reward_id: id }, (low, high)) =
        (request, shared.bandit().settings().reward_range);
    id.as_deref().map_or(Ok(()), |id| check_id("reward_id", id))?;
    if !(low..=high).contains(&value) {
        let advice = "to widen it, create the model with another --reward-range";
        return Err(ApiError::bad(
            "reward",
            format!("the reward {value:?} is outside the reward range {low} to {high}; {advice}"),
        ));
    }
    let Outcome::Rewarded { late, repeated } =
        write(&shared, Operation::Reward { decision, action, value, id }).await?
    else {
        unreachable!("the writer answers a reward in kind");
    };
    shared.stats.rewards.inc_by((!repeated).into());
    shared.stats.late_rewards.inc_by((late && !repeated).into());
    Ok(json(&RewardReply { late, repeated }))
}

#[derive(Serialize, ToSchema)]
pub struct RewardEvent<'a> {
    #[schema(value_type = ActionId)]
    action: Option<&'a Action>,
    reward: f64,
    reward_id: Option<&'a str>,
    late: bool,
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
    /// Each acknowledged reward. `rewards` combines all of them; learning leaves out the late ones.
    reward_events: Vec<RewardEvent<'a>>,
}

/// The decision record, with every reward acknowledged so far
#[utoipa::path(get, path = "/v1/decisions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)),
    responses((status = 200, description = "The decision", body = StoredDecision), Refusals))]
pub async fn record(State(shared): State<Arc<Shared>>, PathId(id): PathId) -> Result<Response, ApiError> {
    let range = shared.bandit().settings().reward_range;
    let mut stored = find(shared, id).await?.ok_or_else(ApiError::no_decision)?;
    stored.decision.rewards = stored.acknowledged(range);
    let events = stored.rewards.iter().map(|reward| RewardEvent {
        action: stored.decision.actions.get(reward.slot),
        reward: reward.value,
        reward_id: reward.id.as_deref(),
        late: reward.late,
        time_ms: reward.time_ms,
    });
    Ok(json(&StoredDecision {
        record: &stored.decision,
        time_ms: stored.time_ms,
        closed: stored.closed,
        reward_events: events.collect(),
    }))
}
