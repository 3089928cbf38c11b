//! The approximate search within clusters, on two bits for each number of a row's residual from its centroid.
//!
//! The codes give an estimate of each score, and a margin that its error seldom exceeds. Rows are then scored exactly,
//! the most hopeful first, until none is left whose estimate and margin reach the top.

use super::bounds::padded;
use super::clusters::{Chosen, Clusters};
use super::codes::{Coder, Codes, Lengths, Scratch};
use super::query::Query;
use super::scan::CACHED_BYTES;
use super::top::{Candidate, Top, best_few};
use crate::kernel::dense::{dot_in, dot64, larger};
use crate::kernel::{Blocks, Coded, Kernel, prefetch, vectorized};
use foldhash::{HashSet, HashSetExt};
use std::ops::Range;

const PLANES: usize = 4;
/// The margin, in standard deviations of the error of the row that is coded worst.
const MARGIN: f64 = 2.0;
/// A cluster of the reserve is read if a row so many standard deviations above its mean would enter the top.
const RESERVE_REACH: f32 = 1.5;
/// Rows that are scored exactly together, so that their cache misses overlap.
const BATCH: usize = 48;

fn width(dim: usize) -> usize {
    dim.div_ceil(4 * PLANES)
}

/// `row` gives the embedding of an entry, and its centroid.
pub(super) fn encode<'a>(coder: &Coder, count: usize, row: impl Fn(usize) -> (&'a [f32], &'a [f32]) + Sync) -> Codes {
    let dim = coder.centre.len();
    Codes::new(count, width(dim), dim, |entry, scratch| encode_row(coder, row(entry), scratch))
}

/// Appends an entry to `count` others.
pub(super) fn push(coder: &Coder, codes: &mut Codes, count: usize, row: &[f32], centroid: &[f32]) {
    codes.push(count, width(row.len()), row.len(), |scratch| encode_row(coder, (row, centroid), scratch));
}

fn encode_row(coder: &Coder, (row, centroid): (&[f32], &[f32]), scratch: &mut Scratch) -> (f32, Lengths) {
    let (dim, Scratch { exact, rounded, bytes }) = (row.len(), scratch);
    vectorized(
        #[inline(always)]
        || {
            coder.standardise(row, centroid, exact);
            // Four levels one standard deviation apart are about the best for normal values.
            let square = dot_in::<16, _, _>(exact, exact);
            let step = (square / dim as f32).sqrt();
            for (rounded, value) in rounded.iter_mut().zip(&exact[..dim]) {
                *rounded = if value.abs() > step { 1.5f32 } else { 0.5 }.copysign(*value);
            }
            for (bytes, codes) in bytes.as_chunks_mut::<4>().0.iter_mut().zip(rounded.as_chunks::<16>().0) {
                let code = |at: usize| (codes[at] + 1.5) as u8;
                *bytes = std::array::from_fn(|at| (0..PLANES).map(|plane| code(4 * plane + at) << (2 * plane)).sum());
            }
            if square < 1e-30 {
                return (0.0, Lengths::default());
            }
            // This scale leaves an error at right angles to the row, so that good rows are not underrated.
            let (along, codes) = (dot_in::<16, _, _>(exact, rounded), dot_in::<16, _, _>(rounded, rounded));
            let rounding = larger(codes - along / square * along, 0.0).sqrt();
            (square / along, Lengths { codes: codes.sqrt(), rounding })
        },
    )
}

/// The best rows of the `chosen` clusters and of `others`. They do not depend on the kernel.
pub(crate) fn search(clusters: &Clusters, chosen: &Chosen, query: &Query, others: Vec<Candidate>) -> Vec<Candidate> {
    let Some(coded) = encode_query(query, clusters.lists.residuals.lengths) else { return Vec::new() };
    let mut hopes = Hopes::default();
    let mean = |cluster: usize| dot64(clusters.centroid(cluster), &query.g);
    for (at, &cluster) in chosen.first.iter().enumerate() {
        chosen.first.get(at + 1).inspect(|&&next| prefetch(clusters.centroid(next)));
        hopes.add_cluster(query, &coded, clusters, cluster, mean(cluster));
    }
    chosen.reserve.iter().for_each(|&cluster| prefetch(clusters.centroid(cluster)));

    let (mut seen, mut top) = (HashSet::with_capacity(16 * query.k), Top::new(query.k));
    seen.extend(others.iter().map(|other| other.index));
    others.into_iter().for_each(|other| top.offer(other));
    // The best few set a bar that spares nearly all the others a look at their rows.
    let mut wanted = 2 * query.k;
    while top.last().is_none() && wanted <= 8 * hopes.values.len().max(query.k) {
        let best = best_few(&hopes.values, wanted);
        hopes.offer(&best, query, &mut seen, &mut top);
        wanted *= 4;
    }
    let reach = RESERVE_REACH * query.table.index().coder.spread_along(&query.g);
    for &cluster in &chosen.reserve {
        let (mean, peak) = (mean(cluster), query.offsets.cluster_peaks().map_or(0.0, |peaks| peaks[cluster]));
        if mean + f64::from(peak + reach * clusters.spreads[cluster]) > to_beat(&top) {
            hopes.add_cluster(query, &coded, clusters, cluster, mean);
        }
    }
    let mut rest = Vec::new();
    Kernel::active().reaching(&hopes.values, ((to_beat(&top) - query.coded.shift) as f32).max(f32::MIN), &mut rest);
    hopes.offer(&rest, query, &mut seen, &mut top);
    top.into_sorted()
}

fn to_beat(top: &Top) -> f64 {
    top.last().map_or(f32::MIN.into(), |last| last.score)
}

fn encode_query(query: &Query, lengths: Lengths) -> Option<Coded> {
    // Rounding errors point every way, so one direction gets its share of them and not the whole.
    let share = (MARGIN / (query.g.len() as f64).sqrt()).min(1.0) as f32;
    let lengths = Lengths { codes: share * lengths.codes, rounding: share * lengths.rounding };
    query.table.index().coder.encode_narrow_query(PLANES, &query.g, lengths)
}

/// For each entry that was read: its estimate, plus its margin and its offset.
#[derive(Default)]
struct Hopes<'a> {
    values: Vec<f32>,
    /// For each list: where its values start, and its rows.
    lists: Vec<(usize, &'a [u32])>,
}

impl<'a> Hopes<'a> {
    /// Reads a cluster's list. `mean` is its centroid's score.
    fn add_cluster(&mut self, query: &Query<'a>, coded: &Coded, clusters: &'a Clusters, cluster: usize, mean: f64) {
        // The hopes are `f32`, so they leave out the centre's score, which may dwarf their differences.
        let mean = (mean - query.coded.shift) as f32;
        self.add(query, coded, (&clusters.lists.rows, &clusters.lists.residuals), clusters.entries(cluster), mean);
        if let Some(added) = query.table.tail().list(cluster) {
            self.add(query, coded, (&added.rows, &added.residuals), 0..added.rows.len(), mean);
        }
    }

    /// Reads some entries, whose residuals count from `mean`.
    fn add(
        &mut self,
        query: &Query,
        coded: &Coded,
        (rows, residuals): (&'a [u32], &Codes),
        entries: Range<usize>,
        mean: f32,
    ) {
        let (blocks, first) = (padded(&entries), self.values.len());
        let cold = size_of_val(&residuals.quads[..]) > CACHED_BYTES;
        self.values.resize(first + blocks.len(), 0.0);
        let values = &mut self.values[first..];
        Kernel::active().scan::<PLANES>(&Blocks { cold, ..residuals.blocks(blocks.clone()) }, coded, values);
        values.iter_mut().for_each(|value| *value += mean);
        let (before, rows) = (entries.start - blocks.start, &rows[entries]);
        values[..before].fill(f32::NEG_INFINITY);
        values[before + rows.len()..].fill(f32::NEG_INFINITY);
        query.offsets.add_to(&mut values[before..], rows);
        if query.is_filtered() {
            for (value, &row) in values[before..].iter_mut().zip(rows) {
                *value = if query.eligible.contains(row) { *value } else { f32::NEG_INFINITY };
            }
        }
        self.lists.push((first + before, rows));
    }

    /// Scores those at these places that may enter the top, the most hopeful first.
    fn offer(&mut self, places: &[u32], query: &Query, seen: &mut HashSet<u32>, top: &mut Top) {
        let hope_of_row = |&place: &u32| {
            let list = self.lists.partition_point(|list| list.0 <= place as usize) - 1;
            let (first, rows) = self.lists[list];
            let hope = std::mem::replace(&mut self.values[place as usize], f32::NEG_INFINITY);
            (rows[place as usize - first], f64::from(hope) + query.coded.shift)
        };
        let mut hopes: Vec<(u32, f64)> = places.iter().map(hope_of_row).collect();
        loop {
            let least = to_beat(top);
            hopes.retain(|hope| hope.1 >= least);
            if hopes.is_empty() {
                return;
            }
            let others = hopes.len().saturating_sub(BATCH);
            hopes.select_nth_unstable_by(others, |left, right| left.1.total_cmp(&right.1).then(right.0.cmp(&left.0)));
            let mut rows: Vec<u32> = hopes.drain(others..).map(|hope| hope.0).filter(|&row| seen.insert(row)).collect();
            query.table.prefetch(rows.iter().copied());
            rows.retain(|&row| query.admits(row));
            query.candidates(&rows).into_iter().for_each(|candidate| top.offer(candidate));
        }
    }
}
