//! The coefficients of a short list of actions in a basis, kept current through swaps by rank-one updates.
//!
//! Swapping an action into a slot multiplies the determinant by its coefficient there, so no determinant is ever
//! formed. With weights, the coefficient that counts is `|c| * weight of the action / weight of the slot`.
//!
//! Members have no columns, since theirs would be the identity. One that leaves takes the column of its successor.

use super::deferred::Deferred;
use crate::kernel::dense::{Real, larger};
use crate::kernel::vectorized;
use crate::search::top::{Candidate, largest_first};
use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use std::borrow::Cow;

const LANES: usize = 8;
/// A tableau with this many slots defers its swaps.
const LARGE: usize = if cfg!(test) { 24 } else { 192 };

/// Lengths are padded to this, so that the loops have no remainders and no load straddles two cache lines.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([f64; LANES]);

#[derive(Clone, Copy)]
struct Entry {
    candidate: Candidate,
    /// Its slot in the first basis, if it had one.
    origin: Option<usize>,
}

pub(crate) struct Tableau {
    /// Slot by slot, `stride` lines each, zero past the last column.
    coefficients: Vec<Line>,
    stride: usize,
    columns: Vec<Entry>,
    /// By column, and zero for an entry that may not be chosen.
    weights: Vec<f64>,
    /// The entry in each slot, with its weight. A vacant slot holds a direction that is no eligible action.
    members: Vec<(Entry, f64)>,
    /// The slots that have been swapped.
    touched: Vec<usize>,
    scratch: Vec<Line>,
    /// Empty between calls.
    deferred: Deferred,
}

impl Tableau {
    /// All slots vacant, with room for `capacity` entries.
    pub fn vacant(slots: usize, capacity: usize) -> Self {
        Self::from_basis((0..slots).map(|_| (Candidate { index: 0, score: 0.0 }, 0.0)), capacity)
    }

    /// Starts from a basis, with room for `capacity` entries. A vector of weight zero leaves its slot vacant.
    pub fn from_basis(basis: impl Iterator<Item = (Candidate, f64)>, capacity: usize) -> Self {
        let member = |(slot, (candidate, weight))| (Entry { candidate, origin: Some(slot) }, weight);
        let (members, stride): (Vec<_>, _) = (basis.enumerate().map(member).collect(), capacity.div_ceil(LANES).max(1));
        Self {
            coefficients: vec![Line::default(); members.len() * stride],
            stride,
            columns: Vec::with_capacity(stride * LANES),
            weights: Vec::with_capacity(stride * LANES),
            members,
            touched: Vec::new(),
            scratch: Vec::new(),
            deferred: Deferred::default(),
        }
    }

    pub fn slots(&self) -> usize {
        self.members.len()
    }

    pub fn rank(&self) -> usize {
        self.members.iter().filter(|member| member.1 > 0.0).count()
    }

    pub fn touched(&self) -> &[usize] {
        &self.touched
    }

    pub fn members(&self) -> Vec<Candidate> {
        let mut members = Vec::with_capacity(self.slots());
        members.extend(self.members.iter().filter(|member| member.1 > 0.0).map(|member| member.0.candidate));
        members
    }

    /// One over each slot's weight, and zero for a vacant slot.
    pub fn slot_gains(&self) -> Vec<f64> {
        self.members.iter().map(|&(_, weight)| if weight > 0.0 { 1.0 / weight } else { 0.0 }).collect()
    }

    /// For each of [`Self::touched`] in turn, the present coefficients of the vector that first held that slot.
    pub fn change_of_basis(&self) -> Vec<f64> {
        let slots = self.slots();
        let mut change = vec![0.0; self.touched.len() * slots];
        for (&swapped, out) in self.touched.iter().zip(change.chunks_mut(slots.max(1))) {
            match self.columns.iter().position(|entry| entry.origin == Some(swapped)) {
                Some(column) => out.iter_mut().zip(self.column(column)).for_each(|(out, value)| *out = value),
                None => {
                    let is_there = self.members.iter().map(|member| member.0.origin == Some(swapped));
                    out.iter_mut().zip(is_there).for_each(|(out, is_there)| *out = f64::from(u8::from(is_there)));
                }
            }
        }
        change
    }

    fn row(&self, slot: usize) -> &[f64] {
        &cast_slice(&self.coefficients[slot * self.stride..])[..self.columns.len()]
    }

    fn column(&self, column: usize) -> impl Iterator<Item = f64> {
        self.coefficients.chunks_exact(self.stride).map(move |row| row[column / LANES].0[column % LANES])
    }

    /// [`Self::row`] with its padding, after the deferred swaps.
    fn present_row(&self, slot: usize) -> Cow<'_, [f64]> {
        let mut row = Cow::Borrowed(cast_slice(&self.coefficients[slot * self.stride..][..self.stride]));
        if self.slots() >= LARGE {
            self.deferred.update_row(slot, row.to_mut().as_mut_slice());
        }
        row
    }

    fn present_column(&self, at: usize) -> Vec<f64> {
        let mut column: Vec<f64> = self.column(at).collect();
        self.deferred.update_column(at, &mut column);
        column
    }

    fn apply_deferred(&mut self) {
        self.deferred.apply(cast_slice_mut(&mut self.coefficients));
    }

    /// Adds entries, given their coefficients in the present basis slot by slot.
    pub fn extend(&mut self, entries: &[(Candidate, f64)], coefficients: &[f64]) {
        let (old, new) = (self.columns.len(), self.columns.len() + entries.len());
        if new > self.stride * LANES {
            let stride = (new + new / 4).div_ceil(LANES).max(2 * self.stride.min(4));
            let mut wider = vec![Line::default(); self.slots() * stride];
            for (wide, narrow) in wider.chunks_mut(stride).zip(self.coefficients.chunks(self.stride)) {
                wide[..narrow.len()].copy_from_slice(narrow);
            }
            (self.coefficients, self.stride) = (wider, stride);
        }
        let rows = self.coefficients.chunks_exact_mut(self.stride).map(cast_slice_mut::<_, f64>);
        match entries.len() {
            0 => {}
            1 => rows.zip(coefficients).for_each(|(row, &added)| row[old] = added),
            len => rows.zip(coefficients.chunks(len)).for_each(|(row, added)| row[old..new].copy_from_slice(added)),
        }
        self.columns.extend(entries.iter().map(|&(candidate, _)| Entry { candidate, origin: None }));
        self.weights.extend(entries.iter().map(|entry| entry.1));
    }

    /// Gives new weights to the entries that may be chosen.
    pub fn reweigh(&mut self, weigh: impl Fn(Candidate) -> f64) {
        let members = self.members.iter_mut().map(|(entry, weight)| (&*entry, weight));
        for (entry, weight) in self.columns.iter().zip(&mut self.weights).chain(members).filter(|pair| *pair.1 > 0.0) {
            *weight = weigh(entry.candidate);
        }
    }

    /// The largest magnitude among the coefficients of entries that may be chosen.
    pub fn largest(&mut self) -> f64 {
        self.column_peaks(&vec![1.0; self.slots()]);
        let peaks = cast_slice::<_, f64>(&self.scratch).iter().zip(&self.weights).filter(|pair| *pair.1 > 0.0);
        peaks.fold(self.rank().min(1) as f64, |peak, pair| larger(*pair.0, peak))
    }

    /// The largest magnitude that an entry which may be chosen has in a vacant slot.
    pub fn largest_left_out(&self) -> f64 {
        let vacant = (0..self.slots()).filter(|&slot| self.members[slot].1 == 0.0);
        let values = vacant.flat_map(|slot| self.row(slot).iter().zip(&self.weights)).filter(|pair| *pair.1 > 0.0);
        f64::largest_magnitude(values.map(|pair| *pair.0))
    }

    /// Fills each vacant slot in which some entry has a coefficient beyond `tolerance`. This is the first loop of
    /// Awerbuch and Kleinberg's algorithm.
    pub fn fill(&mut self, tolerance: f64) {
        /// A pivot much smaller than its neighbours would turn rounding noise into a direction.
        const WORST_RATIO: f64 = 16.0;
        let mut progress = true;
        while std::mem::take(&mut progress) {
            for slot in 0..self.slots() {
                let vacant = self.members[slot].1 == 0.0;
                let Some(column) = vacant.then(|| self.best_column(slot, tolerance)).flatten() else { continue };
                let values = self.present_column(column);
                let sizes = values.iter().zip(&self.members);
                let (largest, size) =
                    first_largest(sizes.map(|(value, member)| if member.1 > 0.0 { 0.0 } else { value.abs() }));
                self.swap(if size > WORST_RATIO * values[slot].abs() { largest } else { slot }, column);
                progress = true;
            }
        }
        self.apply_deferred();
    }

    fn best_column(&self, slot: usize, tolerance: f64) -> Option<usize> {
        let value = |(coefficient, weight): (&f64, &f64)| {
            if coefficient.abs() > tolerance { coefficient.abs() * weight } else { 0.0 }
        };
        let row = self.present_row(slot);
        let mut values = row.iter().zip(&self.weights).map(value);
        let best = vectorized(
            #[inline(always)]
            || f64::largest_magnitude(values.clone()),
        );
        (best > 0.0).then(|| values.position(|value| value == best)).flatten()
    }

    /// If some weighted coefficient is beyond `limit`, swaps until none is beyond `target`. Says whether it swapped.
    pub fn tighten(&mut self, mut limit: f64, target: f64) -> bool {
        let (mut gains, mut swapped) = (self.slot_gains(), false);
        loop {
            self.column_peaks(&gains);
            let peaks = cast_slice::<_, f64>(&self.scratch).iter().zip(&self.weights);
            let peaks = peaks.map(|(peak, weight)| peak * weight);
            let (column, worst) = first_largest(peaks.clone());
            if worst <= limit {
                return swapped;
            }
            if self.slots() < LARGE {
                let (slot, _) = first_largest(self.column(column).zip(&gains).map(|(value, gain)| value.abs() * gain));
                self.swap(slot, column);
                gains[slot] = 1.0 / self.members[slot].1;
            } else {
                let suspects = largest_first((0..).zip(peaks).filter(|pair| pair.1 > target.min(limit)).collect());
                self.swap_suspects(&suspects, &mut gains, target.min(limit));
            }
            (limit, swapped) = (target, true);
        }
    }

    /// Swaps in those of the worst entries that are still beyond `target` when their turn comes.
    fn swap_suspects(&mut self, suspects: &[(u32, f64)], gains: &mut [f64], target: f64) {
        const MOST: usize = 96;
        for column in suspects.iter().take(MOST).map(|suspect| suspect.0 as usize) {
            let values = self.present_column(column);
            let (slot, peak) = first_largest(values.iter().zip(&*gains).map(|(value, gain)| value.abs() * gain));
            if peak * self.weights[column] > target {
                self.swap(slot, column);
                gains[slot] = 1.0 / self.members[slot].1;
            }
        }
        self.apply_deferred();
    }

    /// Leaves each column's largest `|coefficient| * gain` in the scratch space.
    fn column_peaks(&mut self, gains: &[f64]) {
        self.scratch.clear();
        self.scratch.resize(self.columns.len().div_ceil(LANES), Line::default());
        vectorized(
            #[inline(always)]
            || {
                // Several slots at a time, so that a peak does not wait for its own store.
                for (rows, gains) in self.coefficients.chunks(16 * self.stride).zip(gains.chunks(16)) {
                    for (line, peaks) in self.scratch.iter_mut().enumerate() {
                        let mut largest = peaks.0;
                        for (slot, gain) in gains.iter().enumerate() {
                            let values = rows[slot * self.stride + line].0;
                            largest = std::array::from_fn(|lane| larger(values[lane].abs() * gain, largest[lane]));
                        }
                        peaks.0 = largest;
                    }
                }
            },
        );
    }

    fn swap(&mut self, slot: usize, column: usize) {
        if self.slots() < LARGE {
            self.pivot(slot, column);
        } else {
            self.deferred.push((slot, self.present_row(slot).into_owned()), (column, self.present_column(column)));
            if self.deferred.is_full() {
                self.apply_deferred();
            }
        }
        let (member, weight) = &mut self.members[slot];
        std::mem::swap(member, &mut self.columns[column]);
        std::mem::swap(weight, &mut self.weights[column]);
        if !self.touched.contains(&slot) {
            self.touched.push(slot);
        }
    }

    fn pivot(&mut self, slot: usize, column: usize) {
        let (line, lane, gain) = (column / LANES, column % LANES, 1.0 / self.row(slot)[column]);
        self.scratch.clear();
        self.scratch.extend_from_slice(&self.coefficients[slot * self.stride..][..self.columns.len().div_ceil(LANES)]);
        self.scratch[line].0[lane] = 1.0;
        vectorized(
            #[inline(always)]
            || {
                cast_slice_mut::<_, f64>(&mut self.scratch).iter_mut().for_each(|pivot| *pivot *= gain);
                for row in self.coefficients.chunks_exact_mut(self.stride) {
                    let factor = -row[line].0[lane];
                    for (values, pivots) in row.iter_mut().zip(&self.scratch) {
                        let (old, pivots) = (values.0, pivots.0);
                        values.0 = std::array::from_fn(|lane| old[lane] + factor * pivots[lane]);
                        // Keeps the compiler from vectorising across lines, which takes gathers.
                        std::hint::black_box(());
                    }
                    row[line].0[lane] = factor * gain;
                }
            },
        );
        self.coefficients[slot * self.stride..][..self.scratch.len()].copy_from_slice(&self.scratch);
    }
}

fn first_largest(values: impl Iterator<Item = f64>) -> (usize, f64) {
    values.enumerate().fold((0, 0.0), |best, next| if next.1 > best.1 { next } else { best })
}
