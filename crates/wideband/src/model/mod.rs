//! From a context to the vector g, whose product with an embedding predicts that action's reward.
//!
//! A model knows nothing of how actions are drawn. The built-in ones see rewards scaled to the range 0 to 1.

mod adam;
mod auto;
pub(crate) mod labels;
mod network;
mod newton;
mod paper;
mod schedule;

use crate::catalog::live::LiveCatalog;
use crate::error::{Result, ensure, invalid};
use crate::matrix::check_vector;
use crate::policy::{Gamma, Link};
use crate::{Action, Loss, Matrix, ModelKind, Recipe, Settings};
use auto::Auto;
use labels::Labelled;
use newton::Newton;
use paper::Paper;
use schedule::Schedule;
use serde::{Deserialize, Serialize};
use std::sync::{Arc, PoisonError, RwLock};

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

/// An action's predicted reward is `link(<embedding, g> + its bias + intercept)`.
pub(crate) struct Prediction {
    pub g: Vec<f32>,
    pub intercept: f64,
}

/// One shown action and its reward.
pub(crate) struct Lesson<'a> {
    pub context: &'a [f32],
    pub embedding: &'a [f32],
    /// From 0 to 1, except for a user's own model.
    pub reward: f64,
    /// The action's row, if it is still in the catalog.
    pub row: Option<u32>,
}

/// What a new learner is made from.
pub(crate) struct Blueprint<'a> {
    pub settings: &'a Settings,
    pub dim: usize,
    pub context_dim: usize,
    pub prior: Option<&'a Matrix>,
    /// A space known only through its argmax needs gaps that are linear in the embedding.
    pub linear_gaps: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Learner {
    Auto(Box<Auto>),
    Paper(Box<Paper>),
    Newton(Newton, Schedule),
    /// The user's model is not stored, and is `None` only while a bandit loads.
    Custom(#[serde(skip)] Option<SharedModel>, Schedule),
}

impl Learner {
    pub fn new(blueprint: &Blueprint, custom: Option<SharedModel>, catalog: Option<&mut LiveCatalog>) -> Result<Self> {
        let Blueprint { settings, dim, prior, linear_gaps, .. } = *blueprint;
        let square = linear_gaps || settings.model == ModelKind::Linear;
        ensure!(
            !(square && settings.loss == Some(Loss::Log)),
            "log loss needs a list of actions and the bilinear or deep model; use square loss"
        );
        if custom.is_some() || settings.model == ModelKind::Linear {
            ensure!(prior.is_none(), "a prior needs the bilinear or deep model");
            let schedule = Schedule::new(dim, settings.recipe);
            return Ok(if custom.is_some() {
                Self::Custom(custom, schedule)
            } else {
                Self::Newton(Newton::new(dim), schedule)
            });
        }
        Ok(match settings.recipe {
            Recipe::Auto => Self::Auto(Box::new(Auto::new(blueprint, catalog))),
            Recipe::Paper => Self::Paper(Box::new(Paper::new(blueprint))),
        })
    }

    pub fn is_custom(&self) -> bool {
        matches!(self, Self::Custom(..))
    }

    pub fn has_intercept(&self) -> bool {
        !self.is_custom()
    }

    pub fn link(&self) -> Link {
        match self {
            Self::Auto(auto) => auto.link(),
            Self::Paper(paper) => paper.link(),
            Self::Newton(..) | Self::Custom(..) => Link::Identity,
        }
    }

    pub fn predict(&self, context: &[f32], dim: usize, catalog: Option<&LiveCatalog>) -> Result<Prediction> {
        match self {
            Self::Auto(auto) => Ok(auto.predict(context, catalog)),
            Self::Paper(paper) => Ok(paper.predict(context)),
            Self::Newton(newton, _) => Ok(newton.predict()),
            Self::Custom(model, _) => {
                let g = given(model)?.read().unwrap_or_else(PoisonError::into_inner).predict(context)?;
                check_vector("the model's prediction", &g, dim)?;
                Ok(Prediction { g, intercept: 0.0 })
            }
        }
    }

    /// The recipe's γ and ε.
    pub fn exploration(&self) -> (Gamma, f64) {
        match self {
            Self::Auto(auto) => auto.exploration(),
            Self::Paper(_) => schedule::CONSTANT,
            Self::Newton(_, schedule) | Self::Custom(_, schedule) => schedule.exploration(),
        }
    }

    /// The factor on differences of scores that goes with the recipe's γ.
    pub fn steepness(&self, g: &[f32]) -> f64 {
        if let Self::Auto(auto) = self { auto.steepness(g) } else { 1.0 }
    }

    /// The share of the reward range that predictions from 0 to 1 cover.
    pub fn reward_span(&self) -> f64 {
        if let Self::Auto(auto) = self { auto.reward_span() } else { 1.0 }
    }

    /// Follows a change of the catalog. If that compacted it, `kept` are the old numbers of its rows.
    pub fn follow(&mut self, catalog: &mut LiveCatalog, kept: Option<Vec<u32>>, upserted: &[Action]) {
        if let Self::Auto(auto) = self {
            if let Some(kept) = kept {
                auto.follow_compaction(&kept);
            }
            auto.follow_growth(catalog);
            upserted.iter().for_each(|id| auto.welcome(catalog, id));
        }
    }

    pub fn learn(&mut self, lesson: &Lesson, catalog: Option<&mut LiveCatalog>) -> Result<()> {
        match self {
            Self::Auto(auto) => auto.learn(lesson, catalog),
            Self::Paper(paper) => paper.learn(lesson, catalog),
            Self::Newton(newton, schedule) => {
                newton.learn(lesson.embedding, lesson.reward);
                schedule.observe(lesson.reward);
            }
            Self::Custom(model, schedule) => {
                let mut model = given(model)?.write().unwrap_or_else(PoisonError::into_inner);
                model.learn(lesson.context, lesson.embedding, lesson.reward)?;
                schedule.observe(lesson.reward);
            }
        }
        Ok(())
    }

    /// A supervised start: sets the frozen biases, and learns from every label.
    pub fn start_from(&mut self, examples: &[Labelled], catalog: &mut LiveCatalog) -> Result<()> {
        match self {
            Self::Auto(auto) => auto.start_from(examples, catalog),
            Self::Paper(paper) => paper.start_from(examples, catalog),
            _ => return Err(needs_network()),
        }
        Ok(())
    }

    /// One step of the supervised skyline, on the rounds just played.
    pub fn learn_labels(&mut self, examples: &[Labelled], catalog: &mut LiveCatalog) -> Result<()> {
        match self {
            Self::Auto(auto) => auto.learn_labels(examples, catalog),
            Self::Paper(paper) => paper.learn_labels(examples, catalog),
            _ => return Err(needs_network()),
        }
        Ok(())
    }
}

fn given(model: &Option<SharedModel>) -> Result<&SharedModel> {
    model.as_ref().ok_or_else(|| invalid!("this bandit was saved with your own model, which must be given to load it"))
}

fn needs_network() -> crate::Error {
    invalid!("learning from labels needs the bilinear or deep model")
}
