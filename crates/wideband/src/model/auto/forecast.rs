//! The score of any item for one request: the sum of its sources' terms, with its variance, its parts and its
//! gradient by the blend's weights.

use super::Auto;
use super::blend::{LEVEL, SATURATION, UNSATURATED};
use super::effect::{Step, left};
use super::encoder::Encoded;
use super::source::{Located, Query, Term};
use super::sources::{LAYOUT, Prepared, Sources};
use crate::item::Item;
use crate::kernel::dense::{add_scaled, dot, dot64, exp64, widen};
use crate::model::belief::{Belief, Estimate};
use crate::model::event::Situation;

/// `κ asinh(linear / κ)` and its slope. Scores of factor embeddings have a long tail, which odds do not.
#[inline]
fn saturate(linear: f64, kappa: f64) -> (f64, f64) {
    if kappa == f64::INFINITY {
        return (linear, 1.0);
    }
    let ratio = linear.abs() / kappa;
    let root = (1.0 + ratio * ratio).sqrt();
    ((kappa * (ratio + root).ln()).copysign(linear), 1.0 / root)
}

pub(crate) struct Forecast<'a> {
    model: &'a Auto,
    situation: Situation<'a>,
    pub(super) encoded: Encoded,
    pub(super) prepared: Prepared,
    /// The linear score is the product of an embedding with `g`, plus `centring`.
    g: Vec<f64>,
    centring: f64,
    kappa: f64,
    is_thorough: bool,
    /// The terms of an item of which nothing is known.
    pub common: Term,
}

/// One item's score, taken apart for learning.
pub(crate) struct Assessment {
    pub score: f64,
    pub gradient: Vec<f64>,
    pub coordinates: Vec<f32>,
    pub linear: f64,
    pub linear_slope: f64,
}

impl Assessment {
    /// The score, to first order, once the blend's weights have moved from `then` to `now`.
    pub fn score_under(&self, then: &[f64], now: &[f64]) -> f64 {
        let moves = self.gradient.iter().zip(now.iter().zip(then)).map(|(slope, (now, then))| slope * (now - then));
        self.score + moves.sum::<f64>()
    }
}

impl Auto {
    pub fn belief<'a>(&'a self, situation: Situation<'a>) -> Belief<'a> {
        self.belief_from(self.forecast(situation, false))
    }

    /// The search sees the linear score on its tangent, at the size that shown items usually have.
    pub(super) fn belief_from<'a>(&self, forecast: Forecast<'a>) -> Belief<'a> {
        let (height, slope) = saturate(self.running.linear, forecast.kappa);
        let g = forecast.g.iter().map(|value| (value * slope * self.scale()) as f32).collect();
        let tangent = height + slope * (forecast.centring - self.running.linear);
        let intercept = self.for_link(self.blend.weights[LEVEL] + forecast.common.mean + tangent);
        Belief { g, intercept, forecast: Some(forecast) }
    }

    pub fn forecast<'a>(&'a self, situation: Situation<'a>, is_thorough: bool) -> Forecast<'a> {
        let (encoded, weights) = (self.encode(&situation), &self.blend.weights);
        let query = Query { is_thorough, ..self.query(&situation, &encoded) };
        let mut prepared = self.sources.prepare(&query, weights);
        if self.is_first_to_be_scored(&situation) {
            (prepared.prior, prepared.history, prepared.popularity) = (None, None, None);
        }
        let kappa = if weights[SATURATION] < UNSATURATED { exp64(weights[SATURATION]) } else { f64::INFINITY };
        self.anticipate(&mut prepared, situation.new_clicks, kappa);
        let (mut linear, mut common) = (vec![0.0; self.basis.dim()], Term::default());
        Sources::directions(&prepared, weights, |_, factor, direction| {
            add_scaled(&mut linear, factor as f32, direction)
        });
        self.sources.terms((&prepared, &query, weights), &[Item::default()], |_, _, term| common += term);
        let (g, centring) = self.basis.to_embeddings(&linear);
        Forecast { model: self, situation, encoded, prepared, g: widen(&g), centring, kappa, is_thorough, common }
    }

    /// A visit is shorter than a reward's window, so a click shapes its user's taste before it is learned. It counts as
    /// one on an item with the usual score.
    fn anticipate(&self, prepared: &mut Prepared, clicks: &[Vec<f32>], kappa: f64) {
        let Some(user) = prepared.user.as_mut().filter(|_| !clicks.is_empty()) else { return };
        let usual = clicks.iter().filter(|embedding| !self.basis.is_outlier(embedding));
        let coordinates = usual.map(|embedding| self.basis.coordinates(embedding).collect());
        let (score, slope) = (self.score_for(self.rewards.rate()), saturate(self.running.linear, kappa).1);
        let precision = 1.0 / self.rewards.dispersion().max(1.0);
        self.sources.user.anticipate(
            user,
            coordinates,
            (slope, &self.blend.weights[LAYOUT.user]),
            |raised, variance| {
                Step::new(score + raised, variance, |score| {
                    let (predicted, slope) = self.respond(score);
                    (precision * (1.0 - predicted), precision * slope)
                })
            },
        );
    }

    pub(super) fn encode(&self, situation: &Situation) -> Encoded {
        self.encoder.encode(situation.context, situation.beside, self.sources.bilinear.filter.share)
    }

    fn query<'a>(&'a self, situation: &'a Situation, encoded: &'a Encoded) -> Query<'a> {
        Query { situation, encoded, basis: &self.basis, clock: self.running.information, is_thorough: false }
    }
}

impl Forecast<'_> {
    pub fn nominees(&self) -> Vec<u32> {
        Sources::nominees(&self.prepared)
    }

    pub fn is_of_segment(&self) -> bool {
        self.prepared.segment.as_ref().is_some_and(|segment| segment.is_segment())
    }

    /// A known user's taste and a history make each request of a segment a different one.
    pub fn recurs(&self) -> bool {
        let is_known = self.prepared.user.as_ref().is_some_and(|user| user.is_known());
        self.is_of_segment() && !is_known && self.situation.history_length.is_none_or(|length| length == 0)
    }

    #[inline]
    pub fn linear(&self, item: &Item) -> f64 {
        if item.embedding.is_empty() {
            item.linear.map_or(0.0, f64::from)
        } else {
            dot64(item.embedding, &self.g) + self.centring
        }
    }

    fn coordinates(&self, item: &Item) -> Vec<f32> {
        let basis = &self.model.basis;
        if item.embedding.is_empty() { vec![0.0; basis.dim()] } else { basis.coordinates(item.embedding).collect() }
    }

    #[inline(always)]
    fn terms(&self, items: &[Item], visit: impl FnMut(&'static str, usize, Term)) {
        let model = self.model;
        let query = Query { is_thorough: self.is_thorough, ..model.query(&self.situation, &self.encoded) };
        model.sources.terms((&self.prepared, &query, &model.blend.weights), items, visit);
    }

    fn totals(&self, items: &[Item]) -> Vec<Term> {
        let level = self.model.blend.weights[LEVEL];
        let start = |item| Term::exact(level + saturate(self.linear(item), self.kappa).0);
        let mut totals: Vec<Term> = items.iter().map(start).collect();
        self.terms(items, |_, at, term| totals[at] += term);
        totals
    }

    /// In log odds.
    pub fn score(&self, item: Item) -> f64 {
        self.totals(&[item])[0].mean
    }

    /// All that is unknown of an item counts as one effect, which its views inform.
    pub fn estimates(&self, items: &[Item]) -> impl Iterator<Item = Estimate> {
        let (model, unit) = (self.model, self.model.scale().powi(2));
        self.totals(items).into_iter().map(move |total| Estimate {
            mean: model.for_link(total.mean),
            prior_variance: total.prior_variance,
            information: total.information,
            passing_variance: total.passing_variance,
            segment_variance: total.segment_variance * unit,
            shared_variance: total.shared_variance * left(model.params.settling, total.information) * unit,
            unit,
        })
    }

    /// Each source's share of the score. Saturation shrinks all shares of the linear score alike.
    pub fn parts(&self, item: Item) -> Vec<(&'static str, f64)> {
        let (weights, coordinates, linear) = (&self.model.blend.weights, self.coordinates(&item), self.linear(&item));
        let mut parts = Vec::new();
        Sources::directions(&self.prepared, weights, |name, factor, direction| {
            parts.push((name, factor * f64::from(dot(direction, &coordinates))));
        });
        if item.embedding.is_empty() && linear != 0.0 {
            parts.push(("embedding_score", linear));
        }
        let height = saturate(linear, self.kappa).0;
        let shrinkage = if linear == 0.0 { 1.0 } else { height / linear };
        parts.iter_mut().for_each(|(_, share)| *share *= shrinkage);
        // The two ways to the linear score round differently.
        let rounding = height - parts.iter().map(|(_, share)| share).sum::<f64>();
        parts.insert(0, ("level", weights[LEVEL] + rounding));
        self.terms(&[item], |name, _, term| match parts.iter_mut().find(|(known, _)| *known == name) {
            Some((_, share)) => *share += term.mean,
            None => parts.push((name, term.mean)),
        });
        parts.iter_mut().for_each(|(_, share)| *share *= self.model.scale());
        parts[0].1 += self.model.for_link(0.0);
        parts
    }

    pub fn assess(&self, item: Item) -> Assessment {
        let (model, coordinates, linear) = (self.model, self.coordinates(&item), self.linear(&item));
        let (height, linear_slope) = saturate(linear, self.kappa);
        let (weights, query) = (&model.blend.weights, model.query(&self.situation, &self.encoded));
        let mut gradient = vec![0.0; weights.len()];
        (gradient[LEVEL], gradient[SATURATION]) = (1.0, height - linear_slope * linear);
        let located = Located { item: &item, coordinates: &coordinates, linear_slope };
        model.sources.gradient((&self.prepared, &query, weights), located, &mut gradient);
        Assessment { score: self.score(item), gradient, coordinates, linear, linear_slope }
    }
}
