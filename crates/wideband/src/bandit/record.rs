//! The record of a decision: all that learning it late, and `evaluate`, will need.

use super::Bandit;
use super::named::Named;
use super::shortlist::{Job, Shortlist};
use crate::item::{Item, Relatedness};
use crate::policy::draw::Draw;
use crate::space::scored::Scored;
use crate::{Action, AttributeValue, Candidates, CodedRows, Decision, Matrix, Request};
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
            values: numbers(job, &request.value, &draw.shown),
            costs: numbers(job, &request.cost, &draw.shown),
            embedding_model: self.embedding_model().map(str::to_owned),
            support: draw.support.iter().map(|entry| space.action(entry.0)).collect(),
            support_probabilities: draw.support.iter().map(|entry| entry.1).collect(),
            rewards: vec![None; shown.len()],
            attributes: job.eligible.attributes.map(hex),
            unknown_ids: job.eligible.unknown_ids + inputs.known.unknown_ids,
            catalog: self.table().filter(|_| request.candidates.is_none()).map(|table| hex(table.fingerprint())),
            ..Decision::of(request)
        };
        if !decision.explored.is_empty() {
            decision.forgone = self.forgone(&decision, job, space, shortlist, draw);
        }
        if let Some(named) = &inputs.named {
            keep_shown_embeddings(&mut decision, job, named, &draw.shown);
        } else if request.candidates.is_none() {
            let values: Vec<f32> = shown.iter().flat_map(|item| item.embedding).copied().collect();
            decision.embeddings = Some(Matrix::trusted(values, self.dim));
        }
        decision
    }

    /// Each displaced action is rated in a slot that explored.
    fn forgone(&self, decision: &Decision, job: &Job, space: &dyn Scored, shortlist: &Shortlist, draw: &Draw) -> f64 {
        let greedy = shortlist.best[..shortlist.slate.k].iter().map(|item| item.candidate.index);
        let displaced: Vec<u32> = greedy.filter(|index| !draw.shown.contains(index)).collect();
        let placed = |(&slot, &index)| Item { slot, ..shortlist.related.added_to(job.retriever.item(space, index)) };
        let items: Vec<Item> = decision.explored.iter().zip(&displaced).map(placed).collect();
        let [values, costs] = [&job.request.value, &job.request.cost].map(|name| numbers(job, name, &displaced));
        let loss = |(at, (reward, &slot)): (usize, (f64, &usize))| {
            reward * values.get(at).unwrap_or(&1.0)
                - costs.get(at).unwrap_or(&0.0)
                - decision.payoff(slot, decision.predictions[slot])
        };
        self.rewards(&job.belief, &items).into_iter().zip(&decision.explored).enumerate().map(loss).sum()
    }

    /// An item's number for the attribute that `value` or `cost` names: the candidate's own, or else the catalog's, or 0.
    pub(crate) fn number_of(&self, request: &Request, name: &str, id: &Action) -> f64 {
        let own = || {
            let candidates = request.candidates_with_ids.as_ref()?;
            candidates.columns.0.get(name)?.get(candidates.ids.iter().position(|own| own == id)?)?.number()
        };
        let listed = || {
            let catalog = self.own_actions.catalog()?;
            AttributeValue::number(catalog.attributes.column(name)?(catalog.table.find(id)?))
        };
        own().or_else(listed).unwrap_or(0.0)
    }
}

/// These items' numbers for the attribute that `value` or `cost` names. Empty if the request lacks that key.
fn numbers(job: &Job, name: &Option<String>, indices: &[u32]) -> Vec<f64> {
    let Some(column) = name.as_ref().and_then(|name| job.retriever.column("value", name).ok()) else {
        return Vec::new();
    };
    indices.iter().map(|&index| column(index).number().unwrap_or(0.0)).collect()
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
