use super::{RANK_TOLERANCE, lift};
use crate::kernel::dense::{add_scaled, dot64};
use crate::linalg::principal_axes;
use crate::moments::Moments;
use crate::search::table::Table;

/// Below this share of a row's squared length lies its rounding to `f32`.
const NOISE: f64 = 4e-15;

/// Where a new row lies.
pub(crate) enum Place {
    Inside,
    /// The span has grown by the row's direction. `coordinate` gives 1 for it, and at most `error` for earlier rows.
    Added {
        coordinate: Vec<f64>,
        error: f64,
    },
    /// It is outside, but too narrowly to give an accurate direction.
    Unclear,
}

/// The subspace that a catalog's lifted rows lie in.
#[derive(Clone)]
pub(crate) struct Span {
    pub intercept: bool,
    /// The length of a lifted row.
    pub width: usize,
    /// One row per direction, giving a lifted row's coordinate with a root mean square of about 1.
    pub axes: Vec<f64>,
    /// One row per missing direction, giving a lifted row's distance from the span along it.
    pub missing: Vec<f64>,
    pub centre: Vec<f64>,
    /// A row further than this from the span raises the rank.
    pub floor: f64,
    /// No row is further than this from the span.
    pub drift: f64,
    /// Whether ordinary rows do vary in a missing direction, which only much larger rows make negligible.
    pub hides_directions: bool,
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
        let noise = NOISE * count as f64 * (spread + offset);
        let directions =
            |count: usize| principal_axes(count, |index| table.row(rows[index * rows.len() / count]), &centre);

        // More rows only raise singular values, so a sample can prove full rank.
        let trace = count as f64 * if intercept { spread } else { spread + offset };
        let mut used = count.min((3 * dim).max(4096));
        let mut found = directions(used);
        if used < count && found[dim - 1].0 <= (RANK_TOLERANCE.powi(2) * trace).max(noise) {
            (used, found) = (count, directions(count));
        }

        let floor = (RANK_TOLERANCE.powi(2) * found[0].0).max(noise).max(1e-100);
        let (mut axes, mut missing) = (Vec::new(), Vec::new());
        for (square, direction) in &found {
            let (list, unit) = if *square > floor { (&mut axes, square / used as f64) } else { (&mut missing, 1.0) };
            let shift = intercept.then(|| -dot64(direction, &centre));
            list.extend(direction.iter().copied().chain(shift).map(|value| value / unit.sqrt()));
        }
        if intercept {
            axes.extend(std::iter::repeat_n(0.0, dim).chain([1.0]).filter(|_| count > 0));
            extent.push(1.0);
        }
        let left_out: f64 = found.iter().map(|found| found.0.abs()).filter(|&square| square <= floor).sum();
        let hides_directions = left_out > 0.0 && left_out > NOISE * count as f64 * typical_square(table, rows);
        Self {
            intercept,
            width: extent.len(),
            axes,
            missing,
            centre,
            floor: floor.sqrt(),
            drift: left_out.sqrt(),
            hides_directions,
            extent,
        }
    }

    pub fn rank(&self) -> usize {
        self.axes.len() / self.width
    }

    pub fn lifted(&self, embedding: &[f32]) -> Vec<f64> {
        lift(embedding, self.intercept).collect()
    }

    pub fn is_full(&self) -> bool {
        self.missing.is_empty()
    }

    /// Takes note of a new row.
    pub fn admit(&mut self, lifted: &[f64]) -> Place {
        /// A direction is as accurate as the row's distance from the span is large beside its length.
        const CLEARLY_OUTSIDE: f64 = 0.02;
        self.extent.iter_mut().zip(lifted).for_each(|(extent, value)| *extent = extent.max(value.abs()));
        if self.intercept && self.axes.is_empty() {
            return Place::Unclear;
        }
        let length =
            lifted.iter().zip(&self.centre).map(|(value, centre)| (value - centre).powi(2)).sum::<f64>().sqrt();
        let mut along: Vec<f64> = self.missing.chunks(self.width).map(|direction| dot64(direction, lifted)).collect();
        let distance = dot64(&along, &along).sqrt();
        if distance <= self.floor.max(RANK_TOLERANCE * length) {
            self.drift = self.drift.max(distance);
            return Place::Inside;
        }
        if distance < CLEARLY_OUTSIDE * length {
            return Place::Unclear;
        }
        let combined = |missing: &[f64], factors: &[f64], scale: f64| {
            let mut sum = vec![0.0; self.width];
            missing
                .chunks(self.width)
                .zip(factors)
                .for_each(|(direction, factor)| add_scaled(&mut sum, factor * scale, direction));
            sum
        };
        let coordinate = combined(&self.missing, &along, distance.powi(-2));
        // A Householder reflection makes the row's direction the first missing one, which is then dropped.
        along[0] += distance.copysign(along[0]);
        let mirror = combined(&self.missing, &along, 2.0 / dot64(&along, &along));
        self.missing
            .chunks_mut(self.width)
            .zip(&along)
            .for_each(|(direction, factor)| add_scaled(direction, -factor, &mirror));
        self.missing.drain(..self.width);
        self.axes.extend_from_slice(&coordinate);
        self.floor = self.floor.max(RANK_TOLERANCE * distance);
        Place::Added { coordinate, error: self.drift / distance }
    }
}

/// The median squared length of a sample of the rows that are not zero.
fn typical_square(table: &Table, rows: &[u32]) -> f64 {
    let square = |&row: &u32| table.row(row).iter().map(|&value| f64::from(value).powi(2)).sum::<f64>();
    let mut squares: Vec<f64> =
        rows.iter().step_by(rows.len() / 256 + 1).map(square).filter(|&square| square > 0.0).collect();
    squares.sort_by(f64::total_cmp);
    squares.get(squares.len() / 2).copied().unwrap_or(0.0)
}
