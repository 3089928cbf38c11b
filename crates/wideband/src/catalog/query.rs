use super::biases::Biases;
use super::bits::RowSet;
use super::codes::CodedQuery;
use super::table::Table;
use crate::error::Result;
use crate::kernel::dense::{dot_in, dot64, widen};
use crate::kernel::vectorized;

/// One context's view of a table: its scores, and which rows it may show.
pub(crate) struct Query<'a> {
    pub table: &'a Table,
    pub biases: &'a Biases,
    pub eligible: &'a RowSet,
    pub g: Vec<f64>,
    /// The length of `g`.
    pub length: f64,
    /// How many of the best rows are wanted.
    pub k: usize,
    pub coded: CodedQuery,
}

impl<'a> Query<'a> {
    pub fn new(table: &'a Table, biases: &'a Biases, eligible: &'a RowSet, g: &[f32], k: usize) -> Result<Self> {
        let (g, index) = (widen(g), table.index());
        let coded = index.coder.encode_query(&g, index.codes.lengths.max(table.changes.codes.lengths))?;
        Ok(Self { table, biases, eligible, length: dot64(&g, &g).sqrt(), g, k, coded })
    }

    /// The exact score, with the same bits on every machine.
    #[inline]
    pub fn score(&self, row: u32) -> f64 {
        dot64(self.table.row(row), &self.g) + f64::from(self.biases.of(self.table, row))
    }

    /// [`Self::score`] of each row.
    pub fn scores(&self, rows: &[u32]) -> Vec<f64> {
        self.table.touch(rows.iter().copied());
        let mut scores: Vec<f64> = rows.iter().map(|&row| self.biases.of(self.table, row).into()).collect();
        vectorized(
            #[inline(always)]
            || {
                for (score, &row) in scores.iter_mut().zip(rows) {
                    *score += dot_in::<8, _, _>(self.table.row(row), &self.g);
                }
            },
        );
        scores
    }

    /// A scan's bound is at least this for any row that has at least `score`.
    #[inline]
    pub fn cutoff(&self, score: f64) -> f32 {
        let cutoff = (score - self.coded.shift - self.coded.tolerance) as f32;
        if self.length == 0.0 { cutoff } else { cutoff.next_down() }
    }

    /// Whether a filter leaves so few rows that scoring them all is quicker than a scan.
    pub fn is_short(&self) -> bool {
        self.eligible.len() < self.table.alive().len() && self.eligible.len() <= (self.table.rows() / 48).max(32)
    }
}
