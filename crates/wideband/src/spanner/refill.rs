//! A spanner's rows as one query sees them: weighted, some ineligible, and with likely replacements.

use super::build::{Builder, Weighted};
use super::levels::{coded_levels, level};
use super::pool::{Member, Pool};
use super::span::Span;
use super::weights::Weights;
use crate::kernel::Fold;
use crate::search::query::Query;
use crate::search::top::Candidate;

pub(crate) fn contenders(query: &Query) -> Vec<u32> {
    let mut rows = query.eligible.to_vec();
    rows.retain(|&row| !query.is_redundant(row));
    rows
}

/// Likely replacements for `vacancies` members of member `index`. The other members' rows are extreme points.
pub(super) fn replacements(query: &Query, pool: &Pool, index: usize, vacancies: usize) -> Vec<u32> {
    let others = pool.members.iter().cycle().skip(index + 1).take(pool.members.len() - 1);
    let others = others.flat_map(|other| other.rows.iter().copied()).filter(|&row| query.eligible.contains(row));
    others.chain(query.eligible.iter().filter(|&row| !query.is_redundant(row))).take(4 * vacancies + 16).collect()
}

/// For the eligible rows, the levels of `coefficient * gain / heaviest` in the builder's spanner, and `heaviest`.
/// `inverse` is the builder's.
pub(super) fn measure(
    query: &Query,
    builder: &Builder,
    inverse: &[f64],
    weights: Weights,
    width: usize,
) -> (Vec<u8>, f64) {
    let (table, mut gains) = (query.table, builder.tableau.slot_gains());
    // The levels have little range, so it is spent on rows that weigh what the catalog's centre does.
    let heaviest = gains.iter().copied().fold(1.0 / weights.of(query.coded.shift), f64::max);
    gains.iter_mut().for_each(|gain| *gain /= heaviest);
    let mut scaled = Vec::with_capacity(gains.len() * width);
    for (row, gain) in inverse.chunks(width).zip(&gains).filter(|(_, gain)| **gain > 0.0) {
        scaled.extend(row.iter().map(|value| value * gain));
    }
    let levels = coded_levels(query, &scaled, width, Fold::Largest).unwrap_or_else(|| {
        let (rows, mut levels) = (query.eligible.to_vec(), vec![0; table.positions()]);
        let peaks = builder.peaks(&gains, &rows);
        rows.iter().zip(peaks).for_each(|(&row, peak)| levels[table.position(row)] = level(peak.into()));
        levels
    });
    (levels, heaviest)
}

/// The builder's spanner as a member like those of the pool, and a scale for each slot. Its levels bound each
/// coefficient times that scale, for the eligible rows.
pub(super) fn as_member(query: &Query, builder: &Builder, weights: Weights, width: usize) -> (Member, Vec<f64>) {
    let (all_slots, mut inverse, mut scales) = (builder.inverse(), Vec::new(), Vec::new());
    let (levels, heaviest) = measure(query, builder, &all_slots, weights, width);
    for (row, gain) in all_slots.chunks(width).zip(builder.tableau.slot_gains()).filter(|pair| pair.1 > 0.0) {
        inverse.extend_from_slice(row);
        scales.push(gain / heaviest);
    }
    (
        Member {
            rows: builder.tableau.members().iter().map(|member| member.index).collect(),
            inverse,
            levels: levels.into(),
        },
        scales,
    )
}

/// `member` under `weights`, with the slots of its ineligible rows vacant and room for `capacity` more rows.
pub(super) fn start_from<'a>(
    query: &Query<'a>,
    span: &'a Span,
    member: &'a Member,
    weights: Weights,
    capacity: usize,
) -> Builder<'a> {
    let basis = weigh_all(query, weights, &member.rows)
        .map(|(row, weight)| (row, if query.eligible.contains(row.index) { weight } else { 0.0 }));
    Builder::from_basis(query.table, span, member.inverse[..].into(), basis, capacity)
}

pub(super) fn weigh(query: &Query, weights: Weights, row: u32) -> Weighted {
    let score = if weights.are_equal() { 0.0 } else { query.score(row) };
    (Candidate { index: row, score }, weights.of(score))
}

/// [`weigh`] for each row.
pub(super) fn weigh_all(query: &Query, weights: Weights, rows: &[u32]) -> impl Iterator<Item = Weighted> {
    let scores = if weights.are_equal() { vec![0.0; rows.len()] } else { query.scores(rows) };
    let weights = weights.of_all(scores.clone());
    rows.iter().zip(scores).map(|(&index, score)| Candidate { index, score }).zip(weights)
}
