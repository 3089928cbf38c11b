//! Shows what the model ranks first.

use super::{Choice, Explore, Masses};
use crate::error::Result;
use crate::random::Random;
use serde::{Deserialize, Serialize};

/// Never explores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Greedy {}

impl Greedy {
    /// The policy.
    pub fn new() -> Self {
        Self {}
    }
}

impl Explore for Greedy {
    fn needs_list(&self) -> bool {
        false
    }

    fn masses(&self, _choice: &mut Choice, _random: &mut Random) -> Result<Masses> {
        Ok(Masses::default())
    }
}
