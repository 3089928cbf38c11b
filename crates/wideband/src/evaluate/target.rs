//! The target policy: its actions, their embeddings, and what it predicts.

use super::event::Key;
use crate::bandit::OwnActions;
use crate::error::Result;
use crate::search::table::Table;
use crate::space::{attributes::AttributeTable, oracle::Oracle};
use crate::{Action, Bandit, Catalog, Decision};
use foldhash::HashMap;
use std::borrow::Cow;
use std::sync::Arc;

/// What a first pass finds of a log's actions.
#[derive(Default)]
pub(super) struct LoggedActions {
    /// Numbers them, for a target that has no catalog.
    numbers: HashMap<Key<'static>, usize>,
    /// The lowest slot that an event names, which shows how long slates are in a log of single slots.
    pub last_slot: usize,
}

impl LoggedActions {
    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    pub fn find(&self, action: &Action) -> Option<usize> {
        self.numbers.get(&Key::of(action).into_owned()).copied()
    }
}

pub(super) struct Target {
    pub bandit: Option<Bandit>,
    pub catalog: Option<Table>,
    /// For the uniform policy: the catalog's attributes, and the sum of its embeddings.
    pub attributes: AttributeTable,
    pub total: Vec<f64>,
    pub fingerprint: Option<String>,
    /// Items without embeddings all look alike to `linear`.
    pub has_embeddings: bool,
    /// Whether it is judged by its payoffs.
    pub in_value: bool,
}

pub(super) fn add_scaled(sum: &mut Vec<f64>, factor: f64, row: &[f32]) {
    sum.resize(row.len(), 0.0);
    sum.iter_mut().zip(row).for_each(|(sum, &value)| *sum += factor * f64::from(value));
}

impl Target {
    pub fn model(bandit: &Bandit) -> Self {
        let table = bandit.own_actions.catalog().map(|catalog| catalog.table.clone());
        Self { bandit: Some(bandit.snapshot()), has_embeddings: bandit.has_embeddings(), ..Self::new(table) }
    }

    pub fn uniform(catalog: Option<&Catalog>) -> Self {
        let Some(catalog @ Catalog { table, attributes, .. }) = catalog else { return Self::new(None) };
        let (mut total, has_embeddings) = (Vec::new(), catalog.has_embeddings());
        table.alive().iter().for_each(|row| add_scaled(&mut total, 1.0, table.row(row)));
        Self { total, attributes: attributes.clone(), has_embeddings, ..Self::new(Some(table.clone())) }
    }

    fn new(catalog: Option<Table>) -> Self {
        let fingerprint = catalog.as_ref().map(|table| format!("{:016x}", table.fingerprint()));
        let (attributes, total) = Default::default();
        Self { bandit: None, catalog, attributes, total, fingerprint, has_embeddings: true, in_value: false }
    }

    /// A copy with counts of its own, so that a run draws the same spanners each time and the caller's bandit is
    /// untouched.
    pub fn restarted(&self) -> Self {
        let restart =
            |bandit: &Bandit| Bandit { decisions: Arc::default(), counters: Arc::default(), ..bandit.snapshot() };
        Self {
            bandit: self.bandit.as_ref().map(restart),
            catalog: self.catalog.clone(),
            attributes: self.attributes.clone(),
            total: self.total.clone(),
            fingerprint: self.fingerprint.clone(),
            has_embeddings: self.has_embeddings,
            in_value: self.in_value,
        }
    }

    pub fn with_own_context<'a>(&self, decision: &'a Decision) -> Result<Cow<'a, Decision>> {
        let own =
            self.bandit.as_ref().map_or(Ok(Cow::Borrowed(decision)), |bandit| bandit.with_own_context(decision))?;
        Ok(if own.shown.is_some() { Cow::Owned(own.as_drawn()) } else { own })
    }

    /// The reward that it expects of each action in each slot. `None` unless it is a model that has all of them.
    pub fn predict<'a>(
        &self,
        decision: &Decision,
        placed: impl Iterator<Item = (&'a Action, usize)>,
    ) -> Option<Vec<f64>> {
        self.bandit.as_ref()?.predict_in_slots(&decision.request(), placed).ok()
    }

    /// [`Self::predict`], in value if it is judged so.
    pub fn expect<'a>(
        &self,
        decision: &Decision,
        placed: impl Iterator<Item = (&'a Action, usize)> + Clone,
    ) -> Option<Vec<f64>> {
        let rewards = self.predict(decision, placed.clone())?;
        let Some(bandit) = self.bandit.as_ref().filter(|_| self.in_value) else { return Some(rewards) };
        let request = decision.request();
        let payoff = |((action, _), reward): ((&Action, usize), f64)| {
            let number = |name: &String| bandit.number_of(&request, name, action);
            reward * request.value.as_ref().map_or(1.0, number) - request.cost.as_ref().map_or(0.0, number)
        };
        Some(placed.zip(rewards).map(payoff).collect())
    }

    /// Whether the actions are known from the log alone.
    pub fn follows_log(&self, decision: &Decision) -> bool {
        self.bandit.is_none()
            && self.catalog.is_none()
            && decision.candidates.is_none()
            && decision.candidates_with_ids.is_none()
    }

    pub fn note_actions(&self, decision: &Decision, logged: &mut LoggedActions) {
        logged.last_slot = decision.slots.iter().flatten().copied().fold(logged.last_slot, usize::max);
        if self.follows_log(decision) {
            let allowed = decision.allow.as_deref().unwrap_or_default();
            for action in decision.actions.iter().chain(&decision.support).chain(allowed) {
                let next = logged.len();
                logged.numbers.entry(Key::of(action).into_owned()).or_insert(next);
            }
        }
    }

    /// An action's embedding as the target has it.
    pub fn embedding<'a>(&'a self, decision: &'a Decision, action: &Action) -> Option<Cow<'a, [f32]>> {
        match (&decision.candidates, &self.catalog, self.bandit.as_ref().map(|bandit| &bandit.own_actions)) {
            (Some(matrix), ..) => {
                let row = usize::try_from(action.as_int()?).ok().filter(|&row| row < matrix.rows())?;
                Some(matrix.row(row).into())
            }
            (None, Some(table), _) => Some(table.row(table.find(action)?).into()),
            (None, None, Some(OwnActions::Argmax { space, .. }))
                if decision.context.len() == self.bandit.as_ref()?.context_dim =>
            {
                let oracle = Oracle { space: &**space, context: &decision.context };
                Some(oracle.embed(action.clone()).ok()?.embedding.into())
            }
            _ => None,
        }
    }

    /// Some embedding that could have been shown, a different one for each `turn`.
    pub fn any_embedding<'a>(&'a self, decision: &'a Decision, turn: usize) -> Option<&'a [f32]> {
        // A large odd stride, so that a short log still sees all parts of a sorted catalog.
        let pick = |rows: usize| turn.wrapping_mul(2_654_435_761) % rows.max(1);
        match (&decision.candidates, &self.catalog) {
            (Some(matrix), _) => matrix.iter().nth(pick(matrix.rows())),
            (None, table) => table.as_ref().map(|table| table.row(pick(table.rows()) as u32)),
        }
    }

    pub fn knows(&self, decision: &Decision, action: &Action) -> bool {
        match &decision.candidates_with_ids {
            Some(candidates) => candidates.ids.contains(action),
            None => self.follows_log(decision) || self.embedding(decision, action).is_some(),
        }
    }
}
