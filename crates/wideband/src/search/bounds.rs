//! What a scan leaves behind for SpannerIGW, in buffers that are used again.

use crate::kernel::{Kernel, LANES, LEVELS};
use std::cell::RefCell;
use std::ops::Range;

/// Upper bounds on the scores of some ranges of positions, each padded to whole blocks.
pub(crate) struct Bounds {
    values: Vec<f32>,
    used: usize,
    ranges: Vec<Range<usize>>,
}

thread_local! {
    static SPARE: RefCell<Vec<Vec<f32>>> = const { RefCell::new(Vec::new()) };
}

impl Bounds {
    pub fn new() -> Self {
        Self { values: SPARE.with_borrow_mut(Vec::pop).unwrap_or_default(), used: 0, ranges: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.used == 0
    }

    /// The values begin on a cache line, so that no vector straddles two.
    fn start(&self) -> usize {
        self.values.as_ptr().addr().wrapping_neg() % 64 / size_of::<f32>()
    }

    /// Room for `range`, which the next call overwrites unless it is to be kept.
    pub fn room(&mut self, range: &Range<usize>, keep: bool) -> &mut [f32] {
        let (len, old_start) = (padded(range).len(), self.start());
        if self.values.len() < LANES + self.used + len {
            self.values.resize(LANES + self.used + len, 0.0);
            let new_start = self.start();
            self.values.copy_within(old_start..old_start + self.used, new_start);
        }
        let start = self.start() + self.used;
        if keep {
            self.used += len;
            self.ranges.push(range.clone());
        }
        &mut self.values[start..][..len]
    }

    /// Each position whose bound reaches the cutoff of its level, with that bound. `None` if that is more than the
    /// share `most` of them.
    pub fn screen<'a>(
        &self,
        levels: impl Fn(Range<usize>) -> &'a [u8],
        cutoffs: &[f32; LEVELS],
        most: f64,
    ) -> Option<Vec<(u32, f32)>> {
        let (mut values, mut passed, mut all) = (&self.values[self.start()..], Vec::with_capacity(256), Vec::new());
        for range in &self.ranges {
            let blocks = padded(range);
            let bounds = values.split_off(..blocks.len()).unwrap_or_default();
            passed.clear();
            Kernel::active().screen(bounds, levels(blocks.clone()), cutoffs, &mut passed);
            if (all.len() + passed.len()) as f64 > most * self.used as f64 {
                return None;
            }
            passed.retain(|&at| range.contains(&(blocks.start + at as usize)));
            all.extend(passed.iter().map(|&at| (blocks.start as u32 + at, bounds[at as usize])));
        }
        Some(all)
    }
}

impl Drop for Bounds {
    fn drop(&mut self) {
        SPARE.with_borrow_mut(|spare| {
            if spare.len() < 4 {
                spare.push(std::mem::take(&mut self.values));
            }
        });
    }
}

pub(super) fn padded(range: &Range<usize>) -> Range<usize> {
    range.start / LANES * LANES..range.end.next_multiple_of(LANES)
}
