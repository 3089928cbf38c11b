use super::{Bandit, Home};
use crate::error::{Result, ensure, invalid};
use crate::matrix::check_vector;
use crate::model::{Lesson, labels::Labelled};
use crate::space::oracle::Oracle;
use crate::{Action, Decision, Matrix};
use std::borrow::Cow;

/// A checked reward, with all that the model needs to learn it.
struct Outcome<'a> {
    context: &'a [f32],
    embedding: Cow<'a, [f32]>,
    reward: f64,
    row: Option<u32>,
}

impl Bandit {
    /// Learns the reward of a decision's one action. Decisions may come late and in any order, also after their
    /// action was changed or removed, or after a save and load.
    pub fn learn(&mut self, decision: &Decision, reward: f64) -> Result<()> {
        self.learn_slate(decision, &[reward])
    }

    /// Learns one reward for each action of a slate.
    pub fn learn_slate(&mut self, decision: &Decision, rewards: &[f64]) -> Result<()> {
        let mut outcomes = Vec::with_capacity(rewards.len());
        self.outcomes(decision, rewards.iter().copied().map(Some), &mut outcomes)?;
        self.teach(&outcomes)
    }

    /// Learns from the decisions' own `rewards`, skipping those that are unknown. If any decision is bad, none is
    /// learned.
    pub fn learn_batch(&mut self, decisions: &[Decision]) -> Result<()> {
        let mut outcomes = Vec::with_capacity(decisions.len());
        for (index, decision) in decisions.iter().enumerate().filter(|(_, decision)| !decision.rewards.is_empty()) {
            self.outcomes(decision, decision.rewards.iter().copied(), &mut outcomes)
                .map_err(|error| error.in_item("decision", index, decisions.len()))?;
        }
        self.teach(&outcomes)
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
        let catalog = self.home.require_catalog("learning from labels")?;
        let example = |(context, ids): (_, &Vec<Action>)| {
            Ok(Labelled {
                context,
                rows: ids.iter().map(|id| catalog.table.require(id, "a label")).collect::<Result<_>>()?,
            })
        };
        let examples = contexts.iter().zip(labels).map(example).collect::<Result<Vec<_>>>()?;
        self.learner.start_from(&examples, catalog)
    }

    fn outcomes<'a>(
        &self,
        decision: &'a Decision,
        rewards: impl ExactSizeIterator<Item = Option<f64>>,
        outcomes: &mut Vec<Outcome<'a>>,
    ) -> Result<()> {
        let (shown, given) = (decision.actions.len(), rewards.len());
        ensure!(given == shown, "the decision shows {shown} actions and needs a reward for each, but got {given}");
        check_vector("the decision's context", &decision.context, self.context_dim)?;
        for (slot, reward) in rewards.enumerate().filter_map(|(slot, reward)| Some((slot, reward?))) {
            let unit = self.settings.unit_reward(reward)?;
            let embedding = self.shown_embedding(decision, slot)?;
            let (length, dim) = (embedding.len(), self.dim);
            ensure!(length == dim, "the decision's embedding has {length} numbers, but {dim} are expected");
            let catalog = self.home.catalog().filter(|_| decision.candidates.is_none());
            outcomes.push(Outcome {
                context: &decision.context,
                embedding,
                reward: if self.learner.is_custom() { reward } else { unit },
                row: catalog.and_then(|catalog| catalog.table.find(&decision.actions[slot])),
            });
        }
        Ok(())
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
        Ok(Cow::Owned(match &self.home {
            Home::Catalog(catalog) => catalog.table.row(catalog.table.require(action, "the decision")?).to_vec(),
            Home::Argmax { space, .. } => {
                Oracle { space: &**space, context: &decision.context }.embed(action.clone())?.embedding
            }
            Home::PerRequest => {
                return Err(invalid!("this bandit has no catalog, so the decision must bring its candidates"));
            }
        }))
    }

    fn teach(&mut self, outcomes: &[Outcome]) -> Result<()> {
        for Outcome { context, embedding, reward, row } in outcomes {
            self.learner.learn(&Lesson { context, embedding, reward: *reward, row: *row }, self.home.catalog_mut())?;
            self.updates += 1;
        }
        Ok(())
    }
}
