use crate::error::{ensure, invalid};
use crate::request::{Context, Past, is_unset, request_keys, split_candidates};
use crate::{Action, Candidates, CodedRows, Filter, Matrix, Request, User};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_json::{Map, Value};
use std::sync::Arc;

/// A user's history as it was when a decision was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct UserHistory {
    /// Oldest first.
    #[serde(skip_serializing_if = "is_unset")]
    pub items: Vec<Action>,
    /// The places in `items` of those that were clicked, in order. The others are rows of the table of interactions.
    #[serde(skip_serializing_if = "is_unset")]
    pub clicked: Vec<usize>,
}

macro_rules! declare_decision {
    ($($(#[$doc:meta])* $key:literal $field:ident: $kind:ty,)+) => {
        /// One draw from a policy, with all that is needed to learn from it later. It serialises as the decision record.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, remote = "Self")]
        #[allow(missing_docs, reason = "serde's two methods, which the traits below call")]
        #[non_exhaustive]
        pub struct Decision {
            /// The version of the record format.
            #[serde(deserialize_with = "known_version")]
            pub version: u32,
            /// Names the decision, so that a reward can find it.
            pub id: String,
            /// The request's context.
            pub context: Vec<f32>,
            /// The names of the context's numbers, if it is the named features as they are and not their hashes.
            #[serde(skip_serializing_if = "is_unset")]
            pub columns: Option<Vec<String>>,
            /// Whether `features` came beside the context. If not, a bandit that learns makes its own context of them.
            #[serde(skip_serializing_if = "is_unset")]
            pub features_beside: bool,
            $(
                $(#[$doc])*
                #[serde(rename = $key, skip_serializing_if = "is_unset")]
                pub $field: $kind,
            )+
            /// The action matrix that came with the request, if one did. Actions are then its row numbers.
            #[serde(skip_deserializing, skip_serializing_if = "is_unset")]
            pub candidates: Option<Matrix>,
            /// The user's own history as it was, so that a reward's own click is never part of it.
            #[serde(skip_serializing_if = "is_unset")]
            pub user_history: Option<Arc<UserHistory>>,
            /// How strongly each of `actions` went with the history then. Empty if none did.
            #[doc(hidden)]
            #[serde(skip_serializing_if = "is_unset")]
            pub history_scores: Vec<Vec<f32>>,
            /// What was drawn to be shown: one action, unless it is a slate.
            pub actions: Vec<Action>,
            /// What the page really showed, in order, if it said. `rewards` then go with these.
            #[serde(skip_serializing_if = "is_unset")]
            pub shown: Option<Vec<Action>>,
            /// The slot of each of `actions`, from 0 at the top, in a log that does not list whole slates in order.
            #[serde(skip_serializing_if = "is_unset")]
            pub slots: Option<Vec<usize>>,
            /// The probability that each of `actions` had of being shown.
            pub probabilities: Vec<f64>,
            /// The reward that the model predicted for each of `actions` in its slot. Empty in a log that does not say.
            #[serde(skip_serializing_if = "is_unset")]
            pub predictions: Vec<f64>,
            /// The slots that explored: their actions are not in the slate that the model ranks first.
            #[serde(skip_serializing_if = "is_unset")]
            pub explored: Vec<usize>,
            /// How much less the model expected of those slots than of the actions that they displaced. It is in value
            /// if the request has `value` or `cost`.
            #[serde(skip_serializing_if = "is_unset")]
            pub forgone: f64,
            /// The attribute that `value` names, for each of `actions` as it was. Empty without that key.
            #[serde(skip_serializing_if = "is_unset")]
            pub values: Vec<f64>,
            /// The same for `cost`.
            #[serde(skip_serializing_if = "is_unset")]
            pub costs: Vec<f64>,
            /// All that could have been shown. Empty in a log that does not say.
            pub support: Vec<Action>,
            /// The probability that each of `support` had of being shown.
            pub support_probabilities: Vec<f64>,
            /// The reward of each of `actions`, `None` while unknown.
            #[serde(alias = "reward", deserialize_with = "one_or_many")]
            pub rewards: Vec<Option<f64>>,
            /// The embeddings of `actions` as they were, so that learning outlives a change of the catalog.
            #[serde(skip_serializing_if = "is_unset")]
            pub embeddings: Option<Matrix>,
            /// In place of `embeddings`, where those of a slate of candidates would make the record long.
            #[doc(hidden)]
            #[serde(skip_serializing_if = "is_unset")]
            pub coded_embeddings: Option<CodedRows>,
            /// Names the embedding model that `embeddings` come from, unless the bandit still had its first.
            #[serde(skip_serializing_if = "is_unset")]
            pub embedding_model: Option<String>,
            /// A fingerprint of the attributes that `filter` names, as they were.
            #[serde(skip_serializing_if = "is_unset")]
            pub attributes: Option<String>,
            /// How many ids of the request's lists were passed over because the catalog did not have them.
            #[serde(skip_serializing_if = "is_unset")]
            pub unknown_ids: usize,
            /// A fingerprint of the catalog as it was.
            #[serde(skip_serializing_if = "is_unset")]
            pub catalog: Option<String>,
            /// In an A/B test, whether the baseline was shown in place of the bandit's choice. `None` outside a test.
            #[serde(skip_serializing_if = "is_unset")]
            pub holdout: Option<bool>,
            /// The share of users that the holdout had then. An export of the service has it.
            #[serde(skip_serializing_if = "Option::is_none")]
            pub holdout_share: Option<f64>,
            /// How many events this one stands for in a subsampled log.
            #[serde(skip_serializing_if = "is_one")]
            pub weight: f64,
        }

        impl Decision {
            /// A record of a request's keys, with nothing decided yet.
            pub(crate) fn of(request: &Request) -> Self {
                Self {
                    version: Self::VERSION,
                    id: String::new(),
                    context: Vec::new(),
                    columns: None,
                    features_beside: false,
                    $($field: Clone::clone(&request.$field),)+
                    candidates: request.candidates.clone(),
                    user_history: None,
                    history_scores: Vec::new(),
                    actions: Vec::new(),
                    shown: None,
                    coded_embeddings: None,
                    slots: None,
                    probabilities: Vec::new(),
                    predictions: Vec::new(),
                    explored: Vec::new(),
                    forgone: 0.0,
                    values: Vec::new(),
                    costs: Vec::new(),
                    support: Vec::new(),
                    support_probabilities: Vec::new(),
                    rewards: Vec::new(),
                    embeddings: None,
                    embedding_model: None,
                    attributes: None,
                    unknown_ids: 0,
                    catalog: None,
                    holdout: None,
                    holdout_share: None,
                    weight: 1.0,
                }
            }

            /// The request that it answered, for as many actions as it shows.
            pub fn request(&self) -> Request<'_> {
                let context = Context { vector: Some((&self.context).into()), named: None, columns: self.columns.clone() };
                let past = self.user_history.as_deref().map_or(Past::Without(self.displayed()), Past::Recorded);
                let (k, candidates) = (self.actions.len(), self.candidates.clone());
                let mut request = Request { context, k, candidates, past, $($field: Clone::clone(&self.$field),)+ };
                request.context.named = request.features.take_if(|_| !self.features_beside);
                request
            }
        }
    };
}
request_keys!(declare_decision);

impl Serialize for Decision {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for Decision {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut decision = Self::deserialize(deserializer)?;
        (decision.candidates, decision.candidates_with_ids) = split_candidates(decision.candidates_with_ids.take());
        Ok(decision)
    }
}

fn known_version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        version @ ..=Decision::VERSION => Ok(version),
        version => Err(D::Error::custom(format!("the record is too new: it has version {version}; upgrade wideband"))),
    }
}

pub(crate) fn check_shown(ids: &[Action]) -> crate::Result<()> {
    const MOST: usize = 10_000;
    ensure!(ids.len() <= MOST, "shown has {} ids, beyond the limit of {MOST}", ids.len());
    let mut seen = std::collections::HashSet::new();
    ids.iter().find(|id| !seen.insert(id.to_string())).map_or(Ok(()), |id| Err(invalid!("shown names {id} twice")))
}

fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Option<f64>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a number, null, or a list of those")]
    enum Rewards {
        Many(Vec<Option<f64>>),
        One(Option<f64>),
    }
    Ok(match Rewards::deserialize(deserializer)? {
        Rewards::Many(rewards) => rewards,
        Rewards::One(reward) => reward.into_iter().map(Some).collect(),
    })
}

fn is_one(weight: &f64) -> bool {
    *weight == 1.0
}

impl Decision {
    /// The version of the record format that this release writes, and the newest that it reads.
    pub const VERSION: u32 = 1;

    /// The actions that `rewards` go with: `shown` if the page said, and else `actions`.
    pub fn displayed(&self) -> &[Action] {
        self.shown.as_deref().unwrap_or(&self.actions)
    }

    /// Notes what the page really showed, in order, if it dropped, moved or added items. Those are learned in their
    /// true slots, and hidden ones are not learned. Rewards are unknown again, and go with these ids.
    pub fn set_shown(&mut self, ids: Vec<Action>) -> crate::Result<()> {
        check_shown(&ids)?;
        (self.rewards, self.shown, self.slots) = (vec![None; ids.len()], Some(ids), None);
        Ok(())
    }

    /// Whether its request had `value` or `cost`, so that it can be counted in value.
    #[doc(hidden)]
    pub fn has_values(&self) -> bool {
        !self.values.is_empty() || !self.costs.is_empty()
    }

    /// What a reward for one of `actions` is worth: that times its value, less its cost.
    #[doc(hidden)]
    pub fn payoff(&self, drawn: usize, reward: f64) -> f64 {
        reward * self.values.get(drawn).unwrap_or(&1.0) - self.costs.get(drawn).unwrap_or(&0.0)
    }

    /// The sum of the displayed actions' payoffs. One that the page added has no known value or cost, which count as 0.
    /// `None` unless it has values, and all rewards are known.
    #[doc(hidden)]
    pub fn total_payoff(&self) -> Option<f64> {
        let payoff = |(at, action): (usize, &Action)| {
            let reward = (*self.rewards.get(at)?)?;
            let drawn = self.shown.as_ref().map_or(Some(at), |_| self.actions.iter().position(|own| own == action));
            Some(drawn.map_or(if self.values.is_empty() { reward } else { 0.0 }, |drawn| self.payoff(drawn, reward)))
        };
        self.has_values().then(|| self.displayed().iter().enumerate().map(payoff).sum())?
    }

    /// Fails unless its values and costs go with its actions.
    #[doc(hidden)]
    pub fn check_values(&self) -> crate::Result<()> {
        for (key, numbers) in [("values", &self.values), ("costs", &self.costs)] {
            let (k, given) = (self.actions.len(), numbers.len());
            ensure!(given == 0 || given == k, "there are {k} actions, but {given} {key}");
            ensure!(numbers.iter().all(|number| number.abs() <= 1e15), "{key} must be numbers within ±1e15");
        }
        Ok(())
    }

    pub(crate) fn has_rules(&self) -> bool {
        self.max_per.is_some() || self.max_similarity.is_some() || self.pins.is_some()
    }

    /// The record of the draw, for `evaluate`. A hidden action earned and cost 0, and an added one has no probability and is left
    /// out. That values a policy whose slates pass through the same page.
    pub(crate) fn as_drawn(&self) -> Self {
        let reward = |action: &Action| match self.displayed().iter().position(|shown| shown == action) {
            Some(slot) => self.rewards.get(slot).copied().flatten(),
            None => Some(0.0),
        };
        let mut drawn = Self { rewards: self.actions.iter().map(reward).collect(), shown: None, ..self.clone() };
        let costs = self.actions.iter().zip(&mut drawn.costs);
        costs.filter(|(action, _)| !self.displayed().contains(action)).for_each(|(_, cost)| *cost = 0.0);
        drawn
    }

    /// The first shown action. Panics on a decision that was built by hand without one.
    pub fn action(&self) -> &Action {
        &self.actions[0]
    }

    /// The probability of the first shown action. Panics on a decision that was built by hand without one.
    pub fn probability(&self) -> f64 {
        self.probabilities[0]
    }
}

/// An empty record, to be filled from another system's log.
impl Default for Decision {
    fn default() -> Self {
        Self::of(&Request::default())
    }
}
