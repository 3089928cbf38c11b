//! One pass over the codes for any number of queries: bound every row, then score exactly the few that can win.

use super::bounds::{Bounds, padded};
use super::codes::Codes;
use super::index::CHUNK;
use super::query::Query;
use super::rescore::Rescoring;
use super::table::{Table, fill};
use super::top::Candidate;
use super::top::Top;
use super::{nibbles, rough, tail};
use crate::kernel::{Blocks, Coded, Kernel};
use rayon::prelude::*;
use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A piece stays in the second-level cache while a batch of queries reads it.
const PIECE_BYTES: usize = if cfg!(test) { 1 << 12 } else { 1 << 18 };
/// Waking a thread takes about as long as reading this much.
const THREADED_FROM_BYTES: usize = if cfg!(test) { 1 << 15 } else { 1 << 23 };

/// Codes beyond this are unlikely to be in any cache.
pub(crate) const CACHED_BYTES: usize = if cfg!(test) { 1 << 15 } else { 1 << 23 };

/// The most queries that share a pass.
pub(crate) const BATCH: usize = 64;

/// What a scan found for one query.
pub(crate) struct Found {
    pub top: Vec<Candidate>,
    /// Empty unless the bounds were asked for.
    pub bounds: Vec<Bounds>,
}

thread_local! {
    static BACKWARDS: Cell<bool> = const { Cell::new(false) };
}

/// Finds each query's best rows. With `keep`, it also returns a bound for every row that the index visits.
pub(crate) fn scan(table: &Table, queries: &[Query], keep: bool) -> Vec<Found> {
    let mut found: Vec<Option<Found>> = queries.iter().map(|query| shortcut(query, keep)).collect();
    let waiting: Vec<&Query> =
        queries.iter().zip(&found).filter(|(_, found)| found.is_none()).map(|pair| pair.0).collect();
    let mut scanned = scan_ranges(table, std::iter::once(0..table.base_rows()), &waiting, keep).into_iter();
    found.iter_mut().filter_map(|found| found.take().or_else(|| scanned.next())).collect()
}

/// [`scan`] without the approximate index.
pub(super) fn scan_exactly(table: &Table, queries: &[Query]) -> Vec<Found> {
    scan_ranges(table, std::iter::once(0..table.base_rows()), &queries.iter().collect::<Vec<_>>(), false)
}

/// The share of the index's rows that are long enough to reach this score, and that an exact scan must therefore read.
pub(super) fn share_reaching(query: &Query, score: f64) -> f32 {
    let (rows, cutoff) = (query.table.base_rows(), query.cutoff(score));
    let chunks = (0..rows).step_by(CHUNK).map(|start| start..rows.min(start + CHUNK));
    chunks.filter(|chunk| ceiling(query, chunk) >= cutoff).map(|chunk| chunk.len()).sum::<usize>() as f32 / rows as f32
}

/// Answers a query that needs no full pass.
fn shortcut(query: &Query, keep: bool) -> Option<Found> {
    if query.is_short() {
        let mut rows = query.eligible.to_vec();
        rows.retain(|&row| query.admits(row));
        return Some(Found { top: Top::of(query.k, query.candidates(&rows)), bounds: Vec::new() });
    }
    if query.is_flat() {
        let first: Vec<u32> = query.eligible.iter().filter(|&row| query.admits(row)).take(query.k).collect();
        return Some(Found { top: query.candidates(&first), bounds: Vec::new() });
    }
    let clusters = query.table.index().clusters.as_ref()?;
    let chosen = clusters.choose(query, query.table.share()?)?;
    let homes = chosen.first.iter().map(|&home| clusters.positions(home));
    let mut found = match keep || query.length == 0.0 {
        true => scan_ranges(query.table, homes, &[query], keep).pop()?,
        false => Found { top: Vec::new(), bounds: Vec::new() },
    };
    if query.length > 0.0 {
        found.top = rough::search(clusters, &chosen, query, found.top);
    }
    // A filter may leave too few rows in the chosen clusters.
    (found.top.len() == query.k).then_some(found)
}

fn scan_ranges(
    table: &Table,
    ranges: impl Iterator<Item = Range<usize>>,
    queries: &[&Query],
    keep: bool,
) -> Vec<Found> {
    if queries.is_empty() {
        return Vec::new();
    }
    let small = queries.len() == 1 && table.index().radii.is_empty();
    let rows_per_piece =
        if small { table.rows() } else { (PIECE_BYTES / table.dim()).next_multiple_of(CHUNK).max(CHUNK) };
    let added = table.base_positions()..table.base_positions() + table.tail().len;
    let split = |range: Range<usize>, step: usize| {
        range.clone().step_by(step).map(move |start| start..range.end.min(start + step))
    };
    let pieces = ranges.flat_map(|range| split(range, rows_per_piece)).chain(split(added, tail::PAGE));
    let pieces: Vec<Range<usize>> = pieces.collect();

    let next = AtomicUsize::new(0);
    let work = |mut searches: Vec<Search>| {
        while let Some(piece) = pieces.get(next.fetch_add(1, Ordering::Relaxed)) {
            let mut cold = table.rows() * table.dim() > CACHED_BYTES;
            for (search, query) in searches.iter_mut().zip(queries) {
                if keep || ceiling(query, piece) >= search.cutoff {
                    search.visit(query, piece, keep, std::mem::take(&mut cold));
                }
            }
        }
        searches
    };
    // The buffers are taken on this thread, which is where they are given back.
    let start = || -> Vec<Search> { queries.iter().map(|query| Search::new(query.k)).collect() };
    let bytes = pieces.iter().map(Range::len).sum::<usize>() * table.dim() * queries.len();
    if bytes < THREADED_FROM_BYTES || rayon::current_num_threads() == 1 {
        return work(start()).into_iter().map(Search::finish).collect();
    }
    let workers: Vec<_> = (0..rayon::current_num_threads().min(pieces.len())).map(|_| start()).collect();
    let mut parts: Vec<_> = workers.into_par_iter().map(|searches| work(searches).into_iter()).collect();
    let merge = |query: &&Query| {
        let parts = parts.iter_mut().filter_map(Iterator::next).map(Search::finish);
        let (tops, bounds): (Vec<_>, Vec<_>) = parts.map(|found| (found.top, found.bounds)).unzip();
        Found { top: Top::of(query.k, tops.into_iter().flatten()), bounds: bounds.into_iter().flatten().collect() }
    };
    queries.iter().map(merge).collect()
}

/// One thread's work on one query.
struct Search {
    top: Top,
    /// A row whose bound is below this cannot enter the top.
    cutoff: f32,
    bounds: Bounds,
    chunk_peaks: Vec<f32>,
    offsets: Vec<f32>,
}

impl Search {
    fn new(k: usize) -> Self {
        Self {
            top: Top::new(k),
            cutoff: f32::NEG_INFINITY,
            bounds: Bounds::new(),
            chunk_peaks: Vec::new(),
            offsets: Vec::new(),
        }
    }

    fn finish(self) -> Found {
        Found {
            top: self.top.into_sorted(),
            bounds: if self.bounds.is_empty() { Vec::new() } else { vec![self.bounds] },
        }
    }

    fn visit(&mut self, query: &Query, piece: &Range<usize>, keep: bool, cold: bool) {
        let (table, blocks) = (query.table, padded(piece));
        let (codes, first) = match blocks.start.checked_sub(table.base_positions()) {
            None => (&table.index().codes, blocks.start),
            Some(first) => (&table.tail().pages[first / tail::PAGE].codes, 0),
        };
        let narrow = narrow_codes(query, piece);
        let codes = narrow.as_ref().map_or(codes, |narrow| narrow.0);
        let bounds = self.bounds.room(piece, keep);
        let chunks = bounds.len().div_ceil(CHUNK);
        self.chunk_peaks.resize(chunks, 0.0);
        // Where positions are rows, a filter costs least if it goes into the bounds.
        let is_masked = query.is_filtered() && table.index().rows.is_empty() && piece.end <= table.base_rows();
        // What one scan read last is still in cache when the next starts from that end.
        let backwards = piece.len() == table.base_rows() && BACKWARDS.replace(!BACKWARDS.get());
        for chunk in (0..chunks).map(|step| if backwards { chunks - 1 - step } else { step }) {
            let rows = chunk * CHUNK..bounds.len().min((chunk + 1) * CHUNK);
            let offsets = query.offsets.at(blocks.start + rows.start..blocks.start + rows.end, &mut self.offsets);
            let blocks = Blocks { offsets, cold, ..codes.blocks(first + rows.start..first + rows.end) };
            let (kernel, first_row, out) = (Kernel::active(), piece.start + rows.start, &mut bounds[rows]);
            self.chunk_peaks[chunk] = match (&narrow, &query.coded.remainder) {
                (Some((_, coded)), _) => kernel.scan::<{ nibbles::PLANES }>(&blocks, coded, out),
                (None, None) => kernel.scan::<1>(&blocks, &query.coded.coded, out),
                (None, Some(remainder)) => {
                    let sums = &mut [0.0; CHUNK][..out.len()];
                    kernel.scan::<1>(&blocks, &query.coded.coded, sums);
                    kernel.scan::<1>(&Blocks { offsets: Some(sums), cold: false, ..blocks }, remainder, out)
                }
            };
            if is_masked {
                self.chunk_peaks[chunk] = query.eligible.mask(first_row, out);
            }
        }

        let mut rescoring = Rescoring {
            query,
            piece,
            first: blocks.start,
            bounds,
            chunk_peaks: &self.chunk_peaks,
            is_masked,
            scored: 0,
        };
        rescoring.offer_all(&mut self.top, &mut self.cutoff);
        if narrow.is_some() {
            table.nibble_record.note(rescoring.scored.saturating_sub(2 * query.k), keep);
        }
    }
}

/// The four-bit codes and the query for them, if the piece is a whole catalog that has them and they are of use.
fn narrow_codes<'a>(query: &Query<'a>, piece: &Range<usize>) -> Option<(&'a Codes, Coded)> {
    let (table, index) = (query.table, query.table.index());
    let is_whole = index.radii.is_empty() && *piece == (0..table.base_rows());
    let may_pay = is_whole && query.length > 0.0 && Kernel::active().outruns_the_cache();
    if !may_pay || table.nibble_record.is_resting() {
        return None;
    }
    let codes = fill(&index.nibbles, || nibbles::encode(&index.coder, &table.base.rows)).as_ref()?;
    Some((codes, index.coder.encode_narrow_query(nibbles::PLANES, &query.g, codes.lengths)?))
}

/// No row of the piece scores above this, on the scale of the bounds.
fn ceiling(query: &Query, piece: &Range<usize>) -> f32 {
    let radii = &query.table.index().radii;
    if radii.is_empty() || piece.start >= query.table.base_positions() {
        return f32::INFINITY;
    }
    let radius = radii[piece.start / CHUNK..piece.end.div_ceil(CHUNK)].iter().copied().fold(0.0, f32::max);
    ((f64::from(radius) * query.length + f64::from(query.offsets.peak(piece))) as f32).next_up()
}
