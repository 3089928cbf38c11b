use crate::kernel::vectorized;
use std::ops::Range;

const BETA_1: f32 = 0.9;
const BETA_2: f32 = 0.999;
const EPSILON: f32 = 1e-8;

/// Adam with PyTorch's defaults.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) struct Adam {
    pub steps: u64,
    #[serde(with = "crate::packed")]
    pub means: Vec<f32>,
    #[serde(with = "crate::packed")]
    pub squares: Vec<f32>,
}

impl Adam {
    pub fn new(parameters: usize) -> Self {
        Self { steps: 0, means: vec![0.0; parameters], squares: vec![0.0; parameters] }
    }

    /// `rates` gives the step size of each range of parameters.
    pub fn step(&mut self, parameters: &mut [f32], gradient: &[f32], rates: &[(Range<usize>, f32)]) {
        self.steps += 1;
        let unbias = |beta: f32| (1.0 / (1.0 - f64::from(beta).powf(self.steps as f64))) as f32;
        let (unbias_mean, unbias_square) = (unbias(BETA_1), unbias(BETA_2));
        // Moments that decay into denormal numbers make some processors many times slower.
        let flushed = |value: f32| if value.abs() > 1e-30 { value } else { 0.0 };
        for (range, rate) in rates {
            let moments = self.means[range.clone()].iter_mut().zip(&mut self.squares[range.clone()]);
            let pairs = parameters[range.clone()].iter_mut().zip(&gradient[range.clone()]);
            vectorized(
                #[inline(always)]
                || {
                    for ((parameter, &gradient), (mean, square)) in pairs.zip(moments) {
                        // One that overflowed is dropped, so that it cannot poison the moments.
                        let gradient = if (gradient.abs() > 1e-15) & (gradient.abs() < 1e17) { gradient } else { 0.0 };
                        *mean = flushed(BETA_1 * *mean + (1.0 - BETA_1) * gradient);
                        *square = flushed(BETA_2 * *square + (1.0 - BETA_2) * gradient * gradient);
                        *parameter -= rate * unbias_mean * *mean / ((unbias_square * *square).sqrt() + EPSILON);
                    }
                },
            );
        }
    }
}
