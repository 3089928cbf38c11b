//! The rows of a catalog: a large part that never changes, and a small one for what was added since.

use super::audit::Audit;
use super::copies::{Copies, action_hash, row_hash};
use super::ids::{Ids, unknown_id};
use super::index::Index;
use super::nibbles::Record;
use super::row_set::RowSet;
use super::tail::{Entry, Tail};
use crate::error::Result;
use crate::kernel::{LANES, prefetch};
use crate::{Action, Matrix, Progress};
use std::sync::{Arc, OnceLock};

/// How much an approximate search reads.
#[derive(Clone, Copy)]
pub(crate) enum Approximation {
    /// This share of the rows.
    Share(f64),
    /// Whichever share reaches this recall.
    Recall(f64),
}

impl Approximation {
    pub fn recall(self) -> Option<f64> {
        if let Self::Recall(recall) = self { Some(recall) } else { None }
    }
}

pub(crate) struct Base {
    pub rows: Matrix,
    pub ids: Ids,
    pub approximation: Option<Approximation>,
    pub copies: OnceLock<Copies>,
    pub index: OnceLock<Arc<Index>>,
    /// What is known of the approximate index before any request is checked.
    pub first_audit: OnceLock<Arc<Audit>>,
}

impl Base {
    #[inline]
    pub fn index(&self, progress: &Progress) -> &Index {
        fill(&self.index, || Arc::new(Index::new(&self.rows, self.approximation.is_some(), None, progress))).as_ref()
    }
}

#[derive(Clone, Default)]
struct Changes {
    tail: Tail,
    /// Of all rows, those that were not removed or replaced.
    alive: RowSet,
    fingerprint: u64,
}

/// A row keeps its number for as long as the table lives: a change marks the old row dead and appends a new one.
/// Clones share their rows until one of them changes.
#[derive(Clone)]
pub(crate) struct Table {
    pub base: Arc<Base>,
    changes: Arc<Changes>,
    /// `None` stands for the base's first.
    pub audit: Option<Arc<Audit>>,
    pub nibble_record: Record,
    base_rows: usize,
}

/// Fills a cell without holding its lock: work that waits for the thread pool may steal a job that needs the cell.
#[inline]
pub(crate) fn fill<T>(cell: &OnceLock<T>, make: impl FnOnce() -> T) -> &T {
    cell.get().unwrap_or_else(|| {
        let value = make();
        cell.get_or_init(|| value)
    })
}

impl Table {
    pub fn new(rows: Matrix, ids: Ids, approximation: Option<Approximation>) -> Self {
        let (copies, index, first_audit) = Default::default();
        Self::from_base(Base { rows, ids, approximation, copies, index, first_audit })
    }

    pub fn from_base(base: Base) -> Self {
        let base_rows = base.rows.rows();
        let changes = Arc::new(Changes { alive: RowSet::all(base_rows), ..Changes::default() });
        Self { base: Arc::new(base), changes, audit: None, nibble_record: Record::default(), base_rows }
    }

    /// An unchanged table's rows behind an approximate index. Clusters that exist already are shared.
    pub fn approximate(&self, approximation: Approximation) -> Self {
        let table = Self::new(self.base.rows.clone(), self.base.ids.clone(), Some(approximation));
        if let Some(index) = self.base.index.get().filter(|index| index.clusters.is_some()) {
            table.base.index.get_or_init(|| index.clone());
        }
        table
    }

    pub fn audit(&self) -> &Arc<Audit> {
        let recall = || self.base.approximation.and_then(Approximation::recall);
        let first = || Arc::new(recall().map_or_else(Audit::default, |recall| Audit::of_rows(self, recall)));
        self.audit.as_ref().unwrap_or_else(|| fill(&self.base.first_audit, first))
    }

    /// The share of the rows that a search reads, unless it is exact.
    pub fn share(&self) -> Option<f64> {
        let share = match self.base.approximation? {
            Approximation::Share(share) => share,
            Approximation::Recall(_) => self.audit().share,
        };
        (share < 1.0).then_some(share)
    }

    #[inline(always)]
    pub fn tail(&self) -> &Tail {
        &self.changes.tail
    }

    /// The rows in a cluster's list: those that the index was built with, and those added since.
    pub fn list(&self, cluster: usize) -> [&[u32]; 2] {
        let built = self.index().clusters.as_ref().map(|clusters| &clusters.lists.rows[clusters.entries(cluster)]);
        [built, self.tail().list(cluster).map(|list| &list.rows[..])].map(Option::unwrap_or_default)
    }

    /// A row's own cluster.
    pub fn home(&self, row: u32) -> usize {
        match (row as usize).checked_sub(self.base_rows) {
            None => self.index().clusters.as_ref().map_or(0, |clusters| clusters.home(self.position(row))),
            Some(added) => self.tail().entry(added).home as usize,
        }
    }

    pub fn dim(&self) -> usize {
        self.base.rows.columns()
    }

    pub fn base_rows(&self) -> usize {
        self.base_rows
    }

    /// Dead rows included.
    pub fn rows(&self) -> usize {
        self.base_rows + self.tail().len
    }

    pub fn alive(&self) -> &RowSet {
        &self.changes.alive
    }

    #[inline(always)]
    pub fn row(&self, row: u32) -> &[f32] {
        match (row as usize).checked_sub(self.base_rows) {
            None => self.base.rows.row(row as usize),
            Some(added) => self.tail().values(added, self.dim()),
        }
    }

    /// The row `rows[at]`, for a caller that goes through them in order. It asks for a later one meanwhile.
    #[inline(always)]
    pub fn row_of_many(&self, rows: &[u32], at: usize) -> &[f32] {
        const AHEAD: usize = 16;
        // A short list is all in flight at once anyway.
        if rows.len() > 4 * AHEAD {
            self.prefetch(rows.get(at + AHEAD).copied().into_iter());
        }
        self.row(rows[at])
    }

    /// Starts loading rows that are about to be read, so that their cache misses overlap.
    #[inline(always)]
    pub fn prefetch(&self, rows: impl Iterator<Item = u32>) {
        rows.map(|row| self.row(row)).for_each(|row| prefetch(&row[..row.len().min(64)]));
    }

    #[inline]
    pub fn id(&self, row: u32) -> Action {
        match (row as usize).checked_sub(self.base_rows) {
            None => self.base.ids.id(row as usize),
            Some(added) => self.tail().entry(added).id.clone(),
        }
    }

    /// Whether every row is alive and has its number as its id.
    pub fn has_row_numbers_as_ids(&self) -> bool {
        self.base.ids.list().is_none() && self.tail().len == 0 && self.alive().len() == self.base_rows
    }

    /// The id's row, if it is in the catalog now.
    #[inline(always)]
    pub fn find(&self, id: &Action) -> Option<u32> {
        self.last_row(id).filter(|&row| self.alive().contains(row))
    }

    #[inline(always)]
    fn last_row(&self, id: &Action) -> Option<u32> {
        self.tail().row_of(id).or_else(|| self.base.ids.row(id))
    }

    /// The first row, dead or alive, that had this row's id.
    #[inline]
    pub fn first_row(&self, row: u32) -> u32 {
        (row as usize).checked_sub(self.base_rows).map_or(row, |added| self.tail().entry(added).first_row)
    }

    #[inline]
    pub fn require(&self, id: &Action, list: &str) -> Result<u32> {
        self.find(id).ok_or_else(|| unknown_id(list, id))
    }

    #[inline]
    pub fn copies(&self) -> &Copies {
        fill(&self.base.copies, || Copies::new(&self.base.rows, &self.base.ids))
    }

    #[inline]
    pub fn index(&self) -> &Index {
        self.base.index(&Progress::default())
    }

    /// The same for any two tables that hold the same actions.
    pub fn fingerprint(&self) -> u64 {
        self.copies().fingerprint.wrapping_add(self.changes.fingerprint)
    }

    /// The first row, dead or alive, with this row's embedding.
    #[inline]
    pub fn leader(&self, row: u32) -> u32 {
        match (row as usize).checked_sub(self.base_rows) {
            None => self.copies().leaders[row as usize],
            Some(added) => self.tail().entry(added).leader,
        }
    }

    /// The leader and every later row with its embedding.
    pub fn group(&self, leader: u32) -> impl Iterator<Item = u32> {
        let added = self.tail().followers(leader);
        std::iter::once(leader).chain(self.copies().followers(leader).iter().chain(added).copied())
    }

    /// Of `rows`, the first with each embedding.
    pub fn distinct(&self, rows: &RowSet) -> Vec<u32> {
        let mut seen = RowSet::default();
        rows.iter().filter(|&row| seen.insert(self.leader(row))).collect()
    }

    /// Where the added rows start.
    pub fn base_positions(&self) -> usize {
        self.base_rows.next_multiple_of(LANES)
    }

    /// Padding included.
    pub fn positions(&self) -> usize {
        self.base_positions() + self.tail().len.next_multiple_of(LANES)
    }

    #[inline(always)]
    pub fn position(&self, row: u32) -> usize {
        match (row as usize).checked_sub(self.base_rows) {
            None => self.index().positions.get(row as usize).map_or(row, |&position| position) as usize,
            Some(added) => self.base_positions() + added,
        }
    }

    /// The position must not be padding.
    #[inline]
    pub fn row_at(&self, position: usize) -> u32 {
        match position.checked_sub(self.base_positions()) {
            None => self.index().rows.get(position).map_or(position as u32, |&row| row),
            Some(added) => (self.base_rows + added) as u32,
        }
    }

    /// Appends a row and returns its number. An earlier row with this id must be removed by the caller.
    pub fn push(&mut self, id: Action, values: &[f32]) -> u32 {
        let (row, hash) = (self.rows() as u32, row_hash(values));
        let twin = self.copies().find(&self.base.rows, hash).or_else(|| self.tail().row_with_hash(hash));
        self.push_led(id, values, twin.filter(|&twin| self.row(twin) == values).unwrap_or(row))
    }

    /// [`Self::push`] for a row whose leader is known.
    pub fn push_led(&mut self, id: Action, values: &[f32], leader: u32) -> u32 {
        let (row, hash) = (self.rows() as u32, row_hash(values));
        let first_row = self.last_row(&id).map_or(row, |earlier| self.first_row(earlier));
        let changes = Arc::make_mut(&mut self.changes);
        changes.fingerprint = changes.fingerprint.wrapping_add(action_hash(&id, hash));
        let entry = Entry { id, leader, first_row, home: 0 };
        changes.tail.push(self.base.index(&Progress::default()), row, entry, values, hash);
        changes.alive.insert(row);
        row
    }

    pub fn remove(&mut self, row: u32) {
        if self.alive().contains(row) {
            let hash = action_hash(&self.id(row), row_hash(self.row(row)));
            let changes = Arc::make_mut(&mut self.changes);
            changes.fingerprint = changes.fingerprint.wrapping_sub(hash);
            changes.alive.remove(row);
        }
    }

    /// A table of the living rows alone, in their order.
    pub fn compacted(&self) -> Self {
        let mut values = Vec::with_capacity(self.alive().len() * self.dim());
        self.alive().iter().for_each(|row| values.extend_from_slice(self.row(row)));
        let ids = Ids::trusted(Some(self.alive().iter().map(|row| self.id(row)).collect()), self.alive().len());
        let mut table = Self::new(Matrix::trusted(values, self.dim()), ids, self.base.approximation);
        if let Some(clusters) = &self.index().clusters {
            let index = Index::new(&table.base.rows, true, clusters.placements(self), &Progress::default());
            table.base.index.get_or_init(|| Arc::new(index));
            table.audit = Some(self.audit().clone());
        }
        table
    }
}
