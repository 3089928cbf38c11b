//! Finds the rows that break a reweighted spanner, without reading the others.
//!
//! A pool member is a tight spanner of the unweighted rows. Row `a` can break its weighted version only if
//! `largest coefficient(a) * weight(a) * growth > C`, where `growth` accounts for the members' weights and for the
//! swaps so far. The scan's bounds give a bound on each weight, so nearly all rows are cleared without being read.
//! The rest face sharper tests, and only a row that truly breaks the spanner joins the tableau. The result thus does
//! not depend on the bounds, which differ between kernels.

use super::LIMIT;
use super::build::{Builder, Weighted, worst_first};
use super::levels::{LEVELS_PER_UNIT, ceiling, coded_levels};
use super::pool::Member;
use super::refill::is_redundant;
use super::span::Span;
use crate::catalog::{query::Query, scan::Found};
use crate::kernel::LEVELS;
use crate::kernel::dense::{add_scaled, dot64, larger, matvec64};
use crate::policy::{Candidate, Weights};

/// With more suspects than this, one matrix product is quicker than checking each.
const FEW_SUSPECTS: usize = 48;
/// With more swapped slots than this, bounding a row by its coefficients in them no longer pays.
pub(super) const FEW_SWAPS: usize = 6;

pub(super) fn weigh(query: &Query, weights: Weights, row: u32) -> Weighted {
    let score = if weights.are_equal() { 0.0 } else { query.score(row) };
    (Candidate { index: row, score }, weights.of(score))
}

pub(super) struct Repair<'a> {
    pub query: &'a Query<'a>,
    pub found: &'a Found,
    pub span: &'a Span,
    pub member: &'a Member,
    pub weights: Weights,
    pub builder: Builder<'a>,
}

/// A row that is not yet cleared.
struct Suspect {
    row: u32,
    /// Bounds on its weight, and on its coefficients in the pool member.
    weight: f64,
    peak: f64,
}

impl Repair<'_> {
    /// Swaps until no eligible row breaks the spanner. The greedy row is the likeliest to.
    pub fn finish(mut self) -> Vec<Candidate> {
        self.admit(std::iter::once(self.found.top[0].index));
        while self.admit(self.suspects().into_iter()) {}
        self.builder.tableau.members()
    }

    /// Checks rows exactly, and swaps if any breaks the spanner. Says whether it swapped.
    fn admit(&mut self, rows: impl ExactSizeIterator<Item = u32>) -> bool {
        const ENOUGH: usize = 32;
        if rows.len() == 0 {
            return false;
        }
        let (gains, mut added) = (self.builder.tableau.slot_gains(), 0);
        let (mut before, mut now) = (vec![0.0; gains.len()], vec![0.0; gains.len()]);
        for row in rows {
            if self.builder.has(row) {
                continue;
            }
            matvec64(&self.member.inverse, &self.span.lifted(self.query.table.row(row)), &mut before);
            let tableau = &self.builder.tableau;
            now.copy_from_slice(&before);
            tableau.touched().iter().for_each(|&swapped| now[swapped] = 0.0);
            for (slot, now) in now.iter_mut().enumerate() {
                let change = tableau.change_of_basis(slot);
                *now += tableau.touched().iter().map(|&swapped| change[swapped] * before[swapped]).sum::<f64>();
            }
            let weighted = weigh(self.query, self.weights, row);
            if now.iter().zip(&gains).any(|(now, gain)| now.abs() * gain * weighted.1 > LIMIT) {
                self.builder.add_known(weighted, &now);
                added += 1;
                if added == ENOUGH {
                    break;
                }
            }
        }
        // Rounding may leave the tableau to disagree at the very limit, so it swaps a little sooner.
        added > 0 && self.builder.tableau.tighten(0.999 * LIMIT, 0.999 * LIMIT)
    }

    /// The rows that may break the spanner as it is now.
    fn suspects(&self) -> Vec<u32> {
        let (tableau, gains) = (&self.builder.tableau, self.builder.tableau.slot_gains());
        let touched = tableau.touched();
        // A new coefficient is the old one in that slot, unless it was swapped, plus multiples of the old ones in
        // the swapped slots. `kept` bounds the first factor over the slot's weight, and `mixed` the others.
        let (mut kept, mut mixed, mut growth) = (0.0, vec![0.0; touched.len()], 0.0);
        for (slot, &gain) in gains.iter().enumerate() {
            let own = if touched.contains(&slot) { 0.0 } else { gain };
            let mut sum = own;
            for (mixed, &swapped) in mixed.iter_mut().zip(touched) {
                let factor = tableau.change_of_basis(slot)[swapped].abs() * gain;
                *mixed = larger(factor, *mixed);
                sum += factor;
            }
            (kept, growth) = (larger(own, kept), larger(sum, growth));
        }

        let (table, heaviest) = (self.query.table, gains.iter().copied().fold(0.0, f64::max));
        let mut passed = self.screen(&self.member.levels, growth);
        // Reading a row costs about what 14 (200 + d) bytes of a pass over the codes do, for each four directions.
        let directions = if touched.len() <= FEW_SWAPS { 1 << touched.len().saturating_sub(1) } else { gains.len() };
        if 14 * (200 + table.dim()) * passed.len() > table.rows() * table.dim() * directions.div_ceil(4)
            && let Some(levels) = self.present_levels(&gains, &mixed, heaviest)
        {
            passed = self.screen(&levels, heaviest);
        }
        let suspect = |(position, bound): (u32, f32)| {
            let (row, peak) = (table.row_at(position as usize), ceiling(self.member.levels[position as usize]));
            let weight =
                (self.query.eligible.contains(row) && !self.builder.has(row)).then(|| self.weight_bound(bound))?;
            (peak * weight * growth > 0.9999 * LIMIT).then_some(Suspect { row, weight, peak })
        };
        let mut suspects: Vec<Suspect> = passed.into_iter().filter_map(suspect).collect();
        if touched.len() <= FEW_SWAPS {
            let width = self.span.width;
            table.touch(suspects.iter().map(|suspect| suspect.row).take(1024));
            suspects.retain(|suspect| {
                let row = table.row(suspect.row);
                let coefficient = |swapped: usize| {
                    let (linear, constant) = self.member.inverse[swapped * width..][..width].split_at(row.len());
                    (dot64(row, linear) + constant.first().unwrap_or(&0.0)).abs()
                };
                let mixture: f64 =
                    touched.iter().zip(&mixed).map(|(&swapped, mixed)| coefficient(swapped) * mixed).sum();
                (suspect.peak * kept + mixture) * suspect.weight > LIMIT
            });
        }
        suspects.retain(|suspect| !is_redundant(self.query, suspect.row));
        if suspects.len() > FEW_SUSPECTS {
            let rows: Vec<u32> = suspects.iter().map(|suspect| suspect.row).collect();
            let mut peaks = self.builder.peaks(&gains, &rows).into_iter();
            suspects.retain(|suspect| peaks.next().map_or(0.0, f64::from) * suspect.weight > LIMIT);
        }
        // The heaviest go first, since swapping them in tends to clear the rest.
        let scored = suspects.iter().map(|suspect| (suspect.row, weigh(self.query, self.weights, suspect.row).0.score));
        worst_first(scored.collect()).into_iter().map(|(row, _)| row).collect()
    }

    fn weight_bound(&self, bound: f32) -> f64 {
        self.weights.of(f64::from(bound.next_up()) + self.query.coded.shift + self.query.coded.tolerance)
    }

    /// For each level, the bound that a row's score must reach for `peak * weight * growth` to pass the limit.
    fn cutoffs(&self, growth: f64) -> [f32; LEVELS] {
        std::array::from_fn(|level| {
            let peak = if level + 1 == LEVELS { f64::INFINITY } else { 16.0 * (level + 1) as f64 / LEVELS_PER_UNIT };
            self.query.cutoff(self.weights.least_score(0.9999 * LIMIT / (peak * growth)))
        })
    }

    /// The positions that may pass the limit, with their scores' bounds.
    fn screen(&self, levels: &[u8], growth: f64) -> Vec<(u32, f32)> {
        let (query, cutoffs, mut passed) = (self.query, self.cutoffs(growth), Vec::new());
        if self.weights.are_equal() {
            let positions = query.eligible.iter().map(|row| query.table.position(row));
            passed.extend(
                positions.filter(|&at| cutoffs[usize::from(levels[at] >> 4)] < f32::MAX).map(|at| (at as u32, 0.0)),
            );
        } else {
            self.found
                .bounds
                .iter()
                .for_each(|bounds| bounds.screen(levels, &cutoffs, |at, bound| passed.push((at as u32, bound))));
        }
        passed
    }

    /// Levels for `coefficient * gain / heaviest` after the swaps so far.
    fn present_levels(&self, gains: &[f64], mixed: &[f64], heaviest: f64) -> Option<Vec<u8>> {
        let (table, width, touched) = (self.query.table, self.span.width, self.builder.tableau.touched());
        if touched.len() > FEW_SWAPS {
            let mut inverse = self.builder.inverse().into_owned();
            inverse
                .chunks_mut(width)
                .zip(gains)
                .for_each(|(row, gain)| row.iter_mut().for_each(|value| *value *= gain / heaviest));
            return coded_levels(table, &inverse, width);
        }
        // A sum of magnitudes is the largest magnitude of the sums under all choices of signs.
        let mut sums = vec![0.0; width << touched.len().checked_sub(1)?];
        for (signs, sum) in sums.chunks_mut(width).enumerate() {
            for (bit, (&swapped, mixed)) in touched.iter().zip(mixed).enumerate() {
                let factor = if signs >> bit & 1 == 0 { mixed / heaviest } else { -mixed / heaviest };
                add_scaled(sum, factor, &self.member.inverse[swapped * width..][..width]);
            }
        }
        let mut levels = coded_levels(table, &sums, width)?;
        levels
            .iter_mut()
            .zip(&self.member.levels)
            .for_each(|(level, &old)| *level = level.saturating_add(old).saturating_add(1));
        Some(levels)
    }
}
