//! The nearest of many 512-bit strings, counting only the bits under a mask.

use super::Kernel;
#[cfg(target_arch = "x86_64")]
use super::Level;
use bytemuck::{Pod, Zeroable};

pub(crate) const WORDS: usize = 8;
pub(crate) const LANES: usize = 8;

pub(crate) type Bits = [u64; WORDS];

/// Eight strings, interleaved so that one instruction compares a word of each.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Block(pub [[u64; LANES]; WORDS]);

/// Strings that are tagged with consecutive numbers.
pub(crate) struct Run<'a> {
    pub blocks: &'a [Block],
    pub tags: std::ops::Range<u32>,
}

/// The two least keys of each lane. A key is a distance times [`TAGS`], plus a tag.
pub(crate) type Least = [[u32; LANES]; 2];

/// Tags are below this.
pub(crate) const TAGS: u32 = 1 << 20;

impl Kernel {
    /// Keeping two keys a lane needs no branch, always finds the nearest two, and seldom misses any of the next few.
    /// `u32::MAX` stands for no key.
    pub fn nearest(self, runs: &[Run], bits: &Bits, mask: &Bits) -> Least {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 if std::arch::is_x86_feature_detected!("avx512vpopcntdq") => {
                // SAFETY: the machine has these instructions.
                unsafe { x86::nearest_avx512(runs, bits, mask) }
            }
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 | Level::Avx512 => unsafe { x86::nearest_avx2(runs, bits, mask) },
            _ => nearest_portable(runs, bits, mask),
        }
    }
}

fn nearest_portable(runs: &[Run], bits: &Bits, mask: &Bits) -> Least {
    let [mut first, mut second] = [[u32::MAX; LANES]; 2];
    for run in runs {
        for (block, start) in run.blocks.iter().zip(run.tags.clone().step_by(LANES)) {
            for (lane, tag) in (0..LANES).zip(start..run.tags.end) {
                let differing = |word: usize| ((block.0[word][lane] ^ bits[word]) & mask[word]).count_ones();
                let key = (0..WORDS).map(differing).sum::<u32>() * TAGS + tag;
                (first[lane], second[lane]) = (first[lane].min(key), second[lane].min(first[lane].max(key)));
            }
        }
    }
    [first, second]
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{Bits, Block, LANES, Least, Run, TAGS, WORDS};
    use bytemuck::cast;
    use std::arch::x86_64::*;

    /// # Safety
    /// The machine must have AVX2.
    #[inline(always)]
    #[expect(unsafe_op_in_unsafe_fn, reason = "with a target feature of its own it could not be forced inline")]
    unsafe fn select(runs: &[Run], distances: impl Fn(&Block) -> __m256i) -> Least {
        let [mut first, mut second] = [_mm256_set1_epi32(-1); 2];
        for (at, run) in runs.iter().enumerate() {
            let mut tags =
                _mm256_add_epi32(_mm256_set1_epi32(run.tags.start as i32), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
            let last = _mm256_set1_epi32(run.tags.end as i32 - 1);
            // Runs are short and far apart, so the processor cannot guess the next.
            let mut ahead = runs.get(at + 1).map_or(&[][..], |next| next.blocks).iter();
            for block in run.blocks {
                for words in ahead.next().into_iter().flat_map(|block| &block.0) {
                    _mm_prefetch::<_MM_HINT_T0>(words.as_ptr().cast());
                }
                let keys = _mm256_or_si256(_mm256_slli_epi32::<{ TAGS.ilog2() as i32 }>(distances(block)), tags);
                let keys = _mm256_or_si256(keys, _mm256_cmpgt_epi32(tags, last));
                second = _mm256_min_epu32(second, _mm256_max_epu32(first, keys));
                first = _mm256_min_epu32(first, keys);
                tags = _mm256_add_epi32(tags, _mm256_set1_epi32(LANES as i32));
            }
        }
        cast([first, second])
    }

    #[target_feature(enable = "avx512f,avx512vpopcntdq")]
    pub fn nearest_avx512(runs: &[Run], bits: &Bits, mask: &Bits) -> Least {
        let distances = |block: &Block| {
            let mut sums = _mm512_setzero_si512();
            for word in 0..WORDS {
                let differing = _mm512_xor_si512(cast(block.0[word]), _mm512_set1_epi64(bits[word] as i64));
                let counted = _mm512_and_si512(differing, _mm512_set1_epi64(mask[word] as i64));
                sums = _mm512_add_epi64(sums, _mm512_popcnt_epi64(counted));
            }
            _mm512_cvtepi64_epi32(sums)
        };
        // SAFETY: this function's features include AVX2.
        unsafe { select(runs, distances) }
    }

    #[target_feature(enable = "avx2")]
    pub fn nearest_avx2(runs: &[Run], bits: &Bits, mask: &Bits) -> Least {
        let (ones_of, nibble) =
            (cast(std::array::from_fn::<u8, 32, _>(|at| (at % 16).count_ones() as u8)), _mm256_set1_epi8(15));
        let distances = |block: &Block| {
            let mut sums = [_mm256_setzero_si256(); 2];
            for word in 0..WORDS {
                for (sum, half) in sums.iter_mut().zip(cast::<_, [__m256i; 2]>(block.0[word])) {
                    let differing = _mm256_xor_si256(half, _mm256_set1_epi64x(bits[word] as i64));
                    let counted = _mm256_and_si256(differing, _mm256_set1_epi64x(mask[word] as i64));
                    for shifted in [counted, _mm256_srli_epi16::<4>(counted)] {
                        *sum = _mm256_add_epi8(*sum, _mm256_shuffle_epi8(ones_of, _mm256_and_si256(shifted, nibble)));
                    }
                }
            }
            let zero = _mm256_setzero_si256();
            let packed = _mm256_packus_epi32(_mm256_sad_epu8(sums[0], zero), _mm256_sad_epu8(sums[1], zero));
            _mm256_permute4x64_epi64::<0b11_01_10_00>(packed)
        };
        // SAFETY: this function's features include AVX2.
        unsafe { select(runs, distances) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, SeedableRng};

    #[test]
    fn every_kernel_matches_the_portable_one() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let blocks: Vec<Block> = (0..9).map(|_| Block(rng.random())).collect();
        let runs =
            [(0..1, 7..10), (1..1, 0..0), (1..9, 200..261)].map(|(part, tags)| Run { blocks: &blocks[part], tags });
        for (kernel, count) in Kernel::available().into_iter().flat_map(|kernel| [(kernel, 1), (kernel, 3)]) {
            let (bits, mask) = rng.random();
            assert_eq!(kernel.nearest(&runs[..count], &bits, &mask), nearest_portable(&runs[..count], &bits, &mask));
        }
    }
}
