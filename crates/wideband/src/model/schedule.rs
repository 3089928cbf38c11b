//! Exploration for the models that have no schedule of their own.

use crate::Recipe;
use crate::policy::Gamma;
use serde::{Deserialize, Serialize};

/// The paper recipe's γ and ε where none is given. At rank 50 this γ is 10⁶.
pub const CONSTANT: (Gamma, f64) = (Gamma::Sharpness(100.0), 0.05);

/// Follows the theorems' rates with the rounds so far as the horizon, and the rewards' spread as the unit of gaps.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Schedule {
    recipe: Recipe,
    dim: usize,
    count: f64,
    mean: f64,
    squares: f64,
}

impl Schedule {
    pub fn new(dim: usize, recipe: Recipe) -> Self {
        Self { recipe, dim, count: 0.0, mean: 0.0, squares: 0.0 }
    }

    pub fn observe(&mut self, reward: f64) {
        let surprise = reward - self.mean;
        self.count += 1.0;
        self.mean += surprise / self.count;
        self.squares += surprise * (reward - self.mean);
    }

    pub fn exploration(&self) -> (Gamma, f64) {
        if self.recipe == Recipe::Paper {
            return CONSTANT;
        }
        let rounds_per_direction = self.count / (self.dim + 1) as f64;
        let spread = (self.squares / self.count).sqrt();
        let sharpness = if spread > 0.0 { rounds_per_direction.sqrt() / (2.0 * spread) } else { 1e-12 };
        (Gamma::Sharpness(sharpness), (1.0 + rounds_per_direction).powf(-1.0 / 3.0))
    }
}
