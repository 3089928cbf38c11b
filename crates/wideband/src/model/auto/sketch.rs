//! Contexts in 512 bits, and the search for the most similar among a few hundred of them.

use crate::kernel::hamming::{Bits, Block, LANES, Run, TAGS, WORDS};
use crate::kernel::{Kernel, vectorized};

const BITS: usize = 64 * WORDS;
/// Leaving out coordinates below this many standard deviations gives the least noisy similarity.
const FAINT: f32 = 0.61;

/// The signs of a context after a fixed random rotation.
pub(super) type Sketch = Bits;

/// A sketch to search with, and which of its bits count.
pub(crate) struct Probe {
    pub sketch: Sketch,
    mask: Sketch,
}

/// Stored sketches rely on these signs.
static SIGNS: [f32; 8 * BITS] = {
    let (mut signs, mut state, mut at) = ([1.0; 8 * BITS], 1u64, 0);
    while at < signs.len() {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        signs[at] = if state >> 63 == 0 { 1.0 } else { -1.0 };
        at += 1;
    }
    signs
};

/// The Hadamard transform, unscaled.
#[inline(always)]
fn mix(values: &mut [f32; BITS]) {
    #[inline(always)]
    fn stage(from: &[f32; BITS], to: &mut [f32; BITS]) {
        for at in 0..BITS / 2 {
            (to[2 * at], to[2 * at + 1]) = (from[at] + from[at + BITS / 2], from[at] - from[at + BITS / 2]);
        }
    }
    let mut other = *values;
    stage(&other, values);
    for _ in 0..BITS.ilog2() / 2 {
        stage(values, &mut other);
        stage(&other, values);
    }
}

#[inline(always)]
fn pack(values: &[f32; BITS], test: impl Fn(f32) -> bool) -> Sketch {
    let mut words = [0; WORDS];
    for (bit, values) in values.as_chunks::<WORDS>().0.iter().enumerate() {
        for (word, &value) in words.iter_mut().zip(values) {
            *word |= u64::from(test(value)) << bit;
        }
    }
    words
}

impl Probe {
    /// `None` for a zero vector, which resembles nothing.
    pub fn new(context: &[f32]) -> Option<Self> {
        let probe = vectorized(
            #[inline(always)]
            || {
                let (last, first) = SIGNS.split_at(BITS);
                let mut values = [0.0; BITS];
                for (part, signs) in context.chunks(BITS).zip(first.chunks(BITS).cycle()) {
                    values.iter_mut().zip(part).zip(signs).for_each(|((sum, value), sign)| *sum += value * sign);
                }
                // One round would leave a short or sparse context with only a few distinct bits.
                mix(&mut values);
                values.iter_mut().zip(last).for_each(|(value, sign)| *value *= sign);
                mix(&mut values);
                let power: f32 = crate::kernel::dense::dot_in::<64, _, _>(&values, &values);
                let faint = FAINT * (power / BITS as f32).sqrt();
                Self { sketch: pack(&values, |value| value > 0.0), mask: pack(&values, |value| value.abs() > faint) }
            },
        );
        (probe.counted() > 0).then_some(probe)
    }

    pub fn of_sketch(sketch: Sketch) -> Self {
        Self { sketch, mask: [u64::MAX; WORDS] }
    }

    fn counted(&self) -> u32 {
        self.mask.iter().map(|word| word.count_ones()).sum()
    }

    /// About the cosine between two contexts at this distance.
    pub fn similarity(&self, distance: u32) -> f32 {
        1.0 - 2.0 * distance as f32 / self.counted() as f32
    }

    /// About the nearest 16 sketches, the nearest first, each as its distance and its tag.
    pub fn nearest(&self, runs: &[Run]) -> impl Iterator<Item = (u32, usize)> + use<> {
        let mut keys: [u32; 2 * LANES] = bytemuck::cast(Kernel::active().nearest(runs, &self.sketch, &self.mask));
        keys.sort_unstable();
        keys.into_iter().take_while(|&key| key != u32::MAX).map(|key| (key / TAGS, (key % TAGS) as usize))
    }
}

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Sketches {
    #[serde(with = "crate::packed")]
    pub blocks: Vec<Block>,
    pub len: usize,
}

impl Sketches {
    pub fn get(&self, at: usize) -> Sketch {
        self.blocks[at / LANES].0.map(|words| words[at % LANES])
    }

    pub fn set(&mut self, at: usize, sketch: Sketch) {
        self.blocks[at / LANES].0.iter_mut().zip(sketch).for_each(|(words, word)| words[at % LANES] = word);
    }

    pub fn push(&mut self, sketch: Sketch) {
        self.len += 1;
        self.blocks.resize(self.len.div_ceil(LANES), Default::default());
        self.set(self.len - 1, sketch);
    }

    pub fn swap_remove(&mut self, at: usize) {
        self.set(at, self.get(self.len - 1));
        self.len -= 1;
        self.blocks.truncate(self.len.div_ceil(LANES));
    }

    /// Each bit's commoner value.
    pub fn majority(&self) -> Sketch {
        let mut counts = [[0; 64]; WORDS];
        vectorized(
            #[inline(always)]
            || {
                for at in 0..self.len {
                    for (counts, word) in counts.iter_mut().zip(self.get(at)) {
                        counts.iter_mut().zip(0..64).for_each(|(count, bit)| *count += word >> bit & 1);
                    }
                }
            },
        );
        counts
            .map(|counts| counts.iter().rev().fold(0, |word, count| word << 1 | u64::from(2 * count > self.len as u64)))
    }

    /// The sketches, tagged with their places counted from `first_tag`.
    pub fn run(&self, first_tag: usize) -> Run<'_> {
        Run { blocks: &self.blocks, tags: first_tag as u32..(first_tag + self.len) as u32 }
    }

    /// The place of the nearest.
    pub(super) fn closest(&self, probe: &Probe) -> usize {
        let [least, _] = Kernel::active().nearest(&[self.run(0)], &probe.sketch, &probe.mask);
        (least.into_iter().fold(u32::MAX, u32::min) % TAGS) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::dense::dot;
    use crate::random::{Purpose, normals, stream};

    #[test]
    fn similarity_is_about_the_cosine() {
        let mut random = stream(0, Purpose::Sketch, 0);
        for dim in [3, 40, 512, 5000] {
            for noise in [0.0, 0.5, 1.0, 2.0, 50.0] {
                let left = normals(&mut random, dim);
                let right: Vec<f32> = normals(&mut random, dim).iter().zip(&left).map(|(n, x)| x + noise * n).collect();
                let cosine = dot(&left, &right) / (dot(&left, &left) * dot(&right, &right)).sqrt();
                let (probe, mut list) = (Probe::new(&left).unwrap(), Sketches::default());
                list.push(Probe::new(&right).unwrap().sketch);
                let similarity = probe.similarity(probe.nearest(&[list.run(0)]).next().unwrap().0);
                assert!((similarity - cosine).abs() < 0.16, "{dim}: {similarity} for {cosine}");
            }
        }
        assert!(Probe::new(&[0.0; 7]).is_none());
    }

    #[test]
    fn search_matches_brute_force() {
        let mut random = stream(1, Purpose::Sketch, 0);
        let mut probe = || Probe::new(&normals(&mut random, 20)).unwrap();
        let (mut plain, mut list): (Vec<Sketch>, _) = ((0..101).map(|_| probe().sketch).collect(), Sketches::default());
        plain.iter().for_each(|&sketch| list.push(sketch));
        plain.swap_remove(5);
        list.swap_remove(5);
        let probe = probe();
        let distance = |sketch: &Sketch| {
            (0..WORDS).map(|at| ((sketch[at] ^ probe.sketch[at]) & probe.mask[at]).count_ones()).sum()
        };
        let mut expected: Vec<(u32, usize)> = plain.iter().map(distance).zip(1000..).collect();
        expected.sort();
        let found: Vec<_> = probe.nearest(&[list.run(1000)]).collect();
        assert_eq!((&found[..2], 1000 + list.closest(&probe)), (&expected[..2], expected[0].1));
        assert!(found.len() == 16 && found.iter().all(|pair| expected[..60].contains(pair)));
    }
}
