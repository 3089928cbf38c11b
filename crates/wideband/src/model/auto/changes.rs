//! Following the catalog as it changes, and finding the embeddings' scale where there is none.

use super::basis::Basis;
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
    /// Takes the catalog's statistics anew whenever it has doubled.
    pub fn follow_catalog(&mut self, count: usize, items: &dyn ItemList) {
        if count <= self.counted.0 + self.counted.0 / 4 {
            return;
        }
        let rows = distinct_embeddings(items);
        self.counted.0 = count;
        if rows.len() >= 2 * self.counted.1 {
            self.counted.1 = rows.len();
            self.rebase(&rows, true);
        }
    }

    fn rebase(&mut self, rows: &[&[f32]], are_all: bool) {
        let basis = Basis::new(rows, self.basis.dim(), are_all, self.basis.params);
        self.sources.bilinear.filter.rebase(&self.basis, &basis);
        self.basis = Arc::new(basis);
    }

    pub(super) fn warm_up(&mut self, event: &Event) {
        let mut waiting = self.waiting.take().unwrap_or_default();
        waiting.extend(event.shown.iter().map(|&Shown { item, reward }| KeptReward {
            context: event.situation.context.to_vec(),
            user: event.situation.user,
            embedding: item.embedding.to_vec(),
            slot: item.slot,
            reward,
            weight: event.weight,
        }));
        if waiting.len() < self.params.warm_up {
            self.waiting = Some(waiting);
            return;
        }
        let embeddings = waiting.iter().map(|kept| &kept.embedding[..]).filter(|embedding| !embedding.is_empty());
        self.rebase(&embeddings.collect::<Vec<_>>(), false);
        for &KeptReward { ref context, user, ref embedding, slot, reward, weight } in &waiting {
            let shown = vec![Shown { item: Item { slot, ..Item::without_id(embedding) }, reward }];
            self.learn(&Event { situation: Situation { user, ..Situation::of(context) }, shown, weight });
        }
    }

    /// Returns whether anything was known of the user.
    pub fn forget(&mut self, user: u64) -> bool {
        self.waiting.iter_mut().flatten().filter(|kept| kept.user == Some(user)).for_each(|kept| kept.user = None);
        self.sources.user.users.0.remove(user).is_some()
    }
}
