//! What a bandit remembers about each action.

use super::index::CHUNK;
use super::table::Table;
use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// A learner's notes on one embedding. They start at zero, and copies of the embedding share them.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Notes {
    /// Added to the action's score.
    pub bias: f32,
    /// Whatever else the learner keeps.
    pub state: [f32; 3],
}

/// Each action's bias: a frozen part for its id, plus a learned part for its embedding.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Biases {
    /// By row, and empty unless labels have set it.
    #[serde(with = "crate::store::packed")]
    frozen: Vec<f32>,
    /// The frozen part of an action that the labels did not know.
    newcomer: f32,
    /// By leading row, and empty until something is learned.
    #[serde(with = "crate::store::packed")]
    notes: Vec<Notes>,
    /// By position, for the scan.
    #[serde(skip)]
    totals: Vec<f32>,
    /// For each chunk of positions, at least its largest total.
    peaks: Vec<f32>,
}

impl Biases {
    /// `None` while all are zero.
    pub fn by_position(&self) -> Option<&[f32]> {
        (!self.totals.is_empty()).then_some(&self.totals)
    }

    #[inline]
    pub fn of(&self, table: &Table, row: u32) -> f32 {
        if self.totals.is_empty() { 0.0 } else { self.totals[table.position(row)] }
    }

    /// At least the largest bias at these positions.
    pub fn peak(&self, positions: &Range<usize>) -> f32 {
        let chunks = self.peaks.get(positions.start / CHUNK..positions.end.div_ceil(CHUNK));
        chunks.and_then(|peaks| peaks.iter().copied().reduce(f32::max)).unwrap_or(0.0)
    }

    pub fn frozen(&self, row: u32) -> f32 {
        self.frozen.get(row as usize).copied().unwrap_or(self.newcomer)
    }

    pub fn notes(&self, table: &Table, row: u32) -> Notes {
        self.notes.get(table.leader(row) as usize).copied().unwrap_or_default()
    }

    pub fn set_notes(&mut self, table: &Table, row: u32, notes: Notes) {
        let leader = table.leader(row);
        self.notes.resize(table.rows(), Notes::default());
        self.notes[leader as usize] = notes;
        if self.totals.is_empty() {
            self.refresh(table);
        }
        table.group(leader).for_each(|row| self.refresh_row(table, row));
    }

    pub fn freeze(&mut self, table: &Table, by_row: Vec<f32>, newcomer: f32) {
        (self.frozen, self.newcomer) = (by_row, newcomer);
        self.peaks.clear();
        self.refresh(table);
    }

    /// Makes room for the table's last row. If it replaces a row, it inherits what is known of that one.
    pub fn admit(&mut self, table: &Table, row: u32, replaced: Option<u32>) {
        if self.totals.is_empty() {
            return;
        }
        self.make_room(table);
        if !self.frozen.is_empty() {
            self.frozen.push(replaced.map_or(self.newcomer, |old| self.frozen(old)));
        }
        match replaced {
            Some(old) if table.leader(row) == row => self.set_notes(table, row, self.notes(table, old)),
            _ => self.refresh_row(table, row),
        }
    }

    /// The same biases for `new`, which is `old` compacted.
    pub fn compacted(&self, old: &Table, new: &Table) -> Self {
        let mut biases = Self { newcomer: self.newcomer, ..Self::default() };
        if !self.frozen.is_empty() {
            biases.frozen = old.alive().iter().map(|row| self.frozen(row)).collect();
        }
        if !self.notes.is_empty() {
            biases.notes = old.alive().iter().map(|row| self.notes(old, row)).collect();
        }
        biases.refresh(new);
        biases
    }

    /// Derives the totals, which are not stored.
    pub fn refresh(&mut self, table: &Table) {
        if !self.frozen.is_empty() || !self.notes.is_empty() {
            self.make_room(table);
            (0..table.rows() as u32).for_each(|row| self.refresh_row(table, row));
        }
    }

    fn make_room(&mut self, table: &Table) {
        self.totals.resize(table.positions(), f32::NEG_INFINITY);
        self.peaks.resize(table.positions().div_ceil(CHUNK), f32::MIN);
    }

    fn refresh_row(&mut self, table: &Table, row: u32) {
        let (position, total) = (table.position(row), self.frozen(row) + self.notes(table, row).bias);
        self.totals[position] = total;
        self.peaks[position / CHUNK] = self.peaks[position / CHUNK].max(total);
    }
}
