use super::{Blocks, Coded, Fold, LANES, LEVELS, QUAD, Words, push_set_bits, read_ahead};
use bytemuck::cast;
use std::arch::x86_64::*;

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
pub fn run<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// # Safety
/// The slices have the lengths that `Kernel::scan` checks.
#[target_feature(enable = "avx512f,avx512vnni")]
pub unsafe fn scan<const PLANES: usize>(blocks: &Blocks, query: &Coded, bounds: &mut [f32]) -> f32 {
    let count = bounds.len() / LANES;
    let mut largest = _mm512_set1_ps(f32::NEG_INFINITY);
    // Four blocks at a time hide the latency of the multiply-add in long rows, but memory likes a single stream.
    let together = if blocks.cold || query.weights.len() <= 24 { 0 } else { count - count % 4 };
    for first in (0..together).step_by(4) {
        // SAFETY: blocks `first..first + 4` exist.
        largest = _mm512_max_ps(largest, unsafe { scan_blocks::<PLANES, 4, false>(blocks, first, query, bounds) });
    }
    for first in together..count {
        // SAFETY: block `first` exists.
        let peaks = unsafe {
            match blocks.cold {
                true => scan_blocks::<PLANES, 1, true>(blocks, first, query, bounds),
                false => scan_blocks::<PLANES, 1, false>(blocks, first, query, bounds),
            }
        };
        largest = _mm512_max_ps(largest, peaks);
    }
    _mm512_reduce_max_ps(largest)
}

#[inline]
#[target_feature(enable = "avx512f,avx512vnni")]
unsafe fn scan_blocks<const PLANES: usize, const N: usize, const COLD: bool>(
    blocks: &Blocks,
    first: usize,
    query: &Coded,
    bounds: &mut [f32],
) -> __m512 {
    let (stride, low_bits) =
        (QUAD * query.weights.len() / PLANES, _mm512_set1_epi8((u8::MAX >> (8 - 8 / PLANES)) as i8));
    let mut sums = [[_mm512_setzero_si512(); PLANES]; N];
    for (quad, weights) in query.weights.as_chunks::<PLANES>().0.iter().enumerate() {
        for (block, sum) in sums.iter_mut().enumerate() {
            let at = (first + block) * stride + quad * QUAD;
            // SAFETY: the caller promises that the block exists, and it has a quad for each of the query's.
            let mut codes = unsafe { _mm512_loadu_si512(blocks.codes.as_ptr().add(at).cast()) };
            if COLD {
                read_ahead(blocks.codes.as_ptr().wrapping_add(at));
            }
            for (sum, &weights) in sum.iter_mut().zip(weights) {
                *sum = _mm512_dpbusd_epi32(*sum, _mm512_and_si512(codes, low_bits), _mm512_set1_epi32(cast(weights)));
                codes = if PLANES == 2 { _mm512_srli_epi32::<4>(codes) } else { _mm512_srli_epi32::<2>(codes) };
            }
        }
    }
    let mut largest = _mm512_set1_ps(f32::NEG_INFINITY);
    for (block, planes) in sums.into_iter().enumerate() {
        let sum = planes.into_iter().fold(_mm512_set1_epi32(-query.offset), |sum, plane| _mm512_add_epi32(sum, plane));
        let row = (first + block) * LANES;
        let product = _mm512_mul_ps(_mm512_cvtepi32_ps(sum), _mm512_set1_ps(query.step));
        let product = _mm512_add_ps(product, _mm512_set1_ps(query.slack));
        // SAFETY: scales, offsets and bounds have an entry for each row of the block.
        unsafe {
            let mut bound = _mm512_mul_ps(_mm512_loadu_ps(blocks.scales.as_ptr().add(row)), product);
            if let Some(offsets) = blocks.offsets {
                bound = _mm512_add_ps(bound, _mm512_loadu_ps(offsets.as_ptr().add(row)));
            }
            _mm512_storeu_ps(bounds.as_mut_ptr().add(row), bound);
            largest = _mm512_max_ps(largest, bound);
        }
    }
    largest
}

/// # Safety
/// The slices have the lengths that `Kernel::peaks` checks.
#[target_feature(enable = "avx512f,avx512vnni")]
pub unsafe fn peaks(blocks: &Blocks, queries: &[(Coded, f32)], fold: Fold, peaks: &mut [f32]) {
    // Each load of codes serves four queries, and each weight four blocks.
    const TILE: usize = 4;
    let Some((first_query, _)) = queries.first() else { return peaks.fill(0.0) };
    let (quads, count) = (first_query.weights.len(), peaks.len() / LANES);
    let slacks = queries.iter().map(|(query, _)| query.slack);
    let slack = _mm512_set1_ps(if fold == Fold::Sum { slacks.sum() } else { slacks.fold(0.0, f32::max) });
    for first in (0..count).step_by(TILE) {
        // A tile that hangs over the end repeats the last block or query.
        let tile: [usize; TILE] = std::array::from_fn(|block| (first + block).min(count - 1));
        let scales: [__m512; TILE] = tile.map(|block| cast(blocks.scales.as_chunks::<LANES>().0[block]));
        let mut largest = [_mm512_setzero_ps(); TILE];
        if blocks.cold {
            let tile = &blocks.codes[first * quads * QUAD..(tile[TILE - 1] + 1) * quads * QUAD];
            tile.chunks(QUAD).for_each(|quad| read_ahead(quad.as_ptr()));
        }
        for group in queries.chunks(TILE) {
            let len = group.len();
            let group: [&(Coded, f32); TILE] = std::array::from_fn(|query| &group[query.min(group.len() - 1)]);
            let mut sums = [[_mm512_setzero_si512(); TILE]; TILE];
            for query in 0..TILE {
                sums[query] = [_mm512_set1_epi32(-group[query].0.offset); TILE];
            }
            for quad in 0..quads {
                for block in 0..TILE {
                    // SAFETY: the block exists, and it and each query have this many quads.
                    unsafe {
                        let codes =
                            _mm512_loadu_si512(blocks.codes.as_ptr().add((tile[block] * quads + quad) * QUAD).cast());
                        for query in 0..TILE {
                            let weights = _mm512_set1_epi32(cast(*group[query].0.weights.get_unchecked(quad)));
                            sums[query][block] = _mm512_dpbusd_epi32(sums[query][block], codes, weights);
                        }
                    }
                }
            }
            for (at, (sums, (query, shift))) in sums.into_iter().zip(group).enumerate() {
                let counted = if at < len { u16::MAX } else { 0 };
                for block in 0..TILE {
                    let product = _mm512_mul_ps(_mm512_cvtepi32_ps(sums[block]), _mm512_set1_ps(query.step));
                    let value = _mm512_fmadd_ps(product, scales[block], _mm512_set1_ps(*shift));
                    largest[block] = match fold {
                        Fold::Largest => _mm512_max_ps(largest[block], _mm512_abs_ps(value)),
                        Fold::Sum => _mm512_mask_add_ps(largest[block], counted, largest[block], _mm512_abs_ps(value)),
                    };
                }
            }
        }
        for block in 0..TILE {
            peaks.as_chunks_mut::<LANES>().0[tile[block]] = cast(_mm512_fmadd_ps(scales[block], slack, largest[block]));
        }
    }
}

#[target_feature(enable = "avx512f")]
pub fn pack(blocks: &Blocks, masks: &[u16], codes: &mut [Words], scales: &mut [f32]) -> usize {
    let from = bytemuck::cast_slice::<_, Words>(blocks.codes);
    let (quads, lanes, mut rows) =
        (from.len() / masks.len(), cast(std::array::from_fn::<u32, LANES, _>(|lane| lane as u32)), 0);
    for ((block, &block_scales), &mask) in from.chunks_exact(quads).zip(blocks.scales.as_chunks::<LANES>().0).zip(masks)
    {
        scales[rows..][..LANES]
            .copy_from_slice(&cast::<_, [f32; LANES]>(_mm512_maskz_compress_ps(mask, cast(block_scales))));
        // The chosen rows are turned to start at the first free lane. Those that wrap round open the next block.
        let turn = _mm512_sub_epi32(lanes, _mm512_set1_epi32(rows as i32));
        let order = _mm512_permutexvar_epi32(turn, _mm512_maskz_compress_epi32(mask, lanes));
        let (open, next) = codes[rows / LANES * quads..][..2 * quads].split_at_mut(quads);
        for ((&quad, open), next) in block.iter().zip(open).zip(next) {
            let turned = _mm512_permutexvar_epi32(order, cast(quad));
            *open = cast(_mm512_mask_mov_epi32(cast(*open), u16::MAX << (rows % LANES), turned));
            *next = cast(turned);
        }
        rows += mask.count_ones() as usize;
    }
    rows
}

#[target_feature(enable = "avx512f")]
pub fn unpack(mut packed: &[u8], masks: &[u16], spread: &mut [u8]) {
    for (spread, &mask) in spread.as_chunks_mut::<LANES>().0.iter_mut().zip(masks) {
        let bytes = _mm512_cvtepu8_epi32(bytemuck::pod_read_unaligned(&packed[..LANES]));
        *spread = cast(_mm512_cvtepi32_epi8(_mm512_maskz_expand_epi32(mask, bytes)));
        packed = &packed[mask.count_ones() as usize..];
    }
}

#[target_feature(enable = "avx512f")]
pub fn screen(bounds: &[f32], levels: &[u8], cutoffs: &[f32; LEVELS], passed: &mut Vec<u32>) {
    let table: __m512 = cast(*cutoffs);
    let reached = |(&bounds, &levels): (&[f32; LANES], &[u8; LANES])| {
        let levels = _mm512_srli_epi32::<4>(_mm512_cvtepu8_epi32(cast(levels)));
        _mm512_cmp_ps_mask::<_CMP_GE_OQ>(cast(bounds), _mm512_permutexvar_ps(levels, table))
    };
    // The masks are gathered without a branch, so that a misprediction never stalls the loads.
    const BATCH: usize = 256 * LANES;
    for (batch, (bounds, levels)) in bounds.chunks(BATCH).zip(levels.chunks(BATCH)).enumerate() {
        let mut words = [0u64; BATCH / 64];
        let blocks = bounds.as_chunks().0.iter().zip(levels.as_chunks().0);
        for (mask, block) in bytemuck::cast_slice_mut::<_, u16>(&mut words).iter_mut().zip(blocks) {
            *mask = reached(block);
        }
        // Going straight to the words that have a bit set saves a misprediction for each.
        let set = |words: &[u64; 8]| u64::from(_mm512_test_epi64_mask(cast(*words), cast(*words)));
        let mut left = words.as_chunks().0.iter().rev().fold(0, |all, words| all << 8 | set(words));
        while left != 0 {
            let word = left.trailing_zeros() as usize;
            push_set_bits(words[word], batch * BATCH + 64 * word, passed);
            left &= left - 1;
        }
    }
}

#[target_feature(enable = "avx512f")]
pub fn mask(bounds: &mut [[f32; LANES]], masks: &[u16]) -> f32 {
    let none = _mm512_set1_ps(f32::NEG_INFINITY);
    let mut largest = none;
    for (bounds, &mask) in bounds.iter_mut().zip(masks) {
        let kept = _mm512_mask_blend_ps(mask, none, cast(*bounds));
        (*bounds, largest) = (cast(kept), _mm512_max_ps(largest, kept));
    }
    _mm512_reduce_max_ps(largest)
}
