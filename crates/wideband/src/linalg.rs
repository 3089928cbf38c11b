//! The few calls into faer. Products run on the calling thread, so results do not depend on the thread count.

use faer::linalg::matmul::triangular::{self, BlockStructure};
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

/// Whether so few rows are quicker to work with than the square matrix of their columns.
pub(crate) fn are_few_and_wide(count: usize, dim: usize) -> bool {
    dim >= 256 && (1..=dim / 2).contains(&count)
}

/// The [`eigen`] of the [`gram`] matrix.
pub(crate) fn principal_axes<'a>(
    count: usize,
    row: impl Fn(usize) -> &'a [f32] + Sync,
    centre: &[f64],
) -> Vec<(f64, Vec<f64>)> {
    let dim = centre.len();
    if !are_few_and_wide(count, dim) {
        return eigen(&gram(count, row, centre), dim);
    }
    // With Xᵀ = Q R, the matrix is Q R Rᵀ Qᵀ. Only Q's first columns have an eigenvalue other than 0.
    let factors = Mat::from_fn(dim, count, |column, index| f64::from(row(index)[column]) - centre[column]).qr();
    let (q, r) = (factors.compute_Q(), factors.thin_R());
    let within = eigen(&product(r, r.transpose()), count).into_iter();
    let within = within.map(|(value, vector)| (value, product(q.subcols(0, count), view(&vector, count, 1))));
    within.chain((count..dim).map(|column| (0.0, q.col_as_slice(column).to_vec()))).collect()
}

/// About the first few of the [`eigen`] of `XᵀX`, by subspace iteration from the columns of `start`.
pub(crate) fn leading_axes(rows: MatRef<f32>, start: MatRef<f32>) -> Vec<(f64, Vec<f32>)> {
    const ITERATIONS: usize = 4;
    let ((count, dim), wanted) = (rows.shape(), start.ncols());
    let mut axes = start.qr().compute_thin_Q();
    for _ in 0..ITERATIONS * usize::from(count > 0) {
        let image = product(rows.transpose(), view(&product(rows, axes.as_ref()), count, wanted));
        // The trace of the last axes keeps the columns independent where the rows are few.
        let faint = 1e-6 * image.iter().fold(1e-6, |largest, value| value.abs().max(largest));
        axes = Mat::from_fn(dim, wanted, |row, at| image[row * wanted + at] + faint * axes[(row, at)]);
        axes = axes.qr().compute_thin_Q();
    }
    let along = product(rows, axes.as_ref());
    let within = gram(count, |row| &along[row * wanted..][..wanted], &vec![0.0; wanted]);
    let turned = |(value, vector): (f64, Vec<f64>)| {
        let vector: Vec<f32> = vector.iter().map(|&value| value as f32).collect();
        (value, product(axes.as_ref(), view(&vector, wanted, 1)))
    };
    eigen(&within, wanted).into_iter().map(turned).collect()
}

/// The inverse of `XᵀX + ridge · I`, by Woodbury's identity, for an X with few rows.
pub(crate) fn ridged_inverse(rows: MatRef<f64>, ridge: f64) -> Vec<f64> {
    let (count, dim) = rows.shape();
    let mut small = product(rows, rows.transpose());
    small.iter_mut().step_by(count + 1).for_each(|diagonal| *diagonal += ridge);
    let mut solved = product(view(&inverse(&small, count), count, count), rows);
    solved.iter_mut().for_each(|value| *value /= -ridge);
    let mut inverse = product(rows.transpose(), view(&solved, count, dim));
    inverse.iter_mut().step_by(dim + 1).for_each(|diagonal| *diagonal += 1.0 / ridge);
    inverse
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
            let (half, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
            let (out, left) = (view_mut(&mut sum, dim, dim), block.transpose());
            triangular::matmul(out, half, Accum::Add, left, whole, block, whole, 1.0, Par::Seq);
        }
        sum
    };
    let mut sum = sum_parts(map_range(PARTS, count * dim * dim, part));
    (0..dim).for_each(|row| (0..row).for_each(|column| sum[column * dim + row] = sum[row * dim + column]));
    sum
}

pub(crate) fn sum_parts(parts: Vec<Vec<f64>>) -> Vec<f64> {
    let add = |mut sum: Vec<f64>, part: Vec<f64>| {
        crate::kernel::dense::add_scaled(&mut sum, 1.0, &part);
        sum
    };
    parts.into_iter().reduce(add).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::dense::{dot64, widen};
    use crate::random::{Purpose, normals, stream};

    #[test]
    fn the_leading_axes_are_the_first_principal_ones_and_orthonormal_for_any_number_of_rows() {
        let (dim, wanted, mut random) = (40, 6, stream(0, Purpose::Weights, 0));
        let start = normals(&mut random, dim * wanted);
        for count in [0, 3, 500] {
            let scale = |at: usize| if at % dim < wanted { 10.0 - (at % dim) as f32 } else { 1.0 };
            let rows: Vec<f32> =
                normals(&mut random, count * dim).iter().zip(0..).map(|(x, at)| x * scale(at)).collect();
            let found = leading_axes(view(&rows, count, dim), view(&start, dim, wanted));
            let exact = principal_axes(count, |row| &rows[row * dim..][..dim], &vec![0.0; dim]);
            for (at, ((value, axis), expected)) in found.iter().zip(&exact).enumerate() {
                assert!((value - expected.0).abs() <= 1e-3 * exact[0].0, "{count} rows: {value} for {}", expected.0);
                let overlaps = found.iter().map(|other| dot64(axis, &widen(&other.1)));
                assert!(overlaps.enumerate().all(|(other, overlap)| (overlap - f64::from(at == other)).abs() < 1e-4));
            }
        }
    }

    #[test]
    fn few_wide_rows_give_the_same_axes_and_inverse_as_the_square_matrix() {
        let (count, dim) = (7, 256);
        let values = normals(&mut stream(0, Purpose::Weights, 0), count * dim);
        let (row, centre) = (|index: usize| &values[index * dim..][..dim], vec![0.0; dim]);
        let (mut square, axes) = (gram(count, row, &centre), principal_axes(count, row, &centre));
        assert_eq!(axes.len(), dim);
        for (at, ((value, axis), expected)) in axes.iter().zip(eigen(&square, dim)).enumerate() {
            let image = product(view(&square, dim, dim), view(axis, dim, 1));
            assert!(
                (value - expected.0).abs() < 1e-9
                    && image.iter().zip(axis).all(|(image, axis)| (image - value * axis).abs() < 1e-9)
            );
            assert!(
                axes.iter()
                    .enumerate()
                    .all(|(other, each)| (dot64(axis, &each.1) - f64::from(at == other)).abs() < 1e-9)
            );
        }
        square.iter_mut().step_by(dim + 1).for_each(|diagonal| *diagonal += 0.1);
        let found = ridged_inverse(view(&widen(&values), count, dim), 0.1);
        assert!(found.iter().zip(inverse(&square, dim)).all(|(found, expected)| (found - expected).abs() < 1e-8));
    }
}
