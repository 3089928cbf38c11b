use super::{RANK_TOLERANCE, lift};
use crate::catalog::{moments::Moments, table::Table};
use crate::kernel::dense::dot64;
use crate::linalg::{eigen, gram};
use serde::{Deserialize, Serialize};

/// The subspace that a catalog's lifted rows lie in.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Span {
    pub intercept: bool,
    /// The length of a lifted row.
    pub width: usize,
    /// One row per direction, giving a lifted row's coordinate with a root mean square of about 1.
    pub axes: Vec<f64>,
    /// One row per missing direction. A coordinate beyond 1 raises the rank.
    missing: Vec<f64>,
    /// The largest magnitude in each column.
    pub extent: Vec<f64>,
}

impl Span {
    pub fn new(table: &Table, rows: &[u32], intercept: bool) -> Self {
        let (dim, count) = (table.dim(), rows.len());
        let Moments { mean, deviation, mut extent } = Moments::new(count, dim, |index| table.row(rows[index]));
        let (spread, offset) = (dot64(&deviation, &deviation), dot64(&mean, &mean));
        // An intercept absorbs the mean. Centring then keeps the rank independent of scale and origin.
        let centre = if intercept { mean } else { vec![0.0; dim] };
        // Below this lies the rounding of the rows to `f32`.
        let noise = 4e-15 * count as f64 * (spread + offset);
        let directions =
            |count: usize| eigen(&gram(count, |index| table.row(rows[index * rows.len() / count]), &centre), dim);

        // More rows only raise singular values, so a sample can prove full rank.
        let trace = count as f64 * if intercept { spread } else { spread + offset };
        let mut used = count.min((6 * dim).max(4096));
        let mut found = directions(used);
        if used < count && found[dim - 1].0 <= (RANK_TOLERANCE.powi(2) * trace).max(noise) {
            (used, found) = (count, directions(count));
        }

        let floor = (RANK_TOLERANCE.powi(2) * found[0].0).max(noise).max(1e-100);
        let (mut axes, mut missing) = (Vec::new(), Vec::new());
        for (square, direction) in &found {
            let (list, unit) = if *square > floor { (&mut axes, square / used as f64) } else { (&mut missing, floor) };
            let shift = intercept.then(|| -dot64(direction, &centre));
            list.extend(direction.iter().copied().chain(shift).map(|value| value / unit.sqrt()));
        }
        if intercept {
            let constant = std::iter::repeat_n(0.0, dim).chain([if count > 0 { 1.0 } else { 2.0 }]);
            if count > 0 { &mut axes } else { &mut missing }.extend(constant);
            extent.push(1.0);
        }
        Self { intercept, width: extent.len(), axes, missing, extent }
    }

    pub fn rank(&self) -> usize {
        self.axes.len() / self.width
    }

    pub fn lifted(&self, embedding: &[f32]) -> Vec<f64> {
        lift(embedding, self.intercept).collect()
    }

    /// Takes note of a new row, and says whether it lies in the span.
    pub fn admit(&mut self, lifted: &[f64]) -> bool {
        self.extent.iter_mut().zip(lifted).for_each(|(extent, value)| *extent = extent.max(value.abs()));
        self.missing.chunks(self.width).all(|direction| dot64(direction, lifted).abs() <= 1.0)
    }
}
