//! The items that paid in similar contexts. They join the shortlist, and gain a learned function of the similarity.

use crate::item::{Item, KeyChange};
use crate::model::auto::basis::Basis;
use crate::model::auto::blend::{Hyperprior, weigh};
use crate::model::auto::cells::{Cells, Neighbour};
use crate::model::auto::effect::Step;
use crate::model::auto::reembed::{Contexts, Transfer};
use crate::model::auto::sketch::Probe;
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// How many of the most similar remembered contexts are asked.
    tuned neighbours: usize = 8,
    /// How sharply the more similar of an item's contexts outweigh the others, in a soft maximum.
    tuned sharpness: f32 = 10.0,
    /// The similarities at which the learned function may bend.
    tuned knots: [f64; 3] = [0.2, 0.45, 0.7],
    /// A memory that cannot add this much to any score is not searched for a decision.
    chosen least_useful: f64 = 0.5,
    /// A context is forgotten once its items have missed this many expected rewards.
    tuned patience: f32 = 4.0,
    /// The share of the memory's term that the other sources learn to explain too. Else they would learn nothing from
    /// the rewards that it predicts.
    tuned withheld: f64 = 0.5,
}

/// A basis for a piecewise linear function of the similarity.
pub(crate) type Recall = [f64; 4];

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Memory {
    pub params: Params,
    pub cells: Cells,
}

pub(crate) struct Prepared {
    probe: Probe,
    neighbours: Vec<Neighbour>,
    /// By own key.
    recalled: Vec<(u32, Recall)>,
    /// For each shown item: the reward that was expected in vain, or `None` if it paid.
    outcomes: Vec<(u32, Option<f32>)>,
}

impl Prepared {
    #[inline]
    pub fn recall_of(&self, item: &Item) -> Option<&Recall> {
        let own = item.key?.own;
        self.recalled.iter().find(|(key, _)| *key == own).map(|(_, recall)| recall)
    }
}

impl Memory {
    fn basis(&self, similarity: f64) -> Recall {
        let [first, second, third] = self.params.knots.map(|knot| (similarity - knot).max(0.0));
        [1.0, first, second, third]
    }

    /// The items that paid in these contexts, each with a soft maximum of their similarities.
    fn recall(&self, neighbours: &[Neighbour]) -> Vec<(u32, Recall)> {
        let (mut votes, sharpness) = (Vec::<(u32, f32)>::with_capacity(neighbours.len()), self.params.sharpness);
        for neighbour in neighbours {
            let vote = (sharpness * neighbour.similarity).exp();
            for key in neighbour.keys() {
                match votes.iter_mut().find(|(known, _)| *known == key) {
                    Some((_, sum)) => *sum += vote,
                    None => votes.push((key, vote)),
                }
            }
        }
        votes.into_iter().map(|(key, vote)| (key, self.basis((vote.ln() / sharpness).into()))).collect()
    }
}

impl Source for Memory {
    const WEIGHTS: &'static [&'static str] = &["height", "first_slope", "second_slope", "third_slope"];
    type Prepared = Prepared;

    fn hyperpriors(start: Start) -> Vec<Hyperprior> {
        let variance = start.either(0.1, 4.0);
        let slopes = [start.either(0.0, 3.0), 0.0, 0.0].map(|mean| Hyperprior::free(mean, variance));
        [Hyperprior::free(0.0, variance / 10.0)].into_iter().chain(slopes).collect()
    }

    fn prepare(&self, query: &Query, weights: &[f64]) -> Option<Prepared> {
        let matters = |similarity: f64| weigh(weights, &self.basis(similarity)) > self.params.least_useful;
        let is_useful = || !self.cells.is_empty() && self.params.knots.into_iter().chain([1.0]).any(matters);
        let probe = (query.is_thorough || is_useful()).then(|| Probe::new(&query.encoded.scaled))??;
        let neighbours = self.cells.neighbours(&probe, self.params.neighbours);
        Some(Prepared { probe, recalled: self.recall(&neighbours), neighbours, outcomes: Vec::new() })
    }

    #[inline]
    fn term(&self, prepared: &Prepared, _: &Query, item: &Item, weights: &[f64]) -> Term {
        Term::exact(prepared.recall_of(item).map_or(0.0, |recall| weigh(weights, recall)))
    }

    fn gradient(&self, prepared: &Prepared, _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        prepared.recall_of(at.item).into_iter().for_each(|recall| out.copy_from_slice(recall));
    }

    fn nominate(prepared: &Prepared, nominees: &mut Vec<u32>) {
        nominees.extend(prepared.recalled.iter().map(|(key, _)| key));
    }

    fn withheld(&self, recall: &[f64], weights: &[f64]) -> f64 {
        self.params.withheld * weigh(weights, recall).max(0.0)
    }

    fn learn(&mut self, prepared: &mut Prepared, outcome: &Outcome, _: &Step, _: &[f64]) -> f64 {
        let missed = (!outcome.paid).then_some(outcome.expected.clamp(0.0, 1.0) as f32);
        prepared.outcomes.extend(outcome.shown.item.key.map(|key| (key.own, missed)));
        0.0
    }

    fn finish(&mut self, Prepared { probe, neighbours, outcomes, .. }: Prepared, _: &Basis) {
        self.cells.review(&neighbours, &outcomes, self.params.patience);
        let paid: Vec<u32> = outcomes.iter().filter(|(_, missed)| missed.is_none()).map(|(key, _)| *key).collect();
        if !paid.is_empty() {
            self.cells.insert(&probe, &paid);
        }
    }

    fn follow_keys(&mut self, change: KeyChange) {
        if let KeyChange::Release { is_kept } = change {
            self.cells.renumber(|key| is_kept(key).then_some(key));
        }
    }

    fn reembed(&mut self, transfer: &Transfer, _: &[f64]) {
        if !matches!(transfer.contexts, Contexts::Same) {
            self.cells = Cells::default();
        }
    }
}
