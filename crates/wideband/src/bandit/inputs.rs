//! A request, checked and turned into what the model reads.

use super::Bandit;
use super::interactions::Known;
use super::items::Reader;
use super::named::Named;
use crate::error::{Checked, at, ensure};
use crate::matrix::check_vector;
use crate::model::event::Situation;
use crate::{Features, Request, User};
use serde_json::{Map, Value};
use std::borrow::Cow;
use std::sync::Arc;
use xxhash_rust::xxh3::xxh3_64;

/// Features that come beside a vector are hashed to this many numbers.
const BESIDE_DIM: usize = 64;
const LONGEST_PLACEMENT: usize = 256;

pub(crate) struct Inputs<'a> {
    /// All that a prior reads.
    pub vector: Cow<'a, [f32]>,
    /// The hashes of the features that are no part of the vector. Empty if there are none.
    pub beside: Vec<f32>,
    /// For the record: all named features, and whether they came beside the vector.
    pub features: Option<Arc<Map<String, Value>>>,
    pub features_beside: bool,
    user: Option<u64>,
    placement: Option<u64>,
    pub known: Known,
    pub named: Option<Named<'a>>,
    has_table: bool,
    has_attributes: bool,
}

impl Inputs<'_> {
    pub fn situation(&self) -> Situation<'_> {
        let (history, named) = (&self.known.history, self.named.as_ref());
        Situation {
            context: &self.vector,
            beside: &self.beside,
            user: self.user,
            placement: self.placement,
            history_length: (!history.is_empty()).then_some(history.items.len()),
            new_clicks: &self.known.new_clicks,
            scores: named.and_then(|named| named.given.scores.as_deref()),
            has_table: self.has_table,
            has_attributes: self.has_attributes,
            has_numbers: named.is_some_and(Named::has_numbers),
        }
    }
}

impl Bandit {
    pub(super) fn inputs<'a>(&'a self, request: &'a Request) -> Checked<Inputs<'a>> {
        self.inputs_for(Reader { actions: &self.own_actions, keys: &self.keys, histories: &self.histories }, request)
    }

    pub(super) fn inputs_for<'a>(&self, reader: Reader<'a>, request: &'a Request) -> Checked<Inputs<'a>> {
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
            (Some(vector), _) if vector.len() == self.context_dim => vector,
            (Some(vector), _) => self.converted_context(&vector).map_or(vector, Cow::Owned),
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
        let placement = request.placement.as_deref().map(str::as_bytes);
        ensure!(
            in "placement",
            placement.is_none_or(|name| (1..=LONGEST_PLACEMENT).contains(&name.len())),
            "placement must have 1 to {LONGEST_PLACEMENT} bytes"
        );
        let (user, placement) = (request.user.as_ref().map(User::key), placement.map(xxh3_64));
        for (key, is_given) in [("history", request.history.is_some()), ("exclude_history", request.exclude_history)] {
            is_given.then(|| self.check_histories(key)).transpose().map_err(at(key))?;
            ensure!(in key, !is_given || request.candidates.is_none(), "{key} needs items that have ids");
        }
        let known = self.history(request);
        let is_blank = !known.history.items.is_empty() && vector.iter().all(|&value| value == 0.0);
        let vector = is_blank.then(|| self.mean_embedding(&known.history)).flatten().map_or(vector, Cow::Owned);
        let named = request.candidates_with_ids.as_deref().map(|given| Named::new(self, reader, given));
        let named = named.transpose().map_err(at("candidates"))?;
        let has_attributes = self.own_actions.catalog().is_some_and(|catalog| !catalog.attributes.is_empty())
            || named.as_ref().is_some_and(|named| !named.given.columns.is_empty());
        let has_table = self.histories.rows() > 0;
        Ok(Inputs {
            vector,
            beside,
            features,
            features_beside,
            user,
            placement,
            known,
            named,
            has_table,
            has_attributes,
        })
    }
}
