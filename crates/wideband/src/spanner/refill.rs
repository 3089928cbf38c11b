//! Replaces the members of a spanner that a filter has made ineligible.

use super::build::{Builder, unweighted};
use super::levels::{coded_levels, level};
use super::pool::{Member, Pool};
use crate::catalog::query::Query;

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
