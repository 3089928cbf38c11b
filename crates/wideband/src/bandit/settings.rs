use crate::error::{Result, ensure, invalid};
use crate::model::auto::sources::Sources;
use crate::model::{Loss, ModelKind, Recipe};
use crate::policy::Policy;
use serde::{Deserialize, Serialize};

/// Everything about a bandit that is not data. All of it is saved with the bandit, and as JSON it is the command's
/// configuration file. [`crate::BanditBuilder`] explains each field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the builder's methods of the same names have them")]
pub struct Settings {
    pub policy: Policy,
    pub model: ModelKind,
    pub recipe: Recipe,
    pub loss: Option<Loss>,
    pub learning_rate: Option<f64>,
    pub action_bias: bool,
    pub reward_range: (f64, f64),
    pub horizon: Option<u64>,
    pub regret_bound: Option<f64>,
    pub seed: u64,
    pub explore: f64,
    pub max_users: usize,
    pub max_interactions: usize,
    pub max_ids: usize,
    pub separate_copies: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub without: Vec<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            policy: Policy::default(),
            model: ModelKind::Bilinear,
            recipe: Recipe::Auto,
            loss: None,
            learning_rate: None,
            action_bias: false,
            reward_range: (0.0, 1.0),
            horizon: None,
            regret_bound: None,
            seed: 0,
            explore: 0.0,
            max_users: 1_000_000,
            max_interactions: 50_000_000,
            max_ids: 1_000_000,
            separate_copies: false,
            without: Vec::new(),
        }
    }
}

impl Settings {
    pub(crate) fn check(&self) -> Result<()> {
        let (low, high) = self.reward_range;
        ensure!(
            low < high && low.abs().max(high.abs()) <= 1e15,
            "the reward range is {low:?} to {high:?}, but it must run from a lower number to a higher, within ±1e15"
        );
        for (name, value, most) in
            [("learning rate", self.learning_rate, 1e6), ("regret bound", self.regret_bound, 1e30)]
        {
            let value = value.unwrap_or(1.0);
            ensure!(
                value > 0.0 && value <= most,
                "the {name} is {value:?}, but it must be above 0 and at most {most:e}"
            );
        }
        ensure!(self.horizon != Some(0), "the horizon must be at least 1 round");
        ensure!(self.horizon.is_some() || self.regret_bound.is_none(), "a regret bound needs a horizon");
        let explore = self.explore;
        ensure!((0.0..=1.0).contains(&explore), "explore is {explore:?}, but it must be between 0 and 1");
        let parts = || Sources::NAMES.iter().copied().chain(["learned_variances", "spanner", "discovery"]);
        if let Some(name) = self.without.iter().find(|name| !parts().any(|part| part == *name)) {
            return Err(invalid!("without names {name:?}; choose from {}", parts().collect::<Vec<_>>().join(", ")));
        }
        let is_default = self.recipe == Recipe::Auto && self.model != ModelKind::Linear;
        ensure!(is_default || self.without.is_empty(), "without needs the default recipe");
        self.policy.check()
    }

    /// Checks that a built-in model of this size may be made.
    pub(crate) fn check_size(&self, dim: usize, context_dim: usize) -> Result<()> {
        const MAX_WEIGHTS: usize = 1 << 27;
        ensure!(context_dim > 0, "context_dim must be at least 1, except with the linear model");
        let rows = if self.model == ModelKind::Deep { context_dim.saturating_mul(2).saturating_add(dim) } else { dim };
        ensure!(
            rows.saturating_mul(context_dim) <= MAX_WEIGHTS,
            "a context_dim of {context_dim} gives this model more than the limit of {MAX_WEIGHTS} weights"
        );
        Ok(())
    }

    pub(crate) fn lacks(&self, part: &str) -> bool {
        self.without.iter().any(|name| name == part)
    }

    pub(crate) fn reward_width(&self) -> f64 {
        self.reward_range.1 - self.reward_range.0
    }

    pub(crate) fn check_reward(&self, reward: f64) -> Result<()> {
        let (low, high) = self.reward_range;
        ensure!(reward.is_finite(), "the reward is {reward}, but it must be a finite number");
        let brief = |value: f64| if value.abs() < 1e16 { value.to_string() } else { format!("{value:e}") };
        ensure!(
            // A reward at the very end of the range may have been rounded to `f32`.
            (low..=high).contains(&reward) || [low, high].iter().any(|&end| f64::from(end as f32) == reward),
            "the reward {2} is outside the reward range {low} to {high}; to widen it, create or configure the bandit with \
             reward_range=({0}, {1}) or --reward-range={0},{1}",
            brief(low.min(reward)),
            brief(high.max(reward)),
            brief(reward)
        );
        Ok(())
    }
}
