//! Who did what: each user's history, and for each item the others that go with it.
//!
//! [`table`] holds the interactions both ways round, [`neighbours`] works out one item's list from them, and
//! [`related`] sums the lists of a history. Items are their own keys here. Nothing depends on the number of threads, so
//! replicas that take the same steps hold the same lists.

mod neighbours;
pub(crate) mod related;
mod saved;
mod table;

use crate::linalg::map_range;
use crate::paged::Paged;
use crate::params::params;
use crate::recent::Recent;
use neighbours::Neighbour;
use std::sync::Arc;

params! {
    /// A history keeps this many items, the latest.
    chosen longest: usize = 512,
    /// An item's list is worked out anew once its interactions have changed by this share.
    tuned refresh_share: f32 = 0.15,
    /// The length of an item's list.
    tuned neighbours: usize = 200,
    /// RP3β's α: how far an item's and a user's number of interactions count against each of them.
    tuned alpha: f32 = 0.6,
    /// Its β: how far a neighbour's popularity counts against it.
    tuned beta: f32 = 0.3,
    /// How many of its neighbours an item is regressed on.
    tuned regressors: usize = 100,
    /// The ridge of that regression, in interactions.
    tuned ridge: f32 = 150.0,
    /// The power of the ratio of two items' counts that turns a slope of one on the other round.
    tuned turning: f32 = 0.8,
    /// One item's walk reads about this many interactions at most, and so does its regression.
    chosen work: usize = 1 << 15,
    /// One request reads about this many entries of lists at most.
    chosen request_work: usize = 12_000,
    /// An item counts this much less than the next in the sum over recent items.
    tuned recency: f32 = 0.7,
    /// A nominee is ranked by its walk's sum times its regression's sum plus this.
    tuned nominee_floor: f32 = 0.02,
    /// How many items a history nominates for each slot that may explore.
    tuned nominees: usize = 32,
}

/// An item of a history: its key, and whether it was clicked here rather than told of.
#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub(crate) struct Entry(u32);

impl Entry {
    const CLICKED: u32 = 1 << 31;

    pub fn new(key: u32, is_click: bool) -> Self {
        Self(if is_click { key | Self::CLICKED } else { key })
    }

    #[inline]
    pub fn key(self) -> u32 {
        self.0 & !Self::CLICKED
    }

    #[inline]
    pub fn is_click(self) -> bool {
        self.0 & Self::CLICKED != 0
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct History {
    /// Oldest first, each once.
    pub items: Vec<Entry>,
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Appends items, and keeps the latest `longest`. One that comes again moves to the end.
    pub fn extend(&mut self, more: impl IntoIterator<Item = Entry>, longest: usize) {
        let known = self.items.len();
        self.items.extend(more);
        if self.items.len() == known + 1 {
            let new = self.items[known];
            self.items
                .iter()
                .position(|old| old.key() == new.key())
                .filter(|&at| at < known)
                .map(|at| self.items.remove(at));
            self.items.drain(..self.items.len().saturating_sub(longest));
        } else if self.items.len() > known {
            let mut seen = foldhash::HashSet::default();
            self.items =
                self.items.iter().rev().copied().filter(|entry| seen.insert(entry.key())).take(longest).collect();
            self.items.reverse();
        }
    }
}

#[derive(Clone, Default, PartialEq)]
struct ItemRecord {
    /// The ranks of its users, in order. See [`table::rank`].
    users: Option<Arc<Vec<u32>>>,
    /// Their number, which saves a cache miss.
    user_count: u32,
    /// How many of those are rows of the table, and not clicks.
    rows: u32,
    /// The interactions that have come or gone since its list was worked out.
    changes: u32,
    neighbours: Option<Arc<[Neighbour]>>,
}

impl ItemRecord {
    #[inline]
    fn users(&self) -> &[u32] {
        self.users.as_deref().map_or(&[], Vec::as_slice)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Histories {
    pub params: Params,
    /// Each user's number. The longest unseen go first.
    numbers: Recent<u32>,
    by_user: Paged<Option<Arc<History>>, 64>,
    free_numbers: Arc<Vec<u32>>,
    by_item: Paged<ItemRecord, 64>,
    /// Above the key of every item that it has met.
    keys: usize,
    /// The items in all histories, and those of them that are rows of the table.
    len: usize,
    rows: usize,
    most: usize,
    /// Counts the interactions, to pick among a history's items.
    turn: usize,
}

impl Histories {
    pub fn new(most_users: usize, most_interactions: usize) -> Self {
        Self { numbers: Recent::new(most_users), most: most_interactions, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// How many interactions were told of, and not learned from clicks.
    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn user_count(&self) -> usize {
        self.numbers.len()
    }

    /// Each user's key and history, the longest unseen first.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &Arc<History>)> {
        self.numbers.iter().filter_map(|(user, _)| Some((user, self.of(user)?)))
    }

    pub fn of(&self, user: u64) -> Option<&Arc<History>> {
        self.by_user.get(*self.numbers.get(user)? as usize)?.as_ref()
    }

    /// How many users the table has for an item, if there is a table.
    #[inline]
    pub fn popularity(&self, key: u32) -> Option<u32> {
        (self.rows > 0).then(|| self.by_item.get(key as usize).map_or(0, |item| item.rows))
    }

    #[inline]
    fn users_of(&self, key: u32) -> &[u32] {
        self.by_item.get(key as usize).map_or(&[], ItemRecord::users)
    }

    /// Works out anew the lists of those of these items that have changed enough.
    fn refresh(&mut self, mut keys: Vec<u32>) {
        /// Lists are made this many at a time, so that few old ones wait for their replacements.
        const BATCH: usize = 1 << 12;
        keys.sort_unstable();
        keys.dedup();
        keys.retain(|&key| {
            let item = self.by_item.get(key as usize);
            item.is_some_and(|item| item.changes as f32 > self.params.refresh_share * item.users().len() as f32)
        });
        for keys in keys.chunks(BATCH) {
            let lists = map_range(keys.len(), keys.len() * 8 * self.params.work, |at| self.neighbours(keys[at]));
            for (&key, list) in keys.iter().zip(lists) {
                let item = self.by_item.get_mut(key as usize);
                (item.changes, item.neighbours) = (0, (!list.is_empty()).then(|| list.into()));
            }
        }
    }
}
