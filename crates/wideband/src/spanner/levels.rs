//! A *level* is one byte that bounds a row's largest coefficient.

use crate::catalog::table::Table;
use crate::kernel::{Blocks, Kernel, vectorized};

/// A level counts in steps of one over this. The highest level stands for any size.
pub(super) const LEVELS_PER_UNIT: f64 = 128.0;

pub(super) fn level(peak: f64) -> u8 {
    (peak * LEVELS_PER_UNIT) as u8
}

pub(super) fn ceiling(level: u8) -> f64 {
    if level == u8::MAX { f64::MAX } else { f64::from(level + 1) / LEVELS_PER_UNIT }
}

/// Every position's level under the rows of `inverse`, from the catalog's bytes, if the kernel can do that quickly.
pub(super) fn coded_levels(table: &Table, inverse: &[f64], width: usize) -> Option<Vec<u8>> {
    let index = table.index();
    let lengths = index.codes.lengths.max(table.changes.codes.lengths);
    let encode = |row: &[f64]| {
        let (linear, constant) = row.split_at(table.dim());
        let query = index.coder.encode_query(linear, lengths).ok()?;
        let shift = query.shift + constant.first().unwrap_or(&0.0);
        // The margin below covers these.
        (shift.abs() < 1e3 && query.tolerance < 1e-4).then_some((query.coded, shift as f32))
    };
    let queries = inverse.chunks(width).map(encode).collect::<Option<Vec<_>>>()?;
    let mut peaks = vec![0.0; table.positions()];
    let (base, added) = peaks.split_at_mut(table.base_positions());
    for (codes, peaks) in [(&index.codes, base), (&table.changes.codes, added)] {
        let blocks = Blocks { codes: bytemuck::cast_slice(&codes.quads), scales: &codes.scales, biases: None };
        Kernel::active().peaks(&blocks, &queries, peaks).then_some(())?;
    }
    let mut levels = vec![0; peaks.len()];
    vectorized(
        #[inline(always)]
        || {
            for (level, peak) in levels.iter_mut().zip(&peaks) {
                // Adding 1.5 * 2^23 rounds to the nearest level, which is at least the one below.
                *level = (((peak + 1e-3) * LEVELS_PER_UNIT as f32).min(255.0) + 12_582_912.0).to_bits() as u8;
            }
        },
    );
    Some(levels)
}
