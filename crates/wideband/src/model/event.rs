//! What a model is asked about, and what it learns from.

use crate::item::Item;

/// All that a model is told of a request, apart from its items.
#[derive(Clone, Copy, Default)]
pub(crate) struct Situation<'a> {
    pub context: &'a [f32],
    /// The hashes of the named features beside the context. Empty if there are none.
    pub beside: &'a [f32],
    pub user: Option<u64>,
    pub placement: Option<u64>,
    /// `None` without a history.
    pub history_length: Option<usize>,
    /// The embeddings of the items that the user has clicked in decisions that are not learned yet, oldest first.
    pub new_clicks: &'a [Vec<f32>],
    /// Another ranker's, for all candidates.
    pub scores: Option<&'a [f64]>,
    /// Whether items have a popularity, attributes and numeric columns.
    pub has_table: bool,
    pub has_attributes: bool,
    pub has_numbers: bool,
}

impl<'a> Situation<'a> {
    pub fn of(context: &'a [f32]) -> Self {
        Self { context, ..Self::default() }
    }
}

pub(crate) struct Shown<'a> {
    pub item: Item<'a>,
    pub reward: f64,
    /// The reward that was learned for it before, if this one revises that.
    pub earlier: Option<f64>,
}

/// One request, and each item that was shown for it and whose reward is known.
pub(crate) struct Event<'a> {
    pub situation: Situation<'a>,
    pub shown: Vec<Shown<'a>>,
    /// How many events this one stands for.
    pub weight: f64,
}

/// What learning found of one shown item.
#[derive(Clone, Copy)]
pub(crate) struct Review {
    /// Whether it earned more than the usual reward, as a click does.
    pub paid: bool,
    /// In the item's views, before and after this one.
    pub information: (f64, f64),
    /// Its linear score, and that of the usual shown item.
    pub linear: (f64, f64),
}
