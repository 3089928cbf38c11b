use crate::error::{Result, ensure, invalid};
use crate::model::labels::Labelled;
use crate::{Action, Catalog, Matrix, embed};
use foldhash::HashMap;

/// A labelled data set. In each round the labelled actions earn 1 and all others 0.
#[derive(Clone, Debug)]
pub struct Task {
    catalog: Option<Catalog>,
    pub(super) contexts: Matrix,
    labels: Vec<Vec<u32>>,
}

impl Task {
    /// `labels` has one list of the catalog's row numbers for each row of `contexts`. The catalog may be left out if
    /// the simulation makes its own embeddings.
    pub fn new(catalog: impl Into<Option<Catalog>>, contexts: Matrix, mut labels: Vec<Vec<u32>>) -> Result<Self> {
        let (catalog, rounds) = (catalog.into(), contexts.rows());
        ensure!(
            rounds > 0 && labels.len() == rounds,
            "there are {rounds} contexts and {} lists of labels",
            labels.len()
        );
        let count = catalog.as_ref().map_or(usize::MAX, Catalog::len);
        for (round, labels) in labels.iter_mut().enumerate() {
            labels.sort_unstable();
            labels.dedup();
            let last = labels.last().map_or(0, |&label| label as usize);
            ensure!(last < count, "round {round} has the label {last}, but there are only {count} actions");
        }
        // Labels are row numbers, so those are the ids here.
        let by_row = |catalog: Catalog| if catalog.ids().is_some() { catalog.without_ids() } else { catalog };
        Ok(Self { catalog: catalog.map(by_row), contexts, labels })
    }

    pub(super) fn catalog(&self) -> Result<&Catalog> {
        self.catalog
            .as_ref()
            .ok_or_else(|| invalid!("the task has no action embeddings; give some, or use Hellinger embeddings"))
    }

    pub(super) fn action_count(&self) -> usize {
        let labelled = || self.labels.iter().flatten().max().map_or(0, |&label| label as usize + 1);
        self.catalog.as_ref().map_or_else(labelled, Catalog::len)
    }

    pub(super) fn best_constant(&self, k: usize) -> f64 {
        let mut counts = HashMap::<u32, usize>::default();
        self.labels.iter().flatten().for_each(|&label| *counts.entry(label).or_default() += 1);
        let mut counts: Vec<usize> = counts.into_values().collect();
        counts.sort_unstable();
        counts.iter().rev().take(k).sum::<usize>() as f64 / self.labels.len() as f64
    }

    pub(super) fn reward(&self, round: usize, action: &Action) -> f64 {
        f64::from(action.as_int().is_some_and(|id| self.labels[round].binary_search(&(id as u32)).is_ok()))
    }

    /// Leaves out the labels that `catalog` lacks.
    pub(super) fn labelled(&self, round: usize, catalog: &Catalog) -> Labelled<'_> {
        let rows = self.labels[round].iter().filter_map(|&label| catalog.table.find(&Action::Int(label.into())));
        Labelled { context: self.contexts.row(round), rows: rows.collect() }
    }

    pub(super) fn hellinger_catalog(&self, rounds: &[usize], dim: usize, seed: u64) -> Result<Catalog> {
        let labels: Vec<&[u32]> = rounds.iter().map(|&round| &self.labels[round][..]).collect();
        embed::hellinger(&labels, dim, seed)
    }
}
