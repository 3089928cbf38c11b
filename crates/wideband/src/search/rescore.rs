//! From the bounds of one piece of a scan to its best rows, with few exact scores.
//!
//! The most promising rows go first, so that the cutoff soon rules out nearly all the others.

use super::index::CHUNK;
use super::query::Query;
use super::top::{Top, level_of_about, nth_largest};
use crate::kernel::Kernel;
use std::ops::Range;

/// Rows that are scored exactly together, so that their cache misses overlap.
const BATCH: usize = 32;

pub(super) struct Rescoring<'a> {
    pub query: &'a Query<'a>,
    /// The positions that hold rows.
    pub piece: &'a Range<usize>,
    /// The position of the first bound.
    pub first: usize,
    pub bounds: &'a [f32],
    pub chunk_peaks: &'a [f32],
    /// Whether the bounds of ineligible rows are −∞.
    pub is_masked: bool,
    /// How many rows were scored exactly.
    pub scored: usize,
}

impl Rescoring<'_> {
    /// Offers every row that can enter the top, and keeps `cutoff` at the least bound that still can.
    pub fn offer_all(&mut self, top: &mut Top, cutoff: &mut f32) {
        let (query, mut done_from) = (self.query, f32::INFINITY);
        if top.last().is_none() {
            let eligible = if self.is_masked { query.table.rows() } else { query.eligible.len() };
            let mut wanted = (query.k + query.k / 8) * query.table.rows() / eligible;
            while top.last().is_none() && 2 * wanted <= self.bounds.len() {
                let level = self.level_of_about(wanted).max(f32::MIN);
                self.offer_between(level, done_from, top, cutoff);
                (done_from, wanted) = (done_from.min(level), 4 * wanted);
            }
        }
        self.offer_between(f32::MIN, done_from, top, cutoff);
    }

    /// A level that `count` bounds reach, and seldom many more: a high one among the peaks of separate groups.
    fn level_of_about(&self, count: usize) -> f32 {
        match count > 1 && (self.chunk_peaks.len() < 4 * count || !self.query.table.index().radii.is_empty()) {
            true => level_of_about(self.bounds, count),
            false => nth_largest(self.chunk_peaks.to_vec(), count),
        }
    }

    /// Those whose bounds are at least `low` and below `high`.
    fn offer_between(&mut self, low: f32, high: f32, top: &mut Top, cutoff: &mut f32) {
        let (query, mut reaching, mut rows) = (self.query, Vec::with_capacity(CHUNK), Vec::with_capacity(BATCH));
        for (chunk, (bounds, &peak)) in self.bounds.chunks(CHUNK).zip(self.chunk_peaks).enumerate() {
            if peak < low.max(*cutoff) {
                continue;
            }
            reaching.clear();
            Kernel::active().reaching(bounds, low.max(*cutoff), &mut reaching);
            for at in reaching.iter().map(|&at| at as usize) {
                let (bound, position) = (bounds[at], self.first + chunk * CHUNK + at);
                if bound < *cutoff || bound >= high || !self.piece.contains(&position) {
                    continue;
                }
                let row = query.table.row_at(position);
                // With g = 0 the bounds are the scores, and most rows tie.
                let loses_tie =
                    query.length == 0.0 && bound == *cutoff && top.last().is_some_and(|last| last.index < row);
                if !loses_tie && query.admits(row) {
                    query.table.prefetch(std::iter::once(row));
                    rows.push(row);
                    if rows.len() == BATCH.min(4 * query.k) {
                        self.offer(&mut rows, top, cutoff);
                    }
                }
            }
        }
        self.offer(&mut rows, top, cutoff);
    }

    fn offer(&mut self, rows: &mut Vec<u32>, top: &mut Top, cutoff: &mut f32) {
        if !rows.is_empty() {
            self.query.candidates(rows).into_iter().for_each(|candidate| top.offer(candidate));
            *cutoff = top.last().map_or(f32::NEG_INFINITY, |last| self.query.cutoff(last.score));
            self.scored += rows.len();
            rows.clear();
        }
    }
}
