//! The default recipe: a learner and an exploration schedule that need no tuning.

use super::labels::Labelled;
use super::paper::Paper;
use super::{Blueprint, Lesson, Prediction};
use crate::catalog::live::LiveCatalog;
use crate::policy::{Gamma, Link};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Auto {
    learner: Paper,
}

impl Auto {
    pub fn new(blueprint: &Blueprint, _catalog: Option<&mut LiveCatalog>) -> Self {
        Self { learner: Paper::new(blueprint) }
    }

    pub fn link(&self) -> Link {
        self.learner.link()
    }

    pub fn predict(&self, context: &[f32]) -> Prediction {
        self.learner.predict(context)
    }

    /// Gaps count relative to the best prediction, so that the click rate does not matter.
    pub fn exploration(&self, best: f64) -> (Gamma, f64) {
        (Gamma::Sharpness(10.0 / best.abs().max(1e-9)), 0.05)
    }

    pub fn learn(&mut self, lesson: &Lesson, catalog: Option<&mut LiveCatalog>) {
        self.learner.learn(lesson, catalog);
    }

    pub fn start_from(&mut self, examples: &[Labelled], catalog: &mut LiveCatalog) {
        self.learner.start_from(examples, catalog);
    }

    pub fn learn_labels(&mut self, examples: &[Labelled], catalog: &mut LiveCatalog) {
        self.learner.learn_labels(examples, catalog);
    }
}
