//! One item's neighbours, with two weights for each.
//!
//! The *walk* is RP3β (Paudel, Christoffel, Newell and Bernstein, 2016). With n an item's number of users and d a user's
//! number of items, it goes from item i to its users u and on to their items j:
//!
//! ```text
//! walk(i → j) = n_i^−α · n_j^−β · Σ_u d_u^−α
//! ```
//!
//! The *regression* is EASE (Steck, 2019) among i and its nearest neighbours alone, which costs the same in any catalog.
//! With G their counts of common users, the slopes of i on the others are `b = (G + ridge · I)⁻¹ G_i`. A score needs the
//! slope of j on i. Both are one entry of the inverse of G over a diagonal entry, so it is `b_j` times the ratio of
//! the two items' residual variances, for which their counts stand in.
//!
//! Where an item has too many users to read, those of the lowest ranks stand for all.

use super::{Histories, Params, table::number};
use crate::kernel::dense::dot_in;
use crate::kernel::{prefetch, vectorized};
use bytemuck::{Pod, Zeroable};
use std::cell::RefCell;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Neighbour {
    pub key: u32,
    /// The upper halves of two `f32`.
    weights: [u16; 2],
}

impl Neighbour {
    fn new(key: u32, walk: f32, regression: f32) -> Self {
        Self { key, weights: [walk, regression].map(|weight| ((weight.to_bits() + 0x8000) >> 16) as u16) }
    }

    /// The walk's and the regression's.
    #[inline(always)]
    pub fn weights(self) -> [f32; 2] {
        self.weights.map(|half| f32::from_bits(u32::from(half) << 16))
    }
}

/// An item that shares users with the one whose list is made.
#[derive(Clone, Copy)]
struct Found {
    key: u32,
    /// The sum over the common users, and after that the whole walk.
    walk: f32,
    common: f32,
}

thread_local! {
    /// By item's key or by user's number: a place in a list, plus 1. All are 0 between uses.
    static PLACES: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
}

/// The place of `index`, which is `next` if it has none yet.
#[inline]
fn place(places: &mut Vec<u32>, index: u32, next: usize) -> usize {
    if places.len() <= index as usize {
        places.resize(index as usize + 1, 0);
    }
    if places[index as usize] == 0 {
        places[index as usize] = next as u32 + 1;
    }
    places[index as usize] as usize - 1
}

fn keep_best(found: &mut Vec<Found>, count: usize, by: impl Fn(&Found) -> f32) {
    let order = |left: &Found, right: &Found| by(right).total_cmp(&by(left)).then(left.key.cmp(&right.key));
    if found.len() > count {
        found.select_nth_unstable_by(count, order);
        found.truncate(count);
    }
    found.sort_unstable_by(order);
}

impl Histories {
    /// The strongest walk first.
    pub(super) fn neighbours(&self, key: u32) -> Vec<Neighbour> {
        let Params { neighbours, regressors, ridge, turning, .. } = self.params;
        let mut found = self.walk(key);
        keep_best(&mut found, neighbours, |found| found.walk);
        let nearest = &found[..found.len().min(regressors)];
        let slopes = solve(self.common_users(nearest), nearest.iter().map(|found| found.common).collect());
        let size = |key: u32| ridge + self.users_of(key).len() as f32;
        let neighbour = |(at, found): (usize, &Found)| {
            let slope = slopes.get(at).map_or(0.0, |slope| slope * (size(found.key) / size(key)).powf(turning));
            Neighbour::new(found.key, found.walk, slope)
        };
        found.iter().enumerate().map(neighbour).collect()
    }

    fn walk(&self, key: u32) -> Vec<Found> {
        let (Params { alpha, beta, work, .. }, users) = (self.params, self.users_of(key));
        // Here and below, lookups that miss the cache have loops of their own, so that their misses overlap.
        let (mut found, mut histories, mut read) = (Vec::<Found>::new(), Vec::new(), 0);
        for history in users.iter().filter_map(|&rank| self.by_user.get(number(rank) as usize)?.as_ref()) {
            prefetch(&history.items[..history.items.len().min(32)]);
            histories.push(&history.items[..]);
            read += history.items.len();
            if read >= work {
                break;
            }
        }
        PLACES.with_borrow_mut(|places| {
            for history in &histories {
                let weight = (history.len() as f32).powf(-alpha);
                for other in history.iter().map(|entry| entry.key()).filter(|&other| other != key) {
                    let at = place(places, other, found.len());
                    if at == found.len() {
                        found.push(Found { key: other, walk: 0.0, common: 0.0 });
                    }
                    found[at].walk += weight;
                    found[at].common += 1.0;
                }
            }
            found.iter().for_each(|found| places[found.key as usize] = 0);
        });
        let (each, out) = (users.len() as f32 / histories.len() as f32, (users.len() as f32).powf(-alpha));
        let count = |found: &Found| self.by_item.get(found.key as usize).map_or(0.0, |item| item.user_count as f32);
        let counts: Vec<f32> = found.iter().map(count).collect();
        for (found, count) in found.iter_mut().zip(counts) {
            // A sample cannot show more common users than the other item has.
            let each = each.min(count / found.common);
            (found.walk, found.common) = (found.walk * each * out * count.powf(-beta), found.common * each);
        }
        found
    }

    /// The lower triangle of `G + ridge · I`. A sample gives the correlations, so that it stays positive definite.
    fn common_users(&self, items: &[Found]) -> Vec<f32> {
        let (lists, size): (Vec<&[u32]>, _) = (items.iter().map(|item| self.users_of(item.key)).collect(), items.len());
        let total: usize = lists.iter().map(|users| users.len()).sum();
        let highest = (f64::from(u32::MAX) * self.params.work as f64 / total as f64) as u32;
        lists.iter().for_each(|users| prefetch(&users[..users.len().min(32)]));
        let samples: Vec<&[u32]> =
            lists.iter().map(|users| &users[..users.iter().take_while(|&&rank| rank <= highest).count()]).collect();
        let repeated = repeated_users(&samples, self.numbers.len() + self.free_numbers.len());
        let mut gram = overlaps(repeated);
        let scale = |at: usize| (lists[at].len() as f32 / samples[at].len().max(1) as f32).sqrt();
        let scales: Vec<f32> = (0..size).map(scale).collect();
        for (row, sums) in gram.chunks_mut(size.max(1)).enumerate() {
            sums[..row].iter_mut().zip(&scales).for_each(|(sum, scale)| *sum *= scale * scales[row]);
            sums[row] = lists[row].len() as f32 + self.params.ridge;
        }
        gram
    }
}

/// For each list of ranks, the numbers of the users that may be in another list too. In a large table most are not, and
/// this finds them without leaving the cache.
fn repeated_users(lists: &[&[u32]], user_count: usize) -> Vec<Vec<u32>> {
    let total: usize = lists.iter().map(|users| users.len()).sum();
    let mut marks = vec![0u8; (8 * total).min(user_count).next_power_of_two()];
    let mask = marks.len() - 1;
    for &rank in lists.iter().copied().flatten() {
        let mark = &mut marks[number(rank) as usize & mask];
        *mark = mark.saturating_add(1);
    }
    let repeated = |ranks: &&[u32]| {
        let (mut users, mut count) = (vec![0; ranks.len()], 0);
        for user in ranks.iter().map(|&rank| number(rank)) {
            users[count] = user;
            count += usize::from(marks[user as usize & mask] > 1);
        }
        users.truncate(count);
        users
    };
    lists.iter().map(repeated).collect()
}

/// How many users each two of up to 128 lists share, below the diagonal of a square.
fn overlaps(mut lists: Vec<Vec<u32>>) -> Vec<f32> {
    debug_assert!(lists.len() <= 128);
    let mut users = Vec::new();
    PLACES.with_borrow_mut(|places| {
        for user in lists.iter_mut().flatten() {
            let at = place(places, *user, users.len());
            if at == users.len() {
                users.push(*user);
            }
            *user = at as u32;
        }
        users.iter().for_each(|&user| places[user as usize] = 0);
    });
    // For each user, a bit for each of the lists so far that has them.
    let (size, mut memberships) = (lists.len(), vec![[0u64; 2]; users.len()]);
    let mut counts = vec![0.0; size * size];
    for (row, list) in lists.iter().enumerate() {
        for part in list.chunks(u8::MAX.into()) {
            let totals = count_bits(&memberships, part);
            for (bit, count) in counts[row * size..][..row].iter_mut().enumerate() {
                *count += f32::from(totals[bit / 64][bit % 8].to_le_bytes()[bit % 64 / 8]);
            }
        }
        list.iter().for_each(|&user| memberships[user as usize][row / 64] |= 1 << (row % 64));
    }
    counts
}

/// How often each bit is set in up to 255 of the masks, without a branch: byte j of total i counts bit 8 j + i.
#[inline(never)]
fn count_bits(masks: &[[u64; 2]], chosen: &[u32]) -> [[u64; 8]; 2] {
    const LOWEST_BITS: u64 = u64::from_le_bytes([1; 8]);
    vectorized(
        #[inline(always)]
        || {
            let mut totals = [[0; 8]; 2];
            for &at in chosen {
                for (totals, half) in totals.iter_mut().zip(masks[at as usize]) {
                    *totals = std::array::from_fn(|shift| totals[shift] + (half >> shift & LOWEST_BITS));
                }
            }
            totals
        },
    )
}

/// Solves by Cholesky's method, from the lower triangle. The order of operations is fixed, as a library's would not be.
fn solve(mut matrix: Vec<f32>, mut values: Vec<f32>) -> Vec<f32> {
    let size = values.len();
    vectorized(
        #[inline(always)]
        || {
            for row in 0..size {
                let (above, rest) = matrix.split_at_mut(row * size);
                for (column, other) in above.chunks_exact(size).enumerate() {
                    rest[column] =
                        (rest[column] - dot_in::<16, _, _>(&rest[..column], &other[..column])) / other[column];
                }
                rest[row] = (rest[row] - dot_in::<16, f32, f32>(&rest[..row], &rest[..row])).max(1e-3).sqrt();
                values[row] = (values[row] - dot_in::<16, f32, f32>(&rest[..row], &values[..row])) / rest[row];
            }
            for row in (0..size).rev() {
                let solved = values[row] / matrix[row * size + row];
                values[row] = solved;
                values[..row]
                    .iter_mut()
                    .zip(&matrix[row * size..])
                    .for_each(|(value, factor)| *value -= factor * solved);
            }
        },
    );
    values
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, stream};
    use rand::Rng;

    const ITEMS: usize = 12;

    /// Users who prefer the even or the odd items.
    fn table(users: usize) -> (Histories, Vec<[bool; ITEMS]>) {
        let mut random = stream(0, Purpose::Shuffle, 0);
        let likes = |user: usize| {
            std::array::from_fn(|item| random.random_bool(if (user + item).is_multiple_of(2) { 0.5 } else { 0.1 }))
        };
        let table: Vec<[bool; ITEMS]> = (0..users).map(likes).collect();
        let mut histories = Histories::new(users, usize::MAX);
        let pairs = (0..users).flat_map(|user| (0..ITEMS).map(move |item| (user, item)));
        histories
            .add_rows(pairs.filter(|&(user, item)| table[user][item]).map(|(user, item)| (user as u64, item as u32)));
        (histories, table)
    }

    #[test]
    fn the_weights_are_those_of_the_formulas_by_brute_force() {
        let (histories, table) = table(300);
        let Params { alpha, beta, ridge, turning, .. } = histories.params;
        let common = |left: usize, right: usize| table.iter().filter(|row| row[left] && row[right]).count() as f32;
        let ridged =
            |at: usize| f64::from(common(at / ITEMS, at % ITEMS) + ridge * f32::from(at.is_multiple_of(ITEMS + 1)));
        let inverse = crate::linalg::inverse(&(0..ITEMS * ITEMS).map(ridged).collect::<Vec<_>>(), ITEMS);
        let list = histories.neighbours(0);
        assert_eq!(list.len(), ITEMS - 1);
        for neighbour in list {
            let (other, [walk, regression]) = (neighbour.key as usize, neighbour.weights());
            let users = table.iter().filter(|row| row[0] && row[other]);
            let sum: f32 = users.map(|row| (row.iter().filter(|&&likes| likes).count() as f32).powf(-alpha)).sum();
            assert!((walk / (sum * common(0, 0).powf(-alpha) * common(other, other).powf(-beta)) - 1.0).abs() < 0.005);
            let slope = (-inverse[other] / inverse[0]) as f32
                * ((ridge + common(other, other)) / (ridge + common(0, 0))).powf(turning);
            assert!((regression - slope).abs() < 1e-3, "{regression} for {slope}");
        }
    }

    #[test]
    fn overlaps_are_the_sizes_of_the_intersections() {
        let mut random = stream(0, Purpose::Shuffle, 0);
        let list = |row: usize| (0..600).filter(|_| random.random_bool([1.0, 0.5, 0.02, 0.0][row % 4])).collect();
        let lists: Vec<Vec<u32>> = (0..128).map(list).collect();
        let counts = overlaps(lists.clone());
        for (row, column) in (0..128).flat_map(|row| (0..row).map(move |column| (row, column))) {
            let shared = lists[row].iter().filter(|user| lists[column].binary_search(user).is_ok()).count();
            assert_eq!(counts[row * 128 + column], shared as f32);
        }
    }

    #[test]
    fn a_sample_of_the_users_gives_nearly_the_weights_of_all() {
        let (mut histories, _) = table(30_000);
        let sampled = histories.neighbours(0);
        histories.params.work = usize::MAX;
        for whole in histories.neighbours(0) {
            let part = sampled.iter().find(|other| other.key == whole.key).unwrap().weights();
            assert!((part[0] / whole.weights()[0] - 1.0).abs() < 0.1 && (part[1] - whole.weights()[1]).abs() < 0.04);
        }
    }
}
