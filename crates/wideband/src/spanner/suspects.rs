//! Finds the rows that may break a reweighted spanner, without reading the others.
//!
//! A pool member is a tight spanner of the unweighted rows. Row `a` can break its weighted version only if
//! `largest coefficient(a) * weight(a) * growth > C`, where `growth` accounts for the members' weights and for the
//! swaps so far. The scan's bounds give a bound on each weight, so nearly all rows are cleared without being read.
//! The rest face sharper tests. Whatever is left is checked exactly, so no result depends on the bounds, which
//! differ between kernels.

use super::LIMIT;
use super::build::Weighted;
use super::levels::{LEVELS_PER_UNIT, Levels, ceiling, coded_levels};
use super::refill::{measure, weigh_all};
use super::repair::Repair;
use crate::kernel::dense::{Real, add_scaled_in, larger};
use crate::kernel::dots::dots;
use crate::kernel::{Fold, LEVELS, vectorized};
use crate::linalg::map_range;

/// With more suspects than this, one matrix product is quicker than checking each.
const FEW_SUSPECTS: usize = 96;
/// A little short of the limit, for the rounding of the bounds.
const NEARLY: f64 = 0.9999 * LIMIT;

/// A row that is not yet cleared.
struct Suspect {
    row: u32,
    /// Bounds on its weight, and on its largest coefficient: at first in the pool member, and after
    /// [`Repair::narrow`] in the present spanner, over the slot's weight.
    weight: f64,
    peak: f64,
}

/// A new coefficient is the old one in that slot, unless it was swapped, plus multiples of the old ones in the swapped
/// slots. These are the factors, each over the weight of the new coefficient's slot.
struct Growth {
    /// By slot: the first factor, and for each swapped slot in turn its signed one.
    own: Vec<f64>,
    shares: Vec<f64>,
    /// The largest of `own`, and the largest magnitude for each swapped slot.
    kept: f64,
    mixed: Vec<f64>,
    /// The most that they add up to in any one slot.
    total: f64,
}

impl Growth {
    /// A bound on a row's new coefficients, from its old ones in the swapped slots and a bound on the rest.
    fn sharp_bound(&self, peak: f64, swapped: impl Iterator<Item = f64>, sums: &mut [f64]) -> f64 {
        vectorized(
            #[inline(always)]
            || {
                sums.fill(0.0);
                swapped.zip(self.shares.chunks(sums.len())).for_each(|(old, shares)| add_scaled_in(sums, old, shares));
                f64::largest_magnitude(sums.iter().zip(&self.own).map(|(sum, own)| sum.abs() + own * peak))
            },
        )
    }
}

impl Repair<'_> {
    /// The rows that may break the spanner as it is now. The heaviest come first, since swapping them in tends to
    /// clear the rest.
    pub(super) fn suspects(&self) -> Vec<Weighted> {
        let gains = self.builder.tableau.slot_gains();
        let growth = self.growth(&gains);
        // Each screen is sharper than the last and costs more. Reading a tenth of the rows costs about as much as a
        // pass over the codes for four directions.
        let (swapped, width) = (growth.mixed.len(), self.pool.span.width);
        let affordable = if swapped == 0 { 1.0 } else { 0.1 * swapped.div_ceil(4) as f64 };
        let mut suspects = self
            .screen(&self.member.levels, growth.total, affordable, &growth)
            .or_else(|| {
                let heaviest = larger(growth.kept, f64::largest_magnitude(gains.iter().copied()));
                self.screen(&self.present_levels(&growth.mixed, heaviest)?, heaviest, width as f64 / 500.0, &growth)
            })
            .or_else(|| {
                let (levels, heaviest) =
                    measure(self.query, &self.builder, &self.builder.inverse(), self.weights, width);
                self.screen(&levels.into(), heaviest, 1.0, &growth)
            })
            .unwrap_or_default();
        suspects.retain(|suspect| !self.query.is_redundant(suspect.row));
        if suspects.is_empty() {
            return Vec::new();
        }
        let rows: Vec<u32> = suspects.iter().map(|suspect| suspect.row).collect();
        let mut left: Vec<Weighted> = weigh_all(self.query, self.weights, &rows)
            .zip(suspects)
            .filter_map(|(weighted, suspect)| (suspect.peak * weighted.1 > LIMIT).then_some(weighted))
            .collect();
        if left.len() > FEW_SUSPECTS {
            let mut peaks =
                self.builder.peaks(&gains, &left.iter().map(|row| row.0.index).collect::<Vec<_>>()).into_iter();
            left.retain(|(_, weight)| peaks.next().map_or(0.0, f64::from) * weight > LIMIT);
        }
        left.sort_unstable_by(|(left, _), (right, _)| {
            right.score.total_cmp(&left.score).then(left.index.cmp(&right.index))
        });
        left
    }

    fn growth(&self, gains: &[f64]) -> Growth {
        let (touched, mut shares) = (self.builder.tableau.touched(), self.builder.tableau.change_of_basis());
        let mut own: Vec<f64> = gains.iter().zip(&self.scales).map(|(gain, scale)| gain / scale).collect();
        touched.iter().for_each(|&swapped| own[swapped] = 0.0);
        let (mut sums, mut mixed) = (own.clone(), Vec::with_capacity(touched.len()));
        let [kept, total] = vectorized(
            #[inline(always)]
            || {
                for (&swapped, shares) in touched.iter().zip(shares.chunks_mut(gains.len().max(1))) {
                    shares.iter_mut().zip(gains).for_each(|(share, gain)| *share *= gain);
                    mixed.push(f64::largest_magnitude(shares.iter().copied()));
                    let reach = 1.0 / self.scales[swapped];
                    sums.iter_mut().zip(shares).for_each(|(sum, share)| *sum += share.abs() * reach);
                }
                [f64::largest_magnitude(own.iter().copied()), f64::largest_magnitude(sums.iter().copied())]
            },
        );
        Growth { own, shares, kept, mixed, total }
    }

    /// The rows whose `level * weight * factor` may pass the limit, and that [`Self::narrow`] does not clear. `None`
    /// if it would have to look at more than the `affordable` share of the rows.
    fn screen(&self, levels: &Levels, factor: f64, affordable: f64, growth: &Growth) -> Option<Vec<Suspect>> {
        let query = self.query;
        // For each level, the bound that a row's score must reach.
        let cutoffs: [f32; LEVELS] = std::array::from_fn(|level| {
            let peak = if level + 1 == LEVELS { f64::INFINITY } else { 16.0 * (level + 1) as f64 / LEVELS_PER_UNIT };
            query.cutoff(self.weights.least_score(NEARLY / (peak * factor)))
        });
        if self.weights.are_equal() {
            let positions = query.eligible.to_vec().into_iter().map(|row| query.table.position(row));
            let passed = positions.filter(|&at| cutoffs[usize::from(levels.get(at) >> 4)] < f32::MAX);
            let passed: Vec<_> = passed.map(|at| (at as u32, 0.0)).collect();
            return (passed.len() as f64 <= affordable * levels.len() as f64).then(|| self.narrow(&passed, growth));
        }
        let part = |part: usize| {
            Some(self.narrow(&self.found.bounds[part].screen(|at| levels.of(at), &cutoffs, affordable)?, growth))
        };
        let parts: Option<Vec<_>> = map_range(self.found.bounds.len(), 256 * levels.len(), part).into_iter().collect();
        Some(parts?.into_iter().flatten().collect())
    }

    /// Of positions with bounds on their scores, those that their coefficients in the swapped slots do not clear.
    fn narrow(&self, passed: &[(u32, f32)], growth: &Growth) -> Vec<Suspect> {
        let (query, table, width) = (self.query, self.query.table, self.pool.span.width);
        let scores = passed.iter().map(|pair| f64::from(pair.1.next_up()) + query.coded.shift + query.coded.tolerance);
        let mut suspects = Vec::with_capacity(passed.len());
        for (&(position, _), weight) in passed.iter().zip(self.weights.of_all(scores.collect())) {
            let peak = ceiling(self.member.levels.get(position as usize));
            if peak * weight * growth.total > NEARLY {
                suspects.push(Suspect { row: table.row_at(position as usize), weight, peak });
            }
        }
        suspects.retain(|suspect| query.eligible.contains(suspect.row) && !self.builder.has(suspect.row));
        // A batch stays in the first-level cache while it is read once for each swapped slot.
        const BATCH: usize = 64;
        let (touched, mut left) = (self.builder.tableau.touched(), Vec::new());
        let (mut olds, mut sums) = (vec![[0.0; BATCH]; touched.len()], vec![0.0; growth.own.len()]);
        table.prefetch(suspects.iter().take(BATCH).map(|suspect| suspect.row));
        for (at, batch) in suspects.chunks(BATCH).enumerate() {
            table.prefetch(suspects.iter().skip((at + 1) * BATCH).take(BATCH).map(|suspect| suspect.row));
            for (&swapped, olds) in touched.iter().zip(&mut olds) {
                let (linear, constant) = self.member.inverse[swapped * width..][..width].split_at(table.dim());
                dots(|at| table.row(batch[at].row), linear, &mut olds[..batch.len()]);
                olds[..batch.len()].iter_mut().for_each(|old| *old += constant.first().unwrap_or(&0.0));
            }
            for (at, suspect) in batch.iter().enumerate() {
                let olds = olds.iter().map(|olds| olds[at]);
                let mixture: f64 = olds.clone().zip(&growth.mixed).map(|(old, mixed)| old.abs() * mixed).sum();
                if (suspect.peak * growth.kept + mixture) * suspect.weight > LIMIT {
                    let peak = growth.sharp_bound(suspect.peak, olds, &mut sums);
                    left.extend((peak * suspect.weight > LIMIT).then_some(Suspect { peak, ..*suspect }));
                }
            }
        }
        left
    }

    /// Levels for `coefficient * gain / heaviest` after the swaps so far, from the swapped slots alone.
    fn present_levels(&self, mixed: &[f64], heaviest: f64) -> Option<Levels> {
        let (width, mut directions) = (self.pool.span.width, Vec::new());
        for (&swapped, mixed) in self.builder.tableau.touched().iter().zip(mixed) {
            directions
                .extend(self.member.inverse[swapped * width..][..width].iter().map(|value| value * mixed / heaviest));
        }
        let mut levels = coded_levels(self.query, &directions, width, Fold::Sum)?;
        for (level, old) in levels.iter_mut().zip(self.member.levels.to_vec()) {
            *level = level.saturating_add(old).saturating_add(1);
        }
        Some(levels.into())
    }
}
