//! From a request's body to a decision or a ranking.

use super::body::{check_id, check_length};
use super::error::ApiError;
use super::lanes::Lane;
use crate::model::holdout::is_held_out;
use crate::shared::Shared;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::HashSet;
use std::fmt;
use wideband::{Action, Bandit, Decision, KeyOf, Parts, Past, Ranking, Request, RequestError, User};

pub const MAX_K: usize = 1000;
/// A decision on a catalog of up to this many numbers is quicker than a hand-over to another thread.
const QUICK_NUMBERS: usize = 1 << 22;
/// Longer slates, and longer bodies of named features, can take far longer than a search.
const USUAL_K: usize = 32;
const USUAL_NAMED_BYTES: usize = 4 << 10;

/// The library's request, and the keys that only the service has. The spec describes them all.
#[derive(Default)]
pub struct DecisionRequest {
    request: Request<'static>,
    id: Option<String>,
    baseline: Option<Vec<Action>>,
    explain: bool,
}

impl<'de> Deserialize<'de> for DecisionRequest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Keys;
        impl<'de> Visitor<'de> for Keys {
            type Value = DecisionRequest;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a request")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<DecisionRequest, A::Error> {
                let (mut body, mut seen) = (DecisionRequest::default(), Vec::new());
                while let Some(key) = map.next_key::<String>()? {
                    match key.as_str() {
                        _ if seen.contains(&key) => return Err(A::Error::custom(format!("duplicate field `{key}`"))),
                        "id" => body.id = map.next_value()?,
                        "baseline" => body.baseline = map.next_value()?,
                        "explain" => body.explain = map.next_value::<Option<bool>>()? == Some(true),
                        key => map.next_value_seed(KeyOf(key, &mut body.request))?,
                    }
                    seen.push(key);
                }
                Ok(body)
            }
        }
        deserializer.deserialize_map(Keys)
    }
}

#[derive(Serialize)]
pub struct Explained {
    #[serde(flatten)]
    ranking: Ranking,
    #[serde(skip_serializing_if = "Option::is_none")]
    parts: Option<Vec<Parts>>,
}

fn blame(fault: impl Into<RequestError>) -> ApiError {
    let RequestError { field, error } = fault.into();
    match error {
        wideband::Error::Io { .. } => ApiError::new(
            axum::http::StatusCode::SERVICE_UNAVAILABLE,
            None,
            format!("the catalog's database failed: {error}"),
        ),
        error => ApiError::bad(field.unwrap_or("body"), error),
    }
}

impl DecisionRequest {
    pub fn user(&self) -> Option<&User> {
        self.request.user.as_ref()
    }

    /// Gives it those of its user's clicks that the model has not learned.
    pub fn set_clicks(&mut self, clicks: Vec<Action>) {
        if !clicks.is_empty() {
            self.request.past = Past::WithClicks(clicks);
        }
    }

    /// Where to work on one whose body was small.
    pub fn lane(&self, bandit: &Bandit, body_bytes: usize) -> Option<Lane> {
        let request = &self.request;
        let has_names = request.context.named.is_some() || request.features.is_some();
        let is_quick = request.candidates.is_none()
            && bandit.action_count().is_some_and(|count| count * bandit.dim() <= QUICK_NUMBERS);
        let is_heavy = request.k > USUAL_K || has_names && body_bytes > USUAL_NAMED_BYTES;
        if is_heavy { Some(Lane::Heavy) } else { (!is_quick).then_some(Lane::Search) }
    }

    /// The service's own limits, beyond the library's checks.
    fn check(&self, bandit: &Bandit) -> Result<(), ApiError> {
        let request @ Request { k, context, .. } = &self.request;
        if *k > MAX_K {
            return Err(ApiError::bad("k", format!("k is {k}, beyond the limit of {MAX_K}")));
        }
        let has_candidates = request.candidates.is_some() || request.candidates_with_ids.is_some();
        let has_other =
            has_candidates || request.features.is_some() || request.user.is_some() || request.history.is_some();
        let needs_context = bandit.has_embeddings() && bandit.context_dim() > 0 && !has_other;
        if needs_context && context.vector.is_none() && context.named.is_none() {
            return Err(ApiError::bad("context", "context: this model needs one, or a user, a history or candidates"));
        }
        if let Some(User::Text(id)) = &request.user {
            check_id("user", id)?;
        }
        for id in request.candidates_with_ids.iter().flat_map(|candidates| candidates.ids()) {
            if let Action::Text(id) = id {
                check_length("a candidate's id", id).map_err(|error| error.of("candidates"))?;
            }
        }
        bandit.check_request(request).iter().for_each(|warning| tracing::warn!("{warning:.500}"));
        Ok(())
    }

    pub fn rank(self, bandit: &Bandit) -> Result<Explained, ApiError> {
        self.check(bandit)?;
        let ranking = bandit.rank_request(&self.request).map_err(blame)?;
        let parts = self.explain.then(|| bandit.explain(self.request, &ranking.actions)).transpose();
        Ok(Explained { parts: parts.map_err(|error| ApiError::bad("explain", error))?, ranking })
    }

    /// Both groups pass the same checks and the same work, since a request that fails in only one would skew the test.
    /// In shadow mode it also says whether the model's best action is the baseline's first.
    pub fn decide(mut self, bandit: &Bandit, shared: &Shared) -> Result<(Decision, Option<bool>), ApiError> {
        let (id, share, is_shadow) = (self.id.take(), shared.config.holdout, shared.config.shadow);
        id.as_deref().map_or(Ok(()), |id| check_id("id", id))?;
        let baseline = self.baseline.take().map(|ids| self.checked_baseline(ids, bandit)).transpose()?;
        let has_order = self.request.candidates_with_ids.is_some()
            || bandit.has_prior()
                && (self.request.candidates.is_some() || bandit.action_count().is_some() || bandit.has_retriever());
        if (share > 0.0 || is_shadow) && baseline.is_none() && !has_order {
            let mode = if is_shadow { "shadow mode" } else { "the holdout" };
            let message = format!("{mode} needs a baseline, since this model has no prior to rank by");
            return Err(ApiError::bad("baseline", message));
        }
        self.check(bandit)?;
        let (mut decision, mut agrees) = (bandit.decide_request(&self.request).map_err(blame)?, None);
        decision.id = id.unwrap_or_else(|| shared.new_id());
        if share > 0.0 {
            decision.holdout = Some(is_held_out(&decision, share, shared.position.borrow().store));
        }
        if decision.holdout == Some(true) || is_shadow {
            let baseline = baseline.map_or_else(|| bandit.prior_ranking(&self.request).map_err(blame), Ok)?;
            // The support lists the greedy actions first.
            let best = if decision.explored.contains(&0) { &decision.support } else { &decision.actions };
            agrees = is_shadow.then(|| best.first() == baseline.first());
            bandit.record_baseline(&mut decision, &self.request, baseline).map_err(blame)?;
        }
        Ok((decision, agrees))
    }

    /// Its ids need not be in the catalog: the present system may show what it likes.
    fn checked_baseline(&self, mut ids: Vec<Action>, bandit: &Bandit) -> Result<Vec<Action>, ApiError> {
        let (k, count, mut seen) = (self.request.k, ids.len(), HashSet::new());
        ids.truncate(k.min(MAX_K));
        let named = self.request.candidates_with_ids.as_ref().and_then(|candidates| candidates.ids().first());
        let are_texts = named.map_or(bandit.has_string_ids(), |id| matches!(id, Action::Text(_)));
        let is_wrong = |id: &&Action| match (&self.request.candidates, id) {
            (Some(rows), id) => id.as_int().is_none_or(|row| row as u64 >= rows.rows() as u64),
            (None, _) if bandit.action_count().is_none() && named.is_none() => false,
            (None, Action::Text(id)) => !are_texts || id.len() > 256,
            (None, id) => are_texts || id.as_int().is_none(),
        };
        let fault = if count == 0 || (count < k && !self.request.partial) {
            format!("baseline has {count} ids, but k is {k}; with partial it may have fewer, but not none")
        } else if let Some(id) = ids.iter().find(is_wrong) {
            format!("baseline names {id}, which cannot be the id of one of these actions")
        } else if let Some(id) = ids.iter().find(|id| !seen.insert(id.to_string())) {
            format!("baseline names {id} twice")
        } else {
            return Ok(ids);
        };
        Err(ApiError::bad("baseline", fault))
    }
}
