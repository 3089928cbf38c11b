//! The paper's models. `g = W h + s P x`, where `h` is the context `x` after any residual layers
//! `h + leaky_relu(A h + c)`, and `P` is the prior.

use crate::kernel::dense::{add_scaled, dot, matvec};
use crate::linalg::{add_product, product, product_into, view, view_mut};
use crate::random::{Purpose, normals, stream};
use std::borrow::Cow;
use std::ops::Range;

const LEAK: f32 = 0.01;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) struct Network {
    pub dim: usize,
    pub context_dim: usize,
    pub layers: usize,
    /// W, then each layer's A and c, then the prior's scale s, then the intercept.
    #[serde(with = "crate::packed")]
    pub parameters: Vec<f32>,
    /// Empty if there is none.
    #[serde(with = "crate::packed")]
    pub prior: Vec<f32>,
}

/// A batch's way through the network, one row per example.
pub(crate) struct Pass {
    count: usize,
    /// The input of each layer, and then of W.
    inputs: Vec<Vec<f32>>,
    /// Each layer's `A h + c`.
    sums: Vec<Vec<f32>>,
    priors: Vec<f32>,
    pub g: Vec<f32>,
}

fn slope(sum: f32) -> f32 {
    if sum > 0.0 { 1.0 } else { LEAK }
}

impl Network {
    pub fn new(dim: usize, context_dim: usize, layers: usize, prior: Option<&[f32]>, seed: u64) -> Self {
        let mut parameters = vec![0.0; dim * context_dim];
        for layer in 0..layers {
            let weights = normals(&mut stream(seed, Purpose::Weights, layer as u64), context_dim * context_dim);
            parameters.extend(weights.iter().map(|weight| weight / (3.0 * context_dim as f32).sqrt()));
            parameters.extend(std::iter::repeat_n(0.0, context_dim));
        }
        parameters.extend([1.0, 0.0]);
        Self { dim, context_dim, layers, parameters, prior: prior.unwrap_or_default().to_vec() }
    }

    pub fn output_range(&self) -> Range<usize> {
        0..self.dim * self.context_dim
    }

    pub fn hidden_range(&self) -> Range<usize> {
        self.dim * self.context_dim..self.parameters.len() - 2
    }

    /// The prior's scale and the intercept.
    pub fn scalar_range(&self) -> Range<usize> {
        self.parameters.len() - 2..self.parameters.len()
    }

    pub fn intercept(&self) -> f32 {
        self.parameters[self.parameters.len() - 1]
    }

    fn prior_scale(&self) -> f32 {
        self.parameters[self.parameters.len() - 2]
    }

    /// Where a layer's A and c are.
    fn layer(&self, layer: usize) -> (Range<usize>, Range<usize>) {
        let width = self.context_dim;
        let start = self.hidden_range().start + layer * (width + 1) * width;
        (start..start + width * width, start + width * width..start + (width + 1) * width)
    }

    /// The context after the residual layers.
    pub fn hidden<'a>(&self, context: &'a [f32]) -> Cow<'a, [f32]> {
        let mut hidden = Cow::Borrowed(context);
        for (weights, offsets) in (0..self.layers).map(|layer| self.layer(layer)) {
            let mut sums = vec![0.0; self.context_dim];
            matvec(&self.parameters[weights], &hidden, &mut sums);
            add_scaled(&mut sums, 1.0, &self.parameters[offsets]);
            hidden.to_mut().iter_mut().zip(sums).for_each(|(hidden, sum)| *hidden += slope(sum) * sum);
        }
        hidden
    }

    pub fn predict(&self, context: &[f32]) -> Vec<f32> {
        let mut g = vec![0.0; self.dim];
        matvec(&self.parameters[self.output_range()], &self.hidden(context), &mut g);
        if !self.prior.is_empty() {
            let mut prior = vec![0.0; self.dim];
            matvec(&self.prior, context, &mut prior);
            add_scaled(&mut g, self.prior_scale(), &prior);
        }
        g
    }

    /// `contexts` holds `count` rows.
    pub fn forward(&self, contexts: Vec<f32>, count: usize) -> Pass {
        let width = self.context_dim;
        let apply = |input: &[f32], weights: &[f32], rows| {
            product(view(input, count, width), view(weights, rows, width).transpose())
        };
        let (mut inputs, mut all_sums) = (vec![contexts], Vec::new());
        for layer in 0..self.layers {
            let (weights, offsets) = self.layer(layer);
            let mut sums = apply(&inputs[layer], &self.parameters[weights], width);
            sums.chunks_mut(width).for_each(|sums| add_scaled(sums, 1.0, &self.parameters[offsets.clone()]));
            inputs.push(inputs[layer].iter().zip(&sums).map(|(input, &sum)| input + slope(sum) * sum).collect());
            all_sums.push(sums);
        }
        let mut g = apply(&inputs[self.layers], &self.parameters, self.dim);
        let priors = if self.prior.is_empty() { Vec::new() } else { apply(&inputs[0], &self.prior, self.dim) };
        add_scaled(&mut g, self.prior_scale(), &priors);
        Pass { count, inputs, sums: all_sums, priors, g }
    }

    /// The gradient of the parameters, given the gradient of each example's g and of the intercept.
    pub fn backward(&self, pass: &Pass, by_g: &[f32], by_intercept: f32) -> Vec<f32> {
        let (count, width, mut gradient) = (pass.count, self.context_dim, vec![0.0; self.parameters.len()]);
        let by_prior_scale = if pass.priors.is_empty() { 0.0 } else { dot(by_g, &pass.priors) };
        gradient[self.scalar_range()].copy_from_slice(&[by_prior_scale, by_intercept]);
        let by_g = view(by_g, count, self.dim);
        product_into(
            view_mut(&mut gradient, self.dim, width),
            by_g.transpose(),
            view(&pass.inputs[self.layers], count, width),
        );
        let mut by_hidden =
            if self.layers == 0 { Vec::new() } else { product(by_g, view(&self.parameters, self.dim, width)) };
        for layer in (0..self.layers).rev() {
            let (weights, offsets) = self.layer(layer);
            let by_sums: Vec<f32> = by_hidden.iter().zip(&pass.sums[layer]).map(|(by, &sum)| by * slope(sum)).collect();
            by_sums.chunks(width).for_each(|row| add_scaled(&mut gradient[offsets.clone()], 1.0, row));
            let (by_sums, input) = (view(&by_sums, count, width), view(&pass.inputs[layer], count, width));
            product_into(view_mut(&mut gradient[weights.clone()], width, width), by_sums.transpose(), input);
            if layer > 0 {
                add_product(
                    view_mut(&mut by_hidden, count, width),
                    by_sums,
                    view(&self.parameters[weights], width, width),
                );
            }
        }
        gradient
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gradients_match_finite_differences() {
        let (dim, width, count) = (3, 5, 4);
        let random = &mut stream(1, Purpose::Weights, 9);
        let mut network = Network::new(dim, width, 2, Some(&normals(random, dim * width)), 0);
        network.parameters = normals(random, network.parameters.len()).iter().map(|value| value / 2.0).collect();
        let (contexts, by_g) = (normals(random, count * width), normals(random, count * dim));
        // The loss goes through `predict`, so this also ties the batched pass to the single one.
        let loss = |network: &Network| {
            let examples = contexts.chunks(width).zip(by_g.chunks(dim));
            examples.map(|(context, by_g)| dot(&network.predict(context), by_g)).sum::<f32>()
                + 0.7 * network.intercept()
        };
        let gradient = network.backward(&network.forward(contexts.clone(), count), &by_g, 0.7);
        for (index, &exact) in gradient.iter().enumerate() {
            let [above, below] = [1e-3, -1e-3].map(|step| {
                let mut moved = network.clone();
                moved.parameters[index] += step;
                loss(&moved)
            });
            let estimate = (above - below) / 2e-3;
            assert!((estimate - exact).abs() < 5e-3 * (1.0 + exact.abs()), "parameter {index}: {estimate} vs {exact}");
        }
    }
}
