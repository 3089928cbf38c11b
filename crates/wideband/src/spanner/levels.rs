//! A *level* is one byte that bounds a row's largest coefficient.

use crate::kernel::{Blocks, Coded, Fold, Kernel, LANES, QUAD, vectorized};
use crate::linalg::map_range;
use crate::paged::Paged;
use crate::search::codes::{Codes, Quad};
use crate::search::query::Query;
use crate::search::scan::CACHED_BYTES;
use crate::search::table::Table;
use bytemuck::{Zeroable, cast_slice, cast_slice_mut};
use std::ops::Range;
use std::sync::Arc;

/// A level counts in steps of one over this. The highest level stands for any size.
pub(super) const LEVELS_PER_UNIT: f64 = 128.0;
/// The blocks that one job takes, and those of them whose eligible rows are packed together at a time.
const JOB: usize = 4096;
const PACK: usize = 128;

const PAGE: usize = 4096;

/// A level for each position. Snapshots share all but the pages that a change writes to.
#[derive(Clone)]
pub(crate) struct Levels {
    first: Arc<Vec<u8>>,
    later: Paged<u8, PAGE>,
    len: usize,
}

impl From<Vec<u8>> for Levels {
    fn from(levels: Vec<u8>) -> Self {
        Self { len: levels.len(), first: Arc::new(levels), later: Paged::default() }
    }
}

impl Levels {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, position: usize) -> u8 {
        self.first.get(position).copied().unwrap_or_else(|| self.later.value(position - self.first.len()))
    }

    /// Those of a piece of a scan, which lies within a table's base or within a page of its tail.
    pub fn of(&self, positions: Range<usize>) -> &[u8] {
        self.first.get(positions.clone()).unwrap_or_else(|| {
            let at = positions.start - self.first.len();
            &self.later.page(at / PAGE).unwrap_or(&[0; PAGE])[at % PAGE..][..positions.len()]
        })
    }

    pub fn to_vec(&self) -> Vec<u8> {
        [&self.first[..], &(self.first.len()..self.len).map(|at| self.get(at)).collect::<Vec<_>>()].concat()
    }

    /// Makes room for the rows that the table has gained.
    pub(super) fn follow(&mut self, table: &Table) {
        if self.first.len() > table.base_positions() {
            self.later = Arc::make_mut(&mut self.first).drain(table.base_positions()..).enumerate().collect();
        }
        self.len = table.positions();
    }

    /// Of an added row, after [`Self::follow`].
    pub(super) fn set(&mut self, position: usize, level: u8) {
        self.later.set(position - self.first.len(), level);
    }

    /// Adds one to all.
    pub(super) fn raise(&mut self) {
        Arc::make_mut(&mut self.first).iter_mut().for_each(|level| *level = level.saturating_add(1));
        self.later = (0..self.len - self.first.len()).map(|at| (at, self.later.value(at).saturating_add(1))).collect();
    }
}

pub(super) fn level(peak: f64) -> u8 {
    (peak * LEVELS_PER_UNIT) as u8
}

pub(super) fn ceiling(level: u8) -> f64 {
    if level == u8::MAX { f64::MAX } else { f64::from(level + 1) / LEVELS_PER_UNIT }
}

/// By position, each eligible row's level under the rows of `inverse`, from the catalog's bytes. `None` if they are
/// too coarse for that.
pub(super) fn coded_levels(query: &Query, inverse: &[f64], width: usize, fold: Fold) -> Option<Vec<u8>> {
    let (table, index) = (query.table, query.table.index());
    let lengths = index.codes.lengths.max(table.tail().lengths);
    let terms = if fold == Fold::Sum { inverse.len() / width } else { 1 } as f64;
    let encode = |row: &[f64]| {
        let (linear, constant) = row.split_at(table.dim());
        let query = index.coder.encode_query(linear, lengths).ok()?;
        let shift = query.shift + constant.first().unwrap_or(&0.0);
        // The margin of `to_levels` covers these.
        (terms * shift.abs() < 1e3 && terms * query.tolerance < 1e-4).then_some((query.coded, shift as f32))
    };
    let directions = inverse.chunks(width).map(encode).collect::<Option<Vec<_>>>()?;
    // Packing the eligible rows costs about as much as eight directions.
    let worth_packing = (table.rows() - query.eligible.len()) * directions.len() > 8 * table.rows();
    let masks = worth_packing.then(|| eligible_lanes(query));
    let mut levels = Vec::with_capacity(table.positions());
    for codes in std::iter::once(&index.codes).chain(table.tail().pages.iter().map(|page| &page.codes)) {
        let (count, masks) = (codes.scales.len() / LANES, masks.as_ref().map(|masks| &masks[levels.len() / LANES..]));
        let job = |job: usize| {
            let blocks = job * JOB..count.min((job + 1) * JOB);
            let mut levels = vec![0; blocks.len() * LANES];
            let mut pass = Pass { codes, directions: &directions, fold, peaks: vec![0.0; PACK * LANES], packed: None };
            for (levels, first) in levels.chunks_mut(PACK * LANES).zip(blocks.step_by(PACK)) {
                pass.run(first, masks.map(|masks| &masks[first..][..levels.len() / LANES]), levels);
            }
            levels
        };
        let work = codes.scales.len() * width * (8 + directions.len() / 8);
        map_range(count.div_ceil(JOB), work, job).iter().for_each(|part| levels.extend_from_slice(part));
    }
    Some(levels)
}

/// For each block of positions, a bit for each eligible row.
fn eligible_lanes(query: &Query) -> Vec<u16> {
    let (table, mut masks) = (query.table, vec![0; query.table.positions() / LANES]);
    if table.index().positions.is_empty() && table.tail().len == 0 {
        masks.iter_mut().zip(cast_slice(query.eligible.words())).for_each(|(mask, &bits)| *mask = bits);
    } else {
        query.eligible.iter().map(|row| table.position(row)).for_each(|at| masks[at / LANES] |= 1 << (at % LANES));
    }
    masks
}

struct Pass<'a> {
    codes: &'a Codes,
    directions: &'a [(Coded, f32)],
    fold: Fold,
    peaks: Vec<f32>,
    packed: Option<(Vec<Quad>, Vec<f32>, Vec<u8>)>,
}

impl Pass<'_> {
    /// Fills `levels` for the blocks from `first` on: for all their rows, or for those in `masks`.
    fn run(&mut self, first: usize, masks: Option<&[u16]>, levels: &mut [u8]) {
        let (kernel, blocks) = (Kernel::active(), self.codes.blocks(first * LANES..first * LANES + levels.len()));
        let blocks = Blocks { cold: self.codes.quads.len() * QUAD > CACHED_BYTES, ..blocks };
        let Some(masks) = masks else {
            kernel.peaks(&blocks, self.directions, self.fold, &mut self.peaks[..levels.len()]);
            return to_levels(&self.peaks, levels);
        };
        let (row_bytes, room) = (blocks.codes.len() / levels.len(), (PACK + 1) * LANES);
        let (quads, scales, packed_levels) = self
            .packed
            .get_or_insert_with(|| (vec![Quad::zeroed(); (PACK + 1) * row_bytes / 4], vec![0.0; room], vec![0; room]));
        let rows = kernel.pack(&blocks, masks, cast_slice_mut(quads), scales).next_multiple_of(LANES);
        let packed = Blocks {
            codes: &cast_slice(quads)[..rows * row_bytes],
            scales: &scales[..rows],
            offsets: None,
            cold: false,
        };
        kernel.peaks(&packed, self.directions, self.fold, &mut self.peaks[..rows]);
        to_levels(&self.peaks[..rows], packed_levels);
        kernel.unpack(packed_levels, masks, levels);
    }
}

fn to_levels(peaks: &[f32], levels: &mut [u8]) {
    vectorized(
        #[inline(always)]
        || {
            for (level, peak) in levels.iter_mut().zip(peaks) {
                // Adding 1.5 * 2^23 rounds to the nearest level, which is at least the one below.
                *level = (((peak + 1e-3) * LEVELS_PER_UNIT as f32).min(255.0) + 12_582_912.0).to_bits() as u8;
            }
        },
    );
}
