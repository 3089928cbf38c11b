//! Replaces the members of a spanner that a filter has made ineligible.

use super::build::{Builder, unweighted};
use super::pool::{Member, Pool, level};
use crate::catalog::{query::Query, table::Table};
use crate::kernel::{Blocks, Kernel, vectorized};

/// How tight a spanner is made among the replacements before it is checked against all rows.
const TIGHT: f64 = 1.15;

/// Whether an earlier eligible row has this embedding and at least this score.
#[inline]
pub(super) fn is_redundant(query: &Query, row: u32) -> bool {
    let (table, leader) = (query.table, query.table.leader(row));
    leader != row && query.eligible.contains(leader) && query.biases.of(table, leader) >= query.biases.of(table, row)
}

pub(super) fn contenders(query: &Query) -> Vec<u32> {
    query.eligible.iter().filter(|&row| !is_redundant(query, row)).collect()
}

/// Likely replacements for `vacancies` members of member `index`. The other members' rows are extreme points.
pub(super) fn replacements(query: &Query, pool: &Pool, index: usize, vacancies: usize) -> Vec<u32> {
    let others = pool.members.iter().cycle().skip(index + 1).take(pool.members.len() - 1);
    let others = others.flat_map(|other| other.rows.iter().copied()).filter(|&row| query.eligible.contains(row));
    others.chain(query.eligible.iter().filter(|&row| !is_redundant(query, row))).take(3 * vacancies + 16).collect()
}

/// A member like those of the pool, but of the eligible rows. It need not be tight, because its levels are fresh.
pub(super) fn refilled(query: &Query, pool: &Pool, index: usize, vacancies: usize) -> Member {
    let (table, member, seeds) = (query.table, &pool.members[index], replacements(query, pool, index, vacancies));
    let basis = member.rows.iter().map(|&row| (unweighted(row).0, f64::from(u8::from(query.eligible.contains(row)))));
    let mut builder = Builder::from_basis(table, &pool.span, member.inverse[..].into(), basis, seeds.len());
    builder.add(seeds.into_iter().map(unweighted));
    builder.complete(|| contenders(query), unweighted);
    builder.tableau.tighten(TIGHT, TIGHT);

    let (gains, mut inverse) = (builder.tableau.slot_gains(), Vec::new());
    for (row, _) in builder.inverse().chunks(pool.span.width).zip(&gains).filter(|(_, gain)| **gain > 0.0) {
        inverse.extend_from_slice(row);
    }
    // Bytes are about four times as quick as `f32`, but they cannot leave out the ineligible rows.
    let quick = (4 * query.eligible.len() > table.rows()).then(|| coded_levels(table, &inverse, pool.span.width));
    let levels = quick.flatten().unwrap_or_else(|| {
        let (rows, mut levels): (Vec<u32>, _) = (query.eligible.iter().collect(), vec![0; table.positions()]);
        let peaks = builder.peaks(&gains, &rows);
        rows.iter().zip(peaks).for_each(|(&row, peak)| levels[table.position(row)] = level(peak.into()));
        levels
    });
    Member { rows: builder.tableau.members().iter().map(|member| member.index).collect(), inverse, levels }
}

/// Every position's level, from the catalog's bytes.
fn coded_levels(table: &Table, inverse: &[f64], width: usize) -> Option<Vec<u8>> {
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
                *level =
                    (((peak + 1e-3) * super::pool::LEVELS_PER_UNIT as f32).min(255.0) + 12_582_912.0).to_bits() as u8;
            }
        },
    );
    Some(levels)
}
