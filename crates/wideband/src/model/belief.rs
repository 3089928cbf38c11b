//! What a model believes about one request.

use super::auto::forecast::Forecast;
use crate::item::Item;

/// The search ranks by `<embedding, g>` plus each item's offset. That, plus the intercept, is the whole score of most
/// models. The default one has more to say of the few items that the search finds.
pub(crate) struct Belief<'a> {
    pub g: Vec<f32>,
    pub intercept: f64,
    pub(super) forecast: Option<Forecast<'a>>,
}

/// An item's score, which the link turns into a predicted reward.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Estimate {
    pub mean: f64,
    /// Of the part that comes from weights which all items share, as far as this item's rewards have not settled it.
    pub shared_variance: f64,
    /// Of the part that comes from the weights of the request's segment.
    pub segment_variance: f64,
    /// What [`Self::variance`] is made of, in log odds. All are 0 for a model that keeps no variances.
    pub prior_variance: f64,
    pub information: f64,
    pub passing_variance: f64,
    /// From a variance of log odds to one of the score.
    pub unit: f64,
}

impl Estimate {
    /// Of the part that the item does not share with its rivals, if its prior variance is at least `least`.
    #[inline]
    pub fn variance(&self, least: f64) -> f64 {
        let prior = self.prior_variance.max(least);
        (prior / (1.0 + prior * self.information) + self.passing_variance) * self.unit
    }
}

/// How much a model has seen.
#[derive(Clone, Copy)]
pub(crate) enum Experience {
    /// It keeps no count.
    Unknown,
    /// It fits one vector to rewards that have this standard deviation.
    Regression { rounds: f64, deviation: f64 },
    /// It keeps a posterior. `noise` is the standard deviation of its errors, and `uncertainty` the share of their
    /// prior variance that the shared weights have left. It knows about `items` different items.
    Posterior { rounds: f64, items: f64, mean_reward: f64, noise: f64, uncertainty: f64 },
}

impl Belief<'_> {
    pub(super) fn linear(g: Vec<f32>, intercept: f64) -> Self {
        Self { g, intercept, forecast: None }
    }

    /// `searched` gives the score that the search has for the item at a place.
    pub fn estimates(&self, items: &[Item], searched: impl Fn(usize) -> f64) -> Vec<Estimate> {
        let linear = |at| Estimate { mean: searched(at) + self.intercept, ..Estimate::default() };
        match &self.forecast {
            _ if items.is_empty() => Vec::new(),
            Some(forecast) => forecast.estimates(items).collect(),
            None => (0..items.len()).map(linear).collect(),
        }
    }

    /// The part of an item's score that its embedding gives, before it saturates.
    pub fn linear_score(&self, item: &Item) -> f64 {
        self.forecast.as_ref().map_or(0.0, |forecast| forecast.linear(item))
    }

    /// The named parts of an item's score, if it has more than the search sees.
    pub fn parts(&self, item: Item) -> Option<Vec<(&'static str, f64)>> {
        self.forecast.as_ref().map(|forecast| forecast.parts(item))
    }

    /// The prior variance of the part of a score that the search cannot see, and of the shared weights' part.
    pub fn variances(&self) -> Option<(f64, f64)> {
        self.forecast.as_ref().map(|Forecast { common, .. }| (common.prior_variance, common.shared_variance))
    }

    /// Whether the same request keeps coming back, so that what is learned of it is used many times.
    pub fn recurs(&self) -> bool {
        self.forecast.as_ref().is_some_and(Forecast::recurs)
    }

    /// The own keys of items that may be best although the search does not find them.
    pub fn nominees(&self) -> Vec<u32> {
        self.forecast.as_ref().map(Forecast::nominees).unwrap_or_default()
    }
}
