//! Named features: turning them into contexts as training did, and noticing names that it never saw.

use super::Bandit;
use crate::error::Result;
use crate::features::vector_among;
use crate::schema::{Schema, Spelling};
use crate::{Action, Decision, Features, Request};
use serde_json::{Map, Value};
use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};

/// Sparse features bring new names all the time, so only the first few are warned of.
const MOST_WARNINGS: usize = 8;

impl Bandit {
    pub(super) fn without_vector<'a>(&self, named: &'a Map<String, Value>) -> Cow<'a, Map<String, Value>> {
        let Some((keys, _)) = vector_among(named, self.context_dim) else { return Cow::Borrowed(named) };
        let others = named.iter().filter(|(key, _)| !keys.contains(key));
        Cow::Owned(others.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    /// Whether some of these named features are no part of the context that is made of them.
    #[doc(hidden)]
    pub fn reads_beside(&self, named: &Map<String, Value>) -> bool {
        self.schema.hashes_beside() && !self.without_vector(named).is_empty()
    }

    /// Warnings about a request's context and features, each of them once.
    #[doc(hidden)]
    pub fn check_request(&self, request: &Request) -> Vec<String> {
        let mut warnings: Vec<String> =
            request.context.named.iter().flat_map(|named| self.check_features(named)).collect();
        if let Some(features) = &request.features {
            warnings.extend(self.check_names(features));
        }
        let vector = request.context.vector.as_deref().filter(|vector| vector.len() != self.context_dim);
        if vector.is_some_and(|vector| self.converted_context(vector).is_some()) {
            warnings.extend(self.warn_once("contexts of the earlier embedding model are converted; send the new ones"));
        }
        warnings.extend(self.check_catalog());
        if !self.learner.has_posterior() && (request.features.is_some() || request.placement.is_some()) {
            warnings.extend(self.warn_once("only the default recipe reads features beside a context, and placements"));
        }
        warnings
    }

    /// The items whose embeddings are wildly unlike the rest. The default recipe shows them only when a slate cannot
    /// be filled otherwise.
    pub fn outliers(&self) -> Vec<Action> {
        self.learner.outliers().iter().filter_map(|&own| self.keys.id(self.table(), own)).collect()
    }

    /// Warnings about its items, each of them once.
    #[doc(hidden)]
    pub fn check_catalog(&self) -> Vec<String> {
        let full = "max_ids is reached, so the longest unseen ids are forgotten, with their interactions";
        let full = self.counters.has_dropped_ids.load(Relaxed).then(|| self.warn_once(full)).flatten();
        self.warn_of_outliers().into_iter().chain(full).collect()
    }

    fn warn_of_outliers(&self) -> Option<String> {
        let keys = Some(self.learner.outliers()).filter(|keys| !keys.is_empty())?;
        let ids = keys.iter().rev().take(MOST_WARNINGS).filter_map(|&own| self.keys.id(self.table(), own));
        let ids: Vec<String> = ids.map(|id| id.to_string()).collect();
        let more = if keys.len() > ids.len() { " and more" } else { "" };
        let ids = ids.join(", ");
        self.warn_once(&format!("items whose embeddings are wildly unlike the rest are not shown: {ids}{more}"))
    }

    fn warn_once(&self, warning: &str) -> Option<String> {
        let mut warned = self.counters.warned.lock().unwrap_or_else(PoisonError::into_inner);
        warned.insert(warning.to_owned()).then(|| warning.to_owned())
    }

    /// An empty context, to be filled with named features.
    pub fn features(&self) -> Features {
        Features::with_schema(self.context_dim, self.schema.clone())
    }

    /// The context that these named features stand for. Give them to [`crate::Request::features`] too, so that the
    /// record keeps them and the bandit learns their names.
    pub fn context(&self, features: &Map<String, Value>) -> Result<Vec<f32>> {
        if features.is_empty() {
            return Ok(vec![0.0; self.context_dim]);
        }
        let mut context = self.features();
        context.object(features);
        context.finish()
    }

    /// Counts the names that training never saw, such as typos. Returns a warning for each that is new.
    pub fn check_features(&self, features: &Map<String, Value>) -> Vec<String> {
        let mut warnings = self.check_names(features);
        if self.has_prior() && self.schema.columns() == 0 && !features.is_empty() {
            if !self.schema.guards_prior {
                warnings.extend(self.warn_once(
                    "this model hashes a named context into the numbers that its prior reads, as it was trained to; \
                     make a new one, or send a vector as the context and the names as features",
                ));
            } else if !self.learner.has_posterior() && !self.without_vector(features).is_empty() {
                warnings.extend(self.warn_once("with a prior, only the default recipe reads named features"));
            }
        }
        warnings
    }

    fn check_names(&self, features: &Map<String, Value>) -> Vec<String> {
        // A model of format 1 may have been trained on names, and did not note them.
        let had_vectors = self.updates > 0 && self.schema.spelling() == Spelling::Tidy;
        let mut warnings = Vec::new();
        if !self.schema.has_names() && !had_vectors {
            return warnings;
        }
        self.schema.mistyped(features, |name| {
            let warning =
                format!("the feature {name:?} is a number, but training had it as a code, such as a postcode");
            warnings.extend(self.warn_once(&warning));
        });
        self.schema.unknown(features, |name| {
            self.counters.unknown_features.fetch_add(1, Relaxed);
            let mut warned = self.counters.warned_features.lock().unwrap_or_else(PoisonError::into_inner);
            if warned.len() < MOST_WARNINGS && !warned.contains(&name) {
                warnings.push(format!("the feature {name:?} was never seen in training, {}", self.known_features()));
                warned.push(name);
            }
        });
        warnings
    }

    fn known_features(&self) -> String {
        const LISTED: usize = 12;
        let (names, _) = self.schema.names();
        match names.len() {
            0 => "which had no named features".to_owned(),
            1..=LISTED => format!("which had {}", names.join(", ")),
            count => format!("which had {} and {} more", names[..LISTED].join(", "), count - LISTED),
        }
    }

    /// How many unknown names [`Self::check_features`] has counted since it was built or loaded.
    pub fn unknown_features(&self) -> u64 {
        self.counters.unknown_features.load(Relaxed)
    }

    /// What it remembers of how its contexts were made.
    #[doc(hidden)]
    pub fn schema(&self) -> &Arc<Schema> {
        &self.schema
    }

    /// Takes the schema that a reader has extended.
    #[doc(hidden)]
    pub fn set_schema(&mut self, schema: Arc<Schema>) {
        self.schema = schema;
    }

    /// The decision with the context that this bandit makes of its features, whichever bandit made the record.
    pub(crate) fn with_own_context<'a>(&self, decision: &'a Decision) -> Result<Cow<'a, Decision>> {
        let decision = self.with_own_embeddings(decision);
        if decision.features_beside || self.new_columns(&decision).is_some() {
            return Ok(decision);
        }
        Ok(match decision.features.as_deref().map(|features| self.context(features)).transpose()? {
            // A record's vector stays where its features hold none.
            Some(context) if self.schema.hashes_beside() && context.iter().all(|&value| value == 0.0) => {
                let is_kept = decision.context.len() == self.context_dim && !self.is_hash(&decision);
                if is_kept { decision } else { Cow::Owned(Decision { context, ..decision.into_owned() }) }
            }
            Some(context) if context != decision.context => Cow::Owned(Decision { context, ..decision.into_owned() }),
            _ => decision,
        })
    }

    /// Whether a record's context is the hash of its features, as a model without a prior makes it.
    fn is_hash(&self, decision: &Decision) -> bool {
        let hashed = |named| Features::beside(self.context_dim, self.schema.clone(), named);
        decision.features.as_deref().is_some_and(|named| hashed(named).is_ok_and(|hash| hash == decision.context))
    }

    /// The names of a context's numbers, if it fits as it is and the bandit has no names yet.
    fn new_columns<'a>(&self, decision: &'a Decision) -> Option<&'a [String]> {
        decision.columns.as_deref().filter(|columns| columns.len() == self.context_dim && !self.schema.has_names())
    }

    pub(super) fn learn_names(&mut self, decision: &Decision) {
        if let Some(columns) = self.new_columns(decision) {
            return Arc::make_mut(&mut self.schema).set_columns(columns);
        }
        let hashed = decision.features.as_deref().filter(|_| decision.features_beside || self.schema.columns() == 0);
        let changes = hashed.map(|features| self.schema.votes(features)).unwrap_or_default();
        if !changes.is_empty() {
            Arc::make_mut(&mut self.schema).count(changes);
        }
    }
}
