//! Spanners of a space that is known only through its argmax: the paper's algorithms 3, 4 and 5.

use super::{LIMIT, RANK_TOLERANCE, invert, lift};
use crate::error::{Result, invalid};
use crate::kernel::dense::{add_scaled, dot64, matvec64, widen};
use crate::policy::Weights;
use crate::space::oracle::{Found, Oracle};
use serde::{Deserialize, Serialize};
use std::f64::consts::SQRT_2;

/// Neighbouring values of ε in IGW-ArgMax differ by this factor. One of them is then between 0.4 and 1.6 times the
/// best ε, which finds 0.8 of the best value; the paper asks for 0.71.
const GRID_RATIO: f64 = 4.0;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct OracleSpanner {
    pub members: Vec<Found>,
    intercept: bool,
    width: usize,
    /// Rows that take a lifted embedding to coordinates in the span, and to coefficients in the members.
    axes: Vec<f64>,
    inverse: Vec<f64>,
    swaps: usize,
}

impl OracleSpanner {
    /// Awerbuch and Kleinberg's spanner. It also serves as the appendix's start for [`Self::reweighted`].
    pub fn new(oracle: &Oracle, intercept: bool) -> Result<Self> {
        let mut spanner = Self::spanning(oracle, intercept)?;
        spanner.improve(|spanner, slot| {
            let theta = spanner.inverse_row(slot);
            let [high, low] = [spanner.extreme(oracle, theta, 1.0)?, spanner.extreme(oracle, theta, -1.0)?];
            Ok(Some(if high.1 >= low.1 { high } else { low }).filter(|best| best.1 > LIMIT).map(|best| best.0))
        })?;
        spanner.refresh();
        Ok(spanner)
    }

    /// Finds the rank, and that many independent actions. Each direction orthogonal to those settled so far either
    /// yields an action or is one that the space lacks.
    fn spanning(oracle: &Oracle, intercept: bool) -> Result<Self> {
        let dim = oracle.dim();
        let unit = |axis: usize| -> Vec<f64> { (0..dim).map(|column| f64::from(u8::from(column == axis))).collect() };
        let mut members = Vec::from_iter(intercept.then(|| oracle.argmax(&unit(0))).transpose()?);
        let origin = members.first().map_or(vec![0.0; dim], |first| widen(&first.embedding));
        let offset =
            |found: &Found| -> Vec<f64> { lift(&found.embedding, false).zip(&origin).map(|(a, b)| a - b).collect() };
        let farthest = |direction: &[f64]| -> Result<(Found, f64)> {
            let opposite: Vec<f64> = direction.iter().map(|value| -value).collect();
            let [high, low] = [oracle.argmax(direction)?, oracle.argmax(&opposite)?].map(|found| {
                let distance = dot64(&offset(&found), direction).abs();
                (found, distance)
            });
            Ok(if high.1 >= low.1 { high } else { low })
        };
        let mut size: f64 = 0.0;
        for axis in 0..dim {
            size = size.max(farthest(&unit(axis))?.1);
        }
        let tolerance = (RANK_TOLERANCE * size).max(2e-7 * dot64(&origin, &origin).sqrt());

        // What is left of each coordinate axis once the settled directions are taken out.
        let mut rests: Vec<Vec<f64>> = (0..dim).map(unit).collect();
        let (mut settled, mut axes) = (Vec::<Vec<f64>>::new(), Vec::new());
        for _ in 0..dim {
            let longest = rests.iter().rev().max_by(|a, b| dot64(a, a).total_cmp(&dot64(b, b)));
            let mut direction = orthonormal(longest.cloned().unwrap_or_default(), &settled);
            let (found, distance) = farthest(&direction)?;
            if distance > tolerance {
                direction = orthonormal(offset(&found), &settled);
                let shift = intercept.then(|| -dot64(&direction, &origin));
                axes.extend(direction.iter().copied().chain(shift).map(|value| value / size));
                members.push(found);
            }
            for rest in &mut rests {
                let along = dot64(rest, &direction);
                add_scaled(rest, -along, &direction);
            }
            settled.push(direction);
        }
        if intercept {
            axes.extend(std::iter::repeat_n(0.0, dim).chain([1.0]));
        }
        let width = dim + usize::from(intercept);
        let mut spanner = Self { members, intercept, width, axes, inverse: Vec::new(), swaps: 0 };
        spanner.refresh();
        Ok(spanner)
    }

    /// The paper's ReweightedSpanner. `g` predicts the reward, and `weights` turns a score into a weight.
    pub fn reweighted(mut self, oracle: &Oracle, g: &[f64], weights: Weights) -> Result<Self> {
        let weight = |found: &Found| weights.of(dot64(&found.embedding, g));
        let lightest = weight(&oracle.argmax(&g.iter().map(|value| -value).collect::<Vec<_>>())?);
        self.improve(|spanner, slot| {
            let gain = 1.0 / weight(&spanner.members[slot]);
            let theta: Vec<f64> = spanner.inverse_row(slot).iter().map(|value| value * gain).collect();
            let best = spanner.igw_argmax(oracle, &theta, g, weights, lightest, LIMIT)?;
            Ok(best.filter(|best| best.1 > LIMIT / SQRT_2).map(|best| best.0))
        })?;
        Ok(self)
    }

    /// The paper's IGW-ArgMax: an action whose `|<embedding, theta>| * weight` is within √2/2 of the best, with that
    /// value. This holds whenever the best is at least `floor`. No action weighs less than `lightest`.
    pub fn igw_argmax(
        &self,
        oracle: &Oracle,
        theta: &[f64],
        g: &[f64],
        weights: Weights,
        lightest: f64,
        floor: f64,
    ) -> Result<Option<(Found, f64)>> {
        let mut best: Option<(Found, f64)> = None;
        let mut offer = |found: Found| {
            let value = self.coordinate(theta, &found).abs() * weights.of(dot64(&found.embedding, g));
            if best.as_ref().is_none_or(|best| value > best.1) {
                best = Some((found, value));
            }
        };
        for sign in [1.0, -1.0] {
            let (found, largest) = self.extreme(oracle, theta, sign)?;
            offer(found);
            // The best ε is the best action's value times its weight.
            let mut epsilon = largest;
            while largest >= floor && epsilon * GRID_RATIO > floor * lightest {
                let tilted = theta.iter().zip(g).map(|(theta, g)| 2.0 * sign * theta + epsilon * weights.slope() * g);
                offer(oracle.argmax(&tilted.collect::<Vec<_>>())?);
                epsilon /= GRID_RATIO;
            }
        }
        Ok(best)
    }

    pub fn inverse_row(&self, slot: usize) -> &[f64] {
        &self.inverse[slot * self.width..][..self.width]
    }

    fn coordinate(&self, theta: &[f64], found: &Found) -> f64 {
        lift(&found.embedding, self.intercept).zip(theta).map(|(value, theta)| value * theta).sum()
    }

    /// The action with the largest `sign * <lifted embedding, theta>`, and that value.
    fn extreme(&self, oracle: &Oracle, theta: &[f64], sign: f64) -> Result<(Found, f64)> {
        let found = oracle.argmax(&theta[..oracle.dim()].iter().map(|value| sign * value).collect::<Vec<_>>())?;
        let value = sign * self.coordinate(theta, &found);
        Ok((found, value))
    }

    /// Goes round the slots, swapping in what `better` finds, until a whole round finds nothing.
    fn improve(&mut self, better: impl Fn(&Self, usize) -> Result<Option<Found>>) -> Result<()> {
        let (rank, mut quiet) = (self.members.len(), 0);
        // Each swap multiplies the determinant by √2 or more, which a bounded space cannot keep up.
        for slot in (0..rank).cycle().take(1000 * rank * rank + 1) {
            quiet += 1;
            if let Some(found) = better(self, slot)? {
                self.swap(slot, found);
                quiet = 0;
            }
            if quiet == rank {
                return Ok(());
            }
        }
        if rank == 0 { Ok(()) } else { Err(invalid!("the spanner does not settle: the action space must be bounded")) }
    }

    fn swap(&mut self, slot: usize, found: Found) {
        let mut coefficients = vec![0.0; self.members.len()];
        matvec64(&self.inverse, &lift(&found.embedding, self.intercept).collect::<Vec<_>>(), &mut coefficients);
        let pivots: Vec<f64> = self.inverse_row(slot).iter().map(|value| value / coefficients[slot]).collect();
        for (row, &coefficient) in self.inverse.chunks_mut(self.width).zip(&coefficients) {
            add_scaled(row, -coefficient, &pivots);
        }
        self.inverse[slot * self.width..][..self.width].copy_from_slice(&pivots);
        self.members[slot] = found;
        self.swaps += 1;
        if self.swaps > 4 * self.members.len() {
            self.refresh();
        }
    }

    /// Recomputes the inverse, which rank-one updates slowly wear down.
    fn refresh(&mut self) {
        let lifted: Vec<f64> = self.members.iter().flat_map(|found| lift(&found.embedding, self.intercept)).collect();
        (self.inverse, self.swaps) = (invert(&self.axes, &lifted, self.width), 0);
    }
}

fn orthonormal(mut vector: Vec<f64>, others: &[Vec<f64>]) -> Vec<f64> {
    // Twice, because once loses orthogonality when little is left.
    for other in others.iter().chain(others) {
        let along = dot64(&vector, other);
        add_scaled(&mut vector, -along, other);
    }
    let length = dot64(&vector, &vector).sqrt();
    vector.iter().map(|value| value / length).collect()
}
