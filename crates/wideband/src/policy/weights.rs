//! Gaps, and the weights that SpannerIGW derives from them.

use super::Rule;
use crate::kernel::dense::{exp64, larger, map};
use serde::{Deserialize, Serialize};

/// From a score to a predicted reward. It is monotone, so a threshold on gaps is a threshold on scores.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Link {
    Identity,
    Sigmoid,
}

impl Link {
    #[inline(always)]
    pub fn apply(self, score: f64) -> f64 {
        match self {
            Self::Identity => score,
            Self::Sigmoid => 1.0 / (1.0 + exp64(-score)),
        }
    }

    fn invert(self, prediction: f64) -> f64 {
        match self {
            Self::Identity => prediction,
            Self::Sigmoid if prediction <= 0.0 => f64::NEG_INFINITY,
            Self::Sigmoid => (prediction / (1.0 - prediction)).ln(),
        }
    }
}

/// How far each prediction falls short of the best.
#[derive(Clone, Copy)]
pub(crate) struct Gaps {
    link: Link,
    steepness: f64,
    intercept: f64,
    /// The greedy action's predicted reward.
    pub best: f64,
}

impl Gaps {
    pub fn new(link: Link, intercept: f64, best_score: f64) -> Self {
        Self::steepened(link, intercept, best_score, 1.0)
    }

    /// As if every score fell `steepness` times as far short of the best.
    pub fn steepened(link: Link, intercept: f64, best_score: f64, steepness: f64) -> Self {
        let intercept = intercept - (steepness - 1.0) * best_score;
        Self { link, steepness, intercept, best: link.apply(steepness * best_score + intercept) }
    }

    /// Never negative, although an approximate search can miss the best action.
    #[inline(always)]
    pub fn of(&self, score: f64) -> f64 {
        larger(self.best - self.link.apply(self.steepness * score + self.intercept), 0.0)
    }

    /// [`Self::of`] for each score.
    pub fn of_all(self, scores: Vec<f64>) -> Vec<f64> {
        map(
            scores,
            #[inline(always)]
            move |score| self.of(score),
        )
    }
}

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

/// What SpannerIGW asks of a spanner. The weights themselves wait for the rank.
pub(crate) struct Reweighting {
    pub rule: Rule,
    pub gamma: Gamma,
    pub gaps: Gaps,
    /// Whether to start from nothing instead of from the pool.
    pub rebuild: bool,
}

impl Reweighting {
    /// The paper's η, which is γ / 4d² at C = 2.
    pub fn eta(&self, rank: usize) -> f64 {
        let unit = 4.0 * (rank.max(1) as f64).powi(2);
        self.gamma.value(unit) / unit
    }
}

/// `1 / sqrt(1 + slope * gap)`, which is the paper's weight up to a factor common to all actions.
#[derive(Clone, Copy)]
pub(crate) struct Weights {
    slope: f64,
    gaps: Gaps,
}

impl Weights {
    /// Lighter weights would let rounding noise pass for a coefficient.
    const LIGHTEST: f64 = 1e-8;

    pub fn new(reweighting: Option<&Reweighting>, rank: usize) -> Self {
        let Some(reweighting) = reweighting else {
            return Self { slope: 0.0, gaps: Gaps::new(Link::Identity, 0.0, 0.0) };
        };
        let share = if reweighting.rule == Rule::Practical { rank as f64 / (1.0 + rank as f64) } else { 1.0 };
        Self { slope: reweighting.eta(rank) * share, gaps: reweighting.gaps }
    }

    pub fn slope(&self) -> f64 {
        self.slope
    }

    pub fn are_equal(&self) -> bool {
        self.slope == 0.0
    }

    #[inline]
    pub fn of(&self, score: f64) -> f64 {
        self.of_gap(self.gaps.of(score))
    }

    /// [`Self::of`] for each score.
    pub fn of_all(self, scores: Vec<f64>) -> Vec<f64> {
        map(
            self.gaps.of_all(scores),
            #[inline(always)]
            move |gap| self.of_gap(gap),
        )
    }

    #[inline(always)]
    fn of_gap(&self, gap: f64) -> f64 {
        larger(1.0 / (1.0 + self.slope * gap).sqrt(), Self::LIGHTEST)
    }

    /// No action that scores less has a weight above `weight`.
    pub fn least_score(&self, weight: f64) -> f64 {
        if weight >= 1.0 {
            return f64::INFINITY;
        }
        if weight <= Self::LIGHTEST || self.are_equal() {
            return f64::NEG_INFINITY;
        }
        // The margin covers rounding where the link is flat.
        let gap = (weight.powi(-2) - 1.0) / self.slope + 1e-14 * self.gaps.best.abs();
        (self.gaps.link.invert(self.gaps.best - gap) - self.gaps.intercept) / self.gaps.steepness
    }
}
