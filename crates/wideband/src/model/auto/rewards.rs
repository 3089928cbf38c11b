//! The scale and the noise of the rewards, from the rewards themselves: a stated range can be far too wide.
//!
//! The model fits targets `y = (reward − low) / (high − low)` by quasi-likelihood (Wedderburn, 1974): the slope of
//! the loss is `(y − p) / φ`, which finds the mean of y whatever its distribution. A rare target may therefore lie
//! outside 0 to 1, and `low` and `high` need only enclose the *means*. They come from quantiles of recent rewards.
//! Those are kept in spans that each take some time, and the most extreme few spans count as no more extreme than the
//! others, so a burst of wrong rewards sets no scale.
//!
//! The dispersion φ is 1 for clicks, and is `E (y − p)² / E p (1 − p)` in general.

use crate::params::params;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

params! {
    /// Averages look back about this many rewards.
    chosen window: f64 = 1e4,
    /// The median is taken over this many rewards.
    chosen recent: usize = 31,
    /// The quantiles are taken over this many of those that differ from the median, so that rare clicks are enough.
    chosen unusual: usize = 512,
    /// One in this many spans may hold wrong rewards.
    chosen spans_per_burst: usize = 5,
    /// Each takes at least this many rewards.
    chosen shortest_span: f64 = 256.0,
    /// Outliers count in full while there are at most this many
    chosen tolerated: f64 = 2.0,
    /// in about so many rewards.
    chosen outlier_window: f64 = 100.0,
    /// A settled scale narrows once it is this many times too wide.
    chosen too_wide: f64 = 4.0,
    /// The share of the rewards on either side of the median that the scale leaves out.
    tuned tail: f64 = 0.03,
    /// The largest share of the views whose means it may leave out.
    tuned most_left_out: f64 = 0.25,
    /// Gains weigh this many times as much as losses, since it is the best items that must be told apart.
    tuned gains_priority: f64 = 20.0,
    /// A target counts as at most this far from the scale or the usual rewards, in units of the scale.
    tuned farthest: f64 = 5.0,
    /// Nearly exact rewards would otherwise take all variance away at once.
    chosen least_dispersion: f64 = 0.02,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Rewards {
    #[serde(default)]
    pub params: Params,
    pub low: f64,
    pub high: f64,
    /// Whether `low` and `high` come from rewards or labels.
    pub has_scale: bool,
    /// The lowest and highest reward that is no outlier.
    pub limits: (f64, f64),
    pub median: f64,
    pub recent: VecDeque<f64>,
    pub unusual: VecDeque<f64>,
    pub unusual_seen: u64,
    /// The median of the recent rewards as each span ended, and the rewards since the last span began.
    #[serde(default)]
    pub medians: VecDeque<f64>,
    #[serde(default)]
    pub since_span: f64,
    /// The outliers among the latest rewards, fading.
    #[serde(default)]
    pub outliers: f64,
    pub count: f64,
    /// Running means: of being unusual, of y, of `y (1 − y)` and of `(y − p)²`.
    pub unusual_share: f64,
    pub mean: f64,
    pub spread: f64,
    pub squared_error: f64,
}

/// The rewards on one side of the median.
#[derive(Clone, Copy)]
struct Side {
    /// The distance that all but the tail of them keep to.
    quantile: f64,
    /// Their distances' sum, over the number of all rewards.
    mass: f64,
}

fn push(queue: &mut VecDeque<f64>, value: f64, most: usize) {
    if queue.len() == most {
        queue.pop_front();
    }
    queue.push_back(value);
}

fn sorted(values: &VecDeque<f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.iter().copied().collect();
    values.sort_unstable_by(f64::total_cmp);
    values
}

impl Rewards {
    /// Until this many unusual rewards have come, each of them may replace the scale. It is also a span's length.
    pub const SETTLED: u64 = 32;

    pub fn new((low, high): (f64, f64)) -> Self {
        Self {
            params: Params::default(),
            low,
            high,
            has_scale: false,
            limits: (low, high),
            median: f64::NAN,
            recent: VecDeque::new(),
            unusual: VecDeque::new(),
            unusual_seen: 0,
            medians: VecDeque::new(),
            since_span: 0.0,
            outliers: 0.0,
            count: 0.0,
            unusual_share: 0.0,
            mean: 0.0,
            spread: 0.0,
            squared_error: 0.25,
        }
    }

    /// Takes a reward into account for the scale.
    pub fn observe(&mut self, reward: f64) {
        push(&mut self.recent, reward, self.params.recent);
        let is_unusual = reward != self.median;
        self.unusual_share += (f64::from(is_unusual) - self.unusual_share) / (self.count + 1.0).min(self.params.window);
        self.since_span += 1.0;
        let is_between_spans = self.unusual_seen.is_multiple_of(Self::SETTLED) && self.spare_spans() > 0;
        // A span starts once the last has had half of its usual time, so a burst fills few.
        let least_time = (Self::SETTLED as f64 / self.unusual_share / 2.0).max(self.params.shortest_span);
        let is_early = is_between_spans && self.since_span < least_time;
        if is_unusual && !is_early {
            self.since_span = if is_between_spans { 0.0 } else { self.since_span };
            push(&mut self.unusual, reward, self.params.unusual);
            self.unusual_seen += 1;
            if self.unusual_seen < Self::SETTLED || self.unusual_seen.is_multiple_of(Self::SETTLED) || !self.has_scale {
                self.fit_scale();
            }
        }
    }

    /// How many of the spans may hold wrong rewards.
    fn spare_spans(&self) -> usize {
        self.unusual.len() / Self::SETTLED as usize / self.params.spans_per_burst
    }

    /// The median, and the unusual rewards in order, each within what all but the spare spans keep to.
    fn without_bursts(&mut self) -> (f64, Vec<f64>) {
        let (spare, median) = (self.spare_spans(), sorted(&self.recent)[(self.recent.len() - 1) / 2]);
        if spare == 0 {
            return (median, sorted(&self.unusual));
        }
        push(&mut self.medians, median, 2 * spare + 1);
        let spans = self.unusual.make_contiguous().rchunks(Self::SETTLED as usize);
        let extremes = |pick: fn(f64, f64) -> f64| {
            sorted(&spans.clone().map(|span| span.iter().copied().fold(span[0], pick)).collect())
        };
        let (least, most) = (extremes(f64::min)[spare], extremes(f64::max)[spans.len() - 1 - spare]);
        let values = sorted(&self.unusual).into_iter().map(|value| value.clamp(least, most)).collect();
        (sorted(&self.medians)[(self.medians.len() - 1) / 2], values)
    }

    /// The unusual `values` that lie in this direction from the median, or on it.
    fn side(&self, values: &[f64], sign: f64) -> Side {
        let mut distances: Vec<f64> = values.iter().map(|value| sign * (value - self.median)).collect();
        distances.retain(|&distance| distance >= 0.0);
        distances.sort_unstable_by(|left, right| right.total_cmp(left));
        Side {
            quantile: distances.get((self.params.tail * distances.len() as f64) as usize).copied().unwrap_or(0.0),
            mass: distances.iter().sum::<f64>() * self.unusual_share / values.len() as f64,
        }
    }

    /// How far from the median the scale must reach to enclose the *means* on one side.
    ///
    /// No mean lies beyond the rewards. And by Markov's inequality, the means of all but a share s of the views lie
    /// within `mass / s`. Reaching further flattens the other side, so a side that weighs less than the other settles
    /// for the largest s, as a rare penalty among clicks does. For one that outweighs it, s falls with the square of
    /// their ratio.
    fn reach(&self, Side { quantile, mass }: Side, other_mass: f64) -> f64 {
        let left_out = self.params.most_left_out * (other_mass / mass).min(1.0).powi(2);
        quantile.min(mass / left_out)
    }

    fn fit_scale(&mut self) {
        let (median, values) = self.without_bursts();
        self.median = median;
        // One or two odd rewards are no part of the scale.
        let odd = (values.len() / 6).min(2);
        let values = &values[odd..values.len() - odd];
        let [losses, gains] = [-1.0, 1.0].map(|sign| self.side(values, sign));
        let low = median - self.reach(losses, gains.mass);
        let high = median + self.reach(gains, losses.mass / self.params.gains_priority);
        if high - low <= 1e-12 * high.abs() {
            return;
        }
        self.limits = (values[0].min(low), values[values.len() - 1].max(high));
        // Each change of scale costs what was learned, so a settled one widens in steps and seldom narrows.
        let (width, is_settled) = (self.high - self.low, self.has_scale && self.unusual_seen > Self::SETTLED);
        if !is_settled || high - low < width / self.params.too_wide {
            return self.set_scale(low, high);
        }
        if (self.low - low).max(high - self.high) > width / 20.0 {
            self.set_scale(low.min(self.low), high.max(self.high));
        }
    }

    /// Moves the running means to another scale.
    pub fn set_scale(&mut self, low: f64, high: f64) {
        let (scale, shift) = ((self.high - self.low) / (high - low), (self.low - low) / (high - low));
        let variance = scale * scale * (self.mean * (1.0 - self.mean) - self.spread);
        self.mean = (scale * self.mean + shift).clamp(0.0, 1.0);
        self.spread = (self.mean * (1.0 - self.mean) - variance).max(0.0);
        self.squared_error = (self.squared_error * scale * scale).min(0.25);
        (self.low, self.high, self.has_scale) = (low, high, true);
    }

    /// The reward, or the nearest that is no outlier.
    fn capped(&self, reward: f64) -> f64 {
        let width = self.high - self.low;
        reward.clamp(self.limits.0.min(self.low - self.params.farthest * width), self.limits.1.max(self.high + width))
    }

    pub fn target(&self, reward: f64) -> f64 {
        (self.capped(reward) - self.low) / (self.high - self.low)
    }

    /// The factor on a reward's weight if it is an outlier. A burst of them counts for only a few, until the scale has
    /// followed it.
    pub fn discount(&mut self, reward: f64) -> Option<f64> {
        let is_outlier = self.capped(reward) != reward;
        self.outliers = self.outliers * (1.0 - 1.0 / self.params.outlier_window) + f64::from(is_outlier);
        is_outlier.then(|| (self.params.tolerated / self.outliers).min(1.0).powi(2))
    }

    /// Takes a target and its prediction into account for the mean and the noise.
    pub fn compare(&mut self, target: f64, predicted: f64, weight: f64) {
        self.count += weight;
        let window = self.params.window;
        let share = |count: f64| (weight / count.min(window)).min(1.0);
        self.mean += (target - self.mean) * share(self.count);
        self.spread += (target * (1.0 - target) - self.spread) * share(self.count);
        let error = target - predicted.clamp(0.0, 1.0);
        self.squared_error += (error * error - self.squared_error) * share(self.count + 1.0);
    }

    /// Whether a target is a success: above the usual one, and beyond the noise.
    pub fn has_paid(&self, target: f64) -> bool {
        self.has_scale && target > self.rate().max(0.5 * self.dispersion().min(1.0))
    }

    /// The mean target, kept away from 0 and 1.
    pub fn rate(&self) -> f64 {
        (self.mean.clamp(0.0, 1.0) * self.count + 0.5) / (self.count + 1.0)
    }

    /// φ above. For a calibrated model, `E p (1 − p) = E (y − p)² + E y (1 − y)`.
    pub fn dispersion(&self) -> f64 {
        let least = self.rate() * (1.0 - self.rate()) / 4.0;
        let expected = self.squared_error + self.spread;
        let expected = if self.spread < 0.0 { expected.max(least) } else { expected };
        (self.squared_error / expected.max(1e-30)).max(self.params.least_dispersion)
    }

    /// The standard deviation of the errors. It has a floor, or steady rewards would end all exploring.
    pub fn noise(&self) -> f64 {
        let mean_square = self.mean - self.spread;
        self.squared_error.max(mean_square.min(1.0) / 4.0).sqrt().max(1e-9)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(rewards: impl Iterator<Item = f64>) -> Rewards {
        let mut seen = Rewards::new((-1000.0, 1000.0));
        for reward in rewards {
            seen.observe(reward);
            seen.compare(seen.target(reward), seen.rate(), 1.0);
        }
        seen
    }

    fn clicks(every: usize) -> impl Iterator<Item = f64> {
        (1..40_000).map(move |round| f64::from(round % every == 0))
    }

    #[test]
    fn clicks_keep_their_scale_at_any_rate_and_after_one_odd_reward() {
        for (odd, at) in [(1000.0, 0), (-1000.0, 0), (1000.0, 3000), (-1000.0, 3000)] {
            for (every, flipped) in [(2, false), (100, false), (100, true)] {
                let usual = clicks(every).map(|click| if flipped { 1.0 - click } else { click });
                let seen = after(usual.enumerate().map(|(round, click)| if round == at { odd } else { click }));
                assert_eq!((seen.low, seen.high), (0.0, 1.0), "{odd} at {at}, every {every}");
                assert!(seen.target(odd).abs() <= 5.0 && (seen.dispersion() - 1.0).abs() < 0.2);
            }
        }
    }

    #[test]
    fn rare_large_rewards_and_penalties_count_in_full_but_do_not_set_the_scale() {
        for (rare, every) in [(2.0, 1001), (-5.0, 201)] {
            let rewards = clicks(10).zip(1..).map(|(click, round)| if round % every == 0 { rare } else { click });
            let seen = after(rewards);
            assert!(seen.high == 1.0 && (-0.3..=0.0).contains(&seen.low), "{} to {}", seen.low, seen.high);
            assert!((seen.low + seen.target(rare) * (seen.high - seen.low) - rare).abs() < 1e-9);
        }
    }

    #[test]
    fn a_burst_of_wrong_rewards_sets_no_scale() {
        for (odd, count) in [(900.0, 30), (-900.0, 30), (900.0, 300)] {
            let mut seen = after(clicks(20));
            for reward in std::iter::repeat_n(odd, count).chain(clicks(20)) {
                seen.observe(reward);
                assert!((seen.low, seen.high) == (0.0, 1.0) && seen.target(odd).abs() <= 5.0, "{count} of {odd}");
            }
        }
    }

    #[test]
    fn graded_rewards_fill_the_scale_wherever_they_lie() {
        let seen = after((0..5000).map(|round| 700.0 + 1e-4 * f64::from(round * 37 % 101)));
        assert!((seen.low - 700.0).abs() < 2e-3 && (seen.high - 700.01).abs() < 1e-3);
        assert!((seen.dispersion() - 0.4).abs() < 0.15);
    }

    #[test]
    fn a_rare_bonus_leaves_the_scale_of_clicks_as_they_become_common() {
        let mut rewards = Rewards::new((0.0, 2.0));
        for round in 1..20_000 {
            rewards.observe(if round % 199 == 0 { 2.0 } else { f64::from(round % 5 < 1 + round / 6000) });
        }
        assert!(rewards.low == 0.0 && (1.0..1.1).contains(&rewards.high), "{} to {}", rewards.low, rewards.high);
    }
}
