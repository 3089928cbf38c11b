//! Many dot products with one vector, in `f64`.
//!
//! Each has eight interleaved sums, which are then added in halves. Every version rounds in just that way.

use super::dense::fold_lanes;
use super::{Kernel, vectorized};

const LANES: usize = 8;

pub(crate) trait Number: Copy + Into<f64> {
    /// # Safety
    /// The machine must have AVX-512, and the lanes in `mask` must be readable.
    #[cfg(target_arch = "x86_64")]
    unsafe fn load(from: *const Self, mask: u8) -> std::arch::x86_64::__m512d;
}

impl Number for f32 {
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    unsafe fn load(from: *const Self, mask: u8) -> std::arch::x86_64::__m512d {
        // SAFETY: by the caller's promise.
        unsafe { std::arch::x86_64::_mm512_cvtps_pd(std::arch::x86_64::_mm256_maskz_loadu_ps(mask, from)) }
    }
}

impl Number for f64 {
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    unsafe fn load(from: *const Self, mask: u8) -> std::arch::x86_64::__m512d {
        // SAFETY: by the caller's promise.
        unsafe { std::arch::x86_64::_mm512_maskz_loadu_pd(mask, from) }
    }
}

/// `out[i] = row(i) · vector`. A row may be longer than the vector.
#[inline]
pub(crate) fn dots<'a, A: Number + 'a>(row: impl Fn(usize) -> &'a [A], vector: &[f64], out: &mut [f64]) {
    match Kernel::active().0 {
        // SAFETY: the machine has these instructions.
        #[cfg(target_arch = "x86_64")]
        super::Level::Avx512 => unsafe { avx512(row, vector, out) },
        _ => portable(row, vector, out),
    }
}

fn portable<'a, A: Number + 'a>(row: impl Fn(usize) -> &'a [A], vector: &[f64], out: &mut [f64]) {
    let (whole, rest) = vector.as_chunks::<LANES>();
    vectorized(
        #[inline(always)]
        || {
            for (at, out) in out.iter_mut().enumerate() {
                let ((row, row_rest), mut lanes) = (row(at)[..vector.len()].as_chunks::<LANES>(), [0.0; LANES]);
                for (row, vector) in row.iter().zip(whole) {
                    lanes = std::array::from_fn(|lane| lanes[lane] + row[lane].into() * vector[lane]);
                }
                // Hiding the lanes from what follows keeps the compiler from narrowing the loop's vectors to suit it.
                let mut lanes = std::hint::black_box(lanes);
                lanes.iter_mut().zip(row_rest).zip(rest).for_each(|((sum, &row), value)| *sum += row.into() * value);
                *out = fold_lanes(lanes);
            }
        },
    );
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512vl")]
fn avx512<'a, A: Number + 'a>(row: impl Fn(usize) -> &'a [A], vector: &[f64], out: &mut [f64]) {
    use std::arch::x86_64::*;

    #[inline]
    #[target_feature(enable = "avx512f,avx512vl")]
    fn sums<A: Number, const N: usize>(rows: [&[A]; N], vector: &[f64]) -> [__m512d; N] {
        assert!(rows.iter().all(|row| row.len() >= vector.len()));
        let mut sums = [_mm512_setzero_pd(); N];
        let mut add = |at: usize, mask: u8| {
            for (sum, row) in sums.iter_mut().zip(rows) {
                // SAFETY: the mask ends where the vector does, and no row is shorter.
                let (left, right) =
                    unsafe { (A::load(row.as_ptr().add(at), mask), f64::load(vector.as_ptr().add(at), mask)) };
                *sum = _mm512_add_pd(*sum, _mm512_mul_pd(left, right));
            }
        };
        let (whole, rest) = (vector.len() / LANES, vector.len() % LANES);
        (0..whole).for_each(|chunk| add(chunk * LANES, u8::MAX));
        add(whole * LANES, (1 << rest) - 1);
        sums
    }

    let (groups, rest) = out.as_chunks_mut::<4>();
    for (group, out) in groups.iter_mut().enumerate() {
        let [a, b, c, d] = sums([row(4 * group), row(4 * group + 1), row(4 * group + 2), row(4 * group + 3)], vector);
        let halves = |a, b| _mm512_add_pd(_mm512_shuffle_f64x2::<0x44>(a, b), _mm512_shuffle_f64x2::<0xee>(a, b));
        let (left, right) = (halves(a, b), halves(c, d));
        let pairs = _mm512_add_pd(_mm512_shuffle_f64x2::<0x88>(left, right), _mm512_shuffle_f64x2::<0xdd>(left, right));
        let totals = _mm512_maskz_compress_pd(0x55, _mm512_add_pd(pairs, _mm512_permute_pd::<0x55>(pairs)));
        *out = bytemuck::cast(_mm512_castpd512_pd256(totals));
    }
    for (at, out) in rest.iter_mut().enumerate() {
        *out = fold_lanes::<f64, LANES>(bytemuck::cast(sums([row(4 * groups.len() + at)], vector)[0]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::FORCED;
    use rand::{Rng, SeedableRng};

    #[test]
    fn every_kernel_rounds_alike() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for (count, dim) in [(1, 0), (3, 5), (4, 8), (23, 51)] {
            let rows: Vec<f32> = (0..count * dim).map(|_| random.random_range(-1.0..1.0)).collect();
            let vector: Vec<f64> = (0..dim).map(|_| random.random()).collect();
            let (wide, mut found) = (crate::kernel::dense::widen(&rows), Vec::new());
            for kernel in Kernel::available() {
                FORCED.set(Some(kernel));
                found.extend([vec![0.0; count], vec![0.0; count]]);
                let [.., from_narrow, from_wide] = &mut found[..] else { unreachable!() };
                dots(|at| &rows[at * dim..], &vector, from_narrow);
                dots(|at| &wide[at * dim..], &vector, from_wide);
            }
            assert!(found.iter().all(|each| *each == found[0]));
            for (at, found) in found[0].iter().enumerate() {
                assert!((found - wide[at * dim..].iter().zip(&vector).map(|(a, b)| a * b).sum::<f64>()).abs() < 1e-12);
            }
        }
    }
}
