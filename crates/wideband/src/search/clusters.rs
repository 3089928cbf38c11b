//! The approximate index: clusters of rows, of which a query reads the most promising.
//!
//! Each cluster has a *list* of the rows whose home it is and of those that [spill](super::kmeans) into it. There are
//! about 6.5 √K clusters, and a query reads about as many lists in any catalog, so its cost grows as √K.

use super::codes::{Coder, Codes};
use super::kmeans::{Directions, Placement, polar};
use super::query::Query;
use super::rough;
use super::table::{Table, fill};
use super::top::best_few;
use crate::kernel::dense::{add_scaled, dot64};
use crate::kernel::{Blocks, Kernel};
use crate::moments::Moments;
use crate::{Matrix, Progress, linalg::map_range, mapped::Array};
use std::cmp::Reverse;
use std::ops::Range;
use std::sync::OnceLock;

pub(crate) struct Clusters {
    pub centroids: Array<f32>,
    /// The root mean square distance of each cluster's home rows from its centroid.
    pub spreads: Array<f32>,
    /// The position after each cluster's last home row.
    pub ends: Array<u32>,
    pub lists: Lists,
    coded_centroids: Codes,
    /// Made when a row is first added.
    directions: OnceLock<Directions>,
}

/// All clusters' lists, one after another.
pub(crate) struct Lists {
    pub rows: Array<u32>,
    pub ends: Array<u32>,
    /// Each entry's residual from its list's centroid, in [`rough`] codes.
    pub residuals: Codes,
}

/// The rows that joined a cluster's list after the index was built.
#[derive(Clone, Default)]
pub(crate) struct AddedList {
    pub rows: Vec<u32>,
    pub residuals: Codes,
}

/// The clusters for one query.
pub(crate) struct Chosen {
    pub first: Vec<usize>,
    /// The next best. They are read only if the first give little, as when a few large offsets have drawn the search to
    /// clusters with nothing else of worth. A search with a fixed share has none.
    pub reserve: Vec<usize>,
}

fn cluster_count(rows: usize) -> usize {
    (13 * rows.isqrt() / 2).min(rows.div_ceil(64))
}

fn range(ends: &[u32], at: usize) -> Range<usize> {
    at.checked_sub(1).map_or(0, |before| ends[before] as usize)..ends[at] as usize
}

fn ends_of(groups: &[Vec<u32>]) -> Vec<u32> {
    groups.iter().scan(0, |end, rows| Some(*end + rows.len() as u32).inspect(|next| *end = *next)).collect()
}

/// Each of a row's clusters, once.
pub(super) fn each_of(placement: &Placement) -> impl Iterator<Item = usize> {
    placement
        .iter()
        .enumerate()
        .filter(|&(at, cluster)| !placement[..at].contains(cluster))
        .map(|entry| *entry.1 as usize)
}

impl Clusters {
    /// Finds clusters, and each row's place in them.
    pub(super) fn place_all(matrix: &Matrix, coder: &Coder, progress: &Progress) -> Vec<Placement> {
        let directions = Directions::train(matrix, &coder.centre, cluster_count(matrix.rows()), progress);
        let placements = directions.place(&matrix.iter().collect::<Vec<_>>());
        progress.report("clusters", 1, 1);
        placements
    }

    /// Also returns the rows, home by home. `distances` are the rows' from the centre.
    pub(super) fn new(matrix: &Matrix, coder: &Coder, placements: &[Placement], distances: &[f32]) -> (Self, Vec<u32>) {
        let (dim, most) = (matrix.columns(), placements.iter().flatten().max().map_or(0, |&last| last as usize + 1));
        let (mut homes, mut lists) = (vec![Vec::new(); most], vec![Vec::new(); most]);
        for (placement, row) in placements.iter().zip(0u32..) {
            homes[placement[0] as usize].push(row);
            each_of(placement).for_each(|cluster| lists[cluster].push(row));
        }
        let mut groups: Vec<_> = homes.into_iter().zip(lists).filter(|pair| !pair.0.is_empty()).collect();
        // The farthest first, so that an exact scan can stop early. Distances are positive, and so ordered as their bits.
        groups.sort_by_cached_key(|(home, _)| Reverse(home.iter().map(|&row| distances[row as usize].to_bits()).max()));
        let (homes, lists): (Vec<_>, Vec<_>) = groups.into_iter().unzip();
        let moments = map_range(homes.len(), 8 * matrix.as_slice().len(), |cluster| {
            Moments::new(homes[cluster].len(), dim, |at| matrix.row(homes[cluster][at] as usize))
        });
        let centroids: Vec<f32> = moments.iter().flat_map(|cluster| &cluster.mean).map(|&mean| mean as f32).collect();
        let spreads: Vec<f32> = moments.iter().map(|of| dot64(&of.deviation, &of.deviation).sqrt() as f32).collect();
        let (rows, ends) = (lists.concat(), ends_of(&lists));
        let residuals = rough::encode(coder, rows.len(), |entry| {
            let cluster = ends.partition_point(|&end| end as usize <= entry);
            (matrix.row(rows[entry] as usize), &centroids[cluster * dim..][..dim])
        });
        let lists = Lists { rows: rows.into(), ends: ends.into(), residuals };
        (Self::stored(coder, centroids.into(), spreads.into(), ends_of(&homes).into(), lists), homes.concat())
    }

    pub fn stored(coder: &Coder, centroids: Array<f32>, spreads: Array<f32>, ends: Array<u32>, lists: Lists) -> Self {
        let dim = coder.centre.len();
        let coded_centroids = coder.encode(ends.len(), |cluster| &centroids[cluster * dim..][..dim]);
        Self { centroids, spreads, ends, lists, coded_centroids, directions: OnceLock::new() }
    }

    /// The number of clusters, padded to whole blocks.
    pub fn padded_count(&self) -> usize {
        self.coded_centroids.scales.len()
    }

    pub fn centroid(&self, cluster: usize) -> &[f32] {
        let dim = self.centroids.len() / self.ends.len();
        &self.centroids[cluster * dim..][..dim]
    }

    /// The positions of a cluster's home rows.
    pub fn positions(&self, cluster: usize) -> Range<usize> {
        range(&self.ends, cluster)
    }

    /// The home of the row at a position.
    pub fn home(&self, position: usize) -> usize {
        self.ends.partition_point(|&end| end as usize <= position)
    }

    /// Where a cluster's list lies among all of them.
    pub fn entries(&self, cluster: usize) -> Range<usize> {
        range(&self.lists.ends, cluster)
    }

    /// The clusters of a row that is added.
    pub(super) fn place(&self, coder: &Coder, row: &[f32]) -> Placement {
        let of_cluster = |(cluster, spread): (usize, &f32)| {
            let (direction, length) = polar(self.centroid(cluster), &coder.centre);
            (direction, (length * length + spread * spread).sqrt())
        };
        let new = || Directions::new(&coder.centre, self.spreads.iter().enumerate().map(of_cluster));
        fill(&self.directions, new).place(&[row])[0]
    }

    /// Those of a table's living rows, if these clusters still suit that many.
    pub(super) fn placements(&self, table: &Table) -> Option<Vec<Placement>> {
        let (count, wanted) = (self.ends.len(), cluster_count(table.alive().len()));
        (2 * count.max(wanted) <= 3 * count.min(wanted)).then(|| {
            let mut placements: Vec<Placement> =
                (0..table.rows() as u32).map(|row| [table.home(row) as u32; _]).collect();
            for cluster in 0..count {
                for &row in table.list(cluster).into_iter().flatten() {
                    let [home, spills @ ..] = &mut placements[row as usize];
                    spills
                        .iter_mut()
                        .find(|spill| *spill == home)
                        .into_iter()
                        .for_each(|spill| *spill = cluster as u32);
                }
            }
            table.alive().iter().map(|row| placements[row as usize]).collect()
        })
    }

    /// All clusters, the most promising first. About the first `expected` are put in order at once.
    pub fn ranked(&self, query: &Query, expected: usize) -> impl Iterator<Item = usize> {
        /// A cluster is worth a visit if a row this many standard deviations above its mean would win.
        const REACH: f32 = 3.5;
        let (coder, mut hopes) = (&query.table.index().coder, vec![0.0; self.padded_count()]);
        let blocks = Blocks { offsets: query.offsets.cluster_peaks(), ..self.coded_centroids.blocks(0..hopes.len()) };
        Kernel::active().scan::<1>(&blocks, &coder.encode_alike(&query.g), &mut hopes);
        add_scaled(&mut hopes, REACH * coder.spread_along(&query.g), &self.spreads);
        hopes[self.ends.len()..].fill(f32::NEG_INFINITY);
        let batches = (0..).map_while(move |round: u32| {
            let best = best_few(&hopes, expected << (2 * round).min(24));
            best.iter().for_each(|&cluster| hopes[cluster as usize] = f32::NEG_INFINITY);
            (!best.is_empty()).then_some(best)
        });
        batches.flatten().map(|cluster| cluster as usize)
    }

    /// The most promising clusters whose lists hold `share` times as many entries as the table has rows, best first.
    ///
    /// The best k of a share f of the rows are about the best k / f of all, and lie in less promising clusters. So a
    /// filter or a deep search reads more. `None` if that is so much that the exact search is as quick.
    pub fn choose(&self, query: &Query, share: f64) -> Option<Chosen> {
        /// `share` is for a search that finds up to this many rows.
        const USUAL_DEPTH: f64 = 32.0;
        const RESERVE: usize = 12;
        let (table, is_filtered) = (query.table, query.is_filtered());
        let kept = if is_filtered { query.eligible.len() as f64 / table.alive().len() as f64 } else { 1.0 };
        let depth = (query.k as f64 / USUAL_DEPTH).max(1.0) / kept;
        // The power of five eighths, from roots, which round alike everywhere.
        let entries = share * table.rows() as f64 * depth.sqrt() * depth.sqrt().sqrt().sqrt();
        if 2.0 * entries > table.rows() as f64 {
            return None;
        }
        let (mut left, mut chosen) = ((entries * kept).max(4.0 * query.k as f64), Vec::new());
        let mut ranked = self.ranked(query, 4 + RESERVE + (entries as usize * self.ends.len()) / self.lists.rows.len());
        for cluster in ranked.by_ref() {
            let eligible = |rows: &[u32]| match is_filtered {
                true => rows.iter().filter(|&&row| query.eligible.contains(row)).count(),
                false => rows.len(),
            };
            let found: usize = table.list(cluster).map(eligible).iter().sum();
            chosen.extend((found > 0).then_some(cluster));
            left -= found as f64;
            if left <= 0.0 {
                break;
            }
        }
        let has_recall = table.base.approximation.is_some_and(|wanted| wanted.recall().is_some());
        Some(Chosen { first: chosen, reserve: ranked.take(if has_recall { RESERVE } else { 0 }).collect() })
    }
}
