//! What the target policy would have shown in a logged event.

use super::event::{Event, Key, Shown};
use super::target::{LoggedActions, Target, add_scaled};
use crate::error::{Result, ensure, invalid};
use crate::space::filter::Filters;
use crate::{Action, AttributeValue, Bandit, Decision, Request};
use foldhash::{HashMap, HashSet};
use std::sync::Arc;

/// Each action's probability of being shown. In a slate of `k` they add up to `k`.
pub(super) enum Spread {
    Listed(Vec<(Action, f64)>),
    /// The same for every action of the catalog or the log but a few.
    AllBut(Vec<Action>, f64),
}

/// An action that both policies may show, and the probability that each gives it.
pub(super) struct Supported {
    pub action: Action,
    pub target: f64,
    pub logged: f64,
}

pub(super) struct Choice {
    pub spread: Spread,
    /// Where each listed action is in the list.
    positions: HashMap<Key<'static>, usize>,
    pub k: f64,
    /// A model's slate when it does not explore. Empty unless the event is a whole slate of several actions.
    top: Vec<Action>,
    /// A model's prediction for each listed action, in the slot where it would show it.
    pub predictions: Option<Vec<f64>>,
    /// The part of the spread that lies in the event's support, if the log has that.
    pub supported: Option<Vec<Supported>>,
    /// The sum of the embeddings, each times its probability, if the actions have embeddings.
    pub embedding: Option<Vec<f64>>,
    /// Whether the attributes that the event's `where` names have changed since.
    pub has_other_attributes: bool,
}

/// A spread, a model's greedy slate, and the fingerprint of the attributes that were looked at.
type Asked = (Spread, Vec<Action>, Option<String>);

impl Choice {
    pub fn position(&self, action: &Action) -> Option<usize> {
        self.positions.get(&Key::of(action).into_owned()).copied()
    }

    /// The slot in which the target would show an action. One that it explores takes a bottom slot, as near to the
    /// logged one as it may.
    fn slot(&self, decision: &Decision, action: &Action, logged: usize) -> usize {
        let exploring = decision.explore_slots.unwrap_or(1).max(1);
        let explored = logged.max(self.top.len().saturating_sub(exploring));
        self.top.iter().position(|top| top == action).unwrap_or(explored)
    }
}

fn distinct<'a>(actions: impl IntoIterator<Item = &'a Action>, leave_out: &'a [Action]) -> Vec<Action> {
    let mut seen: HashSet<Key> = leave_out.iter().map(Key::of).collect();
    actions.into_iter().filter(|action| seen.insert(Key::of(action))).cloned().collect()
}

fn ask_model(bandit: &Bandit, event: &Event, request: Request, last_slot: usize) -> Result<Asked> {
    let (decision, k) = (event.decision, event.shown.len());
    if decision.slots.is_none() || event.shown.iter().map(|shown| shown.slot).eq(0..=last_slot) {
        let request = request.k(k).explore_slots(decision.explore_slots.unwrap_or(1).min(k));
        let top = if k > 1 { bandit.ranking(request.clone())?.actions } else { Vec::new() };
        let Decision { support, support_probabilities, attributes, .. } = bandit.decide(request)?;
        return Ok((Spread::Listed(support.into_iter().zip(support_probabilities).collect()), top, attributes));
    }
    // The event is only some slots of a slate. Each is the last of a slate that ends there.
    let (mut listed, mut attributes) = (Vec::<(Action, f64)>::new(), None);
    for &Shown { slot, .. } in &event.shown {
        let request = request.clone().k(slot + 1).explore_slots(usize::from(slot == last_slot));
        let drawn = bandit.decide(request)?;
        attributes = drawn.attributes;
        for (action, probability) in drawn.support.into_iter().zip(drawn.support_probabilities) {
            match listed.iter_mut().find(|entry| entry.0 == action) {
                _ if drawn.actions[..slot].contains(&action) => {}
                Some(entry) => entry.1 += probability,
                None => listed.push((action, probability)),
            }
        }
    }
    Ok((Spread::Listed(listed), Vec::new(), attributes))
}

impl Target {
    pub fn choose(&self, event: &Event, logged: &LoggedActions) -> Result<Choice> {
        event.decision.candidates_with_ids.as_ref().map_or(Ok(()), |named| named.check())?;
        let (decision, request) = (event.decision, self.request(event.decision, logged)?);
        let (spread, top, attributes) = match &self.bandit {
            Some(bandit) => ask_model(bandit, event, request, logged.last_slot)?,
            None => self.ask_uniform(decision, &Filters::of(&request), logged)?,
        };
        let listed = if let Spread::Listed(entries) = &spread { &entries[..] } else { &[] };
        let mut choice = Choice {
            positions: listed.iter().map(|entry| Key::of(&entry.0).into_owned()).zip(0..).collect(),
            k: event.shown.len() as f64,
            top,
            predictions: None,
            supported: None,
            embedding: self.mean_embedding(decision, &spread),
            has_other_attributes: decision.attributes.as_ref().zip(attributes).is_some_and(|(then, now)| *then != now),
            spread,
        };
        if let (Spread::Listed(entries), Some(last)) = (&choice.spread, event.shown.last()) {
            let placed = entries.iter().map(|(action, _)| (action, choice.slot(decision, action, last.slot)));
            choice.predictions = self.expect(decision, placed);
        }
        choice.supported = event.support.as_ref().map(|support| {
            let shared = |&(action, logged): &(&Action, f64)| {
                let target = self.probability(&choice, decision, action);
                (target > 0.0).then(|| Supported { action: action.clone(), target, logged })
            };
            support.entries.iter().filter_map(shared).collect()
        });
        Ok(choice)
    }

    /// The event's request, without the actions of its lists that the target's catalog has dropped since.
    fn request<'a>(&self, decision: &'a Decision, logged: &LoggedActions) -> Result<Request<'a>> {
        let has = |action: &&Action| {
            if self.follows_log(decision) { logged.find(action).is_some() } else { self.knows(decision, action) }
        };
        // The uniform policy has no histories of its own, so the record's stand in.
        let own = decision.user_history.iter().flat_map(|history| &history.items);
        let history = own.chain(decision.history.as_deref().unwrap_or_default());
        let history = history.filter(|_| decision.exclude_history && self.bandit.is_none());
        let exclude = distinct(decision.exclude.as_deref().unwrap_or_default().iter().chain(history).filter(has), &[]);
        let allow = decision.allow.as_ref().map(|allow| distinct(allow.iter().filter(has), &exclude));
        ensure!(
            allow.as_ref().is_none_or(|allow| !allow.is_empty()),
            "the target has none of the event's allowed actions"
        );
        let conditions = decision.filter.clone().filter(|filter| !filter.0.is_empty());
        let mut held = self.bandit.as_ref().map_or_else(|| self.attributes.names().collect(), Bandit::attribute_names);
        held.extend(decision.candidates_with_ids.iter().flat_map(|named| named.columns.0.keys().map(String::as_str)));
        let conditions = conditions.map(|filter| filter.spelled_as(&held).map_or(filter, Arc::new));
        if let Some(name) =
            conditions.iter().flat_map(|filter| filter.0.keys()).find(|name| !held.contains(&name.as_str()))
        {
            return Err(invalid!(
                "what was eligible cannot be known: the event's `where` names {name:?}, and the target has no catalog with that attribute"
            ));
        }
        let exclude = (!exclude.is_empty()).then(|| exclude.into());
        // A pinned item may have gone since, or the items that a rule needs.
        let partial = decision.partial || decision.has_rules();
        Ok(Request { allow: allow.map(Arc::from), exclude, filter: conditions, partial, ..decision.request() })
    }

    fn ask_uniform(&self, decision: &Decision, filters: &Filters, logged: &LoggedActions) -> Result<Asked> {
        ensure!(!decision.has_rules(), "the event's slate has rules, which the uniform policy cannot obey");
        let (k, exclude) = (decision.actions.len(), filters.exclude.unwrap_or_default());
        let own = |rows: usize| distinct(&(0..rows as i64).map(Action::Int).collect::<Vec<_>>(), exclude);
        let mut listed = filters.allow.map(<[_]>::to_vec);
        let mut attributes = None;
        if let Some(matrix) = &decision.candidates {
            listed = listed.or_else(|| Some(own(matrix.rows())));
        } else if let Some(named) = &decision.candidates_with_ids {
            let mut eligible = listed.unwrap_or_else(|| distinct(&*named.ids, exclude));
            for (name, condition) in filters.conditions.iter().flat_map(|filter| &filter.0) {
                let (test, column) = (condition.test(), self.attributes.column(name));
                let own = |id: &Action| Some(&named.columns.0.get(name)?[named.ids.iter().position(|own| own == id)?]);
                let of_catalog = |id: &Action| Some(column.as_ref()?(self.catalog.as_ref()?.find(id)?));
                eligible
                    .retain(|id| test.passes(own(id).or_else(|| of_catalog(id)).unwrap_or(&AttributeValue::Missing)));
            }
            listed = Some(eligible);
        } else if let Some(table) = self.catalog.as_ref().filter(|_| filters.conditions.is_some()) {
            let eligible = filters.of_table(table, &self.attributes)?;
            listed = Some(eligible.rows.iter().map(|row| table.id(row)).collect());
            attributes = eligible.attributes.map(|fingerprint| format!("{fingerprint:016x}"));
        }
        let all = self.catalog.as_ref().map_or(logged.len(), |table| table.alive().len());
        let count = listed.as_ref().map_or_else(|| all - exclude.len(), Vec::len);
        ensure!(k <= count, "the event shows {k} actions, but the target has only {count} to choose from");
        let each = k as f64 / count as f64;
        let spread = match listed {
            Some(listed) => Spread::Listed(listed.into_iter().map(|action| (action, each)).collect()),
            None => Spread::AllBut(exclude.to_vec(), each),
        };
        Ok((spread, Vec::new(), attributes))
    }

    fn mean_embedding(&self, decision: &Decision, spread: &Spread) -> Option<Vec<f64>> {
        let mut sum = Vec::new();
        match spread {
            Spread::Listed(entries) => {
                for (action, probability) in entries {
                    add_scaled(&mut sum, *probability, &self.embedding(decision, action)?);
                }
            }
            Spread::AllBut(excluded, each) => {
                sum.extend(self.total.iter().map(|total| total * each));
                for action in excluded {
                    add_scaled(&mut sum, -each, &self.embedding(decision, action)?);
                }
            }
        }
        (!sum.is_empty()).then_some(sum)
    }

    /// The target's probability of showing an action.
    pub fn probability(&self, choice: &Choice, decision: &Decision, action: &Action) -> f64 {
        match &choice.spread {
            Spread::Listed(entries) => choice.position(action).map_or(0.0, |position| entries[position].1),
            Spread::AllBut(excluded, _) if excluded.contains(action) || !self.knows(decision, action) => 0.0,
            Spread::AllBut(_, each) => *each,
        }
    }

    /// How many times its logged reward an action would earn in the target's slot, by the position bias that the
    /// target has learned.
    pub fn attention(&self, choice: &Choice, decision: &Decision, &Shown { action, slot, .. }: &Shown) -> f64 {
        let slots = [choice.slot(decision, action, slot), slot];
        let predicted =
            (slots[0] != slot).then(|| self.predict(decision, slots.into_iter().map(|slot| (action, slot))));
        match predicted.flatten().as_deref() {
            Some(&[there, here]) if there > 0.0 && here > 0.0 => (there / here).clamp(0.01, 100.0),
            _ => 1.0,
        }
    }
}
