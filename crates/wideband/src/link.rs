use crate::kernel::dense::exp64;

/// From a score to a predicted reward. It is monotone, so a threshold on gaps is a threshold on scores.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Link {
    Identity,
    Sigmoid,
}

impl Link {
    #[inline(always)]
    pub fn apply(self, score: f64) -> f64 {
        match self {
            Self::Identity => score,
            Self::Sigmoid => 1.0 / (1.0 + exp64(-score)),
        }
    }

    pub fn invert(self, prediction: f64) -> f64 {
        match self {
            Self::Identity => prediction,
            Self::Sigmoid if prediction <= 0.0 => f64::NEG_INFINITY,
            Self::Sigmoid => (prediction / (1.0 - prediction)).ln(),
        }
    }
}
