use crate::kernel::dense::larger;
use crate::kernel::{Kernel, LANES, vectorized};
use std::cmp::Ordering;
use std::collections::BinaryHeap;

/// An action within one decision, with its score. In a catalog the index is its row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Candidate {
    pub index: u32,
    pub score: f64,
}

/// Sorts better candidates first. Ties break by row order, which is why copies change nothing.
struct Ranked(Candidate);

impl Ord for Ranked {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let by_score = other.0.score.partial_cmp(&self.0.score).unwrap_or(Ordering::Equal);
        by_score.then(self.0.index.cmp(&other.0.index))
    }
}

impl PartialOrd for Ranked {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ranked {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ranked {}

/// The best `k` of the candidates offered so far.
pub(crate) struct Top {
    k: usize,
    kept: BinaryHeap<Ranked>,
}

impl Top {
    pub fn new(k: usize) -> Self {
        Self { k, kept: BinaryHeap::with_capacity(k + 1) }
    }

    pub fn of(k: usize, candidates: impl IntoIterator<Item = Candidate>) -> Vec<Candidate> {
        let mut top = Self::new(k);
        candidates.into_iter().for_each(|candidate| top.offer(candidate));
        top.into_sorted()
    }

    /// The candidate to beat, once there are `k`.
    #[inline]
    pub fn last(&self) -> Option<Candidate> {
        self.kept.peek().filter(|_| self.kept.len() == self.k).map(|last| last.0)
    }

    #[inline]
    pub fn offer(&mut self, candidate: Candidate) {
        if self.kept.len() < self.k {
            self.kept.push(Ranked(candidate));
        } else if let Some(mut last) = self.kept.peek_mut().filter(|last| Ranked(candidate) < **last) {
            last.0 = candidate;
        }
    }

    pub fn into_sorted(self) -> Vec<Candidate> {
        let mut kept = self.kept.into_vec();
        kept.sort_unstable();
        kept.into_iter().map(|ranked| ranked.0).collect()
    }
}

/// Sorts rows by falling value, and then by row.
pub(crate) fn largest_first(mut rows: Vec<(u32, f64)>) -> Vec<(u32, f64)> {
    rows.sort_unstable_by(|left, right| right.1.total_cmp(&left.1).then(left.0.cmp(&right.0)));
    rows
}

/// The places of at least the `count` largest values, and seldom many more, the largest first. Ties go to the earlier
/// place. There must be whole blocks of values, and −∞ stands for none.
pub(super) fn best_few(values: &[f32], count: usize) -> Vec<u32> {
    let mut places = Vec::with_capacity(2 * count);
    let level = if 4 * count < values.len() { level_of_about(values, count) } else { f32::MIN };
    Kernel::active().reaching(values, level.max(f32::MIN), &mut places);
    places.sort_unstable_by(|&left, &right| {
        values[right as usize].total_cmp(&values[left as usize]).then(left.cmp(&right))
    });
    places
}

/// A level that `count` values reach, and seldom many more: a high one among the peaks of separate groups.
pub(super) fn level_of_about(values: &[f32], count: usize) -> f32 {
    let mut peaks = vec![f32::NEG_INFINITY; (4 * count).next_multiple_of(LANES).min(values.len())];
    vectorized(
        #[inline(always)]
        || {
            for values in values.chunks(peaks.len()) {
                peaks.iter_mut().zip(values).for_each(|(peak, &value)| *peak = larger(*peak, value));
            }
        },
    );
    nth_largest(peaks, count)
}

pub(super) fn nth_largest(mut values: Vec<f32>, count: usize) -> f32 {
    *values.select_nth_unstable_by(count - 1, |left, right| right.total_cmp(left)).1
}
