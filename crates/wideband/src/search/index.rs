//! The order in which rows are scanned. A row's place in that order is its *position*.

use super::clusters::Clusters;
use super::codes::{Coder, Codes};
use super::kmeans::Placement;
use crate::kernel::{dense::dot, vectorized};
use crate::{Matrix, Progress, linalg::map_range, mapped::Array};
use std::sync::OnceLock;

/// Positions that are bounded, and skipped, together.
pub(crate) const CHUNK: usize = 256;
/// Smaller catalogs stay in cache, where skipping saves less than it costs.
const SORTED_FROM_NUMBERS: usize = if cfg!(test) { 1 << 14 } else { 1 << 21 };

pub(crate) struct Index {
    pub coder: Coder,
    pub codes: Codes,
    /// The row at each position, and the position of each row. Both are empty if rows keep their order.
    pub rows: Array<u32>,
    pub positions: Array<u32>,
    /// For each chunk, the largest distance of a row from the centre. Empty if rows keep their order.
    pub radii: Array<f32>,
    pub clusters: Option<Clusters>,
    /// Made when first needed, and not stored.
    pub nibbles: OnceLock<Option<Codes>>,
}

impl Index {
    /// Orders rows by cluster for an approximate search, and else by falling distance from the
    /// centre, so that a scan can stop where no row is long enough to win.
    /// The rows keep the `placements` that they had in an earlier index, if those are given.
    pub(super) fn new(
        matrix: &Matrix,
        approximate: bool,
        placements: Option<Vec<Placement>>,
        progress: &Progress,
    ) -> Self {
        let (coder, count) = (Coder::new(matrix), matrix.rows());
        let (mut rows, mut positions, mut radii, mut clusters) = (Vec::new(), Vec::new(), Vec::new(), None);
        if approximate || matrix.as_slice().len() >= SORTED_FROM_NUMBERS {
            let distances = distances(matrix, &coder.centre);
            if approximate {
                let placements = placements.unwrap_or_else(|| Clusters::place_all(matrix, &coder, progress));
                let (found, order) = Clusters::new(matrix, &coder, &placements, &distances);
                (clusters, rows) = (Some(found), order);
            } else {
                // Steps of about 6% keep long runs of rows in their order, which memory likes.
                rows = (0..count as u32).collect();
                rows.sort_by_cached_key(|&row| !(distances[row as usize].to_bits() >> 19));
            }
            positions = vec![0; count];
            rows.iter().zip(0..).for_each(|(&row, position)| positions[row as usize] = position);
            let radius = |chunk: &[u32]| chunk.iter().map(|&row| distances[row as usize]).fold(0.0, f32::max);
            radii = rows.chunks(CHUNK).map(radius).collect();
        }
        progress.report("index", 0, 1);
        let codes =
            coder.encode(count, |position| matrix.row(rows.get(position).map_or(position, |&row| row as usize)));
        progress.report("index", 1, 1);
        Self {
            coder,
            codes,
            rows: rows.into(),
            positions: positions.into(),
            radii: radii.into(),
            clusters,
            nibbles: OnceLock::new(),
        }
    }
}

/// Rounded up, past what `f32` sums and underflow can lose.
fn distances(matrix: &Matrix, centre: &[f32]) -> Vec<f32> {
    const PART: usize = 1 << 14;
    let part = |part: usize| -> Vec<f32> {
        let mut offset = vec![0.0; centre.len()];
        let distance = |row: &[f32]| {
            vectorized(
                #[inline(always)]
                || {
                    offset
                        .iter_mut()
                        .zip(row)
                        .zip(centre)
                        .for_each(|((offset, value), centre)| *offset = value - centre)
                },
            );
            dot(&offset, &offset).sqrt() * 1.001 + 1e-17
        };
        matrix.iter().skip(part * PART).take(PART).map(distance).collect()
    };
    map_range(matrix.rows().div_ceil(PART), 8 * matrix.as_slice().len(), part).concat()
}
