//! Following the catalog and the other inputs as they change, and finding the embeddings' scale where there is none.

use super::basis::Basis;
use super::blend::LEVEL;
use super::sources::{LAYOUT, item_bias};
use super::{Auto, KeptReward};
use crate::item::Item;
use crate::model::event::{Event, Shown, Situation};
use crate::model::labels::{Classes, ItemList};
use std::sync::Arc;

/// One embedding of each group of items that learn as one.
pub(super) fn distinct_embeddings(items: &dyn ItemList) -> Vec<&[f32]> {
    Classes::new(items, |_| 0.0).rows.iter().map(|&row| items.embedding(row)).collect()
}

impl Auto {
    /// Takes the catalog's statistics anew whenever it has doubled, or its embeddings have moved away from them. `added`
    /// are the own keys of the items whose embeddings are new.
    pub fn follow_catalog(&mut self, count: usize, items: &dyn ItemList, added: &[u32]) {
        let (params, outliers) = (self.outliers.params, &mut self.outliers);
        outliers.changes += added.len() + std::mem::replace(&mut outliers.count, count).saturating_sub(count);
        let is_due = count >= params.fewest_rows && outliers.changes as f64 > params.review_share * count as f64;
        let has_grown = count > self.counted.0 + self.counted.0 / 4;
        if !has_grown && !is_due {
            let suspects = [&outliers.keys, added].concat();
            return self.find_outliers(items, suspects.into_iter().filter_map(|own| items.present_row(own)));
        }
        let rows = distinct_embeddings(items);
        let has_doubled = has_grown && rows.len() >= 2 * self.counted.1;
        let has_moved = || {
            let usual = params.usual(&rows);
            let now = Basis::unwhitened(&usual, self.basis.dim(), true, self.basis.params);
            self.basis.is_far_from(&now, params.tolerance) || usual.iter().any(|row| self.basis.is_outlier(row))
        };
        if has_doubled || is_due && has_moved() {
            self.counted.1 = rows.len();
            self.rebase(&rows, true);
        }
        (self.counted.0, self.outliers.changes) = (if has_grown { count } else { self.counted.0 }, 0);
        self.find_outliers(items, items.alive().into_iter());
    }

    pub(super) fn find_outliers(&mut self, items: &dyn ItemList, suspects: impl Iterator<Item = u32>) {
        let rows = suspects.filter(|&row| self.basis.is_outlier(items.embedding(row)));
        self.outliers.keys = rows.map(|row| items.key(row).own).collect();
        self.outliers.keys.sort_unstable();
        self.outliers.keys.dedup();
    }

    /// After loading: finds the outliers of a model whose format knew none, and which so never counted its items.
    pub fn take_reach(&mut self, items: &dyn ItemList) {
        if self.outliers.count > 0 {
            return;
        }
        let (params, rows) = (self.outliers.params, distinct_embeddings(items));
        let reach = self.basis.reach_of(&params.usual(&rows), &params);
        self.basis = Arc::new(Basis { reach, ..Basis::clone(&self.basis) });
        self.outliers.count = items.alive().len();
        self.find_outliers(items, items.alive().into_iter());
    }

    /// For a catalog of which only these embeddings can be seen.
    pub fn start_from_sample(&mut self, rows: &[&[f32]]) {
        self.rebase(rows, true);
        (self.counted, self.waiting) = ((rows.len(), rows.len()), None);
    }

    /// Gives the histories the weights that suit a table of interactions, and learns them and the level anew.
    pub fn start_from_table(&mut self, rows: usize) {
        let (params, first) = (self.sources.history.params, LAYOUT.history.start);
        if self.sources.score.has_seen_any() {
            // The ranker may have read the same table, so its weights still have to earn their place.
            return LAYOUT.history.for_each(|at| self.blend.set(at, self.blend.weights[at], 1.0));
        }
        LAYOUT.history.for_each(|at| self.blend.set(at, 0.0, 1.0));
        (self.blend.weights[first], self.blend.weights[first + 1]) = params.table_weights;
        self.blend.set(LEVEL, self.blend.weights[LEVEL], 1.0);
        let is_first = self.running.rounds == 0 && rows >= params.fewest_rows;
        let prior = if is_first { params.prior_weight } else { self.blend.weights[LAYOUT.prior.start] };
        self.blend.set(LAYOUT.prior.start, prior, 1.0);
    }

    /// Requests that recur can afford to learn each item's own quality, so a young model expects more of that.
    pub(super) fn start_from_segment(&mut self) {
        let (params, variance) = (self.sources.segment.params, LAYOUT.item_bias.start + item_bias::VARIANCE);
        if self.running.rounds <= params.young_rounds && self.blend.weights[variance] < params.item_variance.ln() {
            self.blend.set(variance, params.item_variance.ln(), 1.0);
        }
    }

    /// Whether another ranker's scores come to a model that has learned nothing. Its order then stands alone.
    pub(super) fn is_first_to_be_scored(&self, situation: &Situation) -> bool {
        situation.scores.is_some() && self.running.rounds == 0
    }

    /// The sources that had a weight before any reward go on from 0, as they were heard until now.
    pub(super) fn start_from_scores(&mut self) {
        [LAYOUT.prior, LAYOUT.history, LAYOUT.popularity]
            .into_iter()
            .flatten()
            .for_each(|at| self.blend.set(at, 0.0, 1.0));
    }

    fn rebase(&mut self, rows: &[&[f32]], are_all: bool) {
        let basis = Basis::robust(rows, self.basis.dim(), are_all, self.basis.params, &self.outliers.params);
        self.sources.rebase(&self.basis, &basis);
        self.basis = Arc::new(basis);
    }

    pub(super) fn warm_up(&mut self, event: &Event) {
        let mut waiting = self.waiting.take().unwrap_or_default();
        waiting.extend(event.shown.iter().map(|&Shown { item, reward, earlier }| KeptReward {
            context: event.situation.context.to_vec(),
            user: event.situation.user,
            embedding: item.embedding.to_vec(),
            slot: item.slot,
            reward,
            earlier,
            weight: event.weight,
        }));
        if waiting.len() < self.params.warm_up {
            self.waiting = Some(waiting);
            return;
        }
        let embeddings = waiting.iter().map(|kept| &kept.embedding[..]).filter(|embedding| !embedding.is_empty());
        self.rebase(&embeddings.collect::<Vec<_>>(), false);
        for &KeptReward { ref context, user, ref embedding, slot, reward, earlier, weight } in &waiting {
            let shown = vec![Shown { item: Item { slot, ..Item::without_id(embedding) }, reward, earlier }];
            self.learn(&Event { situation: Situation { user, ..Situation::of(context) }, shown, weight });
        }
    }

    /// Returns whether anything was known of the user.
    pub fn forget(&mut self, user: u64) -> bool {
        self.waiting.iter_mut().flatten().filter(|kept| kept.user == Some(user)).for_each(|kept| kept.user = None);
        self.streaks.forget(user);
        self.sources.user.users.0.remove(user).is_some()
    }
}
