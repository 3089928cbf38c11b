//! The saved forms of format version 1. They never change. Later versions still use those that have a running type.

use super::form::{Form, Packed, enum_form, forms};
use crate::link::Link;
use crate::model::auto::{basis::Basis, cells::Cells, encoder::Encoder, kalman::Kalman};
use crate::model::{adam::Adam, network::Network, newton, tally};
use crate::search::codes;
use crate::spanner::{self, pool, span};
use crate::{Action, Settings, Space};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
pub(super) struct State {
    pub settings: Settings,
    pub dim: usize,
    pub context_dim: usize,
    pub feature_hash: String,
    pub decisions: u64,
    pub updates: u64,
    pub annotation: String,
    pub learner: Learner,
    pub actions: Actions,
}

#[derive(Deserialize)]
pub(super) enum Learner {
    Auto(Box<Auto>),
    Paper(Box<Paper>),
    Newton(Newton, Tally),
    Custom((Tally,)),
}

#[derive(Deserialize)]
pub(super) enum Actions {
    Catalog(Biases),
    Argmax { builtin: Option<Space>, spanner: Option<ActionBasis> },
    PerRequest,
}

#[derive(Default, Deserialize)]
pub(super) struct Biases {
    /// By row, from labels. Empty if there were none.
    pub frozen: Packed<f32>,
    pub newcomer: f32,
    /// By the first row with each embedding: a bias, and then three numbers of the learner's. The paper's recipe has
    /// its sum of squared gradients there, and the default its successes, expected successes and labels.
    pub notes: Packed<[f32; 4]>,
    pub peaks: Vec<f32>,
}

#[derive(Deserialize)]
pub(super) struct Paper {
    pub network: Network,
    pub adam: Adam,
    pub link: Link,
    pub learning_rate: f64,
    pub action_bias: bool,
    pub contexts: Vec<f32>,
    pub embeddings: Vec<f32>,
    pub targets: Vec<(f32, f32)>,
}

#[derive(Deserialize)]
pub(super) struct Auto {
    pub link: Link,
    pub encoder: Encoder,
    pub basis: Basis,
    pub bilinear: Kalman,
    pub prior: Packed<f32>,
    /// Its entries hold rows.
    pub memory: Cells,
    pub blend: Blend,
    pub rewards: Rewards,
    pub counted: (usize, usize),
    pub waiting: Option<Vec<KeptReward>>,
    pub labelled: usize,
}

/// A context, an embedding and a reward from 0 to 1.
type KeptReward = (Vec<f32>, Vec<f32>, f64);

/// The weights of the intercept, the bilinear score, the prior and the memory's four.
#[derive(Deserialize)]
pub(super) struct Blend {
    pub weights: [f64; 7],
    pub covariance: [[f64; 7]; 7],
}

/// `least` and `most` are shares of the stated range, and the others are of targets between those two.
#[derive(Deserialize)]
pub(super) struct Rewards {
    pub least: f64,
    pub most: f64,
    pub rounds: f64,
    pub mean: f64,
    pub mean_square: f64,
    pub squared_error: f64,
}

/// The catalog file's description.
#[derive(Serialize, Deserialize)]
pub(super) struct Description {
    pub dim: usize,
    pub share: Option<f64>,
    pub fingerprint: u64,
    pub digest: u64,
    pub coder: Coder,
    pub lengths: Lengths,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Pool {
    pub need: Need,
    pub span: Span,
    pub members: Vec<Member>,
}

enum_form!(Need for pool::Need { Single, Varied });

forms! {
    Coder for codes::Coder { centre: Vec<f32>, gains: Vec<f32> }
    Lengths for codes::Lengths { codes: f32, rounding: f32 }
    Member for pool::Member { rows: Vec<u32>, inverse: Packed<f64>, levels: Packed<u8> }
    Span for span::Span {
        intercept: bool, width: usize, axes: Vec<f64>, missing: Vec<f64>, centre: Vec<f64>, floor: f64, drift: f64,
        hides_directions: bool, extent: Vec<f64>,
    }
    Found for spanner::basis::Found { action: Action, embedding: Vec<f32> }
    ActionBasis for spanner::basis::ActionBasis {
        members: Vec<Found>, intercept: bool, width: usize, axes: Vec<f64>, inverse: Vec<f64>, swaps: usize,
    }

    Tally for tally::Tally { count: f64, mean: f64, squares: f64 }
    Newton for newton::Newton { weights: Vec<f64>, root: Packed<f64>, gain: f64 }
}
