//! Swaps of a large tableau that are applied many at a time.
//!
//! A swap subtracts one product of a column and a row. That reads and writes the whole tableau, which for long
//! embeddings is far larger than the caches, so the products wait here and one matrix product applies them all.

use crate::kernel::dense::add_scaled;
use crate::linalg::{add_product, view, view_mut};

#[derive(Default)]
pub(super) struct Deferred {
    /// One of each for every swap: a number for each slot, and one for each of the tableau's padded columns.
    columns: Vec<f64>,
    rows: Vec<f64>,
    count: usize,
}

impl Deferred {
    pub fn is_full(&self) -> bool {
        self.count == 48
    }

    /// Brings the stored coefficients of one slot up to date.
    pub fn update_row(&self, slot: usize, row: &mut [f64]) {
        for swap in 0..self.count {
            let (slots, width) = (self.columns.len() / self.count, self.rows.len() / self.count);
            add_scaled(row, self.columns[swap * slots + slot], &self.rows[swap * width..][..width]);
        }
    }

    /// The same for one entry.
    pub fn update_column(&self, at: usize, column: &mut [f64]) {
        for swap in 0..self.count {
            let (slots, width) = (column.len(), self.rows.len() / self.count);
            add_scaled(column, self.rows[swap * width + at], &self.columns[swap * slots..][..slots]);
        }
    }

    /// With pivot p, the swap subtracts `(column − e_slot)(row + e_at)ᵀ / p`, which also leaves in the entry's column the
    /// coefficients of the member that it replaces. Both vectors must be up to date.
    pub fn push(&mut self, (slot, mut row): (usize, Vec<f64>), (at, mut column): (usize, Vec<f64>)) {
        let gain = -1.0 / row[at];
        (column[slot], row[at]) = (column[slot] - 1.0, row[at] + 1.0);
        self.columns.extend(column);
        self.rows.extend(row.iter().map(|value| value * gain));
        self.count += 1;
    }

    pub fn apply(&mut self, coefficients: &mut [f64]) {
        let Self { columns, rows, count } = std::mem::take(self);
        if let Some((slots, width)) = columns.len().checked_div(count).zip(rows.len().checked_div(count)) {
            let (left, right) = (view(&columns, count, slots).transpose(), view(&rows, count, width));
            add_product(view_mut(coefficients, slots, width), left, right);
        }
    }
}
