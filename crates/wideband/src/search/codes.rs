//! The catalog in one byte per number, and a bound on what that loses.
//!
//! Columns are centred and scaled alike, then each row is `scale * (codes + rounding)`. A query is
//! `step * weights + rounding`. Cauchy-Schwarz bounds both rounding terms, so a scan yields upper bounds.

use crate::error::{Result, ensure};
use crate::kernel::dense::{Real, dot_in, larger};
use crate::kernel::{Blocks, Coded, Kernel, LANES, QUAD, vectorized};
use crate::mapped::Array;
use crate::matrix::Matrix;
use crate::moments::Moments;
use bytemuck::{Pod, Zeroable};
use rayon::prelude::*;
use std::ops::Range;

/// Aligned, so that no load straddles two cache lines.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Quad([u8; QUAD]);

/// The change of columns under which rows and queries are rounded.
#[derive(Clone)]
pub(crate) struct Coder {
    pub centre: Vec<f32>,
    pub gains: Vec<f32>,
}

/// The longest row of codes and the longest row of rounding errors.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lengths {
    pub codes: f32,
    pub rounding: f32,
}

impl Lengths {
    pub fn max(self, other: Self) -> Self {
        Self { codes: self.codes.max(other.codes), rounding: self.rounding.max(other.rounding) }
    }
}

/// Coded rows, padded to whole blocks.
#[derive(Clone)]
pub(crate) struct Codes {
    pub quads: Array<Quad>,
    pub scales: Array<f32>,
    pub lengths: Lengths,
}

impl Codes {
    /// `encode` leaves a row's `4 * width` bytes in the scratch space, and returns its scale and lengths.
    pub(super) fn new(
        count: usize,
        width: usize,
        dim: usize,
        encode: impl Fn(usize, &mut Scratch) -> (f32, Lengths) + Sync,
    ) -> Self {
        const BLOCKS_PER_JOB: usize = 256;
        let job = |(job, (quads, scales)): (usize, (&mut [Quad], &mut [f32]))| {
            let (mut scratch, first) = (Scratch::new(width, dim), job * BLOCKS_PER_JOB * LANES);
            (0..scales.len().min(count - first)).fold(Lengths::default(), |longest, index| {
                let (scale, lengths) = encode(first + index, &mut scratch);
                scratch.place(&mut quads[index / LANES * width..], index % LANES);
                scales[index] = scale;
                longest.max(lengths)
            })
        };
        let (quads_per_job, rows_per_job) = (BLOCKS_PER_JOB * width, BLOCKS_PER_JOB * LANES);
        let mut scales = vec![0.0; count.next_multiple_of(LANES)];
        let (quads, lengths) = Array::filled(count.div_ceil(LANES) * width, |quads| {
            if count * dim < 1 << 22 {
                let jobs = quads.chunks_mut(quads_per_job).zip(scales.chunks_mut(rows_per_job));
                jobs.enumerate().map(job).fold(Lengths::default(), Lengths::max)
            } else {
                let jobs = quads.par_chunks_mut(quads_per_job).zip(scales.par_chunks_mut(rows_per_job));
                jobs.enumerate().map(job).reduce(Lengths::default, Lengths::max)
            }
        });
        Self { quads, scales: scales.into(), lengths }
    }

    /// Appends a row to `count` others, as [`Self::new`] would encode it.
    pub(super) fn push(
        &mut self,
        count: usize,
        width: usize,
        dim: usize,
        encode: impl FnOnce(&mut Scratch) -> (f32, Lengths),
    ) {
        let (quads, scales, block) = (self.quads.to_mut(), self.scales.to_mut(), count / LANES);
        quads.resize((block + 1) * width, Quad::zeroed());
        scales.resize((block + 1) * LANES, 0.0);
        let mut scratch = Scratch::new(width, dim);
        let (scale, lengths) = encode(&mut scratch);
        scratch.place(&mut quads[block * width..], count % LANES);
        (scales[count], self.lengths) = (scale, self.lengths.max(lengths));
    }

    /// The rows of some whole blocks.
    #[inline]
    pub fn blocks(&self, rows: Range<usize>) -> Blocks<'_> {
        let bytes = bytemuck::cast_slice::<_, u8>(&self.quads);
        let row_bytes = bytes.len() / self.scales.len();
        Blocks {
            codes: &bytes[rows.start * row_bytes..rows.end * row_bytes],
            scales: &self.scales[rows],
            offsets: None,
            cold: false,
        }
    }
}

impl Default for Codes {
    fn default() -> Self {
        Self { quads: Vec::new().into(), scales: Vec::new().into(), lengths: Lengths::default() }
    }
}

/// A coded query, with what turns its bounds into scores.
pub(crate) struct CodedQuery {
    pub coded: Coded,
    /// Where rounding the query loses much, what it lost. A bound is then the sum of two scans.
    pub remainder: Option<Coded>,
    /// That of the query, with its columns scaled alike.
    length: f64,
    /// The score of the centre, which bounds leave out.
    pub shift: f64,
    /// Covers underflow, and the rounding of `shift`.
    pub tolerance: f64,
}

impl Coder {
    pub fn new(rows: &Matrix) -> Self {
        let Moments { mean, deviation, .. } = Moments::new(rows.rows(), rows.columns(), |row| rows.row(row));
        let smallest = deviation.iter().copied().filter(|&deviation| deviation > 0.0).reduce(f64::min).unwrap_or(1.0);
        Self {
            centre: mean.iter().map(|&mean| mean as f32).collect(),
            gains: deviation.iter().map(|deviation| (1.0 / deviation.max(smallest).max(1e-18)) as f32).collect(),
        }
    }

    /// The standard deviation of a score, per unit of distance between rows, if columns were independent.
    pub fn spread_along(&self, g: &[f64]) -> f32 {
        let variances = self.gains.iter().map(|&gain| f64::from(gain).powi(-2));
        (variances.clone().zip(g).map(|(variance, g)| variance * g * g).sum::<f64>() / variances.sum::<f64>()).sqrt()
            as f32
    }

    pub fn quads_per_block(&self) -> usize {
        self.centre.len().div_ceil(4)
    }

    pub fn encode<'a>(&self, count: usize, row: impl Fn(usize) -> &'a [f32] + Sync) -> Codes {
        Codes::new(count, self.quads_per_block(), self.centre.len(), |at, scratch| self.encode_row(row(at), scratch))
    }

    /// Appends `row` to codes that hold `count` rows.
    pub fn push(&self, codes: &mut Codes, count: usize, row: &[f32]) {
        codes.push(count, self.quads_per_block(), row.len(), |scratch| self.encode_row(row, scratch));
    }

    /// A row's offset from `origin`, with the columns scaled alike.
    #[inline(always)]
    pub fn standardise(&self, row: &[f32], origin: &[f32], out: &mut [f32]) {
        for (((out, value), origin), gain) in out.iter_mut().zip(row).zip(origin).zip(&self.gains) {
            *out = (value - origin) * gain;
        }
    }

    fn encode_row(&self, row: &[f32], scratch: &mut Scratch) -> (f32, Lengths) {
        const ROUNDER: f32 = 12_582_912.0;
        let Scratch { exact, rounded, bytes } = scratch;
        vectorized(
            #[inline(always)]
            || {
                self.standardise(row, &self.centre, exact);
                let scale = larger(f32::largest_magnitude(exact.iter().copied()) / 127.0, 1e-20);
                let gain = 1.0 / scale;
                for ((exact, rounded), byte) in exact.iter_mut().zip(rounded.iter_mut()).zip(bytes.iter_mut()) {
                    let shifted = *exact * gain + ROUNDER;
                    *byte = shifted.to_bits() as u8 ^ 128;
                    *rounded = shifted - ROUNDER;
                    *exact = *exact * gain - *rounded;
                }
                let length = |values: &[f32]| dot_in::<16, _, _>(values, values).sqrt();
                (scale, Lengths { codes: length(rounded), rounding: length(exact) })
            },
        )
    }

    pub fn encode_query(&self, g: &[f64], lengths: Lengths) -> Result<CodedQuery> {
        self.encode_query_within(Kernel::active().weight_limit(), g, lengths).map(|encoded| encoded.0)
    }

    /// [`Self::encode_query`], with a remainder if the bounds would else be too loose to spare many exact scores. That
    /// happens to long queries with a few large numbers.
    pub fn encode_query_finely(&self, g: &[f64], lengths: Lengths) -> Result<CodedQuery> {
        let limit = Kernel::active().weight_limit();
        let (mut query, mut lost, share_lost) = self.encode_query_within(limit, g, lengths)?;
        // The loss loosens a bound by about this many standard deviations of the scores.
        if share_lost * (g.len() as f64).sqrt() > 0.75 {
            lost.iter_mut().zip(&self.gains).for_each(|(lost, &gain)| *lost *= f64::from(gain));
            query.remainder = Some(self.encode_query_within(limit, &lost, lengths)?.0.coded);
            query.coded.slack = slack(lengths, 0.0, query.length);
        }
        Ok(query)
    }

    /// For estimates that are the same on every kernel, since all can take weights up to 63. They leave out the
    /// centre's score, and are 0 for a g that is too large to search with.
    pub fn encode_alike<T: Copy + Into<f64>>(&self, g: &[T]) -> Coded {
        let g: Vec<f64> = g.iter().map(|&value| value.into()).collect();
        let flat = |_| Coded { weights: vec![[0; 4]; self.quads_per_block()], ..Coded::default() };
        self.encode_query_within(63, &g, Lengths::default()).map_or_else(flat, |encoded| encoded.0.coded)
    }

    /// For codes with `planes` to a byte, which like bytes stand for their distance from the middle of their range.
    pub fn encode_narrow_query(&self, planes: usize, g: &[f64], lengths: Lengths) -> Option<Coded> {
        let mut coded = self.encode_query_within(i8::MAX, g, lengths).ok()?.0.coded;
        coded.weights.resize(coded.weights.len().next_multiple_of(planes), [0; 4]);
        // The middle is a half, and rounding the offset down keeps a bound true.
        coded.offset = (coded.offset / 128 * ((1 << (8 / planes)) - 1)).div_euclid(2);
        Some(coded)
    }

    /// With no weight beyond `limit`. Also returns what rounding lost, and its length as a share of the query's.
    fn encode_query_within(&self, limit: i8, g: &[f64], lengths: Lengths) -> Result<(CodedQuery, Vec<f64>, f64)> {
        const ROUNDER: f64 = 6_755_399_441_055_744.0;
        let (mut scaled, mut weights) = (vec![0.0; g.len()], vec![[0i8; 4]; self.quads_per_block()]);
        let limit = f64::from(limit);
        let (shift, shift_size, length, step, lost, sum) = vectorized(
            #[inline(always)]
            || {
                scaled
                    .iter_mut()
                    .zip(g)
                    .zip(&self.centre)
                    .for_each(|((term, g), &centre)| *term = g * f64::from(centre));
                let shift_size = f64::largest_magnitude(scaled.iter().copied()) * g.len() as f64;
                scaled
                    .iter_mut()
                    .zip(g)
                    .zip(&self.gains)
                    .for_each(|((scaled, g), &gain)| *scaled = g / f64::from(gain));
                let length = dot_in::<8, _, _>(&scaled, &scaled).sqrt();
                let step = ((f64::largest_magnitude(scaled.iter().copied()) / limit) as f32).max(1e-30);
                let gain = 1.0 / f64::from(step);
                for (weight, value) in weights.as_flattened_mut().iter_mut().zip(&mut scaled) {
                    // Adding 1.5 * 2^52 leaves the nearest integer in the low bits.
                    let shifted = *value * gain + ROUNDER;
                    *weight = shifted.to_bits() as i8;
                    *value -= (shifted - ROUNDER) * f64::from(step);
                }
                let sum: i32 = weights.as_flattened().iter().map(|&weight| i32::from(weight)).sum();
                (
                    dot_in::<8, _, _>(&self.centre, g),
                    shift_size,
                    length,
                    step,
                    dot_in::<8, _, _>(&scaled, &scaled).sqrt(),
                    sum,
                )
            },
        );
        ensure!(length + shift_size <= 1e33, "the predicted scores are not finite, or are too large");
        let coded = Coded { weights, offset: 128 * sum, step, slack: slack(lengths, lost, length) };
        let tolerance = if length == 0.0 { 0.0 } else { 1e-12 * shift_size + 1e-35 };
        Ok((CodedQuery { coded, remainder: None, length, shift, tolerance }, scaled, lost / length))
    }
}

/// What a bound adds for a query of this `length`, of which rounding `lost` so much. The small terms cover the `f32`
/// arithmetic of coding and scanning.
fn slack(lengths: Lengths, lost: f64, length: f64) -> f32 {
    let (codes, rounding) = (f64::from(lengths.codes), f64::from(lengths.rounding));
    (1.001 * (codes * lost + rounding * length) + 2e-6 * codes * length) as f32
}

pub(super) struct Scratch {
    pub exact: Vec<f32>,
    pub rounded: Vec<f32>,
    pub bytes: Vec<u8>,
}

impl Scratch {
    fn new(quads: usize, dim: usize) -> Self {
        let zeros = vec![0.0; dim.next_multiple_of(16)];
        Self { exact: zeros.clone(), rounded: zeros, bytes: vec![128; 4 * quads] }
    }

    fn place(&self, block: &mut [Quad], lane: usize) {
        for (quad, bytes) in block.iter_mut().zip(self.bytes.as_chunks::<4>().0) {
            quad.0[4 * lane..][..4].copy_from_slice(bytes);
        }
    }
}
