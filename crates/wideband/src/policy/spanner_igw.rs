//! SpannerIGW, Algorithm 2 of Zhu et al. (2022). With â the greedy action and S a barycentric spanner of the
//! embeddings reweighted by `1 / sqrt(1 + η gap)`:
//!
//! ```text
//! q = ½ uniform(S) + ½ â        p(a) = q(a) / (λ + η gap(a))        η = γ / (C² d²)
//! ```
//!
//! where λ makes the probabilities sum to 1. The practical rule of the paper's experiments needs no λ.

use super::{Choice, Explore, Masses, Parameter};
use crate::error::Result;
use crate::random::Random;
use crate::search::top::Candidate;
use crate::spanner::pool::Need;
use crate::spanner::weights::{Gaps, Reweighting};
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

impl Explore for SpannerIgw {
    fn need(&self) -> Option<Need> {
        Some(if self.rebuild { Need::Single } else { Need::Varied })
    }

    fn parameter(&mut self) -> Parameter<'_> {
        Parameter::Gamma(&mut self.gamma)
    }

    fn masses(&self, choice: &mut Choice, random: &mut Random) -> Result<Masses> {
        let gamma = choice.schedule.gamma;
        let eta = |rank: usize| {
            let unit = 4.0 * (rank.max(1) as f64).powi(2);
            gamma.value(unit) / unit
        };
        let slope = |rank: usize| match self.rule {
            Rule::Practical => eta(rank) * (rank as f64 / (1.0 + rank as f64)),
            Rule::Exact => eta(rank),
        };
        let reweighting = Reweighting { gaps: choice.gaps, slope: &slope, rebuild: self.rebuild };
        let spanner = choice.space.spanner(Some(&reweighting), random)?;
        let masses = inverse_gaps(&spanner, choice.top[0], choice.gaps, eta(spanner.len()), self.rule);
        Ok(Masses::each(masses).of_spanner(&spanner))
    }
}

/// The probability of each spanner member other than the greedy action, which takes what is left.
fn inverse_gaps(spanner: &[Candidate], greedy: Candidate, gaps: Gaps, eta: f64, rule: Rule) -> Vec<(u32, f64)> {
    let rank = spanner.len() as f64;
    let gaps = gaps.of_all(spanner.iter().map(|member| member.score).collect());
    let mut masses: Vec<(u32, f64)> = spanner.iter().zip(gaps).map(|(member, gap)| (member.index, eta * gap)).collect();
    masses.retain(|entry| entry.0 != greedy.index);
    let (numerator, lambda) = match rule {
        // 1 / (d̄ + γ gap / 4d), where d̄ counts the spanner and the greedy action.
        Rule::Practical => (1.0 / rank, (masses.len() + 1) as f64 / rank),
        Rule::Exact if masses.is_empty() => return masses,
        Rule::Exact => (0.5 / rank, normaliser(&masses, 0.5 / rank)),
    };
    masses.iter_mut().for_each(|(_, mass)| *mass = numerator / (lambda + *mass));
    masses
}

/// The λ in [1/2, 1] at which the masses `q / (λ + η gap)` sum to 1, the greedy action's included.
fn normaliser(scaled_gaps: &[(u32, f64)], q: f64) -> f64 {
    let greedy = 1.0 - q * scaled_gaps.len() as f64;
    // The sum is convex and falling, so Newton's steps from the left rise to the root.
    let mut lambda = greedy;
    for _ in 0..50 {
        let terms = scaled_gaps.iter().map(|&(_, gap)| (q, lambda + gap)).chain([(greedy, lambda)]);
        let (sum, slope) =
            terms.fold((0.0, 0.0), |(sum, slope), (q, below)| (sum + q / below, slope + q / (below * below)));
        lambda += (sum - 1.0) / slope;
        if sum - 1.0 < 1e-14 {
            break;
        }
    }
    debug_assert!((0.499..=1.001).contains(&lambda));
    lambda
}
