use super::biases::Biases;
use super::bits::RowSet;
use super::codes::CodedQuery;
use super::table::Table;
use crate::error::Result;
use crate::kernel::dense::{dot64, widen};
use crate::kernel::dots::dots;
use crate::policy::Candidate;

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
        let mut product = [0.0];
        dots(|_| self.table.row(row), &self.g, &mut product);
        product[0] + f64::from(self.biases.of(self.table, row))
    }

    /// [`Self::score`] of each row.
    pub fn scores(&self, rows: &[u32]) -> Vec<f64> {
        let (mut scores, table) = (vec![0.0; rows.len()], self.table);
        dots(|at| table.row_of_many(rows, at), &self.g, &mut scores);
        if let Some(biases) = self.biases.by_position() {
            scores.iter_mut().zip(rows).for_each(|(score, &row)| *score += f64::from(biases[table.position(row)]));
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
        self.length == 0.0 && self.biases.by_position().is_none()
    }

    /// Whether a filter leaves so few rows that scoring them all is quicker than a scan.
    pub fn is_short(&self) -> bool {
        self.eligible.len() < self.table.alive().len() && self.eligible.len() <= (self.table.rows() / 48).max(32)
    }
}
