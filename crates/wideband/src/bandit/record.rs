//! The record of a decision: all that learning it late, and `evaluate`, will need.

use super::Bandit;
use super::named::Named;
use super::shortlist::{Job, Shortlist};
use crate::item::{Item, Relatedness};
use crate::policy::draw::Draw;
use crate::space::scored::Scored;
use crate::{Candidates, CodedRows, Decision, Matrix};
use std::sync::Arc;

/// A slate of candidates whose embeddings have more numbers than this keeps them at a byte each.
const MOST_EXACT: usize = 128;

impl Bandit {
    pub(super) fn record(&self, job: &Job, space: &dyn Scored, shortlist: &Shortlist, draw: &Draw) -> Decision {
        let (request, inputs, greedy) = (job.request, job.inputs, &shortlist.best[..shortlist.slate.k]);
        let placed = |(slot, &index)| Item { slot, ..shortlist.related.added_to(job.retriever.item(space, index)) };
        let shown: Vec<Item> = draw.shown.iter().enumerate().map(placed).collect();
        let is_greedy = |index: u32| greedy.iter().any(|item| item.candidate.index == index);
        let is_related = shown.iter().any(|item| item.related != Relatedness::default());
        let is_named = inputs.features.is_some() && !inputs.features_beside;
        let hex = |fingerprint: u64| format!("{fingerprint:016x}");
        let mut decision = Decision {
            id: format!("{}-{}", self.settings.seed, job.number.unwrap_or_default()),
            context: inputs.vector.to_vec(),
            features: inputs.features.clone(),
            features_beside: inputs.features_beside,
            columns: request.context.columns.clone().or_else(|| is_named.then(|| self.schema.column_names())?),
            explore_slots: Some(job.slate.explore_slots).filter(|&slots| slots != 1),
            user_history: self.recorded_history(&inputs.known),
            history_scores: shown.iter().filter(|_| is_related).map(|item| item.related.to_vec()).collect(),
            actions: draw.shown.iter().map(|&index| space.action(index)).collect(),
            probabilities: draw.shown.iter().map(|&index| draw.probability(index)).collect(),
            predictions: match draw.shown == [greedy[0].candidate.index] && job.payoff.is_none() {
                true => vec![self.reward(greedy[0].estimate)],
                false => self.rewards(&job.belief, &shown),
            },
            explored: (0..shown.len()).filter(|&slot| !is_greedy(draw.shown[slot])).collect(),
            embedding_model: self.embedding_model().map(str::to_owned),
            support: draw.support.iter().map(|entry| space.action(entry.0)).collect(),
            support_probabilities: draw.support.iter().map(|entry| entry.1).collect(),
            rewards: vec![None; shown.len()],
            attributes: job.eligible.attributes.map(hex),
            unknown_ids: job.eligible.unknown_ids + inputs.known.unknown_ids,
            catalog: self.table().filter(|_| request.candidates.is_none()).map(|table| hex(table.fingerprint())),
            ..Decision::of(request)
        };
        if let Some(named) = &inputs.named {
            keep_shown_embeddings(&mut decision, job, named, &draw.shown);
        } else if request.candidates.is_none() {
            let values: Vec<f32> = shown.iter().flat_map(|item| item.embedding).copied().collect();
            decision.embeddings = Some(Matrix::trusted(values, self.dim));
        }
        decision
    }
}

/// Of the candidates' own embeddings the record keeps those that were shown, and one number for each of the others.
fn keep_shown_embeddings(decision: &mut Decision, job: &Job, named: &Named, shown: &[u32]) {
    let Candidates { ids, scores, embeddings: Some(all), columns, .. } = named.given else { return };
    let linear =
        (0..ids.len() as u32).map(|place| job.belief.linear_score(&Item::without_id(named.embedding(place))) as f32);
    let (ids, scores, columns) = (ids.clone(), scores.clone(), columns.clone());
    decision.candidates_with_ids =
        Some(Arc::new(Candidates { ids, scores, columns, embeddings: None, linear: Some(linear.collect()) }));
    let values: Vec<f32> = shown.iter().flat_map(|&place| all.row(place as usize)).copied().collect();
    keep_embeddings(decision, Matrix::trusted(values, all.columns()));
}

pub(super) fn keep_embeddings(decision: &mut Decision, shown: Matrix) {
    match shown {
        rows if rows.as_slice().len() > MOST_EXACT => decision.coded_embeddings = Some(CodedRows::new(&rows)),
        rows => decision.embeddings = Some(rows),
    }
}
