use super::{Blocks, Coded, LANES, LEVELS, QUAD};

pub fn scan(blocks: &Blocks, query: &Coded, bounds: &mut [f32]) -> f32 {
    let mut largest = f32::NEG_INFINITY;
    for (block, codes) in blocks.codes.chunks_exact(QUAD * query.weights.len()).enumerate() {
        let mut sums = [[0i32; 4]; LANES];
        for (quad, weights) in codes.chunks_exact(QUAD).zip(&query.weights) {
            for (sum, row) in sums.iter_mut().zip(quad.chunks_exact(4)) {
                for column in 0..4 {
                    sum[column] += i32::from(i16::from(row[column]) * i16::from(weights[column]));
                }
            }
        }
        for (lane, sum) in sums.iter().enumerate() {
            let row = block * LANES + lane;
            let product = (sum.iter().sum::<i32>() - query.offset) as f32;
            let bias = blocks.biases.map_or(0.0, |biases| biases[row]);
            bounds[row] = blocks.scales[row] * (product * query.step + query.slack) + bias;
            largest = largest.max(bounds[row]);
        }
    }
    largest
}

pub fn screen(bounds: &[f32], levels: &[u8], cutoffs: &[f32; LEVELS], passed: &mut Vec<u32>) {
    for (index, (&bound, &level)) in bounds.iter().zip(levels).enumerate() {
        if bound >= cutoffs[usize::from(level >> 4)] {
            passed.push(index as u32);
        }
    }
}
