//! The few calls into faer. Products run on the calling thread, so results do not depend on the thread count.

use faer::traits::ComplexField;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side, linalg::solvers::DenseSolveCore};
use rayon::prelude::*;

/// Work below this many multiply-adds is not worth waking another thread.
const PARALLEL_WORK: usize = 1 << 26;

pub(crate) fn view<T>(values: &[T], rows: usize, columns: usize) -> MatRef<'_, T> {
    MatRef::from_row_major_slice(&values[..rows * columns], rows, columns)
}

pub(crate) fn view_mut<T>(values: &mut [T], rows: usize, columns: usize) -> MatMut<'_, T> {
    MatMut::from_row_major_slice_mut(&mut values[..rows * columns], rows, columns)
}

fn multiply<T: ComplexField>(out: MatMut<T>, accumulate: Accum, left: MatRef<T>, right: MatRef<T>) {
    faer::linalg::matmul::matmul(out, accumulate, left, right, T::one_impl(), Par::Seq);
}

pub(crate) fn product_into<T: ComplexField>(out: MatMut<T>, left: MatRef<T>, right: MatRef<T>) {
    multiply(out, Accum::Replace, left, right);
}

pub(crate) fn add_product<T: ComplexField>(out: MatMut<T>, left: MatRef<T>, right: MatRef<T>) {
    multiply(out, Accum::Add, left, right);
}

/// The product, row by row.
pub(crate) fn product<T: ComplexField>(left: MatRef<T>, right: MatRef<T>) -> Vec<T> {
    let mut out = vec![T::zero_impl(); left.nrows() * right.ncols()];
    product_into(view_mut(&mut out, left.nrows(), right.ncols()), left, right);
    out
}

pub(crate) fn inverse(matrix: &[f64], size: usize) -> Vec<f64> {
    let inverse = view(matrix, size, size).partial_piv_lu().inverse();
    (0..size * size).map(|at| inverse[(at / size, at % size)]).collect()
}

/// The eigenvalues of a symmetric matrix, largest first, each with its eigenvector.
pub(crate) fn eigen(matrix: &[f64], size: usize) -> Vec<(f64, Vec<f64>)> {
    let scale = matrix.iter().fold(f64::MIN_POSITIVE, |largest, value| largest.max(value.abs()));
    let scaled = Mat::from_fn(size, size, |row, column| matrix[row * size + column] / scale);
    let eigen = scaled.self_adjoint_eigen(Side::Lower).expect("a finite symmetric matrix has eigenvalues");
    let pair = |index| (eigen.S()[index] * scale, eigen.U().col(index).iter().copied().collect());
    (0..size).rev().map(pair).collect()
}

/// Maps `0..count` in order, on all threads if the `work` in total is large.
pub(crate) fn map_range<R: Send>(count: usize, work: usize, job: impl Fn(usize) -> R + Sync + Send) -> Vec<R> {
    if work < PARALLEL_WORK { (0..count).map(job).collect() } else { (0..count).into_par_iter().map(job).collect() }
}

/// The sum of `(row - centre)(row - centre)ᵀ` over `count` rows.
pub(crate) fn gram<'a>(count: usize, row: impl Fn(usize) -> &'a [f32] + Sync, centre: &[f64]) -> Vec<f64> {
    const PARTS: usize = 4;
    const BLOCK: usize = 512;
    let dim = centre.len();
    let part = |part: usize| {
        let (mut sum, mut block) = (vec![0.0; dim * dim], Vec::new());
        let end = count * (part + 1) / PARTS;
        for start in (count * part / PARTS..end).step_by(BLOCK) {
            block.clear();
            for index in start..end.min(start + BLOCK) {
                block.extend(row(index).iter().zip(centre).map(|(&value, centre)| f64::from(value) - centre));
            }
            let block = view(&block, block.len() / dim, dim);
            add_product(view_mut(&mut sum, dim, dim), block.transpose(), block);
        }
        sum
    };
    sum_parts(map_range(PARTS, count * dim * dim, part))
}

pub(crate) fn sum_parts(parts: Vec<Vec<f64>>) -> Vec<f64> {
    let add = |mut sum: Vec<f64>, part: Vec<f64>| {
        crate::kernel::dense::add_scaled(&mut sum, 1.0, &part);
        sum
    };
    parts.into_iter().reduce(add).unwrap_or_default()
}
