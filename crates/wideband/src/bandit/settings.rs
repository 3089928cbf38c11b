use crate::error::{Error, Result, ensure, invalid};
use crate::policy::Policy;
use serde::{Deserialize, Serialize};

/// Defines an enum whose variants have the names that the command, Python and configuration files use.
macro_rules! named {
    ($(#[$doc:meta])* $kind:ident $what:literal { $($(#[$variant_doc:meta])* $variant:ident $name:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $kind {
            $($(#[$variant_doc])* #[serde(rename = $name)] $variant,)+
        }

        impl $kind {
            /// The name that the command, Python and `parse` know it by.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }

        impl std::str::FromStr for $kind {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self> {
                match name {
                    $($name => Ok(Self::$variant),)+
                    _ => Err(invalid!("unknown {} {name:?}; choose from {}", $what, [$($name),+].join(", "))),
                }
            }
        }
    };
}

named! {
    /// The built-in models.
    ModelKind "model" {
        /// `g = W x`, with an intercept.
        Bilinear "bilinear",
        /// Two residual leaky-ReLU layers before the bilinear one.
        Deep "deep",
        /// One g for all contexts, learned by online Newton steps. The context enters through the embeddings alone.
        Linear "linear",
    }
}

named! {
    /// How the model learns, and how much the policy explores unless it is told.
    Recipe "recipe" {
        /// A learner and a schedule that need no tuning.
        Auto "auto",
        /// Adam on batches of 32 with a constant γ, on the embeddings as they are given.
        Paper "paper",
    }
}

named! {
    /// What the model minimises.
    Loss "loss" {
        /// Log loss, with gaps taken after a sigmoid.
        Log "log",
        /// Square loss, with gaps that are linear in the embedding.
        Square "square",
    }
}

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
        self.policy.check()
    }

    pub(crate) fn reward_width(&self) -> f64 {
        self.reward_range.1 - self.reward_range.0
    }

    /// Maps the reward range to 0 to 1.
    pub(crate) fn unit_reward(&self, reward: f64) -> Result<f64> {
        let (low, high) = self.reward_range;
        ensure!(reward.is_finite(), "the reward is {reward}, but it must be a finite number");
        let brief = |value: f64| if value.abs() < 1e16 { value.to_string() } else { format!("{value:e}") };
        ensure!(
            // A reward at the very end of the range may have been rounded to `f32`.
            (low..=high).contains(&reward) || [low, high].iter().any(|&end| f64::from(end as f32) == reward),
            "the reward {2} is outside the reward range {low} to {high}; to widen it, create the bandit with \
             reward_range=({0}, {1}) or --reward-range={0},{1}",
            brief(low.min(reward)),
            brief(high.max(reward)),
            brief(reward)
        );
        Ok((reward.clamp(low, high) - low) / (high - low))
    }

    /// The γ and ε of the paper's theorems, if there is a horizon. `design` is the bound on an action's variance
    /// under the exploration design: 4d² for a 2-spanner, and K for all actions.
    pub(crate) fn theorem(&self, design: f64, rank: usize) -> Option<(f64, f64)> {
        const FAILURE_PROBABILITY: f64 = 0.05;
        let rounds = self.horizon? as f64;
        let bound = self.regret_bound.unwrap_or(rank as f64 * rounds.ln() + 32.0 * (2.0 / FAILURE_PROBABILITY).ln());
        let greedy_gamma = (3.0 * rounds * design.sqrt() / (2.0 * bound)).powf(2.0 / 3.0);
        Some(((design * rounds / bound).sqrt(), (design / (4.0 * greedy_gamma)).sqrt().min(1.0)))
    }
}
