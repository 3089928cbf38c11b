//! The saved forms of format version 2. They never change. Version 3 still uses those that have a running type.

use super::form::{Form, Packed, enum_form, forms};
use super::v1::{ActionBasis, Newton, Tally};
use crate::item::ItemKey;
use crate::link::Link;
use crate::model::auto::effect::{Effect, Taste};
use crate::model::auto::{KeptReward, basis::Basis, blend::Hyperprior, cells::Cells, encoder::Encoder, kalman::Kalman};
use crate::model::auto::{rewards::Rewards, sources::user::Users, spread::Spread};
use crate::model::{adam::Adam, labels::LabelBiases, network::Network, paper};
use crate::paged::Paged;
use crate::{AttributeValue, Settings, Space, schema};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
pub(super) struct State {
    pub settings: Settings,
    pub dim: usize,
    pub context_dim: usize,
    pub feature_hash: String,
    pub schema: Schema,
    pub has_embeddings: bool,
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
    Custom(Tally),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Actions {
    /// The offsets themselves follow from the learner. There are no peaks if none was ever set.
    Catalog {
        offset_peaks: Vec<f32>,
    },
    Argmax {
        builtin: Option<Space>,
        spanner: Option<ActionBasis>,
    },
    PerRequest,
}

/// In the changes file. It has a value for each row.
#[derive(Serialize, Deserialize)]
pub(super) struct Attribute {
    pub name: String,
    pub kind: Option<Kind>,
    pub values: Vec<AttributeValue>,
}

/// How contexts were made.
#[derive(Serialize, Deserialize)]
pub(super) struct Schema {
    spelling: Spelling,
    kinds: Vec<(String, FeatureKind)>,
    positions: Vec<(String, usize)>,
    ignored: Vec<String>,
}

impl Form<schema::Schema> for Schema {
    fn of(live: &schema::Schema) -> Self {
        Self {
            spelling: Form::of(&live.spelling),
            kinds: live.kinds.iter().map(|(name, kind)| (name.clone(), Form::of(kind))).collect(),
            positions: live.positions.clone().into_iter().collect(),
            ignored: live.ignored.iter().cloned().collect(),
        }
    }

    fn restore(self) -> schema::Schema {
        schema::Schema {
            spelling: self.spelling.restore(),
            kinds: self.kinds.into_iter().map(|(name, kind)| (name, kind.restore())).collect(),
            positions: self.positions.into_iter().collect(),
            ignored: self.ignored.into_iter().collect(),
            ..schema::Schema::default()
        }
    }
}

enum_form!(Spelling for schema::Spelling { Original, Tidy, Exact });
enum_form!(FeatureKind for schema::FeatureKind { Number, Code, Other });
enum_form!(Kind for crate::attributes::Kind { Flag, Number, Text });

forms! {
    Paper for paper::Paper {
        network: Network, adam: Adam, link: Link, learning_rate: f64, action_bias: bool, label_biases: LabelBiases,
        action_biases: Sparse<ActionBias>, contexts: Vec<f32>, embeddings: Vec<f32>, targets: Vec<(f32, f32)>,
    }
    ActionBias for paper::ActionBias { bias: f32, squares: f32 }
}

#[derive(Deserialize)]
pub(super) struct Auto {
    pub link: Link,
    pub encoder: Encoder,
    pub basis: Basis,
    pub bilinear: Kalman,
    pub prior: Packed<f32>,
    pub memory: Cells,
    pub blend: Blend,
    pub items: Items,
    pub label_biases: LabelBiases,
    pub users: Users,
    pub slots: Vec<Effect>,
    pub rewards: Rewards,
    pub running: Running,
    pub counted: (usize, usize),
    pub taste_spread: Spread,
    pub waiting: Option<Vec<KeptReward>>,
}

/// The blend's weights in their order, by the names that they have now. Version 1 has the first seven.
pub(super) const WEIGHTS: [&str; 16] = [
    "level",
    "bilinear.weight",
    "prior.weight",
    "memory.height",
    "memory.first_slope",
    "memory.second_slope",
    "memory.third_slope",
    "saturation",
    "slot.slope",
    "item_bias.mean",
    "item_bias.variance",
    "item_trend.variance",
    "item_taste.variance",
    "user.bias_variance",
    "user.taste_variance",
    "item_bias.exposure",
];

#[derive(Deserialize)]
pub(super) struct Blend {
    pub weights: [f64; 16],
    pub covariance: [[f64; 16]; 16],
    pub hyperpriors: [Hyperprior; 16],
    pub recent_error: f64,
}

#[derive(Deserialize)]
pub(super) struct Items {
    pub effects: ItemEffects,
    /// The items on trial, oldest first.
    pub newcomers: Vec<ItemKey>,
}

/// By column, for the items of which anything is known.
#[derive(Deserialize)]
pub(super) struct ItemEffects {
    pub keys: Packed<u32>,
    /// The evidence and information of the bias, the same of the trend, when that was, and 1 if on trial.
    pub numbers: Packed<[f64; 6]>,
    pub tastes: Vec<(u32, Taste)>,
}

#[derive(Deserialize)]
pub(super) struct Running {
    pub rounds: u64,
    pub information: f64,
    pub linear: f64,
    pub bilinear_weight: f64,
    pub offset_prior: ItemPrior,
}

/// The weights that the search's offsets were worked out with.
#[derive(Deserialize)]
pub(super) struct ItemPrior {
    pub mean: f64,
    pub variance: f64,
    pub exposure: f64,
}

/// The entries that do not have their default value, each with its index.
#[derive(Serialize, Deserialize)]
pub(super) struct Sparse<Saved>(Vec<(usize, Saved)>);

impl<Live: Clone + Default + PartialEq, Saved: Form<Live>, const PAGE: usize> Form<Paged<Live, PAGE>>
    for Sparse<Saved>
{
    fn of(live: &Paged<Live, PAGE>) -> Self {
        Self(live.written().map(|(index, entry)| (index, Saved::of(entry))).collect())
    }

    fn restore(self) -> Paged<Live, PAGE> {
        self.0.into_iter().map(|(index, entry)| (index, entry.restore())).collect()
    }
}
