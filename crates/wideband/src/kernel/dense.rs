//! Vector arithmetic with a fixed order of operations, so that it rounds alike on every machine.

use super::vectorized;
use std::ops::{Add, Mul};

pub(crate) trait Real: Copy + Default + PartialOrd + Add<Output = Self> + Mul<Output = Self> {
    /// The bits of a magnitude sort as it does, and unlike a float maximum an integer one vectorises.
    fn largest_magnitude(values: impl Iterator<Item = Self>) -> Self;
}

impl Real for f32 {
    #[inline(always)]
    fn largest_magnitude(values: impl Iterator<Item = Self>) -> Self {
        Self::from_bits(values.fold(0, |largest, value| largest.max(value.abs().to_bits())))
    }
}

impl Real for f64 {
    #[inline(always)]
    fn largest_magnitude(values: impl Iterator<Item = Self>) -> Self {
        Self::from_bits(values.fold(0, |largest, value| largest.max(value.abs().to_bits())))
    }
}

#[inline(always)]
pub(super) fn fold_lanes<T: Real, const N: usize>(mut lanes: [T; N]) -> T {
    let mut width = N / 2;
    while width > 0 {
        for lane in 0..width {
            lanes[lane] = lanes[lane] + lanes[lane + width];
        }
        width /= 2;
    }
    lanes[0]
}

/// A dot product in `N` interleaved sums. It is meant for use inside [`vectorized`].
#[inline(always)]
pub(crate) fn dot_in<const N: usize, A: Copy + Into<T>, T: Real>(left: &[A], right: &[T]) -> T {
    let ((left, left_rest), (right, right_rest)) = (left.as_chunks::<N>(), right.as_chunks::<N>());
    let mut lanes = [T::default(); N];
    for (left, right) in left.iter().zip(right) {
        for lane in 0..N {
            lanes[lane] = lanes[lane] + left[lane].into() * right[lane];
        }
    }
    // Hiding the lanes from the final sum keeps the compiler from narrowing the loop's vectors to suit it.
    let lanes = std::hint::black_box(lanes);
    left_rest.iter().zip(right_rest).fold(fold_lanes(lanes), |sum, (&left, &right)| sum + left.into() * right)
}

pub(crate) fn dot(left: &[f32], right: &[f32]) -> f32 {
    vectorized(
        #[inline(always)]
        || dot_in::<16, _, _>(left, right),
    )
}

/// A dot product summed in `f64`.
pub(crate) fn dot64<A: Copy + Into<f64>>(left: &[A], right: &[f64]) -> f64 {
    vectorized(
        #[inline(always)]
        || dot_in::<8, _, _>(left, right),
    )
}

/// `out = matrix · vector`, for a matrix stored row by row.
pub(crate) fn matvec(matrix: &[f32], vector: &[f32], out: &mut [f32]) {
    vectorized(
        #[inline(always)]
        || {
            for (row, out) in matrix.chunks_exact(vector.len().max(1)).zip(out) {
                *out =
                    if row.len() % 64 == 0 { dot_in::<64, _, _>(row, vector) } else { dot_in::<16, _, _>(row, vector) };
            }
        },
    );
}

pub(crate) fn matvec64(matrix: &[f64], vector: &[f64], out: &mut [f64]) {
    super::dots::dots(|row| &matrix[row * vector.len()..], vector, out);
}

/// `target += factor * source`, for use inside [`vectorized`].
#[inline(always)]
pub(crate) fn add_scaled_in<T: Real>(target: &mut [T], factor: T, source: &[T]) {
    for (target, &source) in target.iter_mut().zip(source) {
        *target = *target + factor * source;
    }
}

/// `target += factor * source`.
pub(crate) fn add_scaled<T: Real>(target: &mut [T], factor: T, source: &[T]) {
    vectorized(
        #[inline(always)]
        || add_scaled_in(target, factor, source),
    );
}

/// The larger of two numbers that are not NaN, in the form that compiles to one instruction.
#[inline(always)]
pub(crate) fn larger<T: Real>(left: T, right: T) -> T {
    if left > right { left } else { right }
}

pub(crate) fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| value.into()).collect()
}

/// The exponential to about seven digits, for powers within ±60, in arithmetic that vectorises.
#[inline(always)]
pub(crate) fn exp(power: f32) -> f32 {
    const ROUNDER: f32 = 12_582_912.0;
    let exponent = power.clamp(-60.0, 60.0) * std::f32::consts::LOG2_E;
    // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
    let shifted = exponent + ROUNDER;
    let rest = (exponent - (shifted - ROUNDER)) * std::f32::consts::LN_2;
    let series =
        [120.0, 24.0, 6.0, 2.0, 1.0, 1.0].iter().fold(1.0 / 720.0, |sum, factorial| sum * rest + 1.0 / factorial);
    series * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23)
}

/// The same in `f64`, to the last digit or two, for powers within ±700.
#[inline(always)]
pub(crate) fn exp64(power: f64) -> f64 {
    const ROUNDER: f64 = 6_755_399_441_055_744.0;
    /// ln 2 in two parts, of which the first has so few bits that its multiples are exact.
    const LN_2: [f64; 2] = [0.693_145_751_953_125, 1.428_606_820_309_417_3e-6];
    const TERMS: [f64; 14] = {
        let (mut terms, mut degree) = ([1.0; 14], 1);
        while degree < terms.len() {
            terms[degree] = terms[degree - 1] / degree as f64;
            degree += 1;
        }
        terms
    };
    let power = power.clamp(-700.0, 700.0);
    let shifted = power * std::f64::consts::LOG2_E + ROUNDER;
    let rest = power - (shifted - ROUNDER) * LN_2[0] - (shifted - ROUNDER) * LN_2[1];
    let pairs = TERMS.as_chunks::<2>().0.iter().rev();
    let series = pairs.fold(0.0, |sum, [even, odd]| sum * (rest * rest) + (even + odd * rest));
    series * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)
}

/// Each value's image under `function`, which must be `#[inline(always)]` and free of branches.
#[inline(always)]
pub(crate) fn map(mut values: Vec<f64>, function: impl Fn(f64) -> f64) -> Vec<f64> {
    // The remainder makes a whole vector too, or it would be computed one value at a time.
    let (whole, rest) = values.as_chunks_mut::<8>();
    let mut last: [f64; 8] = std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0.0));
    vectorized(
        #[inline(always)]
        || {
            for part in [whole.as_flattened_mut(), std::hint::black_box(&mut last[..])] {
                for value in part {
                    *value = function(*value);
                }
            }
        },
    );
    rest.iter_mut().zip(last).for_each(|(value, image)| *value = image);
    values
}

#[inline(always)]
pub(crate) fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + exp(-logit))
}

#[cfg(test)]
mod tests {
    #[test]
    fn exp64_matches_the_standard_library() {
        for power in (-70_000..70_000).map(|hundredths| f64::from(hundredths) / 100.0) {
            assert!((super::exp64(power) / power.exp() - 1.0).abs() < 1e-15, "{power}");
        }
    }

    #[test]
    fn sigmoid_matches_the_standard_library() {
        for logit in (-500..500).map(|tenths| tenths as f32 / 10.0) {
            let exact = 1.0 / (1.0 + f64::from(-logit).exp());
            assert!((f64::from(super::sigmoid(logit)) / exact - 1.0).abs() < 1e-5, "{logit}");
        }
    }
}
