//! Independent random streams from one seed.

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;

pub(crate) type Random = rand_chacha::ChaCha8Rng;

/// What a stream is for. Saved bandits rely on these numbers.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Decision = 0,
    Weights = 1,
    Pool = 2,
    Shuffle = 3,
    Bootstrap = 4,
    Search = 5,
    Sketch = 6,
    Labels = 7,
}

/// The `index`th stream for a purpose. A decision's draws depend on its number alone, so threads share no state.
pub(crate) fn stream(seed: u64, purpose: Purpose, index: u64) -> Random {
    Random::from_seed(bytemuck::cast([seed, purpose as u64, index, 0]))
}

pub(crate) fn normals(random: &mut Random, count: usize) -> Vec<f32> {
    (0..count).map(|_| random.sample(StandardNormal)).collect()
}
