//! Items whose embeddings are wildly unlike the rest, as when a timestamp lands in one. They are no part of the basis,
//! their embeddings teach nothing, and a request leaves them out.

use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// An outlier is this many times as far from the centre as any usual item.
    chosen gap: f64 = 6.0,
    /// At most this share of a catalog is outliers. More are a second kind of item.
    chosen largest_share: f64 = 0.1,
    /// A catalog with fewer different embeddings has none.
    chosen fewest_rows: usize = 64,
    /// The centre is the median of about this many rows.
    chosen sample: usize = 256,
    /// The basis is checked against the catalog once this share of the items has changed,
    chosen review_share: f64 = 0.05,
    /// and taken anew if a column's centre or size is off by this many times its size.
    chosen tolerance: f64 = 2.0,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Outliers {
    pub params: Params,
    /// Their own keys, in order.
    pub keys: Vec<u32>,
    /// The catalog's size after its last change, and the items that have changed since the basis was checked.
    pub count: usize,
    pub changes: usize,
}

impl Params {
    /// The rows below the lowest wide gap among the greatest distances from the columns' medians.
    pub fn usual<'a>(&self, rows: &[&'a [f32]]) -> Vec<&'a [f32]> {
        if rows.len() < self.fewest_rows {
            return rows.to_vec();
        }
        let median = |column: usize| {
            let mut values: Vec<f32> =
                rows.iter().step_by(rows.len().div_ceil(self.sample)).map(|row| row[column]).collect();
            let middle = values.len() / 2;
            *values.select_nth_unstable_by(middle, f32::total_cmp).1
        };
        let centre: Vec<f32> = (0..rows[0].len()).map(median).collect();
        // The largest difference cannot overflow as a sum of squares would.
        let distance = |row: &&[f32]| {
            let differences = row.iter().zip(&centre).map(|(value, centre)| (value / 2.0 - centre / 2.0).abs());
            differences.map(f32::to_bits).max().unwrap_or(0)
        };
        let distances: Vec<u32> = rows.iter().map(distance).collect();
        let mut sorted = distances.clone();
        sorted.sort_unstable();
        let size = |bits: u32| f64::from(f32::from_bits(bits));
        let greatest = &sorted[rows.len() - 1 - (self.largest_share * rows.len() as f64) as usize..];
        let gap = greatest.windows(2).find(|pair| pair[0] > 0 && size(pair[1]) > self.gap * size(pair[0]));
        let limit = gap.map_or(u32::MAX, |pair| pair[0]);
        rows.iter().zip(distances).filter(|(_, distance)| *distance <= limit).map(|(row, _)| *row).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, normals, stream};

    #[test]
    fn a_few_wild_rows_are_left_out_but_not_a_long_tail_or_a_second_kind() {
        let draws = normals(&mut stream(0, Purpose::Weights, 0), 5000);
        let usual = |scale: &dyn Fn(usize, f32) -> f32| {
            let row =
                |(at, draws): (usize, &[f32])| draws[1..].iter().map(|value| value * scale(at, draws[0])).collect();
            let rows: Vec<Vec<f32>> = draws.chunks(5).enumerate().map(row).collect();
            Params::default().usual(&rows.iter().map(Vec::as_slice).collect::<Vec<_>>()).len()
        };
        assert_eq!(usual(&|at, _| [1e3, 1e9, 1e37].get(at).copied().unwrap_or(1.0)), 997);
        assert_eq!(usual(&|_, draw| (1.5 * draw).exp()), 1000);
        assert_eq!(usual(&|at, _| if at % 5 == 0 { 1e4 } else { 1.0 }), 1000);
    }
}
