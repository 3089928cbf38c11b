//! How much to explore: the user's own γ or ε, else the theorems' for a horizon, else by the model's experience.

use super::posterior_igw::Params;
use crate::model::belief::Experience;

/// How firmly inverse gap weighting exploits.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Gamma {
    /// The paper's γ.
    Fixed(f64),
    /// Whichever γ explores in about `1 / (1 + sharpness * gap)` of the rounds, whatever the number of actions.
    Sharpness(f64),
}

impl Gamma {
    /// `unit` is the γ of sharpness 1.
    pub fn value(self, unit: f64) -> f64 {
        match self {
            Self::Fixed(gamma) => gamma,
            Self::Sharpness(sharpness) => sharpness * unit,
        }
    }
}

/// What posterior IGW needs to know of the model's experience.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Posterior {
    pub rounds: f64,
    pub items: f64,
    pub mean_reward: f64,
    /// Whether the same request keeps coming back.
    pub recurs: bool,
}

/// Gaps and regret are in the units of the model's predictions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schedule {
    pub gamma: Gamma,
    pub epsilon: f64,
    /// `None` for a model that keeps no variances.
    pub posterior: Option<Posterior>,
    /// The least share of decisions that explore.
    pub floor: f64,
}

impl Schedule {
    /// The paper recipe's. At rank 50 this γ is 10⁶.
    pub const CONSTANT: Self = Self::new(Gamma::Sharpness(100.0), 0.05);

    pub const fn new(gamma: Gamma, epsilon: f64) -> Self {
        Self { gamma, epsilon, posterior: None, floor: 0.0 }
    }

    /// The paper's theorems for `rounds` rounds. `design` bounds an action's variance under the exploration design:
    /// 4d² for a 2-spanner, and K for all actions. Their γ is for rewards from 0 to 1, and is scaled by `unit`.
    pub fn theorem(rounds: f64, regret_bound: Option<f64>, design: f64, rank: usize, unit: f64) -> Self {
        const FAILURE_PROBABILITY: f64 = 0.05;
        let bound = regret_bound.unwrap_or(rank as f64 * rounds.ln() + 32.0 * (2.0 / FAILURE_PROBABILITY).ln());
        let greedy_gamma = (3.0 * rounds * design.sqrt() / (2.0 * bound)).powf(2.0 / 3.0);
        let epsilon = (design / (4.0 * greedy_gamma)).sqrt().min(1.0);
        Self::new(Gamma::Fixed((design * rounds / bound).sqrt() * unit), epsilon)
    }

    /// The theorems' rates, with the rounds so far as the horizon and the noise as the unit of gaps.
    pub fn by_experience(experience: Experience, dim: usize, params: &Params) -> Self {
        match experience {
            Experience::Unknown => Self::CONSTANT,
            Experience::Regression { rounds, deviation } => {
                let per_direction = rounds / (dim + 1) as f64;
                let sharpness = if deviation > 0.0 { per_direction.sqrt() / (2.0 * deviation) } else { 1e-12 };
                Self::new(Gamma::Sharpness(sharpness), (1.0 + per_direction).powf(-1.0 / 3.0))
            }
            Experience::Posterior { rounds, items, mean_reward, noise, uncertainty } => {
                let hold_back = 1.0 + dim as f64 * uncertainty.sqrt() / params.numbers_per_sharpness;
                let sharpness = hold_back * (rounds + 1.0).sqrt() / noise;
                let posterior = Some(Posterior { rounds, items, mean_reward, recurs: false });
                Self { posterior, ..Self::new(Gamma::Sharpness(sharpness), 1.0 / (rounds + 1.0).cbrt()) }
            }
        }
    }
}
