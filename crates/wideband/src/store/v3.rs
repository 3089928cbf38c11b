//! The saved state of format version 3, which is the one that is written.
//!
//! The default model saves itself, with each source and each weight of its blend under its name. A source that is
//! added later therefore needs no new version.

use super::v1::{Newton, Tally};
use super::v2::{Actions, Paper, Schema};
use crate::Settings;
use crate::bandit::{keys::Keys, reembed::EmbeddingModel};
use crate::history::Histories;
use crate::model::auto::Auto;
use crate::policy::Exploration;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Serialize, Deserialize)]
pub(super) struct State {
    pub settings: Settings,
    pub dim: usize,
    pub context_dim: usize,
    pub feature_hash: String,
    pub schema: Schema,
    pub guards_prior: bool,
    pub leads: std::collections::BTreeMap<String, u8>,
    pub has_embeddings: bool,
    pub decisions: u64,
    pub updates: u64,
    #[serde(default)]
    pub learned: crate::learned::Learned,
    pub annotation: String,
    pub learner: Learner,
    pub actions: Actions,
    pub remote: Option<crate::bandit::remote::Remote>,
    pub keys: Keys,
    pub histories: Histories,
    pub exploration: Exploration,
    pub embedding_model: Option<Arc<EmbeddingModel>>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Learner {
    Auto(Box<Auto>),
    Paper(Box<Paper>),
    Newton(Newton, Tally),
    Custom(Tally),
}
