//! Named features: turning them into contexts as training did, and noticing names that it never saw.

use super::Bandit;
use crate::error::{Checked, Result, at};
use crate::features::vector_among;
use crate::matrix::check_vector;
use crate::schema::{Schema, Spelling};
use crate::{Decision, Features, Request};
use serde_json::{Map, Value};
use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};

/// Sparse features bring new names all the time, so only the first few are warned of.
const MOST_WARNINGS: usize = 8;

/// Features that come beside a vector are hashed to this many numbers.
const BESIDE_DIM: usize = 64;

/// A request's context and named features, as the model reads them.
pub(crate) struct Inputs<'a> {
    /// All that a prior reads.
    pub vector: Cow<'a, [f32]>,
    /// The hashes of the features that are no part of the vector. Empty if there are none.
    #[expect(dead_code, reason = "no model reads it yet")]
    pub beside: Vec<f32>,
    /// For the record: all named features, and whether they came beside the vector.
    pub features: Option<Arc<Map<String, Value>>>,
    pub features_beside: bool,
}

impl Bandit {
    pub(super) fn inputs<'a>(&self, request: &'a Request) -> Checked<Inputs<'a>> {
        let mut vector = request.context.vector.as_deref().map(Cow::Borrowed);
        let is_origin = |features, vector: &[f32]| self.context(features).is_ok_and(|made| made == vector);
        let (features, features_beside) = match (&request.context.named, &request.features) {
            (named, None) => (named.clone(), false),
            (None, Some(features)) => {
                (Some(features.clone()), !vector.as_ref().is_some_and(|vector| is_origin(features, vector)))
            }
            (Some(named), Some(features)) => {
                vector = None;
                (Some(Arc::new(Map::clone(named).into_iter().chain(Map::clone(features)).collect())), false)
            }
        };
        let vector = match (vector, features.as_deref().filter(|_| !features_beside)) {
            (Some(vector), _) => vector,
            (None, Some(named)) => self.context(named).map_err(at("context"))?.into(),
            (None, None) => vec![0.0; self.context_dim].into(),
        };
        check_vector("the context", &vector, self.context_dim).map_err(at("context"))?;
        let hashed = |named: &Map<String, Value>| Features::beside(BESIDE_DIM, self.schema.clone(), named);
        let beside = match features.as_deref() {
            Some(features) if features_beside => hashed(features).map_err(at("features"))?,
            Some(named) if self.schema.hashes_beside() => hashed(&self.without_vector(named)).map_err(at("context"))?,
            _ => Vec::new(),
        };
        let beside = if beside.iter().all(|&value| value == 0.0) { Vec::new() } else { beside };
        Ok(Inputs { vector, beside, features, features_beside })
    }

    fn without_vector<'a>(&self, named: &'a Map<String, Value>) -> Cow<'a, Map<String, Value>> {
        let Some((keys, _)) = vector_among(named, self.context_dim) else { return Cow::Borrowed(named) };
        let others = named.iter().filter(|(key, _)| !keys.contains(key));
        Cow::Owned(others.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    /// Warnings about a request's named features, each of them once.
    #[doc(hidden)]
    pub fn check_request(&self, request: &Request) -> Vec<String> {
        let mut warnings: Vec<String> =
            request.context.named.iter().flat_map(|named| self.check_features(named)).collect();
        if let Some(features) = &request.features {
            warnings.extend(self.check_names(features));
        }
        if !self.learner.has_posterior() && (request.features.is_some() || request.placement.is_some()) {
            warnings.extend(self.warn_once("only the default recipe reads features beside a context, and placements"));
        }
        warnings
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
        if decision.features_beside || self.new_columns(decision).is_some() {
            return Ok(Cow::Borrowed(decision));
        }
        Ok(match decision.features.as_deref().map(|features| self.context(features)).transpose()? {
            Some(context) if context != decision.context => Cow::Owned(Decision { context, ..decision.clone() }),
            _ => Cow::Borrowed(decision),
        })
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
        let news = hashed.map(|features| self.schema.news(features)).unwrap_or_default();
        if !news.is_empty() {
            Arc::make_mut(&mut self.schema).kinds.extend(news);
        }
    }
}
