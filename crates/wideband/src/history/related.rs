//! How strongly each item goes with one history: the sums of its items' lists.

use super::{Histories, History};
use crate::item::{Item, Relatedness, related};
use crate::kernel::vectorized;
use std::cell::Cell;

thread_local! {
    /// The last request's sums, cleared. Allocating them anew would cost more than the request.
    static SPARE: Cell<Vec<Relatedness>> = const { Cell::new(Vec::new()) };
}

#[derive(Default)]
pub(crate) struct Related {
    /// By key.
    sums: Vec<Relatedness>,
    /// The keys whose sums are not all 0, some of them twice.
    touched: Vec<u32>,
}

impl Histories {
    pub fn related(&self, history: &History) -> Related {
        if history.is_empty() {
            return Related::default();
        }
        let (mut sums, count) = (SPARE.take(), history.items.len());
        let keys = history.items.iter().map(|entry| entry.key() as usize + 1).fold(self.keys, usize::max);
        if sums.len() < keys {
            sums = vec![Relatedness::default(); keys + keys / 8];
        }
        let list = |key: u32| {
            let list = self.by_item.get(key as usize).and_then(|item| item.neighbours.as_deref()).unwrap_or_default();
            &list[..list.len().min(self.params.request_work / count)]
        };
        let lists: Vec<_> = history.items.iter().rev().map(|entry| list(entry.key())).collect();
        let (mut touched, mut length) = (vec![0; lists.iter().map(|list| list.len()).sum::<usize>() + 1], 0);
        lists.iter().for_each(|list| crate::kernel::prefetch(&list[..list.len().min(16)]));
        vectorized(
            #[inline(always)]
            || {
                let mut recency = 1.0;
                for (at, list) in lists.iter().enumerate() {
                    lists.get(at + 1).inspect(|next| crate::kernel::prefetch(next));
                    for neighbour in *list {
                        let (sum, [walk, regression]) = (&mut sums[neighbour.key as usize], neighbour.weights());
                        touched[length] = neighbour.key;
                        length += usize::from(sum[related::WALK] == 0.0);
                        let mut more = Relatedness::default();
                        (more[related::WALK], more[related::REGRESSION]) = (walk, regression);
                        more[related::RECENT] = walk * recency;
                        *sum = std::array::from_fn(|at| sum[at] + more[at]);
                    }
                    // Subnormal numbers are slow.
                    recency = if recency > 1e-6 { recency * self.params.recency } else { 0.0 };
                }
            },
        );
        touched.truncate(length);
        for entry in &history.items {
            sums[entry.key() as usize][related::OWN] = 1.0;
            touched.push(entry.key());
        }
        Related { sums, touched }
    }

    /// The `count` admitted items that go best with a history as a whole, and a few that go with its latest items.
    #[inline]
    pub fn nominees(&self, related: &Related, count: usize, admits: impl Fn(u32) -> bool + Copy) -> Vec<u32> {
        let whole = |sums: &Relatedness| sums[related::WALK] * (self.params.nominee_floor + sums[related::REGRESSION]);
        let mut keys = related.strongest(count, whole, admits);
        keys.extend(related.strongest(count.div_ceil(4), |sums| sums[related::RECENT], admits));
        keys
    }
}

impl Related {
    #[inline]
    pub fn added_to<'a>(&self, item: Item<'a>) -> Item<'a> {
        Item { related: item.key.and_then(|key| self.sums.get(key.own as usize)).copied().unwrap_or_default(), ..item }
    }

    /// The keys of the `count` items with the most `strength` among those that are admitted. Strength 0 is none.
    #[inline]
    fn strongest(
        &self,
        count: usize,
        strength: impl Fn(&Relatedness) -> f32,
        admits: impl Fn(u32) -> bool,
    ) -> Vec<u32> {
        let (mut best, mut least) = (Vec::<(f32, u32)>::with_capacity(2 * count), 0.0);
        let trim = |best: &mut Vec<(f32, u32)>| {
            best.select_nth_unstable_by(count - 1, |left, right| right.0.total_cmp(&left.0).then(left.1.cmp(&right.1)));
            best.truncate(count);
            best[count - 1].0
        };
        for &key in &self.touched {
            let strength = strength(&self.sums[key as usize]);
            if strength > least && admits(key) {
                best.push((strength, key));
                if best.len() == 2 * count {
                    least = trim(&mut best);
                }
            }
        }
        if best.len() > count {
            trim(&mut best);
        }
        best.into_iter().map(|(_, key)| key).collect()
    }
}

impl Drop for Related {
    fn drop(&mut self) {
        if !self.sums.is_empty() {
            self.touched.iter().for_each(|&key| self.sums[key as usize] = Relatedness::default());
            SPARE.set(std::mem::take(&mut self.sums));
        }
    }
}
