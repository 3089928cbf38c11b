//! A number for each row that the search adds to its score.

use super::index::CHUNK;
use super::table::Table;
use crate::paged::Paged;
use std::ops::Range;

const PAGE: usize = 4 * CHUNK;

#[derive(Clone, Default)]
pub(crate) struct Offsets {
    by_position: Paged<f32, PAGE>,
    /// For each chunk of positions, at least its largest offset. Empty until an offset is set.
    peaks: Vec<f32>,
    /// Behind an approximate index, the offsets again, by row, as its lists need them.
    by_row: Paged<f32, PAGE>,
    /// There too, the largest offset of each cluster's living home rows, which steers the search.
    cluster_peaks: Vec<f32>,
}

impl Offsets {
    /// Every row's offset. The peaks are at least `peaks`.
    pub fn new(table: &Table, peaks: Vec<f32>, offset: impl Fn(u32) -> f32) -> Self {
        let mut offsets = Self { peaks, ..Self::default() };
        offsets.peaks.resize(table.positions().div_ceil(CHUNK), f32::MIN);
        (0..table.rows() as u32).for_each(|row| offsets.write(table, row, offset(row)));
        if let Some(clusters) = &table.index().clusters {
            offsets.cluster_peaks = (0..clusters.ends.len()).map(|at| offsets.largest_in(table, at)).collect();
            offsets.cluster_peaks.resize(clusters.padded_count(), 0.0);
        }
        offsets
    }

    /// Whether no offset was ever set.
    pub fn are_unset(&self) -> bool {
        self.peaks.is_empty()
    }

    pub fn peaks(&self) -> &[f32] {
        &self.peaks
    }

    #[inline]
    pub fn of(&self, table: &Table, row: u32) -> f32 {
        if self.are_unset() { 0.0 } else { self.by_position.get(table.position(row)).copied().unwrap_or(0.0) }
    }

    /// The offsets at some positions, or `None` if all are zero. They are copied to `scratch` if they span pages.
    #[inline]
    pub fn at<'a>(&'a self, positions: Range<usize>, scratch: &'a mut Vec<f32>) -> Option<&'a [f32]> {
        let (mut start, count) = (positions.start, positions.len());
        if self.are_unset() || start % PAGE + count <= PAGE {
            return Some(&self.by_position.page(start / PAGE)?[start % PAGE..][..count]);
        }
        scratch.clear();
        while start < positions.end {
            let length = (PAGE - start % PAGE).min(positions.end - start);
            match self.by_position.page(start / PAGE) {
                Some(page) => scratch.extend_from_slice(&page[start % PAGE..][..length]),
                None => scratch.resize(scratch.len() + length, 0.0),
            }
            start += length;
        }
        Some(scratch)
    }

    /// At least the largest offset at these positions.
    pub fn peak(&self, positions: &Range<usize>) -> f32 {
        let chunks = self.peaks.get(positions.start / CHUNK..positions.end.div_ceil(CHUNK));
        chunks.and_then(|peaks| peaks.iter().copied().reduce(f32::max)).unwrap_or(0.0)
    }

    /// `None` if all are zero.
    pub fn cluster_peaks(&self) -> Option<&[f32]> {
        (!self.cluster_peaks.is_empty()).then_some(&self.cluster_peaks)
    }

    /// Behind an approximate index, adds each row's offset to its value.
    pub fn add_to(&self, values: &mut [f32], rows: &[u32]) {
        if !self.are_unset() {
            values.iter_mut().zip(rows).for_each(|(value, &row)| *value += self.by_row.value(row as usize));
        }
    }

    fn largest_in(&self, table: &Table, cluster: usize) -> f32 {
        let built = table.index().clusters.iter().flat_map(|clusters| clusters.positions(cluster));
        let added = table.list(cluster)[1].iter().filter(|&&row| table.home(row) == cluster);
        let positions = built.chain(added.map(|&row| table.position(row)));
        let living = positions.filter(|&position| table.alive().contains(table.row_at(position)));
        living.map(|position| self.by_position.value(position)).reduce(f32::max).unwrap_or(0.0)
    }

    /// Takes note that rows have died.
    pub fn remove(&mut self, table: &Table, rows: impl Iterator<Item = u32>) {
        if !self.cluster_peaks.is_empty() {
            self.renew_peaks(table, rows.map(|row| table.home(row)).collect());
        }
    }

    /// Once any offset is set, each row that is appended to the table needs one.
    pub fn set(&mut self, table: &Table, offsets: impl Iterator<Item = (u32, f32)>) {
        let mut homes = Vec::new();
        for (row, offset) in offsets {
            let old = self.of(table, row);
            self.write(table, row, offset);
            if let Some(clusters) = &table.index().clusters {
                let home = table.home(row);
                self.cluster_peaks.resize(clusters.padded_count(), 0.0);
                // An added row may be its cluster's only living one, so it is always looked at.
                let may_move = old.max(offset) >= self.cluster_peaks[home] || row as usize >= table.base_rows();
                homes.extend(may_move.then_some(home));
            }
        }
        self.renew_peaks(table, homes);
    }

    fn renew_peaks(&mut self, table: &Table, mut clusters: Vec<usize>) {
        clusters.sort_unstable();
        clusters.dedup();
        clusters.into_iter().for_each(|cluster| self.cluster_peaks[cluster] = self.largest_in(table, cluster));
    }

    fn write(&mut self, table: &Table, row: u32, offset: f32) {
        let (position, unwritten) = (table.position(row), if self.are_unset() { 0.0 } else { f32::MIN });
        self.peaks.resize(table.positions().div_ceil(CHUNK), unwritten);
        self.by_position.set(position, offset);
        if table.base.approximation.is_some() {
            self.by_row.set(row as usize, offset);
        }
        self.peaks[position / CHUNK] = self.peaks[position / CHUNK].max(offset);
    }
}
