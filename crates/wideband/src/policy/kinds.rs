//! The policies as users name and configure them.

use super::{Gamma, Gaps, Link, Plan, Slate};
use crate::Catalog;
use crate::error::{Result, ensure, invalid};
use crate::random::{Purpose, stream};
use crate::spanner::pool::Need;
use serde::{Deserialize, Serialize};

/// How SpannerIGW turns gaps into probabilities.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rule {
    /// The rule of the paper's experiments: the greedy action takes what the spanner leaves.
    #[default]
    Practical,
    /// The rule of the paper's theorem, which solves for the normaliser λ.
    Exact,
}

/// Inverse gap weighting over a reweighted barycentric spanner. By default the recipe chooses γ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SpannerIgw {
    gamma: Option<f64>,
    rule: Rule,
    rebuild: bool,
}

/// Explores a fixed barycentric spanner with probability ε. By default the recipe chooses ε.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SpannerGreedy {
    epsilon: Option<f64>,
}

/// Inverse gap weighting over all actions. By default the recipe chooses γ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SquareCb {
    gamma: Option<f64>,
}

/// Explores all actions uniformly with probability ε. By default the recipe chooses ε.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EpsilonGreedy {
    epsilon: Option<f64>,
}

/// Never explores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Greedy {}

impl SpannerIgw {
    /// Keeps γ constant. A larger one explores less.
    pub fn new(gamma: f64) -> Self {
        Self { gamma: Some(gamma), ..Self::default() }
    }

    /// Sets the sampling rule.
    pub fn rule(self, rule: Rule) -> Self {
        Self { rule, ..self }
    }

    /// Builds the spanner from nothing for each decision, as the paper does. This is far slower.
    pub fn rebuild(self, rebuild: bool) -> Self {
        Self { rebuild, ..self }
    }
}

impl SpannerGreedy {
    /// Keeps ε constant.
    pub fn new(epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon) }
    }
}

impl SquareCb {
    /// Keeps γ constant. A larger one explores less.
    pub fn new(gamma: f64) -> Self {
        Self { gamma: Some(gamma) }
    }
}

impl EpsilonGreedy {
    /// Keeps ε constant.
    pub fn new(epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon) }
    }
}

impl Greedy {
    /// The policy.
    pub fn new() -> Self {
        Self {}
    }
}

/// Any of the policies. The default is [`SpannerIgw`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "name", rename_all = "kebab-case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant is the type that it holds")]
pub enum Policy {
    SpannerIgw(SpannerIgw),
    SpannerGreedy(SpannerGreedy),
    #[serde(rename = "squarecb")]
    SquareCb(SquareCb),
    EpsilonGreedy(EpsilonGreedy),
    Greedy(Greedy),
}

impl Default for Policy {
    fn default() -> Self {
        SpannerIgw::default().into()
    }
}

macro_rules! policies {
    ($($kind:ident $name:literal),+) => {
        $(
            impl From<$kind> for Policy {
                fn from(policy: $kind) -> Self {
                    Self::$kind(policy)
                }
            }

            impl $kind {
                /// See [`Policy::distribution`].
                pub fn distribution(&self, catalog: &Catalog, g: &[f32], seed: u64) -> Result<Distribution> {
                    Policy::from(*self).distribution(catalog, g, seed)
                }
            }
        )+

        impl Policy {
            /// The name that the command, Python and `parse` know it by.
            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$kind(_) => $name),+
                }
            }
        }

        impl std::str::FromStr for Policy {
            type Err = crate::Error;

            fn from_str(name: &str) -> Result<Self> {
                match name {
                    $($name => Ok($kind::default().into()),)+
                    _ => Err(invalid!("unknown policy {name:?}; choose from {}", [$($name),+].join(", "))),
                }
            }
        }
    };
}

policies!(SpannerIgw "spanner-igw", SpannerGreedy "spanner-greedy", SquareCb "squarecb", EpsilonGreedy "epsilon-greedy", Greedy "greedy");

/// A policy's distribution over a catalog's rows.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Distribution {
    /// The rows that can be drawn, each once.
    pub support: Vec<usize>,
    /// The probability of each.
    pub support_probabilities: Vec<f64>,
    /// The rows of the spanner, if the policy has one.
    pub spanner: Vec<usize>,
}

impl Policy {
    /// The distribution when an action's predicted reward is `<embedding, g>`. The seed picks among valid spanners.
    /// There is no recipe here, so γ or ε must have been given.
    pub fn distribution(&self, catalog: &Catalog, g: &[f32], seed: u64) -> Result<Distribution> {
        self.check()?;
        let given = self.gamma().or(self.epsilon()).is_some() || matches!(self, Self::Greedy(_));
        ensure!(given, "{} needs its gamma or epsilon when it is used without a bandit", self.name());
        let plan = self.plan(1.0, Gamma::Fixed(0.0), 0.0);
        let draw = catalog.scored(g, self, |space| {
            let gaps = Gaps::new(Link::Identity, 0.0, space.top()[0].score);
            plan.draw(space, gaps, Slate::default(), true, &mut stream(seed, Purpose::Decision, 0))
        })?;
        Ok(Distribution {
            support: draw.support.iter().map(|entry| entry.0 as usize).collect(),
            support_probabilities: draw.support.iter().map(|entry| entry.1).collect(),
            spanner: draw.spanner.iter().map(|&row| row as usize).collect(),
        })
    }

    /// The constant γ, if there is one.
    pub fn gamma(&self) -> Option<f64> {
        match self {
            Self::SpannerIgw(SpannerIgw { gamma, .. }) | Self::SquareCb(SquareCb { gamma }) => *gamma,
            _ => None,
        }
    }

    /// The constant ε, if there is one.
    pub fn epsilon(&self) -> Option<f64> {
        match self {
            Self::SpannerGreedy(SpannerGreedy { epsilon }) | Self::EpsilonGreedy(EpsilonGreedy { epsilon }) => *epsilon,
            _ => None,
        }
    }

    /// The same policy with a constant γ. Fails if it has no γ, or if the value is out of range.
    pub fn with_gamma(mut self, value: f64) -> Result<Self> {
        match &mut self {
            Self::SpannerIgw(SpannerIgw { gamma, .. }) | Self::SquareCb(SquareCb { gamma }) => *gamma = Some(value),
            _ => return Err(invalid!("{} has no gamma; spanner-igw and squarecb do", self.name())),
        }
        self.check().map(|()| self)
    }

    /// The same policy with a constant ε. Fails if it has no ε, or if the value is out of range.
    pub fn with_epsilon(mut self, value: f64) -> Result<Self> {
        match &mut self {
            Self::SpannerGreedy(SpannerGreedy { epsilon }) | Self::EpsilonGreedy(EpsilonGreedy { epsilon }) => {
                *epsilon = Some(value);
            }
            _ => return Err(invalid!("{} has no epsilon; spanner-greedy and epsilon-greedy do", self.name())),
        }
        self.check().map(|()| self)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if let Some(gamma) = self.gamma() {
            ensure!(gamma > 0.0 && gamma <= 1e30, "gamma is {gamma:?}, but it must be above 0 and at most 1e30");
        }
        if let Some(epsilon) = self.epsilon() {
            ensure!((0.0..=1.0).contains(&epsilon), "epsilon is {epsilon:?}, but it must be between 0 and 1");
        }
        Ok(())
    }

    pub(crate) fn need(&self) -> Option<Need> {
        match self {
            Self::SpannerIgw(SpannerIgw { rebuild: false, .. }) => Some(Need::Varied),
            Self::SpannerIgw(_) | Self::SpannerGreedy(_) => Some(Need::Single),
            _ => None,
        }
    }

    /// Takes the recipe's `gamma` and `epsilon` where the user gave none. Gaps are in units of `reward_width`.
    pub(crate) fn plan(&self, reward_width: f64, gamma: Gamma, epsilon: f64) -> Plan {
        let gamma = self.gamma().map_or(gamma, |given| Gamma::Fixed(given * reward_width));
        let epsilon = self.epsilon().unwrap_or(epsilon);
        match *self {
            Self::SpannerIgw(SpannerIgw { rule, rebuild, .. }) => Plan::SpannerIgw { gamma, rule, rebuild },
            Self::SpannerGreedy(_) => Plan::SpannerGreedy { epsilon },
            Self::SquareCb(_) => Plan::SquareCb { gamma },
            Self::EpsilonGreedy(_) => Plan::EpsilonGreedy { epsilon },
            Self::Greedy(_) => Plan::Greedy,
        }
    }
}
