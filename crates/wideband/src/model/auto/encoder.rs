//! From a context to the features that the bilinear weights see: scaled, and for the deep model passed through
//! the residual layers and scaled again. Features that come beside the context follow, with a scale of their own.

use super::reembed::Affine;
use super::scaler::Scaler;
use crate::model::adam::Adam;
use crate::model::network::Network;
use crate::params::params;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

params! {
    /// The layers learn from batches of this size, as in the paper.
    derived batch: usize = 32,
    /// Adam's step for a layer of width 1.
    tuned rate: f64 = 0.03,
    /// The step falls as `sqrt(decay / (decay + step))`.
    tuned decay: f64 = 1e3,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Encoder {
    #[serde(default)]
    params: Params,
    pub scaler: Scaler,
    layers: Option<Layers>,
    /// `None` until features have come beside a context, so that a model without any pays nothing.
    #[serde(default)]
    beside: Option<Scaler>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Layers {
    /// Its output weights are a copy of the bilinear ones, for the gradient to pass through.
    pub network: Network,
    pub adam: Adam,
    pub scaler: Scaler,
    /// The examples that wait for their batch to fill.
    pub inputs: Vec<f32>,
    pub gradients: Vec<f32>,
}

pub(crate) struct Encoded {
    /// The context alone.
    pub scaled: Vec<f32>,
    /// Unless they are just that.
    features: Option<Vec<f32>>,
    pub is_deep: bool,
    /// The share of the variance that the usual feature has.
    pub usual_share: f64,
}

impl Encoded {
    #[inline]
    pub fn features(&self) -> &[f32] {
        self.features.as_ref().unwrap_or(&self.scaled)
    }
}

/// Features that a request lacks count as zeros.
fn filled<'a>(beside: &'a [f32], scaler: &Scaler) -> Cow<'a, [f32]> {
    if beside.is_empty() { vec![0.0; scaler.columns.len()].into() } else { beside.into() }
}

/// The layers expect each number, not the whole context, to have size 1.
fn layer_input(scaled: &[f32]) -> Vec<f32> {
    let gain = (scaled.len() as f32).sqrt();
    scaled.iter().map(|value| value * gain).collect()
}

impl Encoder {
    pub fn new(outputs: usize, width: usize, deep: bool, seed: u64) -> Self {
        let layers = deep.then(|| {
            let network = Network::new(outputs, width, 2, None, seed);
            let adam = Adam::new(network.parameters.len());
            Layers { network, adam, scaler: Scaler::new(width), inputs: Vec::new(), gradients: Vec::new() }
        });
        Self { params: Params::default(), scaler: Scaler::new(width), layers, beside: None }
    }

    /// The same features, for weights with another number of rows.
    pub fn with_outputs(&self, outputs: usize, seed: u64) -> Self {
        let carry = |old: &Layers| {
            let mut network = Network::new(outputs, self.context_dim(), 2, None, seed);
            let hidden = network.hidden_range();
            network.parameters[hidden].copy_from_slice(&old.network.parameters[old.network.hidden_range()]);
            let adam = Adam { steps: old.adam.steps, ..Adam::new(network.parameters.len()) };
            Layers { network, adam, scaler: old.scaler.clone(), inputs: Vec::new(), gradients: Vec::new() }
        };
        Self { layers: self.layers.as_ref().map(carry), ..self.clone() }
    }

    /// For contexts that have passed through a map. It must not be deep.
    pub fn mapped(&self, map: &Affine) -> Self {
        Self { scaler: self.scaler.mapped(map), ..self.clone() }
    }

    /// The matrix that carries weights from the features of `old` to these, given the map from new contexts to old.
    pub fn weights_from(&self, old: &Self, backward: &Affine) -> Vec<f32> {
        let (mut matrix, width) = (vec![0.0; self.width() * old.width()], old.width());
        for (before, (row, old_factor)) in backward.rows().zip(old.scaler.factors()).enumerate() {
            for (after, (slope, factor)) in row.iter().zip(self.scaler.factors()).enumerate() {
                matrix[after * width + before] = if *factor > 0.0 { old_factor * slope / factor } else { 0.0 };
            }
        }
        let beside = (self.context_dim()..).zip(old.context_dim()..width);
        beside.for_each(|(after, before)| matrix[after * width + before] = 1.0);
        matrix
    }

    pub fn context_dim(&self) -> usize {
        self.scaler.columns.len()
    }

    /// The number of features.
    pub fn width(&self) -> usize {
        self.context_dim() + self.beside.as_ref().map_or(0, |scaler| scaler.columns.len())
    }

    pub fn has_scale(&self) -> bool {
        self.scaler.columns[0].batches > 0.0
    }

    pub fn is_deep(&self) -> bool {
        self.layers.is_some()
    }

    pub(super) fn encode(&self, context: &[f32], beside: &[f32], usual_share: f64) -> Encoded {
        let scaled = self.scaler.scale(context);
        let mut features =
            self.layers.as_ref().map(|layers| layers.scaler.scale(&layers.network.hidden(&layer_input(&scaled))));
        if let Some(scaler) = &self.beside {
            features.get_or_insert_with(|| scaled.clone()).extend(scaler.scale(&filled(beside, scaler)));
        }
        Encoded { scaled, features, is_deep: self.is_deep(), usual_share }
    }

    /// Each feature's share of the variance of its group: the context, or what comes beside it.
    pub fn shares(&self) -> Vec<f32> {
        let own = self.layers.as_ref().map_or(&self.scaler, |layers| &layers.scaler);
        std::iter::once(own).chain(&self.beside).flat_map(Scaler::shares).copied().collect()
    }

    /// Returns whether these are the first features to come beside a context.
    pub fn make_room(&mut self, beside: &[f32]) -> bool {
        let is_first = self.beside.is_none() && !beside.is_empty();
        if is_first {
            self.beside = Some(Scaler::new(beside.len()));
        }
        is_first
    }

    /// If the scaling changed, returns the features that the old centre has now.
    pub fn observe(&mut self, context: &[f32], beside: &[f32]) -> Option<Vec<f32>> {
        let own = match &mut self.layers {
            None => self.scaler.observe(context),
            Some(layers) => {
                let moved = layers.scaler.observe(&layers.network.hidden(&layer_input(&self.scaler.scale(context))));
                self.scaler.observe(context);
                moved
            }
        };
        let further = self.beside.as_mut().and_then(|scaler| scaler.observe(&filled(beside, scaler)));
        (own.is_some() || further.is_some()).then(|| {
            let mut origin = own.unwrap_or_else(|| vec![0.0; context.len()]);
            origin.extend(further.into_iter().flatten());
            origin.resize(self.width(), 0.0);
            origin
        })
    }

    /// Moves the layers, if there are any, so that the output of `weights` moves along `ascent`.
    pub(super) fn learn(&mut self, encoded: &Encoded, ascent: impl Iterator<Item = f32>, weights: &[f32]) {
        let (Params { batch, rate, decay }, width) = (self.params, self.width());
        let Some(Layers { network, adam, scaler, inputs, gradients }) = &mut self.layers else { return };
        inputs.extend(layer_input(&encoded.scaled));
        gradients.extend(ascent.map(|value| -value / batch as f32));
        if inputs.len() < batch * network.context_dim {
            return;
        }
        let through = weights.chunks(width).flat_map(|row| row.iter().zip(scaler.factors()));
        network.parameters.iter_mut().zip(through).for_each(|(copy, (weight, factor))| *copy = weight * factor);
        let pass = network.forward(std::mem::take(inputs), batch);
        let gradient = network.backward(&pass, &std::mem::take(gradients), 0.0);
        let rate = rate * (decay / (decay + adam.steps as f64) / network.context_dim as f64).sqrt();
        let hidden = network.hidden_range();
        adam.step(&mut network.parameters, &gradient, &[(hidden, rate as f32)]);
    }
}
