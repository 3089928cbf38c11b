use super::{Blocks, Coded, LANES, LEVELS, QUAD, push_set_bits};
use std::arch::x86_64::*;

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
pub fn run<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// # Safety
/// The slices have the lengths that `Kernel::scan` checks.
#[target_feature(enable = "avx512f,avx512vnni")]
pub unsafe fn scan(blocks: &Blocks, query: &Coded, bounds: &mut [f32]) -> f32 {
    let count = bounds.len() / LANES;
    let mut largest = _mm512_set1_ps(f32::NEG_INFINITY);
    // Four blocks at a time hide the latency of the multiply-add.
    for first in (0..count - count % 4).step_by(4) {
        // SAFETY: blocks `first..first + 4` exist.
        largest = _mm512_max_ps(largest, unsafe { scan_blocks::<4>(blocks, first, query, bounds) });
    }
    for first in count - count % 4..count {
        // SAFETY: block `first` exists.
        largest = _mm512_max_ps(largest, unsafe { scan_blocks::<1>(blocks, first, query, bounds) });
    }
    _mm512_reduce_max_ps(largest)
}

#[inline]
#[target_feature(enable = "avx512f,avx512vnni")]
unsafe fn scan_blocks<const N: usize>(blocks: &Blocks, first: usize, query: &Coded, bounds: &mut [f32]) -> __m512 {
    let stride = QUAD * query.weights.len();
    let mut sums = [_mm512_set1_epi32(-query.offset); N];
    for (quad, weights) in query.weights.iter().enumerate() {
        let weights = _mm512_set1_epi32(bytemuck::cast(*weights));
        for (block, sum) in sums.iter_mut().enumerate() {
            let at = (first + block) * stride + quad * QUAD;
            // SAFETY: the caller promises that the block exists, and it has a quad for each of the query's.
            let codes = unsafe { _mm512_loadu_si512(blocks.codes.as_ptr().add(at).cast()) };
            *sum = _mm512_dpbusd_epi32(*sum, codes, weights);
        }
    }
    let mut largest = _mm512_set1_ps(f32::NEG_INFINITY);
    for (block, sum) in sums.into_iter().enumerate() {
        let row = (first + block) * LANES;
        let product = _mm512_mul_ps(_mm512_cvtepi32_ps(sum), _mm512_set1_ps(query.step));
        let product = _mm512_add_ps(product, _mm512_set1_ps(query.slack));
        // SAFETY: scales, biases and bounds have an entry for each row of the block.
        unsafe {
            let mut bound = _mm512_mul_ps(_mm512_loadu_ps(blocks.scales.as_ptr().add(row)), product);
            if let Some(biases) = blocks.biases {
                bound = _mm512_add_ps(bound, _mm512_loadu_ps(biases.as_ptr().add(row)));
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
pub unsafe fn peaks(blocks: &Blocks, queries: &[(Coded, f32)], peaks: &mut [f32]) {
    // Each load of codes serves four queries, and each weight four blocks.
    const TILE: usize = 4;
    let Some((first_query, _)) = queries.first() else { return peaks.fill(0.0) };
    let (quads, count) = (first_query.weights.len(), peaks.len() / LANES);
    let slack = _mm512_set1_ps(queries.iter().map(|(query, _)| query.slack).fold(0.0, f32::max));
    for first in (0..count).step_by(TILE) {
        // A tile that hangs over the end repeats the last block or query.
        let tile: [usize; TILE] = std::array::from_fn(|block| (first + block).min(count - 1));
        let scales: [__m512; TILE] = tile.map(|block| bytemuck::cast(blocks.scales.as_chunks::<LANES>().0[block]));
        let mut largest = [_mm512_setzero_ps(); TILE];
        for group in queries.chunks(TILE) {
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
                            let weights =
                                _mm512_set1_epi32(bytemuck::cast(*group[query].0.weights.get_unchecked(quad)));
                            sums[query][block] = _mm512_dpbusd_epi32(sums[query][block], codes, weights);
                        }
                    }
                }
            }
            for (sums, (query, shift)) in sums.into_iter().zip(group) {
                for block in 0..TILE {
                    let product = _mm512_mul_ps(_mm512_cvtepi32_ps(sums[block]), _mm512_set1_ps(query.step));
                    let value = _mm512_fmadd_ps(product, scales[block], _mm512_set1_ps(*shift));
                    largest[block] = _mm512_max_ps(largest[block], _mm512_abs_ps(value));
                }
            }
        }
        for block in 0..TILE {
            peaks.as_chunks_mut::<LANES>().0[tile[block]] =
                bytemuck::cast(_mm512_fmadd_ps(scales[block], slack, largest[block]));
        }
    }
}

#[target_feature(enable = "avx512f")]
pub fn screen(bounds: &[f32], levels: &[u8], cutoffs: &[f32; LEVELS], passed: &mut Vec<u32>) {
    let table: __m512 = bytemuck::cast(*cutoffs);
    let reached = |(&bounds, &levels): (&[f32; LANES], &[u8; LANES])| {
        let levels = _mm512_srli_epi32::<4>(_mm512_cvtepu8_epi32(bytemuck::cast(levels)));
        _mm512_cmp_ps_mask::<_CMP_GE_OQ>(bytemuck::cast(bounds), _mm512_permutexvar_ps(levels, table))
    };
    // The masks are gathered without a branch, so that a misprediction never stalls the loads.
    const BATCH: usize = 256 * LANES;
    for (batch, (bounds, levels)) in bounds.chunks(BATCH).zip(levels.chunks(BATCH)).enumerate() {
        let mut words = [0u64; BATCH / 64];
        let blocks = bounds.as_chunks().0.iter().zip(levels.as_chunks().0);
        for (mask, block) in bytemuck::cast_slice_mut::<_, u16>(&mut words).iter_mut().zip(blocks) {
            *mask = reached(block);
        }
        for (word, mask) in words.into_iter().enumerate() {
            push_set_bits(mask, batch * BATCH + 64 * word, passed);
        }
    }
}
