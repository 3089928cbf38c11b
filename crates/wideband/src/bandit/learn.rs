use super::items::Items;
use super::{Bandit, OwnActions};
use crate::error::{Result, ensure, invalid};
use crate::item::Item;
use crate::matrix::check_vector;
use crate::model::event::{Event, Shown};
use crate::model::labels::{ItemList, Labelled};
use crate::model::{Changed, Learner};
use crate::space::oracle::Oracle;
use crate::{Action, Decision, Matrix};
use std::borrow::Cow;

/// The most events that one may stand for.
const HEAVIEST: f64 = 1e9;

/// A checked reward, with all that the model needs to learn it.
struct Outcome<'a> {
    embedding: Cow<'a, [f32]>,
    /// If the action is still in the catalog.
    row: Option<u32>,
    slot: usize,
    reward: f64,
}

impl Bandit {
    /// Learns the reward of a decision's one action. Decisions may come late and in any order, also after their
    /// action was changed or removed, or after a save and load.
    pub fn learn(&mut self, decision: &Decision, reward: f64) -> Result<()> {
        self.learn_slate(decision, &[reward])
    }

    /// Learns one reward for each action of a slate.
    pub fn learn_slate(&mut self, decision: &Decision, rewards: &[f64]) -> Result<()> {
        let decision = &*self.with_own_context(decision)?;
        let outcomes = self.outcomes(decision, rewards.iter().copied().map(Some))?;
        self.teach(decision, &outcomes)
    }

    /// Learns from the decisions' own `rewards`, skipping those that are unknown. If any decision is bad, none is
    /// learned.
    pub fn learn_batch(&mut self, decisions: &[Decision]) -> Result<()> {
        let own = |(index, decision)| {
            self.with_own_context(decision).map_err(|error| error.in_item("decision", index, decisions.len()))
        };
        let decisions = decisions.iter().enumerate().map(own).collect::<Result<Vec<_>>>()?;
        let mut checked = Vec::with_capacity(decisions.len());
        for (index, decision) in decisions.iter().enumerate().filter(|(_, decision)| !decision.rewards.is_empty()) {
            let outcomes = self.outcomes(decision, decision.rewards.iter().copied());
            checked.push((decision, outcomes.map_err(|error| error.in_item("decision", index, decisions.len()))?));
        }
        checked.iter().try_for_each(|(decision, outcomes)| self.teach(decision, outcomes))
    }

    /// Starts from labelled examples. In each context the actions in `labels` earn the highest reward and all others
    /// the lowest. Each action also gets a frozen bias from how often it is a label.
    pub fn learn_labels(&mut self, contexts: &Matrix, labels: &[Vec<Action>]) -> Result<()> {
        let (count, columns) = (contexts.rows(), contexts.columns());
        ensure!(count > 0 && labels.len() == count, "there are {count} contexts and {} lists of labels", labels.len());
        ensure!(
            columns == self.context_dim,
            "the contexts have {columns} numbers, but {} are expected",
            self.context_dim
        );
        let catalog = self.own_actions.require_catalog("learning from labels")?;
        let example = |(context, ids): (_, &Vec<Action>)| {
            Ok(Labelled {
                context,
                rows: ids.iter().map(|id| catalog.table.require(id, "a label")).collect::<Result<_>>()?,
            })
        };
        let examples = contexts.iter().zip(labels).map(example).collect::<Result<Vec<_>>>()?;
        self.start_from(&examples)
    }

    pub(crate) fn start_from(&mut self, examples: &[Labelled]) -> Result<()> {
        let range = self.settings.reward_range;
        self.supervise(|learner, items| learner.start_from(examples, items, range))
    }

    /// Lets the model learn with the whole catalog in view.
    pub(crate) fn supervise(
        &mut self,
        learn: impl FnOnce(&mut Learner, &dyn ItemList) -> Result<Changed>,
    ) -> Result<()> {
        let catalog = self.own_actions.require_catalog("learning from labels")?;
        let changed = learn(&mut self.learner, &Items { catalog, keys: &self.keys })?;
        self.renew_offsets(changed, &[]);
        Ok(())
    }

    fn outcomes<'a>(
        &self,
        decision: &'a Decision,
        rewards: impl ExactSizeIterator<Item = Option<f64>>,
    ) -> Result<Vec<Outcome<'a>>> {
        let (shown, given, weight) = (decision.actions.len(), rewards.len(), decision.weight);
        ensure!(given == shown, "the decision shows {shown} actions and needs a reward for each, but got {given}");
        let slots = decision.slots.as_ref().map_or(shown, Vec::len);
        ensure!(slots == shown, "the decision shows {shown} actions but has {slots} slots");
        ensure!((0.0..=HEAVIEST).contains(&weight), "the weight is {weight}, but it must be from 0 to {HEAVIEST:e}");
        check_vector("the decision's context", &decision.context, self.context_dim)?;
        self.inputs(&decision.request())?;
        let catalog = self.own_actions.catalog().filter(|_| decision.candidates.is_none());
        let outcome = |(at, reward): (usize, f64)| {
            self.settings.check_reward(reward)?;
            let embedding = self.shown_embedding(decision, at)?;
            let (length, dim) = (embedding.len(), self.dim);
            ensure!(length == dim, "the decision's embedding has {length} numbers, but {dim} are expected");
            let row = catalog.and_then(|catalog| catalog.table.find(&decision.actions[at]));
            Ok(Outcome { embedding, row, slot: decision.slots.as_ref().map_or(at, |slots| slots[at]), reward })
        };
        rewards.enumerate().filter_map(|(at, reward)| Some((at, reward?))).map(outcome).collect()
    }

    /// The embedding as it was when the decision was made if the record has it, and else as it is now.
    pub(crate) fn shown_embedding<'a>(&self, decision: &'a Decision, slot: usize) -> Result<Cow<'a, [f32]>> {
        let action = &decision.actions[slot];
        if let Some(embeddings) = &decision.embeddings {
            let (rows, shown) = (embeddings.rows(), decision.actions.len());
            ensure!(rows == shown, "the decision shows {shown} actions but has {rows} embeddings");
            return Ok(embeddings.row(slot).into());
        }
        if let Some(candidates) = &decision.candidates {
            let row = action.as_int().filter(|&row| (row as u64) < candidates.rows() as u64);
            let row = row.ok_or_else(|| {
                invalid!("the action {action} is no row of the decision's {} candidates", candidates.rows())
            })?;
            return Ok(candidates.row(row as usize).into());
        }
        Ok(Cow::Owned(match &self.own_actions {
            OwnActions::Catalog(catalog) => catalog.table.row(catalog.table.require(action, "the decision")?).to_vec(),
            OwnActions::Argmax { space, .. } => {
                Oracle { space: &**space, context: &decision.context }.embed(action.clone())?.embedding
            }
            OwnActions::PerRequest => {
                return Err(invalid!("this bandit has no catalog, so the decision must bring its candidates"));
            }
        }))
    }

    fn teach(&mut self, decision: &Decision, outcomes: &[Outcome]) -> Result<()> {
        if outcomes.is_empty() {
            return Ok(());
        }
        let request = decision.request();
        let inputs = self.inputs(&request)?;
        let items = self.own_actions.catalog().map(|catalog| Items { catalog, keys: &self.keys });
        let shown = outcomes.iter().map(|&Outcome { ref embedding, row, slot, reward }| {
            let known = items.as_ref().zip(row).map(|(items, row)| items.item(row)).unwrap_or_default();
            Shown { item: Item { embedding, slot, ..known }, reward }
        });
        let event = Event { situation: inputs.situation(), shown: shown.collect(), weight: decision.weight };
        let learned = self.learner.learn(&event, self.settings.reward_range)?;
        for (shown, review) in event.shown.iter().zip(learned.reviews) {
            shown.item.key.inspect(|&key| self.exploration.trials.review(key, review));
        }
        self.learn_names(decision);
        self.updates += outcomes.len() as u64;
        self.renew_offsets(learned.changed, &outcomes.iter().filter_map(|outcome| outcome.row).collect::<Vec<_>>());
        Ok(())
    }
}
