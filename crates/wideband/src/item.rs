//! An action as a model sees it.

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// The numbers under which all that is known of an item is kept. They belong to its id, whatever becomes of its
/// embedding or its row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct ItemKey {
    pub own: u32,
    /// Is the same for items that learn as one, as copies of an embedding do.
    pub shared: u32,
}

impl ItemKey {
    /// Stands for an id that has no keys yet. Nothing is kept under it.
    pub const UNSEEN: Self = Self { own: u32::MAX >> 1, shared: u32::MAX >> 1 };
}

/// How strongly an item goes with a history, by each of the sums in [`related`].
pub(crate) type Relatedness = [f32; 4];

pub(crate) mod related {
    /// Of the walks from all of the history's items, and of their regressions.
    pub const WALK: usize = 0;
    pub const REGRESSION: usize = 1;
    /// Of the walks, with the latest items counting most.
    pub const RECENT: usize = 2;
    /// 1 if the item is in the history itself.
    pub const OWN: usize = 3;
}

/// What another ranker said of a candidate.
#[derive(Clone, Copy)]
pub(crate) struct RankerScore {
    pub value: f64,
    /// The [`normal_score`] of its rank in the request.
    pub rank: f32,
}

/// About the value of a standard Gaussian that has `below` of `count` others below it, by the logistic approximation.
#[inline]
pub(crate) fn normal_score(below: f32, count: usize) -> f32 {
    ((below + 0.5) / (count as f32 - below - 0.5)).ln() / 1.7
}

/// Items that have attributes.
pub(crate) trait Categorised {
    /// Visits a hash of each text and flag among an item's attributes, with its attribute's name.
    fn visit(&self, index: u32, visit: &mut dyn FnMut(u64));
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Categories<'a>(Option<(&'a dyn Categorised, u32)>);

impl<'a> Categories<'a> {
    pub fn new(items: &'a dyn Categorised, index: u32) -> Self {
        Self(Some((items, index)))
    }

    #[inline]
    pub fn visit(self, visit: &mut dyn FnMut(u64)) {
        self.0.inspect(|(items, index)| items.visit(*index, visit));
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Item<'a> {
    /// `None` for an action that is known by its embedding alone.
    pub key: Option<ItemKey>,
    /// Empty if it has none.
    pub embedding: &'a [f32],
    /// Counted from 0 at the top.
    pub slot: usize,
    /// Stands for an embedding that a record did not keep: the linear score that it had then.
    pub linear: Option<f32>,
    pub related: Relatedness,
    /// How many users the table of interactions has for it, if there is a table.
    pub popularity: Option<u32>,
    pub categories: Categories<'a>,
    pub score: Option<RankerScore>,
    /// A candidate's numeric columns, by the hash of their names.
    pub numbers: &'a [(u64, f64)],
}

impl<'a> Item<'a> {
    pub fn without_id(embedding: &'a [f32]) -> Self {
        Self { embedding, ..Self::default() }
    }
}

/// What has happened to some keys.
#[derive(Clone, Copy)]
pub(crate) enum KeyChange<'a> {
    /// An item that learned as one with others goes on under a shared key of its own.
    Split { from: u32, to: u32 },
    /// The keys that are not kept will be given to other items.
    Release { is_kept: &'a dyn Fn(u32) -> bool },
}
