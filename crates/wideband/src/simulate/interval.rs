use crate::random::{Purpose, stream};
use rand::Rng;

const RESAMPLES: usize = 4000;

/// A 90% percentile bootstrap interval for the mean of `values`, if there are at least two.
pub fn bootstrap_interval(values: &[f64]) -> Option<(f64, f64)> {
    let (count, mut random) = (values.len(), stream(0, Purpose::Bootstrap, 0));
    (count > 1).then(|| {
        let resample =
            |_| (0..count).map(|_| values[random.random_range(0..count as u64) as usize]).sum::<f64>() / count as f64;
        let mut means: Vec<f64> = (0..RESAMPLES).map(resample).collect();
        means.sort_by(f64::total_cmp);
        (means[RESAMPLES / 20], means[RESAMPLES - 1 - RESAMPLES / 20])
    })
}
