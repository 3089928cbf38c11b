//! Rounds in which every action's reward is known.

use crate::item::{Item, ItemKey, KeyChange};
use crate::packed::Packed;
use serde::{Deserialize, Serialize};

use std::sync::Arc;

/// A context and the rows that earn the top reward in it. All others earn the bottom one.
pub(crate) struct Labelled<'a> {
    pub context: &'a [f32],
    pub rows: Vec<u32>,
}

/// The items that a model ranks, by row.
pub(crate) trait ItemList {
    /// Above every row and key.
    fn rows(&self) -> usize;

    /// The rows of the items that are there now, in order.
    fn alive(&self) -> Vec<u32>;

    fn key(&self, row: u32) -> ItemKey;

    fn embedding(&self, row: u32) -> &[f32];

    /// The row of the item with this own key, if it is there now.
    fn present_row(&self, own: u32) -> Option<u32>;

    /// For each g, the `k` rows with the largest `<embedding, g> + offset`.
    fn best(&self, offset: &dyn Fn(&Item) -> f32, gs: &[&[f32]], k: usize) -> Vec<Vec<u32>>;

    fn item(&self, row: u32) -> Item<'_>;
}

/// A bias for each id from how often it is a label. Rewards do not change it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct LabelBiases {
    /// By own key, and empty unless labels have set it.
    pub by_key: Arc<Packed<f32>>,
    /// That of an item which came after the labels.
    pub unseen: f32,
}

impl LabelBiases {
    pub fn new(items: &dyn ItemList, unseen: f32, of_row: impl Fn(u32) -> f32) -> Self {
        let mut by_key = vec![unseen; items.rows()];
        items.alive().into_iter().for_each(|row| by_key[items.key(row).own as usize] = of_row(row));
        Self { by_key: Arc::new(Packed(by_key)), unseen }
    }

    #[inline]
    pub fn of(&self, key: ItemKey) -> f32 {
        self.by_key.0.get(key.own as usize).copied().unwrap_or(self.unseen)
    }

    pub fn follow(&mut self, change: KeyChange) {
        if let KeyChange::Release { is_kept } = change {
            let biases = Arc::make_mut(&mut self.by_key).0.iter_mut().zip(0..);
            biases.filter(|(_, key)| !is_kept(*key)).for_each(|(bias, _)| *bias = self.unseen);
        }
    }
}

/// How often each row is a label.
pub(crate) fn label_counts<'a>(examples: impl Iterator<Item = &'a Labelled<'a>>, items: &dyn ItemList) -> Vec<f32> {
    let mut counts = vec![0.0; items.rows()];
    examples.flat_map(|example| &example.rows).for_each(|&row| counts[row as usize] += 1.0);
    counts
}

/// The catalog as a supervised loss sees it: items that learn as one are one class, so that copies change nothing.
pub(crate) struct Classes {
    /// The first row of each.
    pub rows: Vec<u32>,
    /// The largest bias among each class's ids.
    pub biases: Vec<f32>,
    /// The class of each row.
    pub of_row: Vec<u32>,
}

impl Classes {
    pub fn new(items: &dyn ItemList, bias: impl Fn(&Item) -> f32) -> Self {
        let mut classes = Self { rows: Vec::new(), biases: Vec::new(), of_row: vec![0; items.rows()] };
        let mut of_key = vec![None; items.rows()];
        for row in items.alive() {
            let key = items.key(row);
            let class = *of_key[key.shared as usize].get_or_insert_with(|| {
                classes.rows.push(row);
                classes.biases.push(f32::NEG_INFINITY);
                classes.rows.len() as u32 - 1
            });
            classes.of_row[row as usize] = class;
            classes.biases[class as usize] = classes.biases[class as usize].max(bias(&items.item(row)));
        }
        classes
    }

    /// The classes of an example's labels, each once.
    pub fn labels(&self, example: &Labelled) -> Vec<u32> {
        let mut classes: Vec<u32> = example.rows.iter().map(|&row| self.of_row[row as usize]).collect();
        classes.sort_unstable();
        classes.dedup();
        classes
    }
}
