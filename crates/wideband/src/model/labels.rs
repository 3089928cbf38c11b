//! Rounds in which every action's reward is known.

use crate::catalog::live::LiveCatalog;

/// How often an action counts as having occurred if it never did.
const UNSEEN_COUNT: f32 = 0.2;

/// A context and the rows that earn the top reward in it. All others earn the bottom one.
pub(crate) struct Labelled<'a> {
    pub context: &'a [f32],
    pub rows: Vec<u32>,
}

/// Sets each action's frozen bias to `bias(its frequency among the labels)`.
pub(crate) fn freeze_frequencies(examples: &[Labelled], catalog: &mut LiveCatalog, bias: impl Fn(f32) -> f32) {
    let mut counts = vec![0.0f32; catalog.table.rows()];
    examples.iter().flat_map(|example| &example.rows).for_each(|&row| counts[row as usize] += 1.0);
    let of = |count: f32| bias(count.max(UNSEEN_COUNT) / examples.len() as f32);
    catalog.biases.freeze(&catalog.table, counts.into_iter().map(of).collect(), of(0.0));
}

/// The catalog as a supervised loss sees it: each embedding once, so that copies change nothing.
pub(crate) struct Classes {
    pub rows: Vec<u32>,
    /// The largest bias among each class's ids.
    pub biases: Vec<f32>,
    /// The class of each row.
    pub of_row: Vec<u32>,
}

impl Classes {
    pub fn new(catalog: &LiveCatalog) -> Self {
        let table = &catalog.table;
        let rows = table.distinct(table.alive());
        let (mut of_row, mut biases) = (vec![0; table.rows()], vec![f32::NEG_INFINITY; rows.len()]);
        rows.iter().zip(0..).for_each(|(&row, class)| of_row[table.leader(row) as usize] = class);
        for row in table.alive().iter() {
            let class = of_row[table.leader(row) as usize];
            of_row[row as usize] = class;
            biases[class as usize] = biases[class as usize].max(catalog.biases.of(table, row));
        }
        Self { rows, biases, of_row }
    }

    /// The classes of an example's labels, each once.
    pub fn labels(&self, example: &Labelled) -> Vec<u32> {
        let mut classes: Vec<u32> = example.rows.iter().map(|&row| self.of_row[row as usize]).collect();
        classes.sort_unstable();
        classes.dedup();
        classes
    }
}
