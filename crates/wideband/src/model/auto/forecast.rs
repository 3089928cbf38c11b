//! What each source says about one context: the bilinear weights, the prior and the memory.

use super::Auto;
use super::blend::{BILINEAR, INTERCEPT, MEMORY, PRIOR, Sources, weigh};
use super::encoder::Encoded;
use super::memory::Neighbour;
use super::sketch::Probe;
use crate::catalog::live::LiveCatalog;
use crate::kernel::dense::{add_scaled, dot, dot64, matvec, widen};

/// How sharply the more similar of an action's remembered contexts outweigh the others.
const SHARPNESS: f32 = 10.0;
/// The similarities at which the memory's weight may bend.
const KNOTS: [f64; 3] = [0.2, 0.45, 0.7];

type Evidence = [f64; KNOTS.len() + 1];

/// Every vector here weighs an action's coordinates.
pub(super) struct Forecast {
    pub encoded: Encoded,
    pub probe: Option<Probe>,
    pub neighbours: Vec<Neighbour>,
    bilinear: Vec<f32>,
    /// The part of the score that all actions share.
    pub shared: f64,
    /// Empty if there is none.
    prior: Vec<f32>,
    nominee: Option<Nominee>,
}

/// The best of the actions that paid in similar contexts.
struct Nominee {
    evidence: Evidence,
    direction: Vec<f32>,
}

impl Auto {
    pub(super) fn prior_ranking(&self, context: &[f32]) -> Vec<f32> {
        if self.prior.is_empty() {
            return Vec::new();
        }
        let mut g = vec![0.0; self.basis.dim()];
        matvec(&self.prior, context, &mut g);
        self.basis.ranking(&g)
    }

    pub(super) fn forecast(&self, context: &[f32], catalog: Option<&LiveCatalog>) -> Forecast {
        let encoded = self.encoder.encode(context);
        let mut bilinear = self.bilinear.apply(encoded.features());
        let shared = bilinear.pop().map_or(0.0, f64::from);
        let probe = catalog.and_then(|_| Probe::new(&encoded.scaled));
        let neighbours = probe.as_ref().map(|probe| self.memory.neighbours(probe)).unwrap_or_default();
        let prior = self.prior_ranking(context);
        let mut forecast = Forecast { encoded, probe, neighbours, bilinear, shared, prior, nominee: None };
        forecast.nominee = catalog.and_then(|catalog| self.nominate(&forecast, catalog));
        forecast
    }

    fn nominate(&self, forecast: &Forecast, catalog: &LiveCatalog) -> Option<Nominee> {
        let LiveCatalog { table, biases, .. } = catalog;
        let mut votes: Vec<(u32, f32)> = Vec::with_capacity(forecast.neighbours.len());
        for neighbour in &forecast.neighbours {
            let vote = (SHARPNESS * neighbour.similarity).exp();
            for row in neighbour.rows().filter(|&row| table.alive().contains(row)) {
                match votes.iter_mut().find(|(known, _)| *known == row) {
                    Some((_, sum)) => *sum += vote,
                    None => votes.push((row, vote)),
                }
            }
        }
        table.prefetch(votes.iter().map(|vote| vote.0));
        let g = widen(&self.basis.to_embeddings(&forecast.weights(&self.blend.weights), 1.0).0);
        let rate = |(row, vote): (u32, f32)| {
            let similarity = f64::from(vote.ln() / SHARPNESS);
            let mut evidence: Evidence = [1.0; _];
            evidence[1..].copy_from_slice(&KNOTS.map(|knot| (similarity - knot).max(0.0)));
            let score = dot64(table.row(row), &g) + f64::from(biases.of(table, row)) / self.scale();
            (score + weigh(&self.blend.weights[MEMORY], &evidence), row, evidence)
        };
        let (_, row, evidence) = votes.into_iter().map(rate).max_by(|left, right| left.0.total_cmp(&right.0))?;
        Some(Nominee { evidence, direction: self.basis.singling_out(table.row(row)) })
    }
}

impl Forecast {
    /// All sources together.
    pub fn weights(&self, blend: &Sources) -> Vec<f32> {
        let mut weights: Vec<f32> = self.bilinear.iter().map(|weight| weight * blend[BILINEAR] as f32).collect();
        add_scaled(&mut weights, blend[PRIOR] as f32, &self.prior);
        if let Some(Nominee { evidence, direction }) = &self.nominee {
            add_scaled(&mut weights, (weigh(&blend[MEMORY], evidence)) as f32, direction);
        }
        weights
    }

    /// What each source says of the action with these coordinates.
    pub fn sources(&self, action: &[f32]) -> Sources {
        let mut sources = Sources::default();
        sources[INTERCEPT] = 1.0;
        sources[BILINEAR] = dot(action, &self.bilinear).into();
        if !self.prior.is_empty() {
            sources[PRIOR] = dot(action, &self.prior).into();
        }
        if let Some(Nominee { evidence, direction }) = &self.nominee {
            let likeness = f64::from(dot(action, direction));
            sources[MEMORY].copy_from_slice(&evidence.map(|value| value * likeness));
        }
        sources
    }
}
