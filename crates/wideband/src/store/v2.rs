//! The saved forms of format version 2, which is the one that is written.

use super::form::{Form, Packed, Shared, enum_form, forms};
use super::v1::{ActionBasis, Adam, Basis, Bilinear, Encoder, Link, Memory, Network, Newton, Tally};
use crate::model::auto::blend::{self, WEIGHTS};
use crate::model::auto::{self, effect, items, params, rewards, users};
use crate::model::{event, labels, paper};
use crate::paged::Paged;
use crate::{AttributeValue, Settings, Space, schema};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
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

#[derive(Serialize, Deserialize)]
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
            guards_prior: false,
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
    LabelBiases for labels::LabelBiases { by_key: Shared<Packed<f32>>, unseen: f32 }

    Auto for auto::Auto {
        params: Params, link: Link, encoder: Encoder, basis: Shared<Basis>, bilinear: Bilinear,
        prior: Shared<Packed<f32>>, memory: Memory, blend: Blend, items: Items, label_biases: LabelBiases,
        users: Users, slots: Vec<Effect>, rewards: Rewards, running: Running, counted: (usize, usize),
        taste_spread: Spread, waiting: Option<Vec<KeptReward>>,
    }
    Params for params::Params {
        level_drift: f64, blend_drift: f64, bilinear_drift: f64, deep_drift: f64, item_memory: f64, user_memory: f64,
        trend_memory: f64, slot_variance: f64, trial_information: f64, trial_variance: f64, unexplained: f64,
        tail_from: f64, tail_slope: f64, widest_tail: f64, settling: f64, taste_budget: usize, jump_drift: f64,
        jump_memory: f64, jump_from: f64,
    }
    Blend for blend::Blend {
        weights: [f64; WEIGHTS], covariance: [[f64; WEIGHTS]; WEIGHTS], hyperpriors: [Hyperprior; WEIGHTS],
        recent_error: f64,
    }
    Spread for auto::spread::Spread { factors: Packed<f32>, variances: Packed<f32> }
    Hyperprior for blend::Hyperprior { mean: f64, variance: f64, least: f64, most: f64 }
    Items for items::Items { effects: ItemEffects, tastes: usize, newcomers: Shared<Vec<ItemKey>> }
    ItemKey for event::ItemKey { own: u32, shared: u32 }
    Effect for effect::Effect { evidence: f64, information: f64 }
    Taste for effect::Taste { evidence: Packed<f32>, information: f64 }
    Rewards for rewards::Rewards {
        low: f64, high: f64, has_scale: bool, limits: (f64, f64), median: f64, recent: Vec<f64>, unusual: Vec<f64>,
        unusual_seen: u64, count: f64, unusual_share: f64, mean: f64, spread: f64, squared_error: f64,
    }
    Running for auto::Running {
        rounds: u64, information: f64, linear: f64, bilinear_weight: f64, offset_prior: ItemPrior,
    }
    ItemPrior for auto::ItemPrior { mean: f64, variance: f64, exposure: f64 }
    KeptReward for auto::KeptReward {
        context: Vec<f32>, user: Option<u64>, embedding: Vec<f32>, slot: usize, reward: f64, weight: f64,
    }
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

/// By column, for the items of which anything is known.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct ItemEffects {
    keys: Packed<u32>,
    /// The evidence and information of the bias, the same of the trend, when that was, and 1 if on trial.
    numbers: Packed<[f64; 6]>,
    tastes: Vec<(u32, Shared<Taste>)>,
}

impl<const PAGE: usize> Form<Paged<items::ItemEffects, PAGE>> for ItemEffects {
    fn of(live: &Paged<items::ItemEffects, PAGE>) -> Self {
        let mut saved = Self::default();
        for (key, items::ItemEffects { bias, trend, seen_at, taste, on_trial }) in live.written() {
            let on_trial = f64::from(*on_trial);
            saved.keys.0.push(key as u32);
            saved.numbers.0.push([
                bias.evidence,
                bias.information,
                trend.evidence,
                trend.information,
                *seen_at,
                on_trial,
            ]);
            saved.tastes.extend(taste.as_ref().map(|taste| (key as u32, Form::of(taste))));
        }
        saved
    }

    fn restore(self) -> Paged<items::ItemEffects, PAGE> {
        let effects = |numbers: [f64; 6]| items::ItemEffects {
            bias: effect::Effect { evidence: numbers[0], information: numbers[1] },
            trend: effect::Effect { evidence: numbers[2], information: numbers[3] },
            seen_at: numbers[4],
            taste: None,
            on_trial: numbers[5] > 0.0,
        };
        let keys = self.keys.0.into_iter().map(|key| key as usize);
        let mut live: Paged<_, PAGE> = keys.zip(self.numbers.0.into_iter().map(effects)).collect();
        self.tastes.into_iter().for_each(|(key, taste)| live.get_mut(key as usize).taste = Some(taste.restore()));
        live
    }
}

/// By column, the longest unseen first.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Users {
    most: usize,
    keys: Packed<u64>,
    /// The evidence and information of the bias, and the information of the taste.
    numbers: Packed<[f64; 3]>,
    tastes: Packed<f32>,
}

impl Form<users::Users> for Users {
    fn of(live: &users::Users) -> Self {
        let mut saved = Self { most: live.most(), ..Self::default() };
        for (key, users::UserEffects { bias, taste }) in live.iter() {
            saved.keys.0.push(key);
            saved.numbers.0.push([bias.evidence, bias.information, taste.information]);
            saved.tastes.0.extend_from_slice(&taste.evidence);
        }
        saved
    }

    fn restore(self) -> users::Users {
        let (mut live, dim) = (users::Users::new(self.most), self.tastes.0.len() / self.keys.0.len().max(1));
        for ((key, numbers), taste) in self.keys.0.into_iter().zip(self.numbers.0).zip(self.tastes.0.chunks(dim.max(1)))
        {
            let bias = effect::Effect { evidence: numbers[0], information: numbers[1] };
            let taste = effect::Taste { evidence: taste.to_vec(), information: numbers[2] };
            live.insert(key, users::UserEffects { bias, taste });
        }
        live
    }
}
