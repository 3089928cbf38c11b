//! Centres and scales contexts, from statistics that are renewed in batches so that no outlier lasts.

use super::reembed::Affine;
use crate::kernel::dense::{dot, larger};
use crate::kernel::vectorized;
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// Batches double in length up to this.
    chosen longest_batch: u32 = 1024,
    /// Columns within this factor of the typical size keep their proportions, which in an embedding carry information.
    tuned band: f64 = 2.0,
    /// A value counts as at most this many sizes from its column's mean.
    chosen outlier: f64 = 8.0,
    /// The longest scaled context, where the typical one has length 1.
    chosen longest: f32 = 4.0,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Column {
    pub mean: f64,
    pub variance: f64,
    /// How large a deviation is when there is one: 1 for a rare indicator, however rare. 0 until the column varies.
    pub size: f64,
    pub batches: f64,
}

impl Column {
    /// `moments` are the means of the first four powers of the distance from `origin`.
    ///
    /// Batches count by their `weight`, which is 1 for a full one. The variance includes that between them, so a
    /// feature that changes only now and then keeps its meaning. Only a column that changes its size starts afresh.
    fn absorb(&mut self, origin: f64, [first, second, third, fourth]: [f64; 4], weight: f64) {
        let (mean, variance) = (origin + first, (second - first * first).max(0.0));
        let peak = fourth - 4.0 * first * third + 6.0 * first * first * second - 3.0 * first.powi(4);
        let size = match (variance > 0.0, self.size > 0.0 || self.batches == 0.0) {
            (true, _) => (peak / variance).max(variance).sqrt(),
            (false, true) => self.size,
            (false, false) => (mean - self.mean).abs(),
        };
        let alike = self.size == 0.0 || (size <= 4.0 * self.size && self.size <= 4.0 * size);
        self.batches = if alike && (weight == 1.0 || variance == 0.0) { self.batches + weight } else { weight };
        let (share, shift) = (weight / self.batches, mean - self.mean);
        self.variance = (1.0 - share) * (self.variance + share * shift * shift) + share * variance;
        self.mean = if share == 1.0 { mean } else { self.mean + share * shift };
        self.size = if self.size > 0.0 { self.size * (1.0 - share) + share * size } else { size };
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Scaler {
    #[serde(default)]
    params: Params,
    pub columns: Vec<Column>,
    pub centre: Vec<f32>,
    pub factors: Vec<f32>,
    /// The variance of each scaled column. They sum to 1, or to 0 if no column varies.
    pub shares: Vec<f32>,
    pub batch: Batch,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Batch {
    pub count: u32,
    pub length: u32,
    pub low: Vec<f64>,
    pub high: Vec<f64>,
    /// The first context, since sums about a distant point lose their digits.
    pub origin: Vec<f64>,
    pub sums: [Vec<f64>; 4],
}

impl Batch {
    fn new(columns: &[Column], length: u32, outlier: f64) -> Self {
        let limits = |side: f64| {
            let reach = |column: &Column| if column.size > 0.0 { outlier * column.size } else { f64::from(f32::MAX) };
            columns.iter().map(|column| column.mean + side * reach(column)).collect()
        };
        let sums = std::array::from_fn(|_| vec![0.0; columns.len()]);
        Self { count: 0, length, low: limits(-1.0), high: limits(1.0), origin: Vec::new(), sums }
    }

    fn add(&mut self, context: &[f32]) {
        let limits = self.low.iter().zip(&self.high);
        let values =
            context.iter().zip(limits).map(|(&value, (&low, &high))| -larger(-larger(value.into(), low), -high));
        if self.count == 0 {
            self.origin = values.clone().collect();
        }
        self.count += 1;
        let [first, second, third, fourth] = &mut self.sums;
        let sums = first.iter_mut().zip(second).zip(third.iter_mut().zip(fourth));
        vectorized(
            #[inline(always)]
            || {
                for ((value, origin), ((first, second), (third, fourth))) in values.zip(&self.origin).zip(sums) {
                    let (offset, square) = (value - origin, (value - origin) * (value - origin));
                    *first += offset;
                    *second += square;
                    *third += square * offset;
                    *fourth += square * square;
                }
            },
        );
    }
}

impl Scaler {
    pub fn new(dim: usize) -> Self {
        let (columns, zeros, params) = (vec![Column::default(); dim], vec![0.0; dim], Params::default());
        Self {
            params,
            batch: Batch::new(&columns, 2, params.outlier),
            columns,
            centre: zeros.clone(),
            factors: zeros.clone(),
            shares: zeros,
        }
    }

    /// The scaler of contexts that have passed through a map. It takes their columns to be independent.
    pub fn mapped(&self, map: &Affine) -> Self {
        let column = |(row, mean): (&[f32], f32)| {
            let variance =
                row.iter().zip(&self.columns).map(|(slope, old)| f64::from(slope * slope) * old.variance).sum();
            // A Gaussian's size, by `Column::absorb`.
            Column {
                mean: mean.into(),
                variance,
                size: f64::sqrt(3.0 * variance),
                batches: self.columns[0].batches.min(1.0),
            }
        };
        let columns: Vec<Column> = map.rows().zip(map.context(&self.centre)).map(column).collect();
        let (batch, dim) = (Batch::new(&columns, self.batch.length, self.params.outlier), columns.len());
        let mut new = Self { params: self.params, batch, columns, ..Self::new(dim) };
        new.rescale();
        new
    }

    /// The context that lies these standard deviations from the mean. A column that never varied counts as standard.
    pub fn unscale(&self, deviations: &[f32]) -> Vec<f32> {
        let size = |column: &Column| if column.batches > 0.0 { column.variance.sqrt() } else { 1.0 };
        let value = |(column, &deviation): (&Column, &f32)| column.mean as f32 + size(column) as f32 * deviation;
        self.columns.iter().zip(deviations).map(value).collect()
    }

    pub fn shares(&self) -> &[f32] {
        &self.shares
    }

    pub fn factors(&self) -> &[f32] {
        &self.factors
    }

    /// If the scaling changed, returns the old centre under the new scaling.
    pub fn observe(&mut self, context: &[f32]) -> Option<Vec<f32>> {
        self.batch.add(context);
        let batch = &self.batch;
        if batch.count < batch.length {
            return None;
        }
        for (at, column) in self.columns.iter_mut().enumerate() {
            let moments = batch.sums.each_ref().map(|sums| sums[at] / f64::from(batch.count));
            column.absorb(batch.origin[at], moments, f64::from(batch.length) / f64::from(self.params.longest_batch));
        }
        self.batch = Batch::new(&self.columns, (2 * batch.length).min(self.params.longest_batch), self.params.outlier);
        let old_centre = self.centre.clone();
        self.rescale();
        Some(self.scale(&old_centre))
    }

    fn rescale(&mut self) {
        let mut sizes: Vec<f64> = self.columns.iter().map(|column| column.size).filter(|&size| size > 0.0).collect();
        sizes.sort_unstable_by(f64::total_cmp);
        let typical = sizes.get(sizes.len() / 2).copied().unwrap_or(0.0);
        let band = self.params.band;
        let factor = |column: &Column| {
            if column.size > 0.0 { 1.0 / typical.clamp(column.size / band, column.size * band) } else { 0.0 }
        };
        let variance = |column: &Column| column.variance * factor(column).powi(2);
        let total: f64 = self.columns.iter().map(variance).sum();
        let unit = if total > 0.0 { 1.0 / total } else { 0.0 };
        for (at, column) in self.columns.iter().enumerate() {
            self.centre[at] = column.mean as f32;
            self.factors[at] = ((factor(column) * unit.sqrt()) as f32).min(f32::MAX);
            self.shares[at] = (variance(column) * unit) as f32;
        }
    }

    pub fn scale(&self, context: &[f32]) -> Vec<f32> {
        let mut scaled = vec![0.0; context.len()];
        let clip = |value: f32, limit: f32| -larger(-larger(value, -limit), -limit);
        vectorized(
            #[inline(always)]
            || {
                for ((out, value), (centre, factor)) in
                    scaled.iter_mut().zip(context).zip(self.centre.iter().zip(&self.factors))
                {
                    *out = clip(clip(value - centre, f32::MAX) * factor, self.params.longest);
                }
            },
        );
        let length = dot(&scaled, &scaled).sqrt();
        if length > self.params.longest {
            scaled.iter_mut().for_each(|value| *value *= self.params.longest / length);
        }
        scaled
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, normals, stream};

    #[test]
    fn a_flag_that_stays_up_for_a_long_time_is_not_centred_away() {
        let (mut scaler, mut random) = (Scaler::new(2), stream(0, Purpose::Sketch, 0));
        for day in 0..14 {
            let flag = f32::from(day % 7 >= 5);
            (0..40_000).for_each(|_| _ = scaler.observe(&[normals(&mut random, 1)[0], flag]));
        }
        let [weekday, weekend] = [0.0, 1.0].map(|flag| scaler.scale(&[0.0, flag])[1]);
        assert!(weekday < -0.2 && weekend > 0.5, "{weekday} and {weekend}");
    }

    #[test]
    fn columns_of_any_size_get_comparable_shares_despite_outliers() {
        let (mut scaler, mut random) = (Scaler::new(5), stream(0, Purpose::Sketch, 0));
        let mut power = 0.0;
        for round in 0..6000 {
            let noise = normals(&mut random, 3);
            let usual =
                [40.0 + 12.0 * noise[0], 1e-6 * noise[1], f32::from(noise[2] > 0.0), 7.0, f32::from(round % 500 == 9)];
            scaler.observe(&if round % 3000 == 0 { [1e19; 5] } else { usual });
            let scaled = scaler.scale(&usual);
            power += if round >= 5000 { dot(&scaled, &scaled) / 1000.0 } else { 0.0 };
        }
        let shares = scaler.shares();
        assert!(
            shares[..3].iter().all(|&share| share > 0.02) && shares[3..].iter().all(|&share| share < 0.01),
            "{shares:?}"
        );
        assert!((power - 1.0).abs() < 0.2, "{power}");
    }
}
