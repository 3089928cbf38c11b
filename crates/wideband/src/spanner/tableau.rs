//! The coefficients of a short list of actions in a basis, kept current through swaps by rank-one updates.
//!
//! Swapping an action into a slot multiplies the determinant by its coefficient there, so no determinant is ever
//! formed. With weights, the coefficient that counts is `|c| * weight of the action / weight of the slot`.

use crate::kernel::dense::{Real, add_scaled_in, larger};
use crate::kernel::vectorized;
use crate::policy::Candidate;

/// Lengths are padded to this, so that the loops have no remainders.
const PAD: usize = 8;

pub(crate) struct Tableau {
    /// Slot by slot, `stride` numbers each, zero past the last entry.
    coefficients: Vec<f64>,
    stride: usize,
    entries: Vec<Candidate>,
    /// Zero for an entry that may not be chosen, and past the last entry.
    weights: Vec<f64>,
    /// The entry in each slot. A vacant slot holds a direction that is no eligible action.
    members: Vec<Option<usize>>,
    /// The slots that have been swapped.
    touched: Vec<usize>,
    swaps: usize,
    scratch: Vec<f64>,
}

impl Tableau {
    /// All slots vacant, with room for `capacity` entries.
    pub fn vacant(slots: usize, capacity: usize) -> Self {
        let stride = capacity.next_multiple_of(PAD).max(PAD);
        Self {
            coefficients: vec![0.0; slots * stride],
            stride,
            entries: Vec::with_capacity(stride),
            weights: vec![0.0; stride],
            members: vec![None; slots],
            touched: Vec::new(),
            swaps: 0,
            scratch: Vec::new(),
        }
    }

    /// Starts from a basis, whose vectors become the first entries. Their coefficients then record the change of
    /// basis. A vector of weight zero leaves its slot vacant.
    pub fn from_basis(basis: impl ExactSizeIterator<Item = (Candidate, f64)>, spare: usize) -> Self {
        let mut tableau = Self::vacant(basis.len(), basis.len() + spare);
        for (slot, (candidate, weight)) in basis.enumerate() {
            tableau.coefficients[slot * tableau.stride + slot] = 1.0;
            tableau.entries.push(candidate);
            tableau.weights[slot] = weight;
            tableau.members[slot] = (weight > 0.0).then_some(slot);
        }
        tableau
    }

    pub fn slots(&self) -> usize {
        self.members.len()
    }

    pub fn rank(&self) -> usize {
        self.members.iter().flatten().count()
    }

    pub fn touched(&self) -> &[usize] {
        &self.touched
    }

    pub fn members(&self) -> Vec<Candidate> {
        self.members.iter().flatten().map(|&entry| self.entries[entry]).collect()
    }

    /// One over each slot's weight, and zero for a vacant slot.
    pub fn slot_gains(&self) -> Vec<f64> {
        self.members.iter().map(|member| member.map_or(0.0, |entry| 1.0 / self.weights[entry])).collect()
    }

    /// After [`Self::from_basis`], the coefficient in `slot` of each vector of that basis.
    pub fn change_of_basis(&self, slot: usize) -> &[f64] {
        &self.coefficients[slot * self.stride..][..self.slots()]
    }

    /// Adds entries, given their coefficients in the present basis slot by slot.
    pub fn extend(&mut self, entries: &[(Candidate, f64)], coefficients: &[f64]) {
        let (old, new) = (self.entries.len(), self.entries.len() + entries.len());
        if new > self.stride {
            let stride = (new + new / 4).next_multiple_of(PAD);
            let mut wider = vec![0.0; self.slots() * stride];
            for (wide, narrow) in wider.chunks_mut(stride).zip(self.coefficients.chunks(self.stride)) {
                wide[..old].copy_from_slice(&narrow[..old]);
            }
            (self.coefficients, self.stride) = (wider, stride);
            self.weights.resize(stride, 0.0);
        }
        for (slot, added) in self.coefficients.chunks_mut(self.stride).zip(coefficients.chunks(entries.len().max(1))) {
            slot[old..new].copy_from_slice(added);
        }
        for &(candidate, weight) in entries {
            self.weights[self.entries.len()] = weight;
            self.entries.push(candidate);
        }
    }

    /// Gives new weights to the entries that may be chosen.
    pub fn reweigh(&mut self, weigh: impl Fn(Candidate) -> f64) {
        for (weight, &entry) in self.weights.iter_mut().zip(&self.entries).filter(|(weight, _)| **weight > 0.0) {
            *weight = weigh(entry);
        }
    }

    /// The largest magnitude among the coefficients of entries that may be chosen.
    pub fn largest(&mut self) -> f64 {
        self.entry_peaks(&vec![1.0; self.slots()]);
        self.scratch
            .iter()
            .zip(&self.weights)
            .filter(|pair| *pair.1 > 0.0)
            .fold(0.0, |peak, pair| larger(*pair.0, peak))
    }

    /// Fills each vacant slot in which some entry has a coefficient beyond `tolerance`. This is the first loop of
    /// Awerbuch and Kleinberg's algorithm.
    pub fn fill(&mut self, tolerance: f64) {
        /// A pivot much smaller than its neighbours would turn rounding noise into a direction.
        const WORST_RATIO: f64 = 16.0;
        let mut progress = true;
        while std::mem::take(&mut progress) {
            for slot in 0..self.slots() {
                let vacant = self.members[slot].is_none();
                let Some(entry) = vacant.then(|| self.best_entry(slot, tolerance)).flatten() else { continue };
                let size = |slot: usize| self.coefficients[slot * self.stride + entry].abs();
                let vacancies = (0..self.slots()).filter(|&slot| self.members[slot].is_none());
                let largest = vacancies.fold(slot, |best, next| if size(next) > size(best) { next } else { best });
                self.swap(if size(largest) > WORST_RATIO * size(slot) { largest } else { slot }, entry);
                progress = true;
            }
        }
    }

    fn best_entry(&self, slot: usize, tolerance: f64) -> Option<usize> {
        let coefficients = &self.coefficients[slot * self.stride..][..self.entries.len()];
        let value = |(coefficient, weight): (&f64, &f64)| {
            if coefficient.abs() > tolerance { coefficient.abs() * weight } else { 0.0 }
        };
        let mut values = coefficients.iter().zip(&self.weights).map(value);
        let best = vectorized(
            #[inline(always)]
            || f64::largest_magnitude(values.clone()),
        );
        (best > 0.0).then(|| values.position(|value| value == best)).flatten()
    }

    /// If some weighted coefficient is beyond `limit`, swaps until none is beyond `target`. Says whether it swapped.
    pub fn tighten(&mut self, mut limit: f64, target: f64) -> bool {
        let before = self.swaps;
        while let Some((_, slot, entry)) = self.worst().filter(|worst| worst.0 > limit) {
            self.swap(slot, entry);
            limit = target;
        }
        self.swaps > before
    }

    /// The largest weighted coefficient, with its slot and entry.
    pub fn worst(&mut self) -> Option<(f64, usize, usize)> {
        let gains = self.slot_gains();
        self.entry_peaks(&gains);
        let first_largest = |best: (usize, f64), next: (usize, f64)| if next.1 > best.1 { next } else { best };
        let weighted = self.scratch.iter().zip(&self.weights).map(|(peak, weight)| peak * weight);
        let (entry, value) = weighted.enumerate().fold((0, 0.0), first_largest);
        let sizes =
            gains.iter().enumerate().map(|(slot, gain)| self.coefficients[slot * self.stride + entry].abs() * gain);
        (value > 0.0).then(|| (value, sizes.enumerate().fold((0, 0.0), first_largest).0, entry))
    }

    /// Leaves each entry's largest `|coefficient| * gain` in the scratch space.
    fn entry_peaks(&mut self, gains: &[f64]) {
        let len = self.entries.len().next_multiple_of(PAD);
        self.scratch.clear();
        self.scratch.resize(len, 0.0);
        vectorized(
            #[inline(always)]
            || {
                for (slot, &gain) in self.coefficients.chunks_exact(self.stride).zip(gains) {
                    for (peak, value) in self.scratch.iter_mut().zip(slot) {
                        *peak = larger(value.abs() * gain, *peak);
                    }
                }
            },
        );
    }

    fn swap(&mut self, slot: usize, entry: usize) {
        let len = self.entries.len().next_multiple_of(PAD);
        let pivots = &self.coefficients[slot * self.stride..][..len];
        let gain = 1.0 / pivots[entry];
        self.scratch.clear();
        self.scratch.extend_from_slice(pivots);
        vectorized(
            #[inline(always)]
            || {
                self.scratch.iter_mut().for_each(|pivot| *pivot *= gain);
                self.scratch[entry] = 1.0;
                for other in self.coefficients.chunks_exact_mut(self.stride) {
                    let factor = -other[entry];
                    add_scaled_in(other, factor, &self.scratch);
                }
            },
        );
        self.coefficients[slot * self.stride..][..len].copy_from_slice(&self.scratch);
        self.members[slot] = Some(entry);
        self.swaps += 1;
        if !self.touched.contains(&slot) {
            self.touched.push(slot);
        }
    }
}
