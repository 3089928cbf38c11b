//! ε-greedy. With â the greedy action: `p = ε uniform(all actions) + (1 − ε) â`.

use super::{Choice, Explore, Masses, Parameter, Shape};
use crate::error::Result;
use crate::random::Random;
use serde::{Deserialize, Serialize};

/// Explores all actions uniformly with probability ε. By default the recipe chooses ε.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EpsilonGreedy {
    epsilon: Option<f64>,
}

impl EpsilonGreedy {
    /// Keeps ε constant.
    pub fn new(epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon) }
    }
}

impl Explore for EpsilonGreedy {
    fn parameter(&mut self) -> Parameter<'_> {
        Parameter::Epsilon(&mut self.epsilon)
    }

    fn masses(&self, choice: &mut Choice, _random: &mut Random) -> Result<Masses> {
        Ok(Masses::new(Shape::Uniform { among: None, epsilon: choice.schedule.epsilon }))
    }
}
