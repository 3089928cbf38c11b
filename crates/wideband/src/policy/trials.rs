//! Trials: items of which too little is known take turns beside the shortlist, with more optimism than the others.

use crate::item::{Item, ItemKey, KeyChange};
use crate::model::event::Review;
use crate::paged::Paged;
use crate::params::params;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::sync::Arc;

params! {
    /// An item is on trial until its views hold this much information.
    tuned information: f64 = 8.0,
    /// Meanwhile its own effects count as having at least this prior variance.
    tuned variance: f64 = 1.0,
    /// The most items that are on trial at once. The oldest give way.
    chosen most: usize = 4096,
    /// How many of them one decision considers.
    chosen per_turn: usize = 4,
    /// A candidate's id is new to the catalog, and not only to the model, once less than this share of them is unseen,
    chosen settled_share: f64 = 0.02,
    /// on average over about so many events.
    chosen settled_window: f64 = 100.0,
    /// How many random items one decision looks at, to give those that the table of interactions lacks their turn.
    tuned unlisted_per_turn: u64 = 2,
    /// One reward cannot lift an item that the search ranks low onto a shortlist, so it starts a trial if the item has
    /// less than this information,
    tuned overlooked_information: f64 = 0.5,
    /// and its linear score is below 0 and this far below the usual one.
    tuned overlooked_gap: f64 = 1.0,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Trials {
    pub params: Params,
    /// The oldest first.
    queue: Arc<VecDeque<ItemKey>>,
    /// By shared key.
    members: Paged<bool, 4096>,
    /// The running share of candidates whose ids had been met before.
    seen_share: f64,
}

impl Trials {
    #[inline]
    pub fn contains(&self, key: ItemKey) -> bool {
        !self.queue.is_empty() && self.members.value(key.shared as usize)
    }

    pub fn start(&mut self, key: ItemKey) {
        if self.contains(key) {
            return;
        }
        if self.queue.len() == self.params.most {
            self.end(self.queue[0]);
        }
        self.members.set(key.shared as usize, true);
        Arc::make_mut(&mut self.queue).push_back(key);
    }

    pub fn end(&mut self, key: ItemKey) {
        if self.contains(key) {
            self.members.set(key.shared as usize, false);
            Arc::make_mut(&mut self.queue).retain(|other| other.shared != key.shared);
        }
    }

    /// Takes note of one request's `count` candidates, of which these had never been met.
    pub fn meet(&mut self, unseen: &[ItemKey], count: usize) {
        if 1.0 - self.seen_share < self.params.settled_share {
            unseen.iter().for_each(|&key| self.start(key));
        }
        self.seen_share += (1.0 - unseen.len() as f64 / count as f64 - self.seen_share) / self.params.settled_window;
    }

    /// The least prior variance of an item whose views hold this information, if it is on trial. So is an item that the
    /// table of interactions lacks.
    #[inline]
    pub fn variance(&self, item: &Item, information: f64, is_its_turn: bool) -> Option<f64> {
        let is_unlisted = is_its_turn && item.popularity == Some(0) && information <= self.params.information;
        (is_unlisted || self.contains(item.key?)).then_some(self.params.variance)
    }

    pub fn review(
        &mut self,
        key: ItemKey,
        Review { paid, information: (before, after), linear: (own, usual) }: Review,
    ) {
        let Params { information, overlooked_information, overlooked_gap, .. } = self.params;
        if after > information {
            self.end(key);
        } else if paid && before < overlooked_information && own < (usual - overlooked_gap).min(0.0) {
            self.start(key);
        }
    }

    /// The own keys of the items whose turn it is.
    pub fn turn(&self, turn: u64) -> impl Iterator<Item = u32> {
        let (count, per_turn) = (self.queue.len(), self.params.per_turn);
        let first = (turn % count.max(1) as u64) as usize * per_turn;
        (first..first + per_turn.min(count)).map(move |at| self.queue[at % count].own)
    }

    pub fn follow_keys(&mut self, change: KeyChange) {
        if let KeyChange::Release { is_kept } = change {
            let gone: Vec<ItemKey> =
                self.queue.iter().copied().filter(|key| !is_kept(key.own) || !is_kept(key.shared)).collect();
            gone.into_iter().for_each(|key| self.end(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_items_take_equal_turns_until_their_trials_end() {
        let mut trials = Trials::default();
        (0..5000).for_each(|own| trials.start(ItemKey { own, shared: own }));
        let mut turns: Vec<u32> = (0..1024).flat_map(|turn| trials.turn(turn)).collect();
        turns.sort_unstable();
        assert_eq!(turns, (5000 - 4096..5000).collect::<Vec<_>>());
        trials.follow_keys(KeyChange::Release { is_kept: &|key| key >= 4998 });
        trials.review(
            ItemKey { own: 4998, shared: 4998 },
            Review { paid: true, information: (7.9, 8.1), linear: (0.0, 0.0) },
        );
        assert_eq!(trials.turn(7).collect::<Vec<_>>(), [4999]);
    }
}
