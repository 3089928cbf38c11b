//! Groups rows by their direction from the centre and by their length.
//!
//! Plain k-means does badly in many dimensions: a small cluster's centroid is far out and attracts nothing, so a few
//! clusters take most rows. Directions alone would mix long rows with short ones, which seldom win.
//!
//! A query misses a row's home cluster when it lies along what that cluster does not explain of the row. So the row
//! *spills* into two more clusters, each of which is nearest to what the earlier ones leave (after SOAR: Sun, Simcha,
//! Dopson, Guo and Kumar, 2023).

use super::codes::{Coder, Codes};
use super::top::best_few;
use crate::kernel::dense::{add_scaled, dot};
use crate::kernel::{Kernel, LANES, vectorized};
use crate::linalg::map_range;
use crate::random::{Purpose, stream};
use crate::{Matrix, Progress};
use rand::seq::index;

const SAMPLE_PER_CLUSTER: usize = 24;
const ITERATIONS: usize = 4;
/// The share of a cluster's direction that is taken out of a row before the next cluster is chosen.
const EXPLAINED: f32 = 0.6;
/// A row whose cosine with its home is above this is found there, and does not spill.
const WELL_EXPLAINED: f32 = 0.9;
/// A row spills only into one of so many nearest clusters.
const NEAR: usize = 32;
/// Rows that meet the clusters together, and the bytes of those that stay in the first-level cache meanwhile.
const BLOCK: usize = 32;
const PIECE_BYTES: usize = 1 << 14;

/// A row's home cluster, and those that it spills into. Where those are fewer, the home repeats.
pub(super) type Placement = [u32; 3];

/// A direction of length 1 for each cluster, with the logarithm of a length. A row is as near to one as
/// `cosine − (difference of the logarithms)²`.
pub(super) struct Directions {
    centre: Vec<f32>,
    directions: Matrix,
    logs: Vec<f32>,
    coder: Coder,
    codes: Codes,
}

/// The direction from the centre, and the distance.
pub(super) fn polar(row: &[f32], centre: &[f32]) -> (Vec<f32>, f32) {
    let mut direction = row.to_vec();
    add_scaled(&mut direction, -1.0, centre);
    let length = dot(&direction, &direction).sqrt().clamp(1e-18, 1e18);
    direction.iter_mut().for_each(|value| *value *= 1.0 / length);
    (direction, length)
}

/// Linear between powers of two, which has the same bits on every system.
fn log(length: f32) -> f32 {
    (length.to_bits() as f32 / (1 << 23) as f32 - 127.0) * std::f32::consts::LN_2
}

impl Directions {
    /// From each cluster's direction and length.
    pub fn new(centre: &[f32], clusters: impl Iterator<Item = (Vec<f32>, f32)>) -> Self {
        let (directions, logs): (Vec<_>, Vec<_>) = clusters.map(|(direction, length)| (direction, log(length))).unzip();
        let directions = Matrix::trusted(directions.concat(), centre.len());
        let coder = Coder::new(&directions);
        let codes = coder.encode(logs.len(), |cluster| directions.row(cluster));
        Self { centre: centre.to_vec(), directions, logs, coder, codes }
    }

    pub fn train(matrix: &Matrix, centre: &[f32], clusters: usize, progress: &Progress) -> Self {
        // Rows at even steps would miss most groups of a catalog whose order has a period.
        let (count, random) = (matrix.rows(), &mut stream(0, Purpose::Search, 0));
        let picked = index::sample(random, count, (clusters * SAMPLE_PER_CLUSTER).min(count));
        let sample: Vec<&[f32]> = picked.into_iter().map(|row| matrix.row(row)).collect();
        let mut means: Vec<_> = sample[..clusters].iter().map(|row| polar(row, centre)).collect();
        for iteration in 0..ITERATIONS {
            progress.report("clusters", iteration, ITERATIONS + 1);
            let homes = Self::new(centre, means.iter().cloned()).for_all(&sample, |_, _, near| best_few(near, 1)[0]);
            let mut sums = vec![(vec![0.0; centre.len()], 0.0, 0.0); clusters];
            for (row, home) in sample.iter().zip(homes) {
                let ((direction, length), (sum, lengths, size)) = (polar(row, centre), &mut sums[home as usize]);
                add_scaled(sum, 1.0, &direction);
                (*lengths, *size) = (*lengths + length, *size + 1.0);
            }
            for (mean, (sum, lengths, size)) in means.iter_mut().zip(sums).filter(|(_, sums)| sums.2 > 0.0) {
                *mean = (polar(&sum, &[]).0, lengths / size);
            }
        }
        Self::new(centre, means.into_iter())
    }

    /// The same on every kernel.
    pub fn place(&self, rows: &[&[f32]]) -> Vec<Placement> {
        self.for_all(rows, |mut left, log, nearness| {
            let near = best_few(nearness, NEAR);
            let mut chosen: Placement = [near[0]; _];
            for next in 1..chosen.len() {
                let last = self.directions.row(chosen[next - 1] as usize);
                let along = dot(&left, last);
                if along > WELL_EXPLAINED {
                    break;
                }
                add_scaled(&mut left, -EXPLAINED * along, last);
                let nearness = |&cluster: &u32| {
                    let at = cluster as usize;
                    (dot(&left, self.directions.row(at)) - (log - self.logs[at]).powi(2), cluster)
                };
                let others = near.iter().take(NEAR).filter(|cluster| !chosen.contains(cluster)).map(nearness);
                chosen[next] = others.max_by(|left, right| left.0.total_cmp(&right.0)).map_or(near[0], |best| best.1);
            }
            chosen
        })
    }

    /// Does `work` on each row's direction, the logarithm of its length, and about its nearness to each cluster.
    fn for_all<R: Send>(&self, rows: &[&[f32]], work: impl Fn(Vec<f32>, f32, &[f32]) -> R + Sync) -> Vec<R> {
        let (padded, dim) = (self.codes.scales.len(), self.centre.len());
        let piece = (PIECE_BYTES / dim + 1).next_multiple_of(LANES);
        let job = |job: usize| -> Vec<R> {
            let points: Vec<_> =
                rows.iter().skip(job * BLOCK).take(BLOCK).map(|row| polar(row, &self.centre)).collect();
            let queries: Vec<_> = points.iter().map(|point| self.coder.encode_alike(&point.0)).collect();
            let mut all = vec![0.0; points.len() * padded];
            for start in (0..padded).step_by(piece) {
                let clusters = start..padded.min(start + piece);
                for (query, out) in queries.iter().zip(all.chunks_mut(padded)) {
                    Kernel::active().scan::<1>(&self.codes.blocks(clusters.clone()), query, &mut out[clusters.clone()]);
                }
            }
            let finish = |((direction, length), nearness): ((Vec<f32>, f32), &mut [f32])| {
                let log = log(length);
                vectorized(
                    #[inline(always)]
                    || nearness.iter_mut().zip(&self.logs).for_each(|(near, other)| *near -= (log - other).powi(2)),
                );
                nearness[self.logs.len()..].fill(f32::NEG_INFINITY);
                work(direction, log, nearness)
            };
            points.into_iter().zip(all.chunks_mut(padded)).map(finish).collect()
        };
        map_range(rows.len().div_ceil(BLOCK), rows.len() * padded * dim, job).into_iter().flatten().collect()
    }
}
