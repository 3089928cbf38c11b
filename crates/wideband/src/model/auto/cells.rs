//! The memory's store: which actions paid in which contexts. Entries live in cells of similar contexts, and a search reads 16 cells.

use super::sketch::{Probe, Sketch, Sketches};
use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

const CELL_SIZE: usize = 128;
const CELLS: usize = if cfg!(test) { 32 } else { 1024 };
/// The entries that each insertion checks for a nearer centre.
const TIDIED: usize = 4;
const NO_KEY: u32 = u32::MAX;

/// The most actions that one entry holds.
const KEYS: usize = 6;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Entry {
    pub keys: [u32; KEYS],
    pub born: u32,
    pub missed: f32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Cell {
    pub sketches: Sketches,
    #[serde(with = "crate::packed")]
    pub entries: Vec<Entry>,
}

impl Cell {
    fn push(&mut self, (sketch, entry): (Sketch, Entry)) {
        self.sketches.push(sketch);
        self.entries.push(entry);
    }

    fn take(&mut self, at: usize) -> (Sketch, Entry) {
        let sketch = self.sketches.get(at);
        self.sketches.swap_remove(at);
        (sketch, self.entries.swap_remove(at))
    }

    /// Two clusters, unless the sketches are too much alike.
    fn halves(&self) -> Option<[Self; 2]> {
        let mut centres = Sketches::default();
        [0, CELL_SIZE / 2].into_iter().for_each(|at| centres.push(self.sketches.get(at)));
        let mut halves = [Self::default(), Self::default()];
        for _ in 0..4 {
            halves = Default::default();
            for (at, &entry) in self.entries.iter().enumerate() {
                let sketch = self.sketches.get(at);
                halves[centres.closest(&Probe::of_sketch(sketch))].push((sketch, entry));
            }
            (0..2).for_each(|half| centres.set(half, halves[half].sketches.majority()));
        }
        halves.iter().all(|half| half.entries.len() >= 2).then_some(halves)
    }
}

/// A remembered context that resembles the present one.
pub(crate) struct Neighbour {
    pub similarity: f32,
    keys: [u32; KEYS],
    place: usize,
}

impl Neighbour {
    /// The actions that paid there.
    pub fn keys(&self) -> impl Iterator<Item = u32> {
        self.keys.into_iter().filter(|&key| key != NO_KEY)
    }
}

/// Clones share their cells until one of them changes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Cells {
    pub centres: Sketches,
    pub cells: Vec<Arc<Cell>>,
    pub clock: u32,
    /// The next cell and entry to check for a nearer centre.
    pub cursor: (usize, usize),
}

impl Cells {
    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    /// The most similar first.
    pub(super) fn neighbours(&self, probe: &Probe, count: usize) -> Vec<Neighbour> {
        let cells = probe.nearest(&[self.centres.run(0)]);
        let runs: Vec<_> = cells.map(|(_, cell)| self.cells[cell].sketches.run(cell * CELL_SIZE)).collect();
        let neighbour = |(distance, place): (u32, usize)| Neighbour {
            similarity: probe.similarity(distance),
            keys: self.cells[place / CELL_SIZE].entries[place % CELL_SIZE].keys,
            place,
        };
        probe.nearest(&runs).take(count).map(neighbour).collect()
    }

    /// Keeps the first [`KEYS`] of `keys`. Where there is no room, the oldest of the similar entries goes.
    pub(super) fn insert(&mut self, probe: &Probe, keys: &[u32]) {
        if self.is_empty() {
            self.centres.push(probe.sketch);
            self.cells.push(Arc::default());
        }
        self.clock = self.clock.wrapping_add(1);
        let keys = std::array::from_fn(|at| keys.get(at).copied().unwrap_or(NO_KEY));
        let (home, clock) = (self.centres.closest(probe), self.clock);
        let cell = Arc::make_mut(&mut self.cells[home]);
        cell.push((probe.sketch, Entry { keys, born: clock, missed: 0.0 }));
        if cell.entries.len() == CELL_SIZE && !self.split(home) {
            let cell = Arc::make_mut(&mut self.cells[home]);
            cell.take((0..CELL_SIZE).max_by_key(|&at| clock.wrapping_sub(cell.entries[at].born)).unwrap_or(0));
        }
        (0..TIDIED).for_each(|_| self.tidy());
    }

    fn split(&mut self, cell: usize) -> bool {
        let halves = if self.cells.len() < CELLS { self.cells[cell].halves() } else { None };
        let Some([kept, new]) = halves else { return false };
        self.centres.set(cell, kept.sketches.majority());
        self.centres.push(new.sketches.majority());
        self.cells[cell] = Arc::new(kept);
        self.cells.push(Arc::new(new));
        true
    }

    /// One entry's share of a round of k-means.
    fn tidy(&mut self) {
        let (cell, at) = self.cursor;
        let sketches = &self.cells[cell].sketches;
        if at >= self.cells[cell].entries.len() {
            self.centres.set(cell, sketches.majority());
            self.cursor = ((cell + 1) % self.cells.len(), 0);
            return;
        }
        let home = self.centres.closest(&Probe::of_sketch(sketches.get(at)));
        if home != cell && self.cells[home].entries.len() + 1 < CELL_SIZE {
            let moved = Arc::make_mut(&mut self.cells[cell]).take(at);
            Arc::make_mut(&mut self.cells[home]).push(moved);
        } else {
            self.cursor.1 += 1;
        }
    }

    /// Tells the neighbours how the items with these keys did: the reward expected in vain, or `None` if it paid.
    /// An entry is dropped once it has missed more than `patience`.
    pub(super) fn review(&mut self, neighbours: &[Neighbour], outcomes: &[(u32, Option<f32>)], patience: f32) {
        let mut neighbours: Vec<&Neighbour> = neighbours.iter().collect();
        // Last first, since a removal moves a cell's last entry.
        neighbours.sort_unstable_by_key(|neighbour| std::cmp::Reverse(neighbour.place));
        for &Neighbour { keys, place, .. } in neighbours {
            let mut held = outcomes.iter().filter(|(key, _)| keys.contains(key)).map(|(_, missed)| *missed).peekable();
            if held.peek().is_none() {
                continue;
            }
            let cell = Arc::make_mut(&mut self.cells[place / CELL_SIZE]);
            let entry = &mut cell.entries[place % CELL_SIZE];
            entry.missed = held.sum::<Option<f32>>().map_or(0.0, |missed| entry.missed + missed);
            if entry.missed > patience {
                cell.take(place % CELL_SIZE);
            }
        }
    }

    /// Follows the items' keys to their new numbers, and forgets those that have none.
    pub fn renumber(&mut self, new_key: impl Fn(u32) -> Option<u32>) {
        let entries = self.cells.iter_mut().flat_map(|cell| &mut Arc::make_mut(cell).entries);
        for key in entries.flat_map(|entry| &mut entry.keys).filter(|key| **key != NO_KEY) {
            *key = new_key(*key).unwrap_or(NO_KEY);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, normals, stream};

    fn probe(number: u32) -> Probe {
        Probe::new(&normals(&mut stream(0, Purpose::Sketch, number.into()), 32)).unwrap()
    }

    fn recalled(memory: &Cells, number: u32) -> Option<u32> {
        memory.neighbours(&probe(number), 8).first().filter(|first| first.similarity == 1.0)?.keys().next()
    }

    #[test]
    fn a_full_memory_keeps_the_newest_contexts() {
        let mut memory = Cells::default();
        (0..20_000).for_each(|number| memory.insert(&probe(number), &[number]));
        assert!(memory.cells.len() == CELLS && memory.cells.iter().all(|cell| cell.entries.len() < CELL_SIZE));
        let found = |numbers: std::ops::Range<u32>| numbers.filter(|&n| recalled(&memory, n) == Some(n)).count();
        assert!(found(19_000..20_000) > 980);
        assert_eq!(found(0..1000), 0);
    }

    #[test]
    fn one_repeated_context_fills_one_cell() {
        let mut memory = Cells::default();
        (0..1000).for_each(|key| memory.insert(&probe(0), &[key]));
        assert_eq!(memory.cells.len(), 1);
    }

    #[test]
    fn entries_follow_their_keys_and_go_when_they_keep_failing() {
        let mut memory = Cells::default();
        (0..3).for_each(|number| memory.insert(&probe(number), &[number]));
        memory.renumber(|key| key.checked_sub(1));
        assert_eq!([0, 1, 2].map(|number| recalled(&memory, number)), [None, Some(0), Some(1)]);
        for missed in [Some(3.0), None, Some(3.0), Some(3.0)] {
            assert_eq!(recalled(&memory, 1), Some(0));
            memory.review(&memory.neighbours(&probe(1), 8), &[(0, missed)], 4.0);
        }
        assert_eq!([1, 2].map(|number| recalled(&memory, number)), [None, Some(1)]);
    }
}
