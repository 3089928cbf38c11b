//! The models, which estimate rewards and learn from events.
//!
//! A model knows nothing of how items are searched or drawn, and keeps what it learns of an item under a key.

pub(crate) mod adam;
pub(crate) mod auto;
pub(crate) mod belief;
pub(crate) mod event;
mod kinds;
pub(crate) mod labels;
pub(crate) mod network;
pub(crate) mod newton;
pub(crate) mod paper;
pub(crate) mod tally;

pub use kinds::{Loss, ModelKind, Recipe};

use crate::Matrix;
use crate::error::{Result, ensure, invalid};
use crate::item::{Item, KeyChange};
use crate::kernel::dense::matvec;
use crate::link::Link;
use crate::matrix::check_vector;
use auto::Auto;
use belief::{Belief, Experience};
use event::{Event, Review, Situation};
use labels::{ItemList, Labelled};
use newton::Newton;
use paper::Paper;
use std::sync::{Arc, PoisonError, RwLock};
use tally::Tally;

/// Your own reward model. It predicts an action's reward as `<embedding, g>`, in the units of the rewards.
///
/// Return your own errors as [`crate::Error::Callback`]; they come out of the bandit's call unchanged.
pub trait Model: Send + Sync {
    /// The vector g for a context.
    fn predict(&self, context: &[f32]) -> Result<Vec<f32>>;

    /// Learns that the action with this embedding earned `reward` in this context.
    fn learn(&mut self, context: &[f32], embedding: &[f32], reward: f64) -> Result<()>;
}

pub(crate) type SharedModel = Arc<RwLock<dyn Model>>;

/// What a new learner is made from.
pub(crate) struct Blueprint<'a> {
    pub kind: ModelKind,
    pub recipe: Recipe,
    pub loss: Option<Loss>,
    pub learning_rate: Option<f64>,
    pub action_bias: bool,
    pub reward_range: (f64, f64),
    pub max_users: usize,
    pub seed: u64,
    pub dim: usize,
    pub has_embeddings: bool,
    pub context_dim: usize,
    pub without: &'a [String],
    pub prior: Option<&'a Matrix>,
    /// A space known only through its argmax needs gaps that are linear in the embedding.
    pub linear_gaps: bool,
}

/// Which items' offsets learning has changed.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) enum Changed {
    #[default]
    None,
    Shown,
    All,
}

#[derive(Default)]
pub(crate) struct Learned {
    pub changed: Changed,
    /// One for each shown item, or none from a model that keeps no variances.
    pub reviews: Vec<Review>,
}

#[derive(Clone)]
pub(crate) enum Learner {
    Auto(Box<Auto>),
    Paper(Box<Paper>),
    Newton(Newton, Tally),
    Custom(SharedModel, Tally),
}

impl Learner {
    pub fn new(blueprint: &Blueprint, custom: Option<SharedModel>, items: Option<&dyn ItemList>) -> Result<Self> {
        let is_linear = blueprint.kind == ModelKind::Linear;
        ensure!(
            !((blueprint.linear_gaps || is_linear) && blueprint.loss == Some(Loss::Log)),
            "log loss needs a list of actions and the bilinear or deep model; use square loss"
        );
        ensure!(
            blueprint.prior.is_none() || (custom.is_none() && !is_linear),
            "a prior needs the bilinear or deep model"
        );
        Ok(match (custom, blueprint.recipe) {
            (Some(model), _) => Self::Custom(model, Tally::default()),
            _ if is_linear => Self::Newton(Newton::new(blueprint.dim), Tally::default()),
            (_, Recipe::Auto) => Self::Auto(Box::new(Auto::new(blueprint, items))),
            (_, Recipe::Paper) => Self::Paper(Box::new(Paper::new(blueprint))),
        })
    }

    pub fn is_custom(&self) -> bool {
        matches!(self, Self::Custom(..))
    }

    /// Whether its estimates have variances, and means that go beyond the search's scores.
    pub fn has_posterior(&self) -> bool {
        matches!(self, Self::Auto(_))
    }

    pub fn has_intercept(&self) -> bool {
        !self.is_custom()
    }

    pub fn link(&self) -> Link {
        match self {
            Self::Auto(auto) => auto.link,
            Self::Paper(paper) => paper.link,
            Self::Newton(..) | Self::Custom(..) => Link::Identity,
        }
    }

    /// The rewards that predictions of 0 and 1 stand for, given the stated range.
    pub fn reward_scale(&self, range: (f64, f64)) -> (f64, f64) {
        match self {
            Self::Auto(auto) => (auto.rewards.low, auto.rewards.high),
            Self::Paper(_) | Self::Newton(..) => range,
            Self::Custom(..) => (0.0, 1.0),
        }
    }

    pub fn belief<'a>(&'a self, situation: Situation<'a>, dim: usize) -> Result<Belief<'a>> {
        let context = situation.context;
        let belief = match self {
            Self::Auto(auto) => auto.belief(situation),
            Self::Paper(paper) => paper.belief(context),
            Self::Newton(newton, _) => newton.belief(),
            Self::Custom(model, _) => {
                let g = model.read().unwrap_or_else(PoisonError::into_inner).predict(context)?;
                check_vector("the model's prediction", &g, dim)?;
                Belief::linear(g, 0.0)
            }
        };
        let finite = belief.g.iter().fold(belief.intercept.is_finite(), |all, value| all & value.is_finite());
        ensure!(finite, "the model's prediction overflows: the context is far larger than those it has learned from");
        Ok(belief)
    }

    pub fn has_prior(&self) -> bool {
        match self {
            Self::Auto(auto) => !matches!(auto.sources.prior, auto::sources::prior::Prior::None),
            Self::Paper(paper) => !paper.network.prior.is_empty(),
            Self::Newton(..) | Self::Custom(..) => false,
        }
    }

    pub fn has_identity_prior(&self) -> bool {
        matches!(self, Self::Auto(auto) if matches!(auto.sources.prior, auto::sources::prior::Prior::Identity))
    }

    /// The g of the prior alone, if there is one.
    pub fn prior_g(&self, context: &[f32], dim: usize) -> Option<Vec<f32>> {
        match self {
            Self::Auto(auto) => auto.sources.prior.g(context, dim),
            Self::Paper(paper) if self.has_prior() => {
                let mut g = vec![0.0; dim];
                matvec(&paper.network.prior, context, &mut g);
                Some(g)
            }
            _ => None,
        }
    }

    /// What the search adds to the item's score.
    pub fn offset(&self, item: &Item) -> f32 {
        match self {
            Self::Auto(auto) => auto.offset(item),
            Self::Paper(paper) => paper.offset(item),
            Self::Newton(..) | Self::Custom(..) => 0.0,
        }
    }

    pub fn experience(&self) -> Experience {
        match self {
            Self::Auto(auto) => auto.experience(),
            Self::Paper(_) => Experience::Unknown,
            Self::Newton(_, tally) | Self::Custom(_, tally) => {
                Experience::Regression { rounds: tally.count, deviation: tally.deviation() }
            }
        }
    }

    /// The rewards lie in `range`. Only the default recipe heeds users, slots and weights.
    pub fn learn(&mut self, event: &Event, (low, high): (f64, f64)) -> Result<Learned> {
        let unit = |reward: f64| (reward.clamp(low, high) - low) / (high - low);
        match self {
            Self::Auto(auto) => return Ok(auto.learn(event)),
            Self::Paper(paper) => {
                event
                    .shown
                    .iter()
                    .for_each(|shown| paper.learn(event.situation.context, shown.item, unit(shown.reward)));
                let changed = if paper.action_bias { Changed::Shown } else { Changed::None };
                return Ok(Learned { changed, ..Learned::default() });
            }
            Self::Newton(newton, tally) => {
                for shown in &event.shown {
                    newton.learn(shown.item.embedding, unit(shown.reward));
                    tally.observe(unit(shown.reward));
                }
            }
            Self::Custom(model, tally) => {
                let mut model = model.write().unwrap_or_else(PoisonError::into_inner);
                for shown in &event.shown {
                    model.learn(event.situation.context, shown.item.embedding, shown.reward)?;
                    tally.observe(shown.reward);
                }
            }
        }
        Ok(Learned::default())
    }

    /// A supervised start: sets the label biases, and learns from every label. Any offset may change.
    pub fn start_from(&mut self, examples: &[Labelled], items: &dyn ItemList, range: (f64, f64)) -> Result<Changed> {
        match self {
            Self::Auto(auto) => auto.start_from(examples, items, range),
            Self::Paper(paper) => paper.start_from(examples, items),
            _ => return Err(needs_network()),
        }
        Ok(Changed::All)
    }

    /// One step of the supervised skyline, on the rounds just played.
    pub fn learn_labels(&mut self, examples: &[Labelled], items: &dyn ItemList) -> Result<Changed> {
        match self {
            Self::Auto(auto) => auto.learn_labels(examples, items),
            Self::Paper(paper) => paper.learn_labels(examples, items),
            _ => return Err(needs_network()),
        }
        Ok(if self.has_posterior() { Changed::All } else { Changed::None })
    }

    pub fn follow_keys(&mut self, change: KeyChange) {
        match self {
            Self::Auto(auto) => auto.sources.follow_keys(change),
            Self::Paper(paper) => paper.follow_keys(change),
            Self::Newton(..) | Self::Custom(..) => {}
        }
    }

    /// Looks at the catalog again after a change has left it with `count` items.
    pub fn follow_catalog(&mut self, count: usize, items: &dyn ItemList, added: &[u32]) {
        if let Self::Auto(auto) = self {
            auto.follow_catalog(count, items, added);
        }
    }

    /// The embedding that adds nothing to a score of the default recipe.
    pub fn usual_embedding(&self) -> Vec<f32> {
        if let Self::Auto(auto) = self { auto.basis.mean.iter().map(|&mean| mean as f32).collect() } else { Vec::new() }
    }

    /// The own keys of the items whose embeddings are wildly unlike the rest.
    pub fn outliers(&self) -> &[u32] {
        if let Self::Auto(auto) = self { &auto.outliers.keys } else { &[] }
    }

    /// Keeps what was learned as the stated reward range changes. The paper's recipe keeps its ranking, and learns
    /// the new scale as it goes.
    pub fn change_range(&mut self, old: (f64, f64), new: (f64, f64)) {
        let (scale, shift) = ((old.1 - old.0) / (new.1 - new.0), (old.0 - new.0) / (new.1 - new.0));
        if let Self::Newton(newton, tally) = self {
            newton.rescale(scale, shift);
            (tally.mean, tally.squares) = (scale * tally.mean + shift, scale * scale * tally.squares);
        }
    }

    /// The users that it has effects for.
    pub fn users(&self) -> impl Iterator<Item = u64> {
        let users = if let Self::Auto(auto) = self { Some(&auto.sources.user.users.0) } else { None };
        users.into_iter().flat_map(|users| users.iter().map(|(user, _)| user))
    }

    pub fn limit_users(&mut self, most: usize) {
        if let Self::Auto(auto) = self {
            auto.sources.user.users.0.limit(most);
        }
    }

    /// Returns whether anything was known of the user.
    pub fn forget(&mut self, user: u64) -> bool {
        if let Self::Auto(auto) = self { auto.forget(user) } else { false }
    }
}

fn needs_network() -> crate::Error {
    invalid!("learning from labels needs the bilinear or deep model")
}
