use super::items::{Items, Reader};
use super::{Bandit, OwnActions};
use crate::decision::check_shown;
use crate::error::{Result, ensure, invalid};
use crate::history::related::Related;
use crate::item::{Item, ItemKey};
use crate::matrix::{check_dim, check_vector};
use crate::model::event::{Event, Shown};
use crate::model::labels::{ItemList, Labelled};
use crate::model::{Changed, Learner};
use crate::space::oracle::Oracle;
use crate::{Action, CodedRows, Decision, Matrix};
use std::borrow::Cow;

/// The most events that one may stand for.
const HEAVIEST: f64 = 1e9;

/// A checked reward, with all that the model needs to learn it.
struct Outcome<'a> {
    action: &'a Action,
    /// Its place among the decision's actions, unless the page added it.
    drawn: Option<usize>,
    embedding: Cow<'a, [f32]>,
    slot: usize,
    reward: f64,
    earlier: Option<f64>,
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

    /// Changes the rewards of a decision that was learned with the `old` ones, as when a purchase or a refund follows a
    /// click. It needs the default recipe.
    pub fn revise(&mut self, decision: &Decision, old: &[f64], new: &[f64]) -> Result<()> {
        let [old, new] = [old, new].map(|rewards| rewards.iter().copied().map(Some).collect::<Vec<_>>());
        self.revise_known(decision, &old, &new)
    }

    /// [`Self::revise`], where the same slots of both lists may be unknown.
    #[doc(hidden)]
    pub fn revise_known(&mut self, decision: &Decision, old: &[Option<f64>], new: &[Option<f64>]) -> Result<()> {
        self.require_revising("revise")?;
        let decision = &*self.with_own_context(decision)?;
        let [old, new] = [old, new].map(|rewards| self.outcomes(decision, rewards.iter().copied()));
        let pairs = old?.into_iter().zip(new?).filter(|(old, new)| old.reward != new.reward);
        self.teach(decision, &pairs.map(|(old, new)| Outcome { earlier: Some(old.reward), ..new }).collect::<Vec<_>>())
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
        self.expect_weights(decisions.iter().map(|decision| decision.weight).filter(|&weight| weight > 1.0).collect());
        checked.iter().try_for_each(|(decision, outcomes)| self.teach(decision, outcomes))
    }

    /// Takes note of the weights of a log, or of its largest. All but one or two of them are taken to be meant.
    #[doc(hidden)]
    pub fn expect_weights(&mut self, mut weights: Vec<f64>) {
        weights.retain(|&weight| weight <= HEAVIEST);
        weights.sort_unstable_by(|left, right| right.total_cmp(left));
        if let (Learner::Auto(model), Some(&third)) = (&mut self.learner, weights.get(2)) {
            model.event_weights.least_usual = model.event_weights.least_usual.max(third);
        }
    }

    /// Notes the order of a log that it has learned in another.
    #[doc(hidden)]
    pub fn remember_order(&mut self, log: &crate::learned::Learned) {
        self.learned.add_runs(log);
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
        let changed = learn(&mut self.learner, &Items { catalog, keys: &self.keys, histories: &self.histories })?;
        self.renew_offsets(changed, &[]);
        Ok(())
    }

    fn outcomes<'a>(
        &self,
        decision: &'a Decision,
        rewards: impl ExactSizeIterator<Item = Option<f64>>,
    ) -> Result<Vec<Outcome<'a>>> {
        let (displayed, given, weight) = (decision.displayed(), rewards.len(), decision.weight);
        let shown = displayed.len();
        ensure!(given == shown, "the decision shows {shown} actions and needs a reward for each, but got {given}");
        let slots = decision.slots.as_ref().map_or(shown, Vec::len);
        ensure!(slots == shown, "the decision shows {shown} actions but has {slots} slots");
        ensure!((0.0..=HEAVIEST).contains(&weight), "the weight is {weight}, but it must be from 0 to {HEAVIEST:e}");
        check_vector("the decision's context", &decision.context, self.context_dim)?;
        decision.shown.as_deref().map_or(Ok(()), check_shown)?;
        let Decision { features, placement, history, candidates_with_ids, exclude_history, .. } = decision;
        if features.is_some()
            || placement.is_some()
            || history.is_some()
            || candidates_with_ids.is_some()
            || *exclude_history
        {
            self.inputs(&decision.request())?;
        }
        let are_usable = decision.history_scores.iter().flatten().all(|score| score.abs() <= 1e15);
        ensure!(are_usable, "the decision's history_scores are not all finite");
        let decode = |coded: &CodedRows| {
            coded.decode(decision.actions.len()).ok_or_else(|| invalid!("the decision's coded_embeddings are damaged"))
        };
        let decoded = decision.coded_embeddings.as_ref().map(decode).transpose()?;
        let outcome = |(at, reward): (usize, f64)| {
            self.settings.check_reward(reward)?;
            let action = &displayed[at];
            let drawn =
                if decision.shown.is_none() { Some(at) } else { decision.actions.iter().position(|own| own == action) };
            let embedding = match decoded.as_ref().zip(drawn) {
                Some((rows, drawn)) => rows.row(drawn).to_vec().into(),
                None => self.shown_embedding(decision, action, drawn)?,
            };
            let (length, dim) = (embedding.len(), self.dim);
            match length {
                0 => self.check_histories(&format!("the shown action {action}, which has no embedding,"))?,
                _ if self.awaits_embeddings() => {
                    check_dim(length).and(self.settings.check_size(length, self.context_dim))?
                }
                _ => {
                    ensure!(length == dim, "the decision's embedding has {length} numbers, but {dim} are expected");
                }
            }
            Ok(Outcome {
                action,
                drawn,
                embedding,
                slot: decision.slots.as_ref().map_or(at, |slots| slots[at]),
                reward,
                earlier: None,
            })
        };
        rewards.enumerate().filter_map(|(at, reward)| Some((at, reward?))).map(outcome).collect()
    }

    /// The embedding as it was when the decision was made if the record has it, and else as it is now. It is empty for a
    /// candidate that has none, and for an item from elsewhere that the page added.
    fn shown_embedding<'a>(
        &self,
        decision: &'a Decision,
        action: &Action,
        drawn: Option<usize>,
    ) -> Result<Cow<'a, [f32]>> {
        if let Some((embeddings, drawn)) = decision.embeddings.as_ref().zip(drawn) {
            let (rows, shown) = (embeddings.rows(), decision.actions.len());
            ensure!(rows == shown, "the decision shows {shown} actions but has {rows} embeddings");
            return Ok(embeddings.row(drawn).into());
        }
        if let Some(candidates) = &decision.candidates {
            let row = action.as_int().filter(|&row| (row as u64) < candidates.rows() as u64);
            let row = row.ok_or_else(|| {
                invalid!("the action {action} is no row of the decision's {} candidates", candidates.rows())
            })?;
            return Ok(candidates.row(row as usize).into());
        }
        if let Some(named) = &decision.candidates_with_ids {
            let own = || Some(named.embeddings.as_ref()?.row(named.ids.iter().position(|id| id == action)?).into());
            let listed = || self.embedding(action).filter(|_| named.linear.is_none()).map(|row| row.to_vec().into());
            return Ok(own().or_else(listed).unwrap_or_default());
        }
        Ok(Cow::Owned(match &self.own_actions {
            OwnActions::Catalog(catalog) if drawn.is_none() => {
                let is_text = matches!(action, Action::Text(_));
                ensure!(
                    is_text == catalog.table.base.ids.are_texts(),
                    "shown names {action}, which is not of the type of the catalog's ids"
                );
                self.embedding(action).unwrap_or_default().to_vec()
            }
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
        self.meet_candidates(decision, outcomes);
        let request = decision.request();
        self.audit_index(&request);
        let reader = Reader { actions: &self.own_actions, keys: &self.keys, histories: &self.histories };
        let inputs = self.inputs_for(reader, &request)?;
        let items = reader.items();
        let is_recorded =
            decision.user_history.is_some() || decision.user.is_none() && !decision.predictions.is_empty();
        let is_as_it_was = |outcome: &Outcome| is_recorded && outcome.drawn.is_some();
        let related = if outcomes.iter().all(is_as_it_was) {
            Related::default()
        } else {
            self.histories.related(&inputs.known.history)
        };
        let shown =
            outcomes.iter().map(|outcome @ &Outcome { action, drawn, ref embedding, slot, reward, earlier }| {
                let candidate = inputs.named.as_ref().and_then(|named| Some(named.item(named.place(action)?)));
                let listed = || items.as_ref().and_then(|items| Some(items.item(items.catalog.table.find(action)?)));
                let loose = || Item {
                    key: inputs.named.as_ref().and_then(|_| self.keys.of_id(None, action)),
                    ..Item::default()
                };
                let known = if decision.candidates.is_some() {
                    Item::default()
                } else {
                    candidate.or_else(listed).unwrap_or_else(loose)
                };
                let mut item = related.added_to(Item { embedding, slot, ..known });
                if is_as_it_was(outcome) {
                    let recorded = drawn.and_then(|drawn| decision.history_scores.get(drawn)?[..].try_into().ok());
                    item.related = recorded.unwrap_or_default();
                }
                // In a batch, an earlier decision may have set another length for embeddings.
                Shown {
                    item: if embedding.len() == self.dim { item } else { Item { embedding: &[], ..item } },
                    reward,
                    earlier,
                }
            });
        let event = Event { situation: inputs.situation(), shown: shown.collect(), weight: decision.weight };
        let learned = self.learner.learn(&event, self.settings.reward_range)?;
        let keys: Vec<Option<ItemKey>> = event.shown.iter().map(|shown| shown.item.key).collect();

        let reviewed = || keys.iter().zip(&learned.reviews).filter_map(|(key, review)| Some(((*key)?, *review)));
        reviewed().for_each(|(key, review)| self.exploration.trials.review(key, review));
        let clicks: Vec<u32> = reviewed().filter(|(_, review)| review.paid).map(|(key, _)| key.own).collect();
        if let Some(user) = decision.user.as_ref().filter(|_| reviewed().next().is_some()) {
            let (rows, changed) = (self.histories.rows(), self.histories.add_clicks(user.key(), &clicks));
            self.follow_popularity(rows, changed);
        }
        self.learn_names(decision);
        self.learned.add(decision, outcomes.iter().map(|outcome| (outcome.action, outcome.reward)));
        self.updates += outcomes.iter().filter(|outcome| outcome.earlier.is_none()).count() as u64;
        self.note_favourites(keys.iter().copied().zip(outcomes.iter().map(|outcome| &*outcome.embedding)));
        let rows: Vec<u32> = keys.iter().filter_map(|key| self.keys.row(self.table()?, key.as_ref()?.own)).collect();
        self.renew_offsets(learned.changed, &rows);
        self.limit_ids();
        Ok(())
    }

    /// Gives keys to the candidates that have none, and a trial to those that are new.
    fn meet_candidates(&mut self, decision: &Decision, outcomes: &[Outcome]) {
        let Some(named) = &decision.candidates_with_ids else { return };
        let table = self.own_actions.catalog().map(|catalog| &catalog.table);
        let ids = named
            .ids
            .iter()
            .chain(outcomes.iter().filter(|outcome| outcome.drawn.is_none()).map(|outcome| outcome.action));
        let met = ids.map(|id| self.keys.meet(table, id, self.updates));
        let unseen: Vec<ItemKey> = met.filter(|(_, is_new)| *is_new).map(|(key, _)| key).collect();
        // A database's search keeps bringing up old items for the first time.
        if !self.has_retriever() {
            self.exploration.trials.meet(&unseen, named.ids.len().max(unseen.len()));
        }
        if let Some(outcome) =
            outcomes.iter().find(|outcome| !outcome.embedding.is_empty()).filter(|_| self.awaits_embeddings())
        {
            self.take_first_embeddings(outcome.embedding.len());
        }
    }
}
