//! The weights `μᵀ V⁺ φ(a)` of the `linear` estimator, where φ ends in a constant 1, `V = Σ p φφᵀ` over the logged
//! support, and μ is the target's mean embedding.
//!
//! They are the weights `w` of least second moment for which `Σ p w φ = μ`. Solving for them that way avoids forming V,
//! whose condition number is the square, and costs little when the support is smaller than the dimension.

use crate::kernel::dense::{add_scaled, dot64};

/// A direction that is this small beside the embeddings' size is rounding noise.
const RANK_TOLERANCE: f64 = 1e-5;
/// How far the target's mean embedding may lie outside the support's span, on the same scale.
const SPAN_TOLERANCE: f64 = 1e-3;

/// `<normal, x> = value`.
struct Equation {
    normal: Vec<f64>,
    value: f64,
}

/// Gram-Schmidt with pivoting. Returns orthonormal equations with the same solutions, and how far off the dependent
/// ones then are.
fn orthonormalise(mut equations: Vec<Equation>, tolerance: f64) -> (Vec<Equation>, f64) {
    let mut basis = Vec::new();
    loop {
        let norms = equations.iter().map(|equation| dot64(&equation.normal, &equation.normal)).enumerate();
        let longest = norms.max_by(|left, right| left.1.total_cmp(&right.1));
        let Some((index, square)) = longest.filter(|(_, square)| *square > tolerance * tolerance) else {
            return (basis, equations.iter().fold(0.0, |most, equation| equation.value.abs().max(most)));
        };
        let (mut pivot, scale) = (equations.swap_remove(index), square.sqrt().recip());
        pivot.normal.iter_mut().for_each(|entry| *entry *= scale);
        pivot.value *= scale;
        for equation in &mut equations {
            let along = dot64(&equation.normal, &pivot.normal);
            add_scaled(&mut equation.normal, -along, &pivot.normal);
            equation.value -= along * pivot.value;
        }
        basis.push(pivot);
    }
}

pub(super) struct Weights {
    /// One for each action of the support.
    pub values: Vec<f64>,
    /// `μᵀ V⁺ μ`, the expected sum of the shown actions' squared weights.
    pub second_moment: f64,
    /// Whether the support spans μ. If not, the estimate misses the part outside.
    pub spanned: bool,
}

/// `target` is the sum of the target's embeddings times their probabilities, and `k` the sum of those probabilities.
pub(super) fn weights(support: &[(impl AsRef<[f32]>, f64)], target: &[f64], k: f64) -> Weights {
    let column = |dim: usize| support.iter().map(move |(embedding, _)| f64::from(embedding.as_ref()[dim]));
    let size = |dim: usize| column(dim).fold((target[dim] / k).abs(), |most, value| value.abs().max(most));
    let sizes: Vec<f64> = (0..target.len()).map(size).collect();
    // Each column is judged on its own scale, unless it is so much smaller than the others that it may be noise.
    let least = 0.01 * sizes.iter().fold(f64::MIN_POSITIVE * 100.0, |most, size| size.max(most));
    let equation = |dim: usize| {
        let scale = sizes[dim].max(least).recip();
        Equation { normal: column(dim).map(|value| value * scale).collect(), value: target[dim] * scale }
    };
    let constant = Equation { normal: vec![1.0; support.len()], value: k };
    // The rank is found before the probabilities come in, so that a rarely shown direction is not taken for noise.
    let (mut basis, outside) =
        orthonormalise((0..target.len()).map(equation).chain([constant]).collect(), RANK_TOLERANCE);

    let roots: Vec<f64> = support.iter().map(|(_, probability)| probability.sqrt()).collect();
    for equation in &mut basis {
        equation.normal.iter_mut().zip(&roots).for_each(|(entry, root)| *entry *= root);
    }
    let (basis, unreached) = orthonormalise(basis, 1e-12);
    let mut values = vec![0.0; support.len()];
    basis.iter().for_each(|equation| add_scaled(&mut values, equation.value, &equation.normal));
    let second_moment = dot64(&values, &values);
    values.iter_mut().zip(&roots).for_each(|(value, root)| *value /= root);
    Weights { values, second_moment, spanned: outside.max(unreached) <= SPAN_TOLERANCE * k }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, normals, stream};

    fn support(count: usize, dim: usize) -> Vec<(Vec<f32>, f64)> {
        let mut random = stream(1, Purpose::Weights, 0);
        (1..=count).map(|rank| (normals(&mut random, dim), 0.3f64.powi(rank as i32))).collect()
    }

    #[test]
    fn weights_match_the_formula() {
        let (support, target) = (support(9, 4), [0.3, -1.0, 0.2, 2.0, 1.0]);
        let extended = |embedding: &[f32]| embedding.iter().map(|&v| f64::from(v)).chain([1.0]).collect::<Vec<_>>();
        let mut design = vec![0.0; 25];
        for (embedding, probability) in &support {
            let row = extended(embedding);
            (0..25).for_each(|at| design[at] += probability * row[at / 5] * row[at % 5]);
        }
        let solved: Vec<f64> = crate::linalg::inverse(&design, 5).chunks(5).map(|row| dot64(row, &target)).collect();
        let found = weights(&support, &target[..4], 1.0);
        assert!(found.spanned && (found.second_moment / dot64(&solved, &target) - 1.0).abs() < 1e-9);
        for ((embedding, _), value) in support.iter().zip(found.values) {
            assert!((value / dot64(&extended(embedding), &solved) - 1.0).abs() < 1e-8);
        }
    }

    #[test]
    fn independent_actions_get_importance_weights_and_span_no_other() {
        let support = support(3, 8);
        let inside: Vec<f64> = support[2].0.iter().map(|&value| value.into()).collect();
        let found = weights(&support, &inside, 1.0);
        assert!(found.spanned && found.values[0].abs() < 1e-9 && (found.values[2] * support[2].1 - 1.0).abs() < 1e-9);
        assert!(!weights(&support[..2], &inside, 1.0).spanned);
    }
}
