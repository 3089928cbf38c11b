//! SquareCB, of Foster and Rakhlin (2020). Of K actions, the greedy one takes what the others leave:
//!
//! ```text
//! p(a) = 1 / (K + γ gap(a))
//! ```

use super::draw::listed;
use super::{Choice, Explore, Masses, Parameter, Shape};
use crate::error::Result;
use crate::random::Random;
use serde::{Deserialize, Serialize};

/// Inverse gap weighting over all actions. By default the recipe chooses γ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SquareCb {
    gamma: Option<f64>,
}

impl SquareCb {
    /// Keeps γ constant. A larger one explores less.
    pub fn new(gamma: f64) -> Self {
        Self { gamma: Some(gamma) }
    }
}

impl Explore for SquareCb {
    fn parameter(&mut self) -> Parameter<'_> {
        Parameter::Gamma(&mut self.gamma)
    }

    fn masses(&self, choice: &mut Choice, _random: &mut Random) -> Result<Masses> {
        let gamma = choice.schedule.gamma.value(listed(choice)?.count() as f64);
        Ok(Masses::new(Shape::InverseGaps { gamma }))
    }
}
