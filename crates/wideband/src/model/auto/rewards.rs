//! What the rewards so far say about their scale, their noise, and whether the world has changed.

use serde::{Deserialize, Serialize};

/// Averages look back about this many rounds.
const WINDOW: f64 = 1e5;
/// The log likelihood ratio at which rewards count as having dropped.
const ALARM: f64 = 20.0;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Rewards {
    least: f64,
    most: f64,
    /// Since the last change.
    pub rounds: f64,
    mean: f64,
    mean_square: f64,
    squared_error: f64,
    /// The evidence that the odds of a reward are half of what is predicted.
    evidence: f64,
}

impl Rewards {
    pub fn new() -> Self {
        Self { least: 1.0, most: 0.0, rounds: 0.0, mean: 0.0, mean_square: 0.0, squared_error: 0.25, evidence: 0.0 }
    }

    pub fn have_varied(&self) -> bool {
        self.most - self.least > 1e-30
    }

    /// The share of the stated range that the rewards have covered.
    pub fn span(&self) -> f64 {
        if self.have_varied() { self.most - self.least } else { 1.0 }
    }

    fn low(&self) -> f64 {
        if self.have_varied() { self.least } else { 0.0 }
    }

    /// Counts a reward, and returns its place in the range seen so far, which a stated range can far exceed.
    pub fn observe(&mut self, reward: f64) -> f64 {
        let (old_low, old_span) = (self.low(), self.span());
        (self.least, self.most) = (self.least.min(reward), self.most.max(reward));
        let (scale, shift) = (old_span / self.span(), (old_low - self.low()) / self.span());
        let mean_square = scale * scale * self.mean_square + 2.0 * scale * shift * self.mean + shift * shift;
        self.mean = (scale * self.mean + shift).clamp(0.0, 1.0);
        self.mean_square = mean_square.clamp(self.mean * self.mean, self.mean);
        self.squared_error *= scale.min(1.0).powi(2);

        let target = (reward - self.low()) / self.span();
        self.rounds += 1.0;
        self.mean += (target - self.mean) / self.rounds.min(WINDOW);
        self.mean_square += (target * target - self.mean_square) / self.rounds.min(WINDOW);
        target
    }

    /// The size of the reward that the average unit of reward comes in: 1 for clicks. It counts as one success.
    pub fn unit(&self) -> f64 {
        if self.mean > 1e-30 { (self.mean_square / self.mean).clamp(1e-6, 1.0) } else { 1.0 }
    }

    /// The mean, kept away from 0 and 1.
    pub fn rate(&self) -> f64 {
        (self.mean * self.rounds + 0.5) / (self.rounds + 1.0)
    }

    /// The standard deviation of the errors. It has a floor, or steady rewards would end all exploring.
    pub fn noise(&self) -> f64 {
        self.squared_error.max(self.unit() * self.mean / 4.0).sqrt().max(1e-9)
    }

    /// Returns whether rewards have fallen so far below their predictions that the world must have changed.
    pub fn compare(&mut self, target: f64, predicted: f64) -> bool {
        let predicted = predicted.clamp(0.0, 1.0);
        self.squared_error += ((target - predicted).powi(2) - self.squared_error) / (self.rounds + 1.0).min(WINDOW);
        let ratio = -target * std::f64::consts::LN_2 - (1.0 - predicted / 2.0).ln();
        self.evidence = (self.evidence + ratio / self.unit()).max(0.0);
        let changed = self.evidence > ALARM;
        if changed {
            (self.evidence, self.rounds) = (0.0, (self.rounds / 16.0).max(1.0));
        }
        changed
    }
}
