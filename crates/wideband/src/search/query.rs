use super::codes::CodedQuery;
use super::offsets::Offsets;
use super::row_set::RowSet;
use super::table::Table;
use super::top::Candidate;
use crate::error::Result;
use crate::kernel::dense::{dot64, widen};
use crate::kernel::dots::dots;

/// One context's view of a table: its scores, and which rows it may show.
pub(crate) struct Query<'a> {
    pub table: &'a Table,
    pub offsets: &'a Offsets,
    pub eligible: &'a RowSet,
    pub g: Vec<f64>,
    /// The length of `g`.
    pub length: f64,
    /// How many of the best rows are wanted.
    pub k: usize,
    /// Whether the best rows leave out those that are [redundant](Self::is_redundant).
    pub distinct: bool,
    pub coded: CodedQuery,
}

impl<'a> Query<'a> {
    pub fn new(table: &'a Table, offsets: &'a Offsets, eligible: &'a RowSet, g: &[f32], k: usize) -> Result<Self> {
        let (g, index) = (widen(g), table.index());
        let coded = index.coder.encode_query_finely(&g, index.codes.lengths.max(table.tail().lengths))?;
        Ok(Self { table, offsets, eligible, length: dot64(&g, &g).sqrt(), g, k, distinct: false, coded })
    }

    /// Whether an earlier eligible row has this embedding and at least this score.
    #[inline]
    pub fn is_redundant(&self, row: u32) -> bool {
        let (table, leader) = (self.table, self.table.leader(row));
        leader != row && self.eligible.contains(leader) && self.offsets.of(table, leader) >= self.offsets.of(table, row)
    }

    /// Whether the row may be among the best.
    #[inline]
    pub fn admits(&self, row: u32) -> bool {
        self.eligible.contains(row) && !(self.distinct && self.is_redundant(row))
    }

    /// The exact score, with the same bits on every machine.
    #[inline]
    pub fn score(&self, row: u32) -> f64 {
        let mut product = [0.0];
        dots(|_| self.table.row(row), &self.g, &mut product);
        product[0] + f64::from(self.offsets.of(self.table, row))
    }

    /// [`Self::score`] of each row.
    pub fn scores(&self, rows: &[u32]) -> Vec<f64> {
        let (mut scores, table) = (vec![0.0; rows.len()], self.table);
        dots(|at| table.row_of_many(rows, at), &self.g, &mut scores);
        if !self.offsets.are_unset() {
            scores.iter_mut().zip(rows).for_each(|(score, &row)| *score += f64::from(self.offsets.of(table, row)));
        }
        scores
    }

    /// The rows with their scores.
    pub fn candidates(&self, rows: &[u32]) -> Vec<Candidate> {
        rows.iter().zip(self.scores(rows)).map(|(&index, score)| Candidate { index, score }).collect()
    }

    /// A scan's bound is at least this for any row that has at least `score`.
    #[inline]
    pub fn cutoff(&self, score: f64) -> f32 {
        let cutoff = (score - self.coded.shift - self.coded.tolerance) as f32;
        if self.length == 0.0 { cutoff } else { cutoff.next_down() }
    }

    /// Whether every score is 0, as it is before anything is learned.
    pub fn is_flat(&self) -> bool {
        self.length == 0.0 && self.offsets.are_unset()
    }

    /// Whether a filter takes out more than a tenth of the rows.
    pub fn is_filtered(&self) -> bool {
        10 * self.eligible.len() < 9 * self.table.alive().len()
    }

    /// Whether a filter leaves so few rows that scoring them all is quicker than a scan.
    pub fn is_short(&self) -> bool {
        self.eligible.len() < self.table.alive().len() && self.eligible.len() <= (self.table.rows() / 48).max(32)
    }
}
