use super::dense::larger;
use super::{Blocks, Coded, Fold, Kernel, LANES, LEVELS, QUAD, Words, vectorized};

pub fn scan<const PLANES: usize>(blocks: &Blocks, query: &Coded, bounds: &mut [f32]) -> f32 {
    let (mut largest, bits) = (f32::NEG_INFINITY, 8 / PLANES);
    for (block, codes) in blocks.codes.chunks_exact(QUAD * query.weights.len() / PLANES).enumerate() {
        let mut sums = [[0i32; 4]; LANES];
        for (quad, weights) in codes.chunks_exact(QUAD).zip(query.weights.as_chunks::<PLANES>().0) {
            for (plane, weights) in weights.iter().enumerate() {
                for (sum, row) in sums.iter_mut().zip(quad.chunks_exact(4)) {
                    for column in 0..4 {
                        let code = row[column] >> (bits * plane) & u8::MAX >> (8 - bits);
                        sum[column] += i32::from(i16::from(code) * i16::from(weights[column]));
                    }
                }
            }
        }
        for (lane, sum) in sums.iter().enumerate() {
            let row = block * LANES + lane;
            let product = (sum.iter().sum::<i32>() - query.offset) as f32;
            let offset = blocks.offsets.map_or(0.0, |offsets| offsets[row]);
            bounds[row] = blocks.scales[row] * (product * query.step + query.slack) + offset;
            largest = largest.max(bounds[row]);
        }
    }
    largest
}

/// One scan for each query, of a few rows at a time, so that they stay in the first-level cache.
pub fn peaks(kernel: Kernel, blocks: &Blocks, queries: &[(Coded, f32)], fold: Fold, peaks: &mut [f32]) {
    let row_bytes = queries.first().map_or(1, |(query, _)| 4 * query.weights.len());
    let rows = ((1 << 14) / row_bytes + 1).next_multiple_of(LANES);
    let mut bounds = vec![0.0; rows];
    peaks.fill(0.0);
    let parts = blocks.codes.chunks(rows * row_bytes).zip(blocks.scales.chunks(rows));
    for ((codes, scales), peaks) in parts.zip(peaks.chunks_mut(rows)) {
        for (query, shift) in queries {
            kernel.scan::<1>(&Blocks { codes, scales, ..*blocks }, query, &mut bounds[..scales.len()]);
            let (bounds, slack, shift) = (&bounds[..], query.slack, *shift);
            let size = move |(bound, scale): (&f32, &f32)| (bound - scale * slack + shift).abs() + scale * slack;
            let pairs = peaks.iter_mut().zip(bounds.iter().zip(scales));
            vectorized(
                #[inline(always)]
                move || match fold {
                    Fold::Largest => pairs.for_each(|(peak, row)| *peak = larger(size(row), *peak)),
                    Fold::Sum => pairs.for_each(|(peak, row)| *peak += size(row)),
                },
            );
        }
    }
}

fn chosen(masks: &[u16]) -> Vec<u32> {
    let mut rows = Vec::with_capacity(masks.len() * LANES);
    masks.iter().enumerate().for_each(|(block, &mask)| super::push_set_bits(mask.into(), block * LANES, &mut rows));
    rows
}

pub fn pack(blocks: &Blocks, masks: &[u16], codes: &mut [Words], scales: &mut [f32]) -> usize {
    let (rows, from) = (chosen(masks), bytemuck::cast_slice::<_, Words>(blocks.codes));
    let quads = from.len() / masks.len();
    for (to, row) in rows.iter().map(|&row| row as usize).enumerate() {
        scales[to] = blocks.scales[row];
        for (out, quad) in codes[to / LANES * quads..][..quads].iter_mut().zip(&from[row / LANES * quads..]) {
            out[to % LANES] = quad[row % LANES];
        }
    }
    rows.len()
}

pub fn unpack(packed: &[u8], masks: &[u16], spread: &mut [u8]) {
    chosen(masks).into_iter().zip(packed).for_each(|(row, &byte)| spread[row as usize] = byte);
}

pub fn screen(bounds: &[f32], levels: &[u8], cutoffs: &[f32; LEVELS], passed: &mut Vec<u32>) {
    for (index, (&bound, &level)) in bounds.iter().zip(levels).enumerate() {
        if bound >= cutoffs[usize::from(level >> 4)] {
            passed.push(index as u32);
        }
    }
}

pub fn mask(bounds: &mut [[f32; LANES]], masks: &[u16]) -> f32 {
    let mut peaks = [f32::NEG_INFINITY; LANES];
    vectorized(
        #[inline(always)]
        || {
            for (bounds, &mask) in bounds.iter_mut().zip(masks) {
                let kept =
                    |lane: usize| if u32::from(mask) & 1 << lane != 0 { bounds[lane] } else { f32::NEG_INFINITY };
                *bounds = std::array::from_fn(kept);
                peaks = std::array::from_fn(|lane| larger(bounds[lane], peaks[lane]));
                // Keeps the compiler from vectorising across blocks.
                std::hint::black_box(());
            }
        },
    );
    peaks.into_iter().fold(f32::NEG_INFINITY, larger)
}
