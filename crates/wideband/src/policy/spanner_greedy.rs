//! SpannerGreedy, Algorithm 1 of Zhu et al. (2022). With â the greedy action and S a barycentric spanner:
//!
//! ```text
//! p = ε uniform(S) + (1 − ε) â
//! ```

use super::{Choice, Explore, Masses, Parameter, Shape};
use crate::error::Result;
use crate::random::Random;
use crate::spanner::pool::Need;
use serde::{Deserialize, Serialize};

/// Explores a fixed barycentric spanner with probability ε. By default the recipe chooses ε.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SpannerGreedy {
    epsilon: Option<f64>,
}

impl SpannerGreedy {
    /// Keeps ε constant.
    pub fn new(epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon) }
    }
}

impl Explore for SpannerGreedy {
    fn need(&self) -> Option<Need> {
        Some(Need::Single)
    }

    fn parameter(&mut self) -> Parameter<'_> {
        Parameter::Epsilon(&mut self.epsilon)
    }

    fn masses(&self, choice: &mut Choice, random: &mut Random) -> Result<Masses> {
        let (spanner, epsilon) = (choice.space.spanner(None, random)?, choice.schedule.epsilon);
        let among = Some(spanner.iter().map(|member| member.index).collect());
        Ok(Masses::new(Shape::Uniform { among, epsilon }).of_spanner(&spanner))
    }
}
