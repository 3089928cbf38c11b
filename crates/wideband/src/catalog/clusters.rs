//! The approximate index: k-means clusters, of which a query visits the most promising.

use super::codes::Coder;
use crate::kernel::dense::{add_scaled, dot, matvec};
use crate::linalg::{map_range, product_into, view, view_mut};
use crate::{Matrix, Progress, mapped::Array};
use std::ops::Range;

const SAMPLE_PER_CLUSTER: usize = 48;
const ITERATIONS: usize = 6;
const BLOCK: usize = 512;

pub(crate) struct Clusters {
    /// Relative to the catalog's centre.
    pub centroids: Array<f32>,
    /// The root mean square distance of each cluster's rows from its centroid.
    pub spreads: Array<f32>,
    /// The position after each cluster's last.
    pub ends: Array<u32>,
}

impl Clusters {
    /// Also returns the rows, cluster by cluster.
    pub fn new(matrix: &Matrix, centre: &[f32], progress: &Progress) -> (Self, Vec<u32>) {
        let (count, dim) = (matrix.rows(), matrix.columns());
        let clusters = (2 * count.isqrt()).min(count.div_ceil(128));
        let centred = |row: usize| matrix.row(row).iter().zip(centre).map(|(value, centre)| value - centre);
        let spaced = |wanted: usize| (0..wanted).map(move |index| index * count / wanted);
        let sample: Vec<usize> = spaced((clusters * SAMPLE_PER_CLUSTER).min(count)).collect();
        let mut centroids: Vec<f32> = spaced(clusters).flat_map(centred).collect();
        for iteration in 0..ITERATIONS {
            progress.report("clusters", iteration, ITERATIONS + 1);
            let nearest = assign(matrix, centre, &sample, &centroids);
            let (mut sums, mut sizes) = (vec![0.0; clusters * dim], vec![0; clusters]);
            for (&row, &(cluster, _)) in sample.iter().zip(&nearest) {
                add_scaled(&mut sums[cluster * dim..][..dim], 1.0, &centred(row).collect::<Vec<_>>());
                sizes[cluster] += 1;
            }
            for cluster in (0..clusters).filter(|&cluster| sizes[cluster] > 0) {
                let mean = sums[cluster * dim..][..dim].iter().map(|sum| sum / sizes[cluster] as f32);
                centroids[cluster * dim..][..dim].iter_mut().zip(mean).for_each(|(old, new)| *old = new);
            }
        }
        let nearest = assign(matrix, centre, &(0..count).collect::<Vec<_>>(), &centroids);
        progress.report("clusters", ITERATIONS + 1, ITERATIONS + 1);

        let mut order: Vec<u32> = (0..count as u32).collect();
        order.sort_by_key(|&row| nearest[row as usize].0);
        let (mut kept, mut spreads, mut ends) = (Vec::new(), Vec::new(), Vec::<u32>::new());
        for rows in order.chunk_by(|&left, &right| nearest[left as usize].0 == nearest[right as usize].0) {
            kept.extend_from_slice(&centroids[nearest[rows[0] as usize].0 * dim..][..dim]);
            let squares: f64 = rows.iter().map(|&row| f64::from(nearest[row as usize].1)).sum();
            spreads.push((squares / rows.len() as f64).max(0.0).sqrt() as f32);
            ends.push(ends.last().unwrap_or(&0) + rows.len() as u32);
        }
        (Self { centroids: kept.into(), spreads: spreads.into(), ends: ends.into() }, order)
    }

    /// The most promising `share` of the positions, best first. `lift` gives the largest bias in a range of positions.
    pub fn choose(
        &self,
        coder: &Coder,
        g: &[f64],
        share: f64,
        lift: impl Fn(&Range<usize>) -> f32,
    ) -> Vec<Range<usize>> {
        /// A cluster is worth a visit if a row this many standard deviations above its mean would win.
        const REACH: f32 = 4.5;
        let reach = REACH * coder.spread_along(g);
        let g: Vec<f32> = g.iter().map(|&value| value as f32).collect();
        let mut means = vec![0.0; self.ends.len()];
        matvec(&self.centroids, &g, &mut means);
        let starts = std::iter::once(&0).chain(self.ends.iter());
        let ranges = starts.zip(self.ends.iter()).map(|(&start, &end)| start as usize..end as usize);
        let hopes = means.iter().zip(self.spreads.iter()).map(|(mean, spread)| mean + reach * spread);
        let mut ranked: Vec<_> = ranges.zip(hopes).map(|(range, hope)| (hope + lift(&range), range)).collect();
        ranked.sort_by(|left, right| right.0.total_cmp(&left.0));
        let mut left = share * f64::from(self.ends[self.ends.len() - 1]);
        let affordable = |range: &Range<usize>| {
            left -= range.len() as f64;
            left + range.len() as f64 > 0.0
        };
        ranked.into_iter().map(|(_, range)| range).take_while(affordable).collect()
    }
}

/// Each row's nearest centroid and its squared distance.
fn assign(matrix: &Matrix, centre: &[f32], rows: &[usize], centroids: &[f32]) -> Vec<(usize, f32)> {
    let (dim, clusters) = (centre.len(), centroids.len() / centre.len());
    let halves: Vec<f32> = centroids.chunks(dim).map(|centroid| dot(centroid, centroid) / 2.0).collect();
    let transposed: Vec<f32> = (0..centroids.len()).map(|at| centroids[at % clusters * dim + at / clusters]).collect();
    let job = |job: usize| -> Vec<(usize, f32)> {
        let rows = &rows[job * BLOCK..rows.len().min((job + 1) * BLOCK)];
        let mut block = Vec::with_capacity(rows.len() * dim);
        for &row in rows {
            block.extend(matrix.row(row).iter().zip(centre).map(|(value, centre)| value - centre));
        }
        let mut products = vec![0.0; rows.len() * clusters];
        let out = view_mut(&mut products, rows.len(), clusters);
        product_into(out, view(&block, rows.len(), dim), view(&transposed, dim, clusters));
        let nearest = |(row, products): (&[f32], &[f32])| {
            let costs = halves.iter().zip(products).map(|(half, product)| half - product).enumerate();
            let (cluster, cost) =
                costs.fold((0, f32::INFINITY), |best, next| if next.1 < best.1 { next } else { best });
            (cluster, dot(row, row) + 2.0 * cost)
        };
        block.chunks(dim).zip(products.chunks(clusters)).map(nearest).collect()
    };
    map_range(rows.len().div_ceil(BLOCK), rows.len() * centroids.len(), job).concat()
}
